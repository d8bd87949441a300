#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    epiraft_fuzz::checkpoint::check(input);
});
