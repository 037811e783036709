//! Small databases, each with the reads of a scan of its index or of a join.

use crate::stand::{Disk, Read};

pub const INDEX: u64 = 20_100;
pub const HEAP: u64 = 20_200;
pub const OUTER: u64 = 20_250;
pub const DATABASE: u64 = 300;
pub const BLOCK: usize = 8192;
const PAGE: usize = 4096;
pub const LEAVES: usize = 6;
const ENTRIES: usize = 60;
pub const ROWS: usize = LEAVES * ENTRIES;

/// The rows of a join's outer table.
pub const OUTER_ROWS: usize = 90;

/// The row that each index entry names.
fn shuffled_rows() -> Vec<usize> {
    let mut rows: Vec<_> = (0..ROWS).collect();
    fastrand::Rng::with_seed(1).shuffle(&mut rows);
    rows
}

pub fn block(file: u64, number: usize) -> Read {
    (file, (number * BLOCK) as u64..((number + 1) * BLOCK) as u64)
}

fn postgres_header(page: &mut [u8], lower: usize, upper: usize, special: usize) {
    let fields = [lower, upper, special, BLOCK | 4].map(|field| (field as u16).to_ne_bytes());
    page[12..20].copy_from_slice(fields.as_flattened());
}

fn tid(block: u32, place: u16) -> Vec<u8> {
    [(block >> 16) as u16, block as u16, place].map(u16::to_ne_bytes).concat()
}

fn postgres_page(tuples: impl Iterator<Item = Vec<u8>>, special: &[u8]) -> Vec<u8> {
    let (mut page, mut lower, mut upper) = (vec![0; BLOCK], 24, BLOCK - special.len());
    page[upper..].copy_from_slice(special);
    for tuple in tuples {
        upper -= tuple.len().next_multiple_of(8);
        page[upper..][..tuple.len()].copy_from_slice(&tuple);
        let pointer = upper as u32 | 1 << 15 | (tuple.len() as u32) << 17;
        page[lower..][..4].copy_from_slice(&pointer.to_ne_bytes());
        lower += 4;
    }
    postgres_header(&mut page, lower, upper, BLOCK - special.len());
    page
}

fn btree_special(previous: u32, next: u32, level: u32) -> Vec<u8> {
    let flags = [u16::from(level == 0), 0].map(u16::to_ne_bytes).concat();
    [[previous, next, level].map(u32::to_ne_bytes).concat(), flags].concat()
}

/// Each item is the heap blocks of one tuple: several make a posting list.
pub fn postgres_leaf(previous: u32, next: u32, items: &[Vec<u32>]) -> Vec<u8> {
    let high_key = (next != 0).then(|| vec![9999]);
    let tuples = high_key.iter().chain(items).map(|blocks| match blocks[..] {
        [block] => [tid(block, 1), 16u16.to_ne_bytes().into(), vec![0; 8]].concat(),
        _ => {
            let info = (0x2000 | (16 + 6 * blocks.len() as u16)).to_ne_bytes();
            let list = blocks.iter().flat_map(|block| tid(*block, 1)).collect();
            [tid(16, 0x2000 | blocks.len() as u16), info.into(), vec![0; 8], list].concat()
        }
    });
    postgres_page(tuples, &btree_special(previous, next, 0))
}

/// The leaf that each outer row's key lies in.
fn joined_leaves() -> Vec<usize> {
    shuffled_rows().into_iter().filter(|row| *row < OUTER_ROWS).collect()
}

