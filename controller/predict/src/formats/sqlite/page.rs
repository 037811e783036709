//! SQLite's header and B-tree pages, as its file format document lays them out. Pages are numbered
//! from 1.

use std::cmp::Ordering;
use std::ops::Range;

use super::record::{Field, fields, varint};

/// The size of the header at the start of page 1.
pub const HEADER_BYTES: usize = 100;
const MAGIC: &[u8] = b"SQLite format 3\0";
/// The smallest cell, with its pointer.
const MIN_CELL_BYTES: usize = 6;

fn short(bytes: &[u8], at: usize) -> Option<usize> {
    Some(u16::from_be_bytes(*bytes.get(at..)?.first_chunk()?).into())
}

pub(super) fn word(bytes: &[u8], at: usize) -> Option<u32> {
    Some(u32::from_be_bytes(*bytes.get(at..)?.first_chunk()?))
}

/// A database's page size.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Format {
    page_bytes: usize,
    /// The part of a page that is not reserved for extensions.
    usable: usize,
}

impl Format {
    /// Reads a database's header.
    pub fn parse(header: &[u8]) -> Option<Self> {
        let page_bytes = short(header, 16).map(|size| if size == 1 { 1 << 16 } else { size })?;
        let usable = page_bytes.checked_sub((*header.get(20)?).into())?;
        (header.starts_with(MAGIC) && page_bytes.is_power_of_two() && usable >= 480)
            .then_some(Self { page_bytes, usable })
    }

    /// The size of a page.
    pub fn page_bytes(self) -> usize {
        self.page_bytes
    }

    /// Where a page lies.
    pub fn bytes_of(self, page: u32) -> Range<u64> {
        let size = self.page_bytes as u64;
        u64::from(page.saturating_sub(1)) * size..u64::from(page.max(1)) * size
    }

    /// The pages that hold some bytes.
    pub fn pages_of(self, bytes: &Range<u64>) -> Range<u32> {
        let size = self.page_bytes as u64;
        let number = |index: u64| u32::try_from(index + 1).unwrap_or(u32::MAX);
        number(bytes.start / size)..number(bytes.end.div_ceil(size))
    }

    /// How much of a payload lies in its cell.
    fn local_bytes(self, payload: u64, table: bool) -> u64 {
        let usable = self.usable as u64;
        let most = if table { usable - 35 } else { (usable - 12) * 64 / 255 - 23 };
        let least = (usable - 12) * 32 / 255 - 23;
        if payload <= most {
            return payload;
        }
        Some(least + (payload - least) % (usable - 4))
            .filter(|local| *local <= most)
            .unwrap_or(least)
    }
}

/// A row, an index entry, or a key between two children.
#[derive(Clone, Copy, Debug, Default)]
pub struct Cell<'a> {
    /// The key, in a table that has rowids.
    pub rowid: Option<i64>,
    /// The part of the record that lies in this page.
    pub record: &'a [u8],
    /// The first page that holds the rest, and how many do.
    pub overflow: Option<(u32, u32)>,
}

impl<'a> Cell<'a> {
    /// What the tree is sorted by, and maybe more.
    pub fn key(&self) -> impl Iterator<Item = Field<'a>> + use<'a> {
        let record = if self.rowid.is_some() { &[] } else { self.record };
        self.rowid.map(Field::Integer).into_iter().chain(fields(record))
    }

    /// An index entry's last `width` fields, which are the key of its row.
    pub fn reference(&self, width: usize) -> Option<impl Iterator<Item = Field<'a>> + use<'a>> {
        let before = fields(self.record).count().checked_sub(width)?;
        self.overflow.is_none().then(|| fields(self.record).skip(before))
    }
}

/// A page of a B-tree.
#[derive(Debug)]
pub struct Node {
    /// Its number.
    pub page: u32,
    /// Its tree is a table with rowids, rather than an index or a table without.
    pub table: bool,
    /// One more than it has cells, or none in a leaf.
    pub children: Vec<u32>,
    format: Format,
    bytes: Vec<u8>,
    pointers: Range<usize>,
}

