#![no_main]

#[allow(dead_code)]
#[path = "../../tests/common/parsers.rs"]
mod parsers;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    // The text header has no say in how a file is read.
    parsers::exercise("fuzzed.sgy", &[&[0x40; 3200], bytes].concat());
});
