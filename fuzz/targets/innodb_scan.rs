#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| tip_fuzz::checks::innodb_scan(input));
