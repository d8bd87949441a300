//! The checks that must hold for any input to a decoder. The fuzz targets and the property tests in `daemon/tests`
//! share them. Each public module has a function `seeds`, which returns valid inputs, and a function `check`, which
//! panics on a violation and returns whether the input was accepted.

pub mod checkpoint;
mod cluster;
pub mod etcd;
pub mod frames;
mod memory_folder;
pub mod segment;
pub mod snapshot;

/// A decoder may allocate this many bytes, plus [`BYTES_PER_INPUT_BYTE`] for each byte of input.
const FIXED_BYTES: u64 = 4 << 20;
const BYTES_PER_INPUT_BYTE: u64 = 64;

/// Runs `decode`, and panics if its peak memory exceeds the limit for `input`. The allocations are counted here because
/// libFuzzer's `-malloc_limit_mb` does not work without a sanitizer.
pub fn within_limit<T>(input: &[u8], decode: impl FnOnce() -> T) -> T {
    let mut result = None;
    let peak = allocation_counter::measure(|| result = Some(decode())).bytes_max;
    let limit = FIXED_BYTES + BYTES_PER_INPUT_BYTE * input.len() as u64;
    assert!(peak <= limit, "{} bytes of input took {peak} bytes of memory", input.len());
    result.expect("it has run")
}