/// The outer rows have a number, a text that may be null, and the key. Block 1 of the index is its root,
/// and every other block after that a leaf with one key. Rows lie in every other heap block.
pub fn postgres_join() -> (Disk, Vec<Read>) {
    let key = |leaf: usize| 1000 + 10 * leaf as i32;
    let item = |block: usize, info: u16, key: i32| {
        [
            tid(block as u32, 1),
            (16 | info).to_ne_bytes().into(),
            key.to_ne_bytes().into(),
            vec![0; 4],
        ]
        .concat()
    };
    let mut index = postgres_page(std::iter::empty(), &btree_special(0, 0, 1));
    index[24..40].copy_from_slice([0x0005_3162, 4, 1, 1].map(u32::to_ne_bytes).as_flattened());
    let pivots = (0..OUTER_ROWS).map(|leaf| item(3 + 2 * leaf, 0x2000, key(leaf)));
    index.extend(postgres_page(pivots, &btree_special(0, 0, 1)));
    for leaf in 0..OUTER_ROWS {
        index.extend(vec![0; BLOCK]);
        index.extend(postgres_page(
            [item(2 * leaf, 0, key(leaf))].into_iter(),
            &btree_special(0, 0, 0),
        ));
    }
    let rows = joined_leaves().into_iter().enumerate().map(|(row, leaf)| {
        let length = row % 7;
        let [columns, flags] = [3, u16::from(length == 0)].map(u16::to_ne_bytes);
        let mut tuple =
            [&[0; 18][..], &columns, &flags, &[24, 0b101], &(row as i32).to_ne_bytes()].concat();
        tuple.extend([(2 * length + 1) as u8].into_iter().chain([b'x'; 7]).take(length));
        tuple.resize(tuple.len().next_multiple_of(4), 0);
        [tuple, key(leaf).to_ne_bytes().into()].concat()
    });
    let heap = postgres_page(std::iter::empty(), &[]).repeat(2 * OUTER_ROWS);
    let contents = [(INDEX, index), (HEAP, heap), (OUTER, postgres_page(rows, &[]))].into();
    let lookups = joined_leaves()
        .into_iter()
        .flat_map(|leaf| [block(INDEX, 3 + 2 * leaf), block(HEAP, 2 * leaf)]);
    let reads = [block(OUTER, 0), block(INDEX, 0), block(INDEX, 1)].into_iter().chain(lookups);
    (Disk { contents, open: vec![INDEX, HEAP, OUTER], ..Disk::default() }, reads.collect())
}

/// Block 0 of the index is empty, and the leaves follow it. Rows lie in every other heap block.
pub fn postgres() -> (Disk, Vec<Read>) {
    postgres_with_gaps(2)
}

