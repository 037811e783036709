//! The checks, on seeded input that lies near valid pages.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::{checks, samples};

fn config(cases: u32) -> ProptestConfig {
    ProptestConfig {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

/// Headers and pointers lie at a page's start, and cells and links at its end.
fn offsets(size: usize) -> impl Strategy<Value = usize> {
    prop_oneof![0..32_usize, 0..400_usize, size - 16..size, size - 1000..size]
}

fn damaged(page: Vec<u8>) -> impl Strategy<Value = Vec<u8>> {
    vec((offsets(page.len()), any::<u8>()), 0..12).prop_map(move |edits| {
        let mut page = page.clone();
        edits.into_iter().for_each(|(offset, value)| page[offset] = value);
        page
    })
}

fn sqlite_pages() -> impl Strategy<Value = Vec<u8>> {
    let file = samples::sqlite().0.contents[&samples::DATABASE].clone();
    let pages = prop::sample::select(vec![1, 2, 4, 19]);
    pages.prop_flat_map(move |index| damaged(file[index * 4096..][..4096].to_vec()))
}

/// Edits of the pages that guesses are made from, which are these among the reads.
fn edits(pages: Vec<u16>, size: usize) -> impl Strategy<Value = Vec<u8>> {
    let values = prop_oneof![0..8_u8, any::<u8>()];
    let edit = (0..100_u8, prop::sample::select(pages), offsets(size), values);
    let edit = edit.prop_map(|(turn, page, offset, value)| {
        [&[turn][..], &page.to_be_bytes(), &(offset as u16).to_be_bytes(), &[value]].concat()
    });
    vec(edit, 0..40).prop_map(|edits| edits.concat())
}

proptest! {
    #![proptest_config(config(2000))]

    #[test]
    fn postgres_pages(page in damaged(samples::postgres_leaf(1, 3, &[vec![4, 5, 6], vec![7]]))) {
        checks::postgres_page(&page);
    }

    #[test]
    fn sqlite_pages_of_any_size(shift in 8..16_u8, reserved in any::<u8>(), page in sqlite_pages()) {
        checks::sqlite_page(&[&[11, 0], &page[..]].concat());
        checks::sqlite_page(&[&[shift, reserved], &page[..]].concat());
    }

    #[test]
    fn history_files(body in vec(prop_oneof![0..3_u8, any::<u8>()], 0..60)) {
        checks::history_file(&body);
    }
}

proptest! {
    #![proptest_config(config(150))]

    #[test]
    fn postgres_scans(edits in edits(vec![0, 61, 122, 183], 8192)) {
        checks::postgres_scan(&edits);
    }

    #[test]
    fn sqlite_scans(edits in edits(vec![0, 1, 2, 3, 4, 64, 125], 4096)) {
        checks::sqlite_scan(&edits);
    }

    #[test]
    fn innodb_scans(edits in edits(vec![0, 0, 1, 1, 2, 3, 5, 80, 81, 200, 201], 8192)) {
        checks::innodb_scan(&edits);
    }

    #[test]
    fn postgres_joins(edits in edits(vec![0, 0, 0, 1, 2, 2, 3, 9, 51, 52], 8192)) {
        checks::postgres_join(&edits);
    }

    #[test]
    fn sqlite_joins(edits in edits(vec![0, 1, 1, 2, 3, 8, 40], 4096)) {
        checks::sqlite_join(&edits);
    }
}
