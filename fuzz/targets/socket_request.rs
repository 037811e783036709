#![no_main]

use tip_wire::Call;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    if let Some(call) = Call::parse(input) {
        assert_eq!(String::from_utf8_lossy(input).trim().to_lowercase(), call.word());
    }
    if let Some((call, path)) = Call::parse_about(input) {
        assert_eq!(Call::parse_about(&call.about(&path)), Some((call, path)));
    }
});
