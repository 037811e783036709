//! Small databases, each with the reads of a scan of its index.

use crate::stand::{Disk, Read};

pub const INDEX: u64 = 100;
pub const HEAP: u64 = 200;
pub const DATABASE: u64 = 300;
pub const BLOCK: usize = 8192;
const PAGE: usize = 4096;
pub const LEAVES: usize = 6;
const ENTRIES: usize = 60;
pub const ROWS: usize = LEAVES * ENTRIES;

/// The row that each index entry names.
fn shuffled_rows() -> Vec<usize> {
    let mut rows: Vec<_> = (0..ROWS).collect();
    fastrand::Rng::with_seed(1).shuffle(&mut rows);
    rows
}

fn postgres_header(page: &mut [u8], lower: usize, upper: usize, special: usize) {
    let fields = [lower, upper, special, BLOCK | 4].map(|field| (field as u16).to_ne_bytes());
    page[12..20].copy_from_slice(fields.as_flattened());
}

/// Each item is the heap blocks of one tuple: several make a posting list.
pub fn postgres_leaf(previous: u32, next: u32, items: &[Vec<u32>]) -> Vec<u8> {
    let tid = |block: u32, place: u16| {
        [(block >> 16) as u16, block as u16, place].map(u16::to_ne_bytes).concat()
    };
    let high_key = (next != 0).then(|| vec![9999]);
    let (mut page, mut lower, mut upper) = (vec![0; BLOCK], 24, BLOCK - 16);
    for blocks in high_key.iter().chain(items) {
        let tuple = match blocks[..] {
            [block] => [tid(block, 1), 16u16.to_ne_bytes().into(), vec![0; 8]].concat(),
            _ => {
                let info = (0x2000 | (16 + 6 * blocks.len() as u16)).to_ne_bytes();
                let list = blocks.iter().flat_map(|block| tid(*block, 1)).collect();
                [tid(16, 0x2000 | blocks.len() as u16), info.into(), vec![0; 8], list].concat()
            }
        };
        upper -= tuple.len().next_multiple_of(8);
        page[upper..][..tuple.len()].copy_from_slice(&tuple);
        let pointer = upper as u32 | 1 << 15 | (tuple.len() as u32) << 17;
        page[lower..][..4].copy_from_slice(&pointer.to_ne_bytes());
        lower += 4;
    }
    postgres_header(&mut page, lower, upper, BLOCK - 16);
    page[BLOCK - 16..][..8].copy_from_slice([previous, next].map(u32::to_ne_bytes).as_flattened());
    page[BLOCK - 4..][..2].copy_from_slice(&1u16.to_ne_bytes());
    page
}

/// Block 0 of the index is empty, and the leaves follow it. Rows lie in every other heap block.
pub fn postgres() -> (Disk, Vec<Read>) {
    let block =
        |file, number: usize| (file, (number * BLOCK) as u64..((number + 1) * BLOCK) as u64);
    let (mut index, mut reads) = (vec![0; BLOCK], Vec::new());
    for (leaf, rows) in (1..).zip(shuffled_rows().chunks(ENTRIES)) {
        let items: Vec<_> = rows.iter().map(|row| vec![2 * *row as u32]).collect();
        index.extend(postgres_leaf(leaf - 1, (leaf + 1) % (LEAVES as u32 + 1), &items));
        reads.push(block(INDEX, leaf as usize));
        reads.extend(rows.iter().map(|row| block(HEAP, 2 * row)));
    }
    let mut empty = vec![0; BLOCK];
    postgres_header(&mut empty, 24, BLOCK, BLOCK);
    let contents = [(INDEX, index), (HEAP, empty.repeat(2 * ROWS))].into();
    (Disk { contents, open: vec![INDEX, HEAP], ..Disk::default() }, reads)
}

/// For numbers below 16,384.
fn varint(value: usize) -> [u8; 2] {
    [0x80 | (value >> 7) as u8, value as u8 & 0x7f]
}

/// A record of two-byte integers, after its length.
fn payload(values: &[usize]) -> Vec<u8> {
    let kinds = vec![2; values.len()];
    let values: Vec<_> = values.iter().flat_map(|value| (*value as u16).to_be_bytes()).collect();
    [vec![(1 + 3 * kinds.len()) as u8, 1 + kinds.len() as u8], kinds, values].concat()
}

fn table_row(rowid: usize, values: &[usize]) -> Vec<u8> {
    let payload = payload(values);
    [&payload[..1], &varint(rowid), &payload[1..]].concat()
}

fn sqlite_page(
    file: &mut [u8],
    number: usize,
    kind: u8,
    cells: &[Vec<u8>],
    last_child: Option<usize>,
) {
    let (page, header) =
        (&mut file[(number - 1) * PAGE..][..PAGE], if number == 1 { 100 } else { 0 });
    let mut head = vec![kind, 0, 0, (cells.len() >> 8) as u8, cells.len() as u8, 0, 0, 0];
    head.extend(last_child.iter().flat_map(|child| (*child as u32).to_be_bytes()));
    let mut end = PAGE;
    for cell in cells {
        end -= cell.len();
        page[end..][..cell.len()].copy_from_slice(cell);
        head.extend((end as u16).to_be_bytes());
    }
    page[header..][..head.len()].copy_from_slice(&head);
}

/// The table's root is page 2, with a leaf for each row. The index's is page 3, and holds the last
/// entry of each run but the last.
pub fn sqlite() -> (Disk, Vec<Read>) {
    let (index_leaf, table_leaf) = (|leaf| 5 + leaf, |row| 20 + 2 * row);
    let page = |number: usize| (DATABASE, ((number - 1) * PAGE) as u64..(number * PAGE) as u64);
    let child = |number: usize, key: &[u8]| [&(number as u32).to_be_bytes(), key].concat();
    let mut file = vec![0; table_leaf(ROWS) * PAGE];
    file[..18].copy_from_slice(b"SQLite format 3\0\x10\0");
    sqlite_page(&mut file, 1, 13, &[2, 3].map(|root| table_row(root, &[0, 0, 0, root])), None);
    let keys: Vec<_> = (0..ROWS - 1).map(|row| child(table_leaf(row), &varint(row))).collect();
    sqlite_page(&mut file, 2, 5, &keys, Some(table_leaf(ROWS - 1)));
    (0..ROWS)
        .for_each(|row| sqlite_page(&mut file, table_leaf(row), 13, &[table_row(row, &[7])], None));

    let (mut separators, mut reads) = (Vec::new(), vec![page(1), page(3), page(2)]);
    for (leaf, rows) in shuffled_rows().chunks(ENTRIES).enumerate() {
        let entries =
            rows.iter().enumerate().map(|(place, row)| payload(&[leaf * ENTRIES + place, *row]));
        let mut entries: Vec<_> = entries.collect();
        if leaf + 1 < LEAVES {
            separators.extend(entries.pop().map(|last| child(index_leaf(leaf), &last)));
        }
        sqlite_page(&mut file, index_leaf(leaf), 10, &entries, None);
        reads.push(page(index_leaf(leaf)));
        reads.extend(rows.iter().map(|row| page(table_leaf(*row))));
    }
    sqlite_page(&mut file, 3, 2, &separators, Some(index_leaf(LEAVES - 1)));
    (Disk { contents: [(DATABASE, file)].into(), ..Disk::default() }, reads)
}
