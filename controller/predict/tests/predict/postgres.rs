use tip_predict::SourceKind;
use tip_predict::postgres::page::leaf;

use crate::samples::*;
use crate::stand::{Disk, Read, Stand};

fn heap_reads(reads: &[Read]) -> Vec<Read> {
    reads.iter().filter(|read| read.0 == HEAP).cloned().collect()
}

#[test]
fn a_backward_scan_takes_each_posting_list_forward() {
    let leaf = leaf(&postgres_leaf(0, 8, &[vec![70_000], vec![1, 2, 2, 3], vec![9]])).unwrap();
    assert_eq!(leaf.blocks, [[70_000, 1, 2, 3, 9], [9, 1, 2, 3, 70_000]]);
    assert_eq!(leaf.siblings, [Some(8), None]);
}

#[test]
fn the_rest_of_a_scan_is_hinted_exactly() {
    let (disk, reads) = postgres();
    let mut stand = Stand::new(disk);
    stand.read_all(&reads[..16]);
    assert_eq!((stand.hinted.len(), stand.disk.loads), (0, 0));
    stand.read_all(&reads[16..]);
    let expected = heap_reads(&reads).into_iter().skip(16).map(|read| (SourceKind::Postgres, read));
    assert_eq!(stand.hinted, expected.collect::<Vec<_>>());
}

#[test]
fn files_whose_first_pages_were_evicted_unseen_are_followed_later() {
    let (disk, reads) = postgres();
    let mut stand = Stand::new(disk);
    stand.evicts_at_once = true;
    stand.read_all(&reads[..3]);
    stand.evicts_at_once = false;
    stand.read_all(&reads);
    assert!(stand.misses < 25, "{}", stand.misses);
}

#[test]
fn a_ring_of_leaves_is_followed_once() {
    let (mut disk, reads) = postgres();
    let next_of_last_but_one = LEAVES * BLOCK - 12;
    disk.contents.get_mut(&INDEX).unwrap()[next_of_last_but_one..][..4]
        .copy_from_slice(&1u32.to_ne_bytes());
    let mut stand = Stand::new(disk);
    stand.read_all(&reads[..300]);
    assert!(stand.hinted.len() < ROWS && stand.disk.peeks < 100, "{}", stand.disk.peeks);
}

#[test]
fn a_leaf_seen_earlier_is_used_only_by_a_process_that_has_its_index_open() {
    for open in [vec![INDEX, HEAP], vec![HEAP]] {
        let (mut disk, reads) = postgres();
        disk.open = open.clone();
        let mut stand = Stand::new(disk);
        reads.iter().filter(|read| read.0 == INDEX).for_each(|read| stand.read(read.clone()));
        stand.start_cold();
        stand.disk.touched.clear();
        stand.read_all(&heap_reads(&reads));
        assert_eq!(stand.misses < 25, open.contains(&INDEX), "{}", stand.misses);
        assert_eq!(stand.disk.touched.contains(&INDEX), open.contains(&INDEX));
    }
}

#[test]
fn leaves_are_loaded_for_the_process_that_scans_and_not_for_the_latest_reader() {
    let (disk, reads) = postgres();
    let mut stand = Stand::new(disk);
    for read in reads {
        stand.pid = 1;
        stand.observe(read);
        stand.pid = 2;
        stand.read((99, 0..1));
    }
    assert_eq!(Vec::from_iter(stand.disk.payers), [1]);
}

#[test]
fn a_backward_scan_may_take_each_posting_list_in_reverse() {
    let lists: Vec<Vec<u32>> = (0..20)
        .map(|list| (0..10).map(|row| 2 * (17 * row + list * 7 % 17) + list / 17 * 340).collect())
        .collect();
    let (mut disk, _) = postgres();
    disk.contents.insert(INDEX, [vec![0; BLOCK], postgres_leaf(0, 0, &lists)].concat());
    let rows = lists.iter().flatten().rev().map(|row| block(HEAP, *row as usize));
    let mut stand = Stand::new(disk);
    stand.read_all(&[block(INDEX, 1)].into_iter().chain(rows).collect::<Vec<_>>());
    assert_eq!(stand.misses, 17);
}

/// The misses of a bitmap scan whose rows lie `gap` blocks apart, and its hints for other rows.
fn bitmap_scan(gap: usize) -> (usize, usize) {
    let (disk, reads) = postgres_with_gaps(gap);
    let (leaves, rows): (Vec<_>, Vec<_>) = reads.into_iter().partition(|read| read.0 == INDEX);
    let mut wanted = rows[40..ROWS - 40].to_vec();
    wanted.sort_by_key(|(_, bytes)| bytes.start);
    let mut stand = Stand::new(disk);
    // Most of these rows are evenly spaced.
    stand.predictors.set_off(SourceKind::Pattern, true);
    stand.read_all(&[leaves, wanted.clone()].concat());
    (stand.misses, stand.hinted.iter().filter(|(_, read)| !wanted.contains(read)).count())
}

#[test]
fn a_bitmap_scan_gets_its_own_rows_and_few_others() {
    let (misses, others) = bitmap_scan(34);
    assert!(misses < 45 && others < 20, "{misses} {others}");
}

#[test]
fn a_dense_bitmap_scan_is_left_to_streaming_at_first() {
    let (misses, others) = bitmap_scan(2);
    assert!((60..100).contains(&misses) && others < 20, "{misses} {others}");
}

#[test]
fn an_index_that_is_not_cached_is_loaded_only_into_spare_memory() {
    for spare_bytes in [0, 1 << 20] {
        let (disk, reads) = postgres();
        let mut stand = Stand::new(Disk { spare_bytes, ..disk });
        stand.read_all(&heap_reads(&reads));
        assert_eq!(
            (stand.misses < 70, stand.disk.cached.iter().any(|(file, _)| *file == INDEX)),
            (spare_bytes > 0, spare_bytes > 0),
            "{}",
            stand.misses
        );
    }
}