impl Node {
    /// Reads a page if it belongs to a B-tree. Its cells are checked when they are used.
    pub fn parse(format: Format, page: u32, mut bytes: Vec<u8>) -> Option<Self> {
        bytes.truncate(format.usable);
        let header = if page == 1 { HEADER_BYTES } else { 0 };
        let (table, interior) = match bytes.get(header)? {
            2 => (false, true),
            5 => (true, true),
            10 => (false, false),
            13 => (true, false),
            _ => return None,
        };
        let count =
            short(&bytes, header + 3).filter(|count| count * MIN_CELL_BYTES <= bytes.len())?;
        let start = header + if interior { 12 } else { 8 };
        let pointers = start..start + 2 * count;
        bytes.get(pointers.clone())?;
        let mut children = Vec::new();
        if interior {
            let cells = pointers.clone().step_by(2).map(|pointer| short(&bytes, pointer));
            let places = cells.chain([Some(header + 8)]);
            children = places
                .map(|at| word(&bytes, at?).filter(|child| *child > 1))
                .collect::<Option<_>>()?;
        }
        Some(Self { page, table, children, format, bytes, pointers })
    }

    /// Whether it has no children.
    pub fn is_leaf(&self) -> bool {
        self.children.is_empty()
    }

    /// How many cells it has.
    pub fn cell_count(&self) -> usize {
        self.pointers.len() / 2
    }

    /// The memory that it takes.
    pub fn weight(&self) -> usize {
        size_of::<Self>() + self.bytes.capacity() + 4 * self.children.capacity()
    }

    /// A cell, unless it is damaged.
    pub fn cell(&self, index: usize) -> Option<Cell<'_>> {
        let start = short(&self.bytes[self.pointers.clone()], 2 * index)?;
        let mut rest = self.bytes.get(start + if self.is_leaf() { 0 } else { 4 }..)?;
        let payload = if self.table && !self.is_leaf() { 0 } else { varint(&mut rest)? };
        let rowid = if self.table { Some(varint(&mut rest)? as i64) } else { None };
        let local = self.format.local_bytes(payload, self.table);
        let record = rest.split_off(..local as usize)?;
        let pages =
            u32::try_from((payload - local).div_ceil(self.format.usable as u64 - 4)).ok()?;
        let overflow = if pages == 0 { None } else { Some((word(rest, 0)?, pages)) };
        Some(Cell { rowid, record, overflow })
    }

    /// The cells that are sound.
    pub fn cells(&self) -> impl DoubleEndedIterator<Item = Cell<'_>> {
        (0..self.cell_count()).filter_map(|index| self.cell(index))
    }

    /// How an interior cell of a table compares with a rowid. Most of a walk's time goes here.
    fn compare_rowid(&self, index: usize, wanted: i64) -> Option<Ordering> {
        let start = short(&self.bytes, self.pointers.start + 2 * index)?;
        Some((varint(&mut self.bytes.get(start + 4..)?)? as i64).cmp(&wanted))
    }

    /// The cells around one whose keys all begin with `first`.
    pub(super) fn equal_cells(&self, cell: usize, first: &Field) -> Range<usize> {
        let is_equal = |cell: &usize| {
            self.cell(*cell)
                .and_then(|cell| cell.key().next())
                .is_some_and(|own| own.compare(first).is_eq())
        };
        let before = (0..cell).rev().take_while(is_equal).count();
        cell - before..cell + 1 + (cell + 1..self.cell_count()).take_while(is_equal).count()
    }

    /// The cell whose key begins with `key`, or else the first that is greater.
    pub fn search(&self, key: &[Field]) -> Result<usize, usize> {
        let (mut low, mut high) = (0, self.cell_count());
        while low < high {
            let middle = (low + high) / 2;
            let order = match key {
                [Field::Integer(rowid)] if self.table && !self.is_leaf() => {
                    self.compare_rowid(middle, *rowid)
                }
                _ => {
                    let cell = self.cell(middle).unwrap_or_default();
                    cell.key()
                        .zip(key)
                        .map(|(own, wanted)| own.compare(wanted))
                        .find(|order| order.is_ne())
                }
            };
            match order.filter(|order| order.is_ne()) {
                Some(Ordering::Less) => low = middle + 1,
                Some(_) => high = middle,
                None => return Ok(middle),
            }
        }
        Err(low)
    }
}
