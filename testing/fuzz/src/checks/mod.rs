//! What must hold for any input to a decoder, shared by the fuzz targets and the property tests in `daemon/tests`.
//! Each module has valid `seeds`, and a `check` that returns whether the input was accepted.

pub mod etcd;
pub mod frames;
pub mod segment;
pub mod snapshot;
mod trio;

/// A decoder may hold this much, and [`BYTES_PER_INPUT_BYTE`] more for each byte that it is given.
const FIXED_BYTES: u64 = 4 << 20;
const BYTES_PER_INPUT_BYTE: u64 = 64;

/// Counts for itself, because libFuzzer's `-malloc_limit_mb` sees nothing without a sanitizer.
pub fn within_limit<T>(input: &[u8], decode: impl FnOnce() -> T) -> T {
    let mut result = None;
    let peak = allocation_counter::measure(|| result = Some(decode())).bytes_max;
    let limit = FIXED_BYTES + BYTES_PER_INPUT_BYTE * input.len() as u64;
    assert!(peak <= limit, "{} bytes of input took {peak} bytes of memory", input.len());
    result.expect("it has run")
}
