//! Where in a row a key lies. InnoDB stores integers so that their bytes sort as their values do. A key is
//! therefore the row's bytes from some place on, whatever its columns are.

use std::rc::Rc;

use super::page::Node;

/// Keys that agree in so many bytes cannot be told apart.
pub(super) const KEY_BYTES: usize = 48;
pub(super) type Key = [u8; KEY_BYTES];

/// The most bytes of null flags, the most variable columns, and the most fixed ones that may be null, that
/// are allowed for before a key.
const MAX_NULL_BYTES: usize = 2;
const MAX_LENGTHS: u32 = 4;
const MAX_NULLABLE_FIXED: u32 = 2;

/// A record of a leaf.
#[derive(Clone)]
pub(super) struct Row(pub Rc<Node>, pub usize);

/// The variable columns that come before a place.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Lengths {
    null_bytes: usize,
    count: u32,
    /// Their bits among the first null flags. One that is null has no length.
    nullable: u8,
}

/// A place in a row.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Anchor {
    Start(usize),
    End(usize),
    After(Lengths, usize),
}

/// A secondary index's entry does not repeat the columns that it shares with the primary key. So a key
/// may go on, after some bytes, at a second place.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Pieces(pub Anchor, pub Option<(usize, Anchor)>);

/// The first of `bytes`, and then `filler`.
pub(super) fn padded(bytes: &[u8], filler: u8) -> Key {
    let (mut key, length) = ([filler; KEY_BYTES], bytes.len().min(KEY_BYTES));
    key[..length].copy_from_slice(&bytes[..length]);
    key
}

pub(super) fn prefix(bytes: &[u8], length: usize) -> &[u8] {
    &bytes[..length.min(bytes.len())]
}

pub(super) fn shared_length(one: &[u8], other: &[u8]) -> usize {
    one.iter().zip(other).take_while(|(one, other)| one == other).count()
}

impl Lengths {
    pub fn all() -> impl Iterator<Item = Self> {
        let shapes = (1..=MAX_LENGTHS)
            .flat_map(|count| (0..=MAX_NULL_BYTES).map(move |null_bytes| (count, null_bytes)));
        shapes.flat_map(|(count, null_bytes)| {
            let masks = (0..=MAX_NULLABLE_FIXED)
                .map(move |fixed| ((1 << count) - 1) << fixed)
                .filter(move |_| null_bytes > 0);
            [0].into_iter().chain(masks).map(move |nullable| Self { null_bytes, count, nullable })
        })
    }

    /// Their bytes together. A length of over 127 is taken to be of a column that may have over 255.
    pub fn sum(self, Row(node, record): &Row) -> Option<usize> {
        let nulls = node.header(*record).next()? & self.nullable;
        let mut lengths = node.header(*record).skip(self.null_bytes).map(usize::from);
        let length = |_| match lengths.next()? {
            high @ 0x80.. => Some((high & 0x3f) << 8 | lengths.next()?),
            short => Some(short),
        };
        (nulls.count_ones()..self.count).map(length).sum()
    }
}

impl Row {
    pub fn data(&self) -> &[u8] {
        self.0.data(self.1)
    }

    /// The two fixed anchors for a place. An index's entry ends with the primary key, and so that comes first.
    pub fn anchors(&self, at: usize) -> impl Iterator<Item = Anchor> + use<> {
        let end = self.0.length(self.1).checked_sub(at).map(Anchor::End);
        let [first, last] = if self.0.is_secondary() { [end, None] } else { [None, end] };
        first.into_iter().chain([Anchor::Start(at)]).chain(last)
    }

    fn from(&self, anchor: Anchor) -> Option<&[u8]> {
        let at = match anchor {
            Anchor::Start(at) => at,
            Anchor::End(back) => self.0.length(self.1).checked_sub(back)?,
            Anchor::After(lengths, more) => lengths.sum(self)? + more,
        };
        self.data().get(at..).filter(|rest| !rest.is_empty())
    }

    pub fn key(&self, Pieces(first, second): Pieces) -> Option<Key> {
        let mut key = padded(self.from(first)?, 0);
        if let Some((length, anchor)) = second {
            key[length..].copy_from_slice(&padded(self.from(anchor)?, 0)[..KEY_BYTES - length]);
        }
        Some(key)
    }
}