/// The index's rows lie `gap` blocks apart.
pub fn postgres_with_gaps(gap: usize) -> (Disk, Vec<Read>) {
    let (mut index, mut reads) = (vec![0; BLOCK], Vec::new());
    for (leaf, rows) in (1..).zip(shuffled_rows().chunks(ENTRIES)) {
        let items: Vec<_> = rows.iter().map(|row| vec![(gap * row) as u32]).collect();
        index.extend(postgres_leaf(leaf - 1, (leaf + 1) % (LEAVES as u32 + 1), &items));
        reads.push(block(INDEX, leaf as usize));
        reads.extend(rows.iter().map(|row| block(HEAP, gap * row)));
    }
    let mut empty = vec![0; BLOCK];
    postgres_header(&mut empty, 24, BLOCK, BLOCK);
    let contents = [(INDEX, index), (HEAP, empty.repeat(gap * ROWS))].into();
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

/// The same database, but page 3 is a table whose second column names the rows of the other.
pub fn sqlite_join() -> (Disk, Vec<Read>) {
    let (mut disk, mut reads) = sqlite();
    let keys = &shuffled_rows()[..OUTER_ROWS];
    let rows: Vec<_> =
        keys.iter().enumerate().map(|(row, key)| table_row(row, &[5000, *key])).collect();
    disk.contents.entry(DATABASE).and_modify(|file| sqlite_page(file, 3, 13, &rows, None));
    reads.truncate(3);
    let page = |key: &usize| (19 + 2 * *key as u64) * PAGE as u64;
    reads.extend(keys.iter().map(|key| (DATABASE, page(key)..page(key) + PAGE as u64)));
    (disk, reads)
}

/// `kind` is the page's type, and `body` what follows the 38 bytes that every page begins with.
fn innodb_page(number: usize, kind: u16, siblings: [u32; 2], body: &[u8]) -> Vec<u8> {
    let words = [0, number as u32, siblings[0], siblings[1], 0, 77].map(u32::to_be_bytes);
    let mut page = [words.as_flattened(), &kind.to_be_bytes(), &[0; 11], &[9], body].concat();
    page.resize(BLOCK - 1, 0);
    page.push(77);
    page
}

/// Index 1 is the table, and index 2 is secondary.
fn innodb_node(
    number: usize,
    (index, level): (u8, u8),
    siblings: [u32; 2],
    records: &[Vec<u8>],
) -> Vec<u8> {
    let mut header = [0; 94];
    (header[42], header[63], header[65], header[73], header[77]) =
        (0x80, index - 1, level, index, level);
    let mut page =
        [&header[..], &[0, 0, 2, 0, 26], b"infimum\0", &[0, 0, 11, 0, 0], b"supremum"].concat();
    for (place, record) in records.iter().enumerate() {
        let step = if place + 1 == records.len() {
            107_usize.wrapping_sub(page.len())
        } else {
            record.len() + 5
        };
        page.extend([&[0; 3][..], &(step as u16).to_be_bytes(), record].concat());
    }
    let top = page.len() as u16;
    page[40..42].copy_from_slice(&top.to_be_bytes());
    innodb_page(number, 17855, siblings, &page[38..])
}

/// A scan of an InnoDB index, with its rows and, if `values`, their off-page values of two pages.
pub fn innodb(values: bool) -> (Disk, Vec<Read>) {
    const ROOT: usize = 3;
    let (first_row, none) = (ROOT + LEAVES + 2, [u32::MAX; 2]);
    let (leaf_of, words) = (
        |row: usize| first_row + 4 * row,
        |all: &[usize]| -> Vec<u8> {
            all.iter().flat_map(|word| (*word as u32).to_be_bytes()).collect()
        },
    );
    let id = |row: usize| (1 << 31) + 1000 + 3 * row;
    let children: Vec<_> = (0..ROWS).map(|row| words(&[id(row), leaf_of(row)])).collect();
    let (mut pages, mut reads) = (vec![vec![0; BLOCK]; leaf_of(ROWS)], vec![block(DATABASE, ROOT)]);
    pages[ROOT] = innodb_node(ROOT, (1, 1), none, &children);
    for (number, rows) in (ROOT + 1..).zip(shuffled_rows().chunks(ENTRIES)) {
        let entries: Vec<_> =
            (number * ENTRIES..).zip(rows).map(|(key, row)| words(&[key, id(*row)])).collect();
        let next = if number == ROOT + LEAVES { u32::MAX } else { number as u32 + 1 };
        pages[number] = innodb_node(number, (2, 0), [number as u32 - 1, next], &entries);
        reads.push(block(DATABASE, number));
        for (row, leaf) in rows.iter().map(|row| (*row, leaf_of(*row))) {
            pages[leaf] =
                innodb_node(leaf, (1, 0), none, &[words(&[id(row), 5, 9, leaf + 2, 38, 0, 9000])]);
            pages[leaf + 2] = innodb_page(leaf + 2, 10, none, &words(&[8000, leaf + 3]));
            pages[leaf + 3] = innodb_page(leaf + 3, 10, none, &words(&[1000, u32::MAX as usize]));
            reads.extend(
                [0, 2, 3]
                    .iter()
                    .take(if values { 3 } else { 1 })
                    .map(|more| block(DATABASE, leaf + more)),
            );
        }
    }
    let (contents, tree) =
        ([(DATABASE, pages.concat())].into(), vec![("/data/t.ibd".into(), DATABASE)]);
    (Disk { contents, tree, ..Disk::default() }, reads)
}
