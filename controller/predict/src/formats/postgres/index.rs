//! The keys in a B-tree's pages. Only an index's first column is looked at.

use super::page::{self, ALTERNATIVE_TID, Content, MAX_TIDS, TID_BYTES, block_of, short, word};

/// In a pivot's offset number: how many columns it has, and whether a heap TID follows them.
const PIVOT_SHAPE: usize = 0x1fff;
/// In a line pointer. An item keeps its key when it is marked as dead.
const DEAD: u32 = 1 << 16;
const META_MAGIC: u32 = 0x0005_3162;
/// No real tree is higher.
const MAX_LEVEL: u32 = 16;

/// The kinds of key that tip can compare.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum KeyType {
    Int8,
    Int4,
    /// In the order of its bytes.
    Text,
    Uuid,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Key<Bytes> {
    Integer(i64),
    Bytes(Bytes),
}

impl<Bytes: AsRef<[u8]>> Key<Bytes> {
    pub fn borrowed(&self) -> Key<&[u8]> {
        match self {
            Self::Integer(value) => Key::Integer(*value),
            Self::Bytes(bytes) => Key::Bytes(bytes.as_ref()),
        }
    }

    pub fn owned(&self) -> Key<Vec<u8>> {
        match self {
            Self::Integer(value) => Key::Integer(*value),
            Self::Bytes(bytes) => Key::Bytes(bytes.as_ref().into()),
        }
    }
}

/// A row's block, and its line pointer there, counted from 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Tid(pub u32, pub u16);

/// The order in which a scan takes a leaf's rows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Order {
    Forward,
    /// The items in reverse, but each posting list forward, as up to version 18.
    Backward,
    /// The posting lists too, as from version 19.
    Reverse,
}

impl KeyType {
    /// The value at the start of `bytes`. Compressed and external text has none.
    pub fn read(self, bytes: &[u8]) -> Option<Key<&[u8]>> {
        Some(match self {
            Self::Int4 => Key::Integer(i32::from_ne_bytes(*bytes.first_chunk()?).into()),
            Self::Int8 => Key::Integer(i64::from_ne_bytes(*bytes.first_chunk()?)),
            Self::Uuid => Key::Bytes(bytes.get(..16)?),
            Self::Text => Key::Bytes(match *bytes.first()? {
                header if header & 1 == 1 => bytes.get(1..usize::from(header >> 1))?,
                header if header & 3 == 0 => bytes.get(4..word(bytes, 0)? as usize >> 2)?,
                _ => return None,
            }),
        })
    }
}

/// The root's block and level, from an index's first page.
pub(super) fn root(meta: &[u8]) -> Option<(u32, u32)> {
    let (block, level) = (word(meta, 32)?, word(meta, 36)?);
    (word(meta, 24)? == META_MAGIC && block != 0 && level <= MAX_LEVEL).then_some((block, level))
}

pub(super) struct IndexPage<'a> {
    page: &'a [u8],
    /// 0 for a leaf.
    pub level: u32,
    pub left: Option<u32>,
    pub right: Option<u32>,
    /// The upper bound of the keys, unless it is the last of its level.
    high: Option<[u8; 4]>,
    pointers: &'a [[u8; 4]],
}

impl<'a> IndexPage<'a> {
    pub fn parse(page: &'a [u8]) -> Option<Self> {
        let (pointers, special) =
            page::parts(page).filter(|_| page::content(page) == Content::Btree)?;
        let [left, right] = [0, 4].map(|at| word(special, at).filter(|block| *block != 0));
        let is_dead = short(special, 12)? & page::DELETED_OR_HALF_DEAD != 0;
        let mut pointers = if is_dead { &[] } else { pointers.as_chunks().0 };
        let high = right.and_then(|_| pointers.split_off_first()).copied();
        Some(Self { page, level: word(special, 8)?, left, right, high, pointers })
    }

    pub fn leaf(page: &'a [u8]) -> Option<Self> {
        Self::parse(page).filter(|page| page.level == 0)
    }

    pub fn item_count(&self) -> usize {
        self.pointers.len()
    }

