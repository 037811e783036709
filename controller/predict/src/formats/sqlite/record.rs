//! SQLite's records: a list of types, and then the values.

use std::cmp::Ordering;
use std::hash::{Hash, Hasher};

/// The most columns that are looked at.
const MAX_FIELDS: usize = 64;

/// Takes one of SQLite's integers of 1 to 9 bytes from the front of `bytes`.
#[inline]
pub(super) fn varint(bytes: &mut &[u8]) -> Option<u64> {
    let mut value = 0;
    for _ in 0..8 {
        let byte = *bytes.split_off_first()?;
        value = value << 7 | u64::from(byte & 0x7f);
        if byte < 0x80 {
            return Some(value);
        }
    }
    Some(value << 8 | u64::from(*bytes.split_off_first()?))
}

/// One column's value.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Field<'a> {
    /// NULL.
    Null,
    /// An integer.
    Integer(i64),
    /// A floating-point number.
    Real(f64),
    /// Text, in the database's encoding.
    Text(&'a [u8]),
    /// Bytes.
    Blob(&'a [u8]),
}

impl Field<'_> {
    fn rank(&self) -> u8 {
        match self {
            Self::Null => 0,
            Self::Integer(_) | Self::Real(_) => 1,
            Self::Text(_) => 2,
            Self::Blob(_) => 3,
        }
    }

    /// SQLite's order for an ascending column with the default collation.
    pub fn compare(&self, other: &Self) -> Ordering {
        match (self, other) {
            (Self::Integer(one), Self::Integer(other)) => one.cmp(other),
            (Self::Real(one), Self::Real(other)) => one.total_cmp(other),
            (Self::Integer(one), Self::Real(other)) => (*one as f64).total_cmp(other),
            (Self::Real(one), Self::Integer(other)) => one.total_cmp(&(*other as f64)),
            (Self::Text(one), Self::Text(other)) | (Self::Blob(one), Self::Blob(other)) => {
                one.cmp(other)
            }
            _ => self.rank().cmp(&other.rank()),
        }
    }
}

impl Hash for Field<'_> {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        match self {
            Self::Null => hasher.write_u8(0),
            Self::Integer(value) => value.hash(hasher),
            Self::Real(value) => value.to_bits().hash(hasher),
            Self::Text(bytes) | Self::Blob(bytes) => bytes.hash(hasher),
        }
    }
}

fn field<'a>(kind: u64, values: &mut &'a [u8]) -> Option<Field<'a>> {
    let length = match kind {
        0..=4 => kind,
        5 => 6,
        6 | 7 => 8,
        8 | 9 => 0,
        10 | 11 => return None,
        _ => (kind - 12) / 2,
    };
    let bytes = values.split_off(..usize::try_from(length).ok()?)?;
    Some(match kind {
        0 => Field::Null,
        1..=6 => {
            let sign = i64::from(bytes[0] as i8 >> 7);
            Field::Integer(bytes.iter().fold(sign, |value, byte| value << 8 | i64::from(*byte)))
        }
        7 => Field::Real(f64::from_be_bytes(*bytes.first_chunk()?)),
        8 | 9 => Field::Integer(kind as i64 - 8),
        _ if kind % 2 == 1 => Field::Text(bytes),
        _ => Field::Blob(bytes),
    })
}

/// A record's first fields, up to one that is damaged or cut off.
pub fn fields(record: &[u8]) -> impl Iterator<Item = Field<'_>> {
    let mut rest = record;
    let parts = varint(&mut rest).and_then(|header_bytes| {
        let (header, values) = record.split_at_checked(usize::try_from(header_bytes).ok()?)?;
        Some((header.get(record.len() - rest.len()..)?, values))
    });
    let (mut kinds, mut values) = parts.unwrap_or_default();
    std::iter::from_fn(move || field(varint(&mut kinds)?, &mut values)).take(MAX_FIELDS)
}
