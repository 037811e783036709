use tip_predict::SourceKind;
use tip_predict::sqlite::record::{Field, fields};

use crate::samples::*;
use crate::stand::Stand;

#[test]
fn records_are_read_up_to_where_they_are_cut_off() {
    let record = [7, 0, 1, 3, 9, 17, 14, 0xff, 1, 0, 0, b'h', b'i'];
    let expected = [
        Field::Null,
        Field::Integer(-1),
        Field::Integer(65536),
        Field::Integer(1),
        Field::Text(b"hi"),
    ];
    assert_eq!(fields(&record).collect::<Vec<_>>(), expected);
}

#[test]
fn the_rest_of_a_scan_is_hinted_exactly() {
    let (disk, reads) = sqlite();
    let mut stand = Stand::new(disk);
    stand.read_all(&reads);
    let rows = reads.into_iter().filter(|(_, bytes)| bytes.start >= 19 * 4096);
    assert_eq!(
        stand.hinted,
        rows.skip(16).map(|read| (SourceKind::Sqlite, read)).collect::<Vec<_>>()
    );
}

#[test]
fn a_root_that_is_its_own_child_costs_little() {
    let (mut disk, reads) = sqlite();
    for root in [2, 3] {
        disk.contents.get_mut(&DATABASE).unwrap()[(root - 1) * 4096 + 8..][..4]
            .copy_from_slice(&(root as u32).to_be_bytes());
    }
    let mut stand = Stand::new(disk);
    stand.read_all(&reads);
    assert!(stand.misses < 100 && stand.disk.peeks < 5000, "{} {}", stand.misses, stand.disk.peeks);
}
