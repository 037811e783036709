//! What must hold for any input. The property tests and the fuzz targets share these.

use tip_predict::history;
use tip_predict::postgres::page::{BLOCK_BYTES, Content, content, leaf};
use tip_predict::sqlite::page::{Format, Node};
use tip_predict::sqlite::record::Field;

use crate::samples;
use crate::stand::{Disk, Read, Stand};

/// `input` is the start of a page, and then its last 16 bytes.
pub fn postgres_page(input: &[u8]) {
    assert!(input.len() == BLOCK_BYTES || leaf(input).is_none());
    let (start, end) = input.split_at(input.len().saturating_sub(16));
    let mut page = start.to_vec();
    page.resize(BLOCK_BYTES - end.len(), 0);
    page.extend(end);
    if let Some(leaf) = leaf(&page) {
        assert_eq!(content(&page), Content::Btree);
        let [mut forward, mut backward] = leaf.blocks;
        assert!(forward.len() <= BLOCK_BYTES / 6);
        for blocks in [&mut forward, &mut backward] {
            blocks.sort_unstable();
            blocks.dedup();
        }
        assert_eq!(forward, backward);
    }
}

/// `input` is a page size, the reserved bytes, and the start of a page.
pub fn sqlite_page(input: &[u8]) {
    let Some(([shift, reserved], start)) = input.split_first_chunk() else { return };
    let size = match shift % 8 {
        7 => 1,
        shift => 512u16 << shift,
    };
    let header = [&b"SQLite format 3\0"[..], &size.to_be_bytes(), &[1, 1, *reserved]].concat();
    let Some(format) = Format::parse(&header) else { return };
    let mut page = start.to_vec();
    page.resize(format.page_bytes(), 0);
    let Some(node) = Node::parse(format, 1 + u32::from(shift / 8 != 0), page) else { return };
    assert!(node.cell_count() <= format.page_bytes() / 6);
    assert!(node.is_leaf() || node.children.len() == node.cell_count() + 1);
    for cell in node.cells() {
        assert!(cell.record.len() < format.page_bytes());
        let key: Vec<Field> = cell.reference(2).into_iter().flatten().chain(cell.key()).collect();
        let (Ok(place) | Err(place)) = node.search(&key);
        assert!(place <= node.cell_count());
    }
}

/// `input` is a history file's body, which is given a valid header.
pub fn history_file(input: &[u8]) {
    assert!(history::decode(input).is_err() || input.starts_with(b"tip history"));
    let file = [&history::encode(&[])[..16], &crc32fast::hash(input).to_le_bytes(), input].concat();
    if let Ok(episodes) = history::decode(&file) {
        assert_eq!(history::decode(&history::encode(&episodes)).as_ref(), Ok(&episodes));
        let mut stand = Stand::new(Disk::default());
        stand.predictors.history.restore(episodes);
        stand.read_all(&[(1, 0..1), (1, 8192..8193)]);
    }
}

/// Scans a database while its pages are rewritten. Each six bytes of `edits` say when, in which of
/// the pages that the scan reads, where, and what.
fn scan_while_editing((mut disk, reads): (Disk, Vec<Read>), edits: &[u8]) {
    const STRANGER: u64 = 999;
    disk.contents.insert(STRANGER, disk.contents.values().next().cloned().unwrap_or_default());
    let mut stand = Stand::new(disk);
    for (turn, read) in reads.iter().enumerate() {
        let due = edits.as_chunks().0.iter().filter(|edit: &&[u8; 6]| usize::from(edit[0]) == turn);
        for [_, page_high, page_low, high, low, value] in due {
            let number = |high: &u8, low: &u8| usize::from(u16::from_be_bytes([*high, *low]));
            let (file, bytes) = &reads[number(page_high, page_low) % reads.len()];
            let offset =
                bytes.start as usize + number(high, low) % (bytes.end - bytes.start) as usize;
            stand.disk.contents.entry(*file).and_modify(|contents| contents[offset] = *value);
        }
        stand.read(read.clone());
    }
    assert!(stand.hinted.iter().all(|(_, (file, _))| reads.iter().any(|read| read.0 == *file)));
    assert!(!stand.disk.touched.contains(&STRANGER));
    let turns = reads.len() as u64;
    assert!(stand.disk.peeks < 2000 * turns && stand.disk.loads < 8 * turns);
    stand.start_cold();
}

pub fn postgres_scan(edits: &[u8]) {
    scan_while_editing(samples::postgres(), edits);
}

pub fn sqlite_scan(edits: &[u8]) {
    scan_while_editing(samples::sqlite(), edits);
}

pub fn postgres_join(edits: &[u8]) {
    scan_while_editing(samples::postgres_join(), edits);
}

pub fn sqlite_join(edits: &[u8]) {
    scan_while_editing(samples::sqlite_join(), edits);
}

pub fn innodb_scan(edits: &[u8]) {
    scan_while_editing(samples::innodb(true), edits);
}
