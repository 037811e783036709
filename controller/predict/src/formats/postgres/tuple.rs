//! A table's rows, as `htup_details.h` and `varatt.h` lay them out, and the keys in them.

use super::index::{Key, KeyType};
use super::page::{self, short, word};

/// In `t_infomask`.
const HAS_NULLS: usize = 0x0001;
const HAS_EXTERNAL: usize = 0x0004;
const ONLY_LOCKED: usize = 0x0080;
const INSERT_STATE: usize = 0x0300;
const INSERT_ABORTED: usize = 0x0200;
const DELETE_COMMITTED: usize = 0x0400;
const HEADER_BYTES: usize = 23;
const ITEM_REDIRECT: u32 = 2;
/// What a pointer into a TOAST table begins with, its length, and where in it the value's id is.
const TOAST_POINTER: [u8; 2] = [1, 18];
const TOAST_POINTER_BYTES: usize = 18;
const TOAST_ID_AT: usize = 10;
/// The most such pointers of one row that are followed.
pub(super) const MAX_TOAST_VALUES: usize = 8;
/// The most of an index's columns that are looked at.
const MAX_INDEX_COLUMNS: usize = 6;

#[derive(Clone, Copy)]
pub(super) struct Tuple<'a> {
    pub data: &'a [u8],
    /// A bit for each column that is not null, unless none is.
    present: Option<&'a [u8]>,
    pub columns: usize,
    has_external: bool,
}

/// How many line pointers a page has.
pub(super) fn slots(page: &[u8]) -> u16 {
    page::parts(page).map_or(0, |(pointers, _)| pointers.len() as u16 / 4)
}

/// The line pointer of the row's version that an index's TID leads to.
pub(super) fn redirected(page: &[u8], slot: u16) -> u16 {
    let pointer = pointer(page, slot).filter(|pointer| pointer >> 15 & 3 == ITEM_REDIRECT);
    pointer.map_or(slot, |pointer| pointer as u16 & 0x7fff)
}

/// Whether a line pointer has a row that is not known to be deleted or replaced.
pub(super) fn is_live(page: &[u8], slot: u16) -> bool {
    let flags = pointer(page, slot).and_then(|pointer| short(page::item(page, pointer)?, 20));
    flags.is_some_and(|flags| {
        flags & INSERT_STATE != INSERT_ABORTED
            && flags & (DELETE_COMMITTED | ONLY_LOCKED) != DELETE_COMMITTED
    })
}

fn pointer(page: &[u8], slot: u16) -> Option<u32> {
    word(page::parts(page)?.0, 4 * usize::from(slot).checked_sub(1)?)
}

impl<'a> Tuple<'a> {
    pub fn at(page: &'a [u8], slot: u16) -> Option<Self> {
        let tuple = page::item(page, pointer(page, slot)?)?;
        let (header, data) = tuple.split_at_checked((*tuple.get(22)?).into())?;
        let (columns, flags) = (short(header, 18)? & 0x7ff, short(header, 20)?);
        let present = Some(header.get(HEADER_BYTES..)?).filter(|_| flags & HAS_NULLS != 0);
        Some(Self { data, present, columns, has_external: flags & HAS_EXTERNAL != 0 })
    }

    #[cfg(test)]
    pub fn new(data: &'a [u8], present: &'a [u8], columns: usize) -> Self {
        Self { data, present: Some(present), columns, has_external: false }
    }

    /// An index's item, which does not say how many columns it has.
    pub fn of_index(item: &'a [u8]) -> Option<Self> {
        let (present, data) = page::index_columns(item)?;
        Some(Self { data, present, columns: MAX_INDEX_COLUMNS, has_external: false })
    }

    pub fn has(&self, column: usize) -> bool {
        let is_set =
            |bits: &[u8]| bits.get(column / 8).is_some_and(|byte| byte >> (column % 8) & 1 == 1);
        column < self.columns && self.present.is_none_or(is_set)
    }

    /// The ids of its values that lie in a TOAST table. A pointer is known by its first bytes, and by
    /// its value's sizes: as stored, it is smaller than with a header and no compression.
    pub fn toast_ids(&self) -> impl Iterator<Item = Key<&'a [u8]>> + use<'a> {
        let data = if self.has_external { self.data } else { &[] };
        let pointers = data.windows(TOAST_POINTER_BYTES).filter(|bytes| {
            let sizes = || word(bytes, 2).zip(word(bytes, 6));
            bytes.starts_with(&TOAST_POINTER)
                && sizes().is_some_and(|(raw, stored)| {
                    raw < 1 << 30 && (1..raw).contains(&(stored << 2 >> 2))
                })
        });
        pointers
            .filter_map(|bytes| KeyType::Int4.read(&bytes[TOAST_ID_AT..]))
            .take(MAX_TOAST_VALUES)
    }
}

/// How a column is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Storage {
    /// Its length and its alignment.
    Fixed(u8, u8),
    Variable,
}

impl Storage {
    /// Where a value starts and ends, if the one before it ends `after`.
    pub fn place(self, data: &[u8], after: usize) -> Option<(usize, usize)> {
        let start = after.next_multiple_of(match self {
            Self::Fixed(_, alignment) => alignment.into(),
            Self::Variable if data.get(after)? & 1 == 1 => 1,
            Self::Variable => 4,
        });
        let length = match (self, *data.get(start)?) {
            (Self::Fixed(length, _), _) => length.into(),
            (_, 1) => data[start..].starts_with(&TOAST_POINTER).then_some(TOAST_POINTER_BYTES)?,
            (_, header) if header & 1 == 1 => (header >> 1).into(),
            _ => Some(word(data, start)? as usize >> 2).filter(|length| *length >= 4)?,
        };
        let padded = data[after..start].iter().all(|byte| *byte == 0);
        (padded && start + length <= data.len()).then_some((start, start + length))
    }

    /// The kind of key that it can hold.
    pub fn key_type(self) -> Option<KeyType> {
        match self {
            Self::Fixed(4, _) => Some(KeyType::Int4),
            Self::Fixed(8, _) => Some(KeyType::Int8),
            Self::Fixed(16, 1) => Some(KeyType::Uuid),
            Self::Fixed(..) => None,
            Self::Variable => Some(KeyType::Text),
        }
    }
}

/// The part of a row that is looked up.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Column {
    /// The last of these.
    Last(Vec<Storage>),
    /// The id of one of its values in a TOAST table.
    Toast(usize),
    /// Those of all of them.
    AllToast,
}

impl Column {
    /// A row's keys are numbered from 0. Only `AllToast` has more than one.
    pub fn key<'a>(&self, tuple: Tuple<'a>, number: usize) -> Option<Key<&'a [u8]>> {
        match (self, number) {
            (Self::AllToast, _) => tuple.toast_ids().nth(number),
            (Self::Toast(nth), 0) => tuple.toast_ids().nth(*nth),
            (Self::Last(layout), 0) => {
                let kind = layout.last().filter(|_| tuple.has(layout.len() - 1))?.key_type()?;
                let mut stored = layout.iter().enumerate().filter(|(column, _)| tuple.has(*column));
                let (start, _) = stored
                    .try_fold((0, 0), |(_, end), (_, storage)| storage.place(tuple.data, end))?;
                kind.read(&tuple.data[start..])
            }
            _ => None,
        }
    }
}
