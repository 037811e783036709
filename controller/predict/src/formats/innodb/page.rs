//! InnoDB's pages, in the COMPACT and DYNAMIC row formats. Integers are big-endian.
//!
//! A record does not give its columns or its length. Records lie one after the other in a page's heap,
//! though, so each ends where the header of the next begins.

use std::ops::Range;

use crate::btree::TreeNode;

/// Enough to tell what a page is.
pub(super) const HEADER_BYTES: usize = 128;
/// Pages of under 4 KiB are compressed.
pub(super) const PAGE_SIZES: std::ops::RangeInclusive<u64> = 1 << 10..=64 << 10;

const NUMBER_AT: usize = 4;
const PREVIOUS_AT: usize = 8;
const NEXT_AT: usize = 12;
const LOW_LSN_AT: usize = 20;
const TYPE_AT: usize = 24;
const SPACE_AT: usize = 34;
const HEAP_TOP_AT: usize = 40;
const HEAP_COUNT_AT: usize = 42;
const FREE_AT: usize = 44;
const TRANSACTION_AT: usize = 56;
const LEVEL_AT: usize = 64;
const INDEX_AT: usize = 66;
const SEGMENTS: Range<usize> = 74..94;
const INFIMUM: usize = 99;
const SUPREMUM: usize = 112;
const HEAP_AT: usize = 120;

pub(super) const TYPE_INODE: usize = 3;
pub(super) const TYPE_BLOB: usize = 10;
const TYPE_INDEX: usize = 17855;
/// In MariaDB, the root of a table that has been altered in an instant.
const TYPE_INSTANT: usize = 18;
/// MySQL 8's off-page values: a list of pages, their data, and the first page, which has some of both.
pub(super) const TYPE_LOB_INDEX: usize = 22;
const TYPE_LOB_DATA: usize = 23;
pub(super) const TYPE_LOB_FIRST: usize = 24;
/// MySQL's compressed and encrypted pages. MariaDB's have the top bit set, or keep their type.
const TYPES_OF_OPAQUE: Range<usize> = 14..18;

/// The part of a record's header that every record has, and two flags in its first byte.
pub(super) const FIXED_HEADER: usize = 5;
const IS_LEFTMOST: u8 = 0x10;
const IS_DELETED: u8 = 0x20;
const CHILD_BYTES: usize = 4;
/// No real tree is higher.
const MAX_LEVEL: u16 = 16;

pub(super) fn short(bytes: &[u8], at: usize) -> Option<usize> {
    Some(u16::from_be_bytes(*bytes.get(at..)?.first_chunk()?).into())
}

pub(super) fn word(bytes: &[u8], at: usize) -> Option<u32> {
    Some(u32::from_be_bytes(*bytes.get(at..)?.first_chunk()?))
}

/// A page's number, unless it is the one that stands for none. Page 0 is in no tree or value.
pub(super) fn link(bytes: &[u8], at: usize) -> Option<u32> {
    word(bytes, at).filter(|page| (1..u32::MAX).contains(page))
}