    fn tuple(&self, pointer: [u8; 4]) -> Option<&'a [u8]> {
        page::item(self.page, u32::from_ne_bytes(pointer) & !DEAD)
    }

    pub fn item(&self, number: usize) -> Option<&'a [u8]> {
        self.tuple(*self.pointers.get(number)?)
    }

    /// A null comes after all keys, and so does a damaged item here.
    fn key_at(&self, pointer: [u8; 4], kind: KeyType) -> Option<Key<&'a [u8]>> {
        let (present, data) = page::index_columns(self.tuple(pointer)?)?;
        kind.read(data).filter(|_| present.is_none_or(|bits| bits[0] & 1 == 1))
    }

    pub fn key(&self, number: usize, kind: KeyType) -> Option<Key<&'a [u8]>> {
        self.key_at(*self.pointers.get(number)?, kind)
    }

    fn keys(&self, kind: KeyType) -> impl DoubleEndedIterator<Item = Key<&'a [u8]>> {
        self.pointers.iter().filter_map(move |pointer| self.key_at(*pointer, kind))
    }

    /// The kinds of key that most of a leaf's items can be read as, and are then in order. Small
    /// integers fit both sizes, since the shorter are padded with zeros.
    pub fn key_types(&self) -> impl Iterator<Item = KeyType> {
        let is_most = |count: usize| 10 * count > 9 * self.pointers.len();
        // The common start of long texts would pass for equal integers.
        let is_long =
            |key: &Key<&[u8]>| matches!(key, Key::Bytes(text) if text.len() > size_of::<i64>());
        let is_text = is_most(self.keys(KeyType::Text).filter(is_long).count())
            && self.bounds(KeyType::Text).is_some_and(|[low, high]| low != high);
        let kinds = [KeyType::Int8, KeyType::Int4, KeyType::Text, KeyType::Uuid].into_iter();
        kinds.skip(if is_text { 2 } else { 0 }).filter(|kind| {
            self.keys(*kind).is_sorted() && 2 * self.keys(*kind).count() > self.pointers.len()
        })
    }

    /// A leaf's lowest and highest key.
    pub fn bounds(&self, kind: KeyType) -> Option<[Key<&'a [u8]>; 2]> {
        Some([self.keys(kind).next()?, self.keys(kind).next_back()?])
    }

    /// The child in which the first item with `key` would lie.
    pub fn child(&self, kind: KeyType, key: Key<&[u8]>) -> Option<u32> {
        // Equal items may lie before a pivot that has more columns, or a heap TID.
        let is_plain = |tuple| {
            short(tuple, 6).is_some_and(|info| info & ALTERNATIVE_TID != 0)
                && short(tuple, 4).is_some_and(|shape| shape & PIVOT_SHAPE == 1)
        };
        let is_past = |pivot: &[u8; 4]| {
            self.key_at(*pivot, kind).is_some_and(|own| {
                own < key || own == key && self.tuple(*pivot).is_some_and(is_plain)
            })
        };
        // The first pivot has no key.
        block_of(self.item(self.pointers.get(1..)?.partition_point(is_past))?)
    }

    /// The rows of one item.
    pub fn tids(&self, number: usize) -> impl DoubleEndedIterator<Item = Tid> + use<'a> {
        let pointer = self.pointers.get(number).map(|pointer| u32::from_ne_bytes(*pointer));
        let list = pointer.and_then(|pointer| page::tids(self.page, pointer)).unwrap_or_default();
        let tids = list.as_chunks::<TID_BYTES>().0.iter();
        tids.filter_map(|tid| Some(Tid(block_of(tid)?, short(tid, 4)? as u16)))
    }

    /// All of a leaf's rows.
    pub fn rows(&self, order: Order) -> Vec<Tid> {
        let items = 0..self.item_count();
        let mut rows: Vec<_> = match order {
            Order::Backward => {
                items.rev().flat_map(|item| self.tids(item)).take(MAX_TIDS).collect()
            }
            _ => items.flat_map(|item| self.tids(item)).take(MAX_TIDS).collect(),
        };
        if order == Order::Reverse {
            rows.reverse();
        }
        rows
    }

    /// Those with keys from `low` to `high`, and the next leaf if that may have more.
    pub fn between(&self, kind: KeyType, [low, high]: [Key<&[u8]>; 2]) -> (Vec<Tid>, Option<u32>) {
        let is_below = |pointer: &[u8; 4]| self.key_at(*pointer, kind).is_some_and(|own| own < low);
        let is_within =
            |pointer: [u8; 4]| self.key_at(pointer, kind).is_some_and(|own| own <= high);
        let items = self.pointers.partition_point(is_below)..self.item_count();
        let items = items.take_while(|item| is_within(self.pointers[*item]));
        let rows = items.flat_map(|item| self.tids(item)).take(MAX_TIDS).collect();
        (rows, self.right.filter(|_| self.high.is_some_and(is_within)))
    }
}
