//! The names of things, and the units that they are measured in.

use std::ops::{Add, Range, Sub};

/// The size of one buffer, whatever the machine's own page size.
pub const PAGE_BYTES: u64 = 4096;

/// A span of time, or a moment on a monotonic clock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Nanos(pub u64);

impl Nanos {
    /// So many microseconds.
    pub const fn micros(micros: u64) -> Self {
        Self(micros * 1000)
    }

    /// So many milliseconds.
    pub const fn millis(millis: u64) -> Self {
        Self(millis * 1_000_000)
    }

    /// The same time in seconds.
    pub fn seconds(self) -> f64 {
        self.0 as f64 * 1e-9
    }
}

impl From<std::time::Duration> for Nanos {
    fn from(duration: std::time::Duration) -> Self {
        Self(duration.as_nanos() as u64)
    }
}

impl Add for Nanos {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }
}

/// Stops at zero, since events from different CPUs arrive slightly out of order.
impl Sub for Nanos {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        Self(self.0.saturating_sub(other.0))
    }
}

/// A disk or array with timings of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DeviceId(pub u32);

/// A file. File systems tend to lay files out in inode order, so this also sorts requests.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FileId {
    /// Where the file is stored.
    pub device: DeviceId,
    /// Its number there.
    pub inode: u64,
    /// Tells it from an earlier file that had the same number.
    pub generation: u32,
}

/// An ordered stream of future reads, with its estimator.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct StreamId(pub(crate) u32);

/// A part of memory whose page cache has a size of its own, such as a container's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DomainId(pub(crate) u8);

impl DomainId {
    /// The one that every engine starts with.
    pub const FIRST: Self = Self(0);
}

/// Where a stream's hints come from. Prefetches are tallied by source.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct SourceId(pub u8);

/// Consecutive pages of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Extent {
    /// The file.
    pub file: FileId,
    /// The first page.
    pub first: u64,
    /// The number of pages.
    pub pages: u64,
}

impl Extent {
    /// The pages that hold some bytes.
    pub fn holding(file: FileId, bytes: &Range<u64>) -> Self {
        let first = bytes.start / PAGE_BYTES;
        Self { file, first, pages: bytes.end.div_ceil(PAGE_BYTES).saturating_sub(first) }
    }

    /// The page after the last.
    pub fn end(&self) -> u64 {
        self.first + self.pages
    }

    /// Grows by `next` if that follows at once, and the two are at most `max_pages`.
    pub(crate) fn absorb(&mut self, next: Self, max_pages: u64) -> bool {
        let joins = next.file == self.file
            && next.first == self.end()
            && self.pages + next.pages <= max_pages;
        if joins {
            self.pages += next.pages;
        }
        joins
    }

    /// The number of each aligned group of `1 << shift` pages that it touches, with the mask of its
    /// pages there. A group has at most 64.
    pub fn groups(self, shift: u32) -> impl Iterator<Item = (u64, u64)> {
        let end = if self.pages == 0 { 0 } else { ((self.end() - 1) >> shift) + 1 };
        (self.first >> shift..end).map(move |index| {
            (
                index,
                mask_of(
                    self.first.max(index << shift)..self.end().min((index + 1) << shift),
                    shift,
                ),
            )
        })
    }

    /// The same span in bytes.
    pub fn bytes(&self) -> Range<u64> {
        self.first * PAGE_BYTES..self.end() * PAGE_BYTES
    }
}

/// Sorts extents, and joins neighbours into extents of at most `max_pages`.
pub(crate) fn sort_and_merge(extents: &mut Vec<Extent>, max_pages: u64) {
    extents.sort_unstable();
    extents.dedup_by(|next, run| run.absorb(*next, max_pages));
}

/// The mask of some pages within their group of `1 << shift`.
pub(crate) fn mask_of(pages: Range<u64>, shift: u32) -> u64 {
    (u64::MAX >> (64 - (pages.end - pages.start))) << (pages.start & ((1 << shift) - 1))
}

/// The runs of pages in the mask of a group that begins at page `start`.
pub fn runs_in_mask(start: u64, mut mask: u64) -> impl Iterator<Item = Range<u64>> {
    std::iter::from_fn(move || {
        let first = (mask != 0).then(|| mask.trailing_zeros())?;
        let end = first + (mask >> first).trailing_ones();
        mask &= u64::MAX.unbounded_shl(end);
        Some(start + u64::from(first)..start + u64::from(end))
    })
}
