#![no_main]

#[allow(dead_code)]
#[path = "../../tests/common/parsers.rs"]
mod parsers;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut file = bytes.to_vec();
    parsers::reseal(&mut file);
    parsers::exercise("fuzzed.wpk", &file);
});
