use tip_predict::Kind;
use tip_predict::postgres::page::leaf;

use crate::samples::*;
use crate::stand::{Read, Stand};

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
    let expected = heap_reads(&reads).into_iter().skip(16).map(|read| (Kind::Postgres, read));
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