/// The type of a page, if it is the one with this number.
pub(super) fn type_of(bytes: &[u8], page: u32) -> Option<usize> {
    (word(bytes, NUMBER_AT)? == page).then(|| short(bytes, TYPE_AT))?
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Content {
    Tree {
        index: u64,
        level: u16,
        is_root: bool,
    },
    /// Part of an off-page value.
    Value,
    /// Part of a tree that is compressed, encrypted or in the REDUNDANT format.
    Opaque,
}

pub(super) fn content(header: &[u8], page: u32) -> Option<Content> {
    Some(match type_of(header, page)? {
        TYPE_INDEX if !header.get(SUPREMUM..)?.starts_with(b"supremum") => Content::Opaque,
        TYPE_INDEX | TYPE_INSTANT => Content::Tree {
            index: u64::from_be_bytes(*header.get(INDEX_AT..)?.first_chunk()?),
            level: Some(short(header, LEVEL_AT)? as u16).filter(|level| *level <= MAX_LEVEL)?,
            is_root: header.get(SEGMENTS)?.iter().any(|byte| *byte != 0),
        },
        TYPE_BLOB | TYPE_LOB_INDEX | TYPE_LOB_DATA | TYPE_LOB_FIRST => Content::Value,
        other if TYPES_OF_OPAQUE.contains(&other) || other >> 15 == 1 => Content::Opaque,
        _ => return None,
    })
}

/// Places in its page.
#[derive(Clone, Copy)]
struct Record {
    /// Its first column. Its header lies before that, backward.
    origin: u16,
    /// Where it ends, if its header is as long as the first record's.
    end: u16,
    /// Where it has ended for certain.
    limit: u16,
}

/// A page of a B-tree.
pub(super) struct Node {
    bytes: Vec<u8>,
    pub page: u32,
    pub index: u64,
    pub level: u16,
    pub is_root: bool,
    /// In their keys' order, and in a leaf only those that are not deleted.
    records: Vec<Record>,
}

/// The records that are linked from `first` on, up to `last`.
fn list(bytes: &[u8], first: usize, last: usize, heap: &Range<usize>) -> Option<Vec<usize>> {
    let (mut origins, mut origin) = (Vec::new(), first);
    while origin != last {
        (heap.contains(&origin) && origins.len() <= heap.len() / FIXED_HEADER).then_some(())?;
        origins.push(origin);
        origin = after(bytes, origin)?;
    }
    Some(origins)
}

fn after(bytes: &[u8], origin: usize) -> Option<usize> {
    let step = short(bytes, origin - 2)?;
    Some(if step == 0 { 0 } else { (origin + step) % bytes.len() })
}

impl Node {
    pub fn parse(page: u32, bytes: Vec<u8>) -> Option<Self> {
        let Content::Tree { index, level, is_root } = content(&bytes, page)? else { return None };
        // The checksum comes first in MySQL's trailer, and last in that of MariaDB's full_crc32. The other
        // half repeats the header, unless the page is half written.
        let (trailer, lsn) = (bytes.len() - 8, word(&bytes, LOW_LSN_AT));
        let is_whole = [trailer, trailer + 4].iter().any(|at| word(&bytes, *at) == lsn);
        let (top, is_compact) =
            (short(&bytes, HEAP_TOP_AT)?, short(&bytes, HEAP_COUNT_AT)? >> 15 == 1);
        (is_whole && is_compact && top <= trailer).then_some(())?;
        let heap = HEAP_AT + FIXED_HEADER..top;
        let origins = list(&bytes, after(&bytes, INFIMUM)?, SUPREMUM, &heap)?;
        let mut all = list(&bytes, short(&bytes, FREE_AT)?, 0, &heap)?;
        all.extend(&origins);
        all.sort_unstable();
        let header = all.first().map_or(FIXED_HEADER, |first| first - HEAP_AT);
        let placed = origins.into_iter().map(|origin| {
            let next = all.get(all.partition_point(|other| *other <= origin));
            let (end, limit) = next.map_or((top, top), |next| ((next - header).max(origin), *next));
            Record { origin: origin as u16, end: end as u16, limit: limit as u16 }
        });
        let is_row = |record: &Record| {
            bytes[usize::from(record.origin) - FIXED_HEADER] & (IS_LEFTMOST | IS_DELETED) == 0
        };
        let records = placed.filter(|record| level > 0 || is_row(record)).collect();
        let mut node = Self { bytes, page, index, level, is_root, records };
        node.trim(header);
        Some(node)
    }

    /// A record that has taken a longer one's place leaves a gap. Its length is that of the fixed columns,
    /// which most records agree on, and those in its header.
    fn trim(&mut self, header: usize) -> Option<()> {
        const MAX_LENGTHS: usize = 16;
        (header <= FIXED_HEADER + MAX_LENGTHS).then_some(())?;
        let fixed = |record: &Record| {
            let lengths =
                &self.bytes[usize::from(record.origin) - header..][..header - FIXED_HEADER];
            i32::from(record.end - record.origin)
                - lengths.iter().map(|length| i32::from(*length)).sum::<i32>()
        };
        let all: Vec<_> = self.records.iter().map(fixed).collect();
        let usual = *all.first().map(|_| all.clone())?.select_nth_unstable(all.len() / 2).1;
        (2 * all.iter().filter(|own| **own == usual).count() > all.len()).then_some(())?;
        for (record, own) in self.records.iter_mut().zip(all) {
            record.end -= (own - usual).clamp(0, (record.end - record.origin).into()) as u16;
        }
        Some(())
    }

    pub fn len(&self) -> usize {
        self.records.len()
    }

    pub fn page_bytes(&self) -> usize {
        self.bytes.len()
    }

    pub fn sibling(&self, backward: bool) -> Option<u32> {
        link(&self.bytes, if backward { PREVIOUS_AT } else { NEXT_AT })
    }

    pub fn space(&self) -> &[u8] {
        &self.bytes[SPACE_AT..][..4]
    }

    /// Only a secondary index's leaves name a transaction. A table's root may have a counter there.
    pub fn is_secondary(&self) -> bool {
        !self.is_root && self.bytes[TRANSACTION_AT..][..8] != [0; 8]
    }

    /// A record's columns, and a few bytes more.
    pub fn data(&self, record: usize) -> &[u8] {
        let Record { origin, limit, .. } = self.records[record];
        &self.bytes[origin.into()..limit.into()]
    }

    pub fn length(&self, record: usize) -> usize {
        (self.records[record].end - self.records[record].origin).into()
    }

    /// What comes before the fixed part of a record's header, nearest first: a bit for each column that
    /// may be null, and then the lengths of those that vary.
    pub fn header(&self, record: usize) -> impl Iterator<Item = u8> {
        self.bytes[..usize::from(self.records[record].origin) - FIXED_HEADER].iter().rev().copied()
    }

    /// In an upper page, the lowest key of a child. The first child may have lower ones.
    pub fn key(&self, record: usize) -> &[u8] {
        &self.data(record)[..self.length(record).saturating_sub(CHILD_BYTES)]
    }

    pub fn child(&self, record: usize) -> Option<u32> {
        link(self.data(record), self.length(record).checked_sub(CHILD_BYTES)?)
    }

    /// How many records, from `first` on, come before one for which `is_before` fails.
    pub fn count_before(&self, first: usize, is_before: impl Fn(usize) -> bool) -> usize {
        let (mut low, mut high) = (first.min(self.len()), self.len());
        while low < high {
            let middle = (low + high) / 2;
            if is_before(middle) { low = middle + 1 } else { high = middle }
        }
        low
    }
}

impl TreeNode for Node {
    fn is_leaf(&self) -> bool {
        self.level == 0
    }

    fn weight(&self) -> usize {
        self.bytes.len() + self.records.len() * size_of::<Record>()
    }
}
