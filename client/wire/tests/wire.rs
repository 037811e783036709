//! The message layout is a promise to programs built against it, and its decoder faces any user.

use std::path::{Path, PathBuf};

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use tip_wire::{Assembler, Error, MAX_MESSAGE_BYTES, MAX_RANGES, Pattern, Request};

fn encode(path: Option<&Path>, pattern: &Pattern) -> Result<Vec<Vec<u8>>, Error> {
    let mut messages = Vec::new();
    tip_wire::encode_hint(path, pattern, |message| messages.push(message.to_vec()))?;
    Ok(messages)
}

#[test]
fn version_1_has_this_layout() {
    let pattern = Pattern::range(0x2000, 0x10).strided(-0x1000, 3).repeat(2);
    let expected: &[&[u8]] = &[
        &[1, 1, 0, 1, 1, 0, 2, 0],
        &[2, 0, 0, 0, 0, 0, 0, 0],
        &[0, 0xf0, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 3, 0, 0, 0, 0, 0, 0, 0],
        &[0, 0x20, 0, 0, 0, 0, 0, 0, 0x10, 0, 0, 0, 0, 0, 0, 0],
        b"/a",
    ];
    assert_eq!(encode(Some(Path::new("/a")), &pattern), Ok(vec![expected.concat()]));
    assert_eq!(Assembler::default().push(&tip_wire::encode_cancel()), Ok(Some(Request::Cancel)));
}

#[test]
fn reads_come_innermost_first() {
    let pattern = Pattern::ranges([(100, 1), (0, 2)]).strided(10, 2).strided(1000, 2).repeat(2);
    let offsets: Vec<_> = (0..pattern.check().unwrap()).map(|i| pattern.read(i).offset).collect();
    assert_eq!(offsets, [100, 0, 110, 10, 1100, 1000, 1110, 1010].repeat(2));
}

#[test]
fn each_limit_has_its_own_error() {
    let one = || Pattern::range(0, 1);
    let nested = (0..5).fold(one(), |pattern, _| pattern.strided(1, 1));
    assert_eq!(nested.check(), Err(Error::TooManyStrides));
    assert_eq!(one().strided(-1, 2).check(), Err(Error::OutOfRange));
    assert_eq!(one().strided(i64::MAX, 3).check(), Err(Error::OutOfRange));
    assert_eq!(one().strided(0, u64::MAX).repeat(2).check(), Err(Error::TooManyReads));
    assert_eq!(Pattern::ranges(vec![(0, 1); MAX_RANGES + 1]).check(), Err(Error::TooManyRanges));
    assert_eq!(encode(Some(Path::new("relative")), &one()), Err(Error::BadPath));
    assert_eq!(Assembler::default().push(&[9; 16]), Err(Error::UnknownVersion(9)));
}

#[test]
fn a_hint_that_never_ends_is_cut_off() {
    let unfinished = &encode(None, &Pattern::ranges(vec![(0, 1); 600])).unwrap()[0];
    let mut assembler = Assembler::default();
    let outcome = (0..3000).map(|_| assembler.push(unfinished)).find(|result| *result != Ok(None));
    assert_eq!(outcome, Some(Err(Error::TooManyRanges)));
    assert_eq!(assembler.held_ranges(), 0);
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn hints_survive_the_trip(
        ranges in prop::collection::vec((1u64 << 40..1 << 50, any::<u64>()), 1..1500),
        strides in prop::collection::vec((-9999i64..9999, 1u64..99), 0..=4),
        name in prop::option::of("/[^\0]{0,900}"),
    ) {
        let pattern = strides.iter().fold(Pattern::ranges(ranges), |p, s| p.strided(s.0, s.1));
        let path = name.map(PathBuf::from);
        let mut assembler = Assembler::default();
        let mut requests = Vec::new();
        for message in encode(path.as_deref(), &pattern).unwrap() {
            prop_assert!(message.len() <= MAX_MESSAGE_BYTES);
            requests.extend(assembler.push(&message).unwrap());
        }
        prop_assert_eq!(requests, [Request::Hint { path, pattern }]);
    }

    #[test]
    fn any_path_makes_one_line_on_the_socket(path in prop::collection::vec(prop::sample::select(&b"%250A\n \xff"[..]), 0..12)) {
        let line = tip_wire::Call::Forget.about(&path);
        prop_assert_eq!(line.iter().position(|byte| *byte == b'\n'), Some(line.len() - 1));
        prop_assert_eq!(tip_wire::Call::parse_about(&line), Some((tip_wire::Call::Forget, path)));
    }

    #[test]
    fn damaged_messages_give_an_error_or_a_valid_hint(
        damage in prop::collection::vec((0usize..82, any::<u8>()), 1..12),
        length in prop_oneof![Just(82usize), 0usize..82],
    ) {
        let pattern = Pattern::ranges([(1 << 20, 5), (1 << 21, 5)]).strided(8, 4).strided(-64, 9);
        let mut message = encode(Some(Path::new("/a")), &pattern).unwrap().remove(0);
        damage.into_iter().for_each(|(at, byte)| message[at] = byte);
        if let Ok(Some(Request::Hint { pattern, .. })) = Assembler::default().push(&message[..length]) {
            let reads = pattern.check().unwrap();
            for index in [0, reads / 2, reads.saturating_sub(1)].into_iter().filter(|i| *i < reads) {
                prop_assert!(pattern.read(index).offset <= tip_wire::MAX_OFFSET);
            }
        }
    }
}
