//! Runs of pages, and masks of them.

use std::ops::Range;

use crate::ids::FileId;

/// The size of one buffer, whatever the machine's own page size.
pub const PAGE_BYTES: u64 = 4096;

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
    pub fn absorb(&mut self, next: Self, max_pages: u64) -> bool {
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
pub fn sort_and_merge(extents: &mut Vec<Extent>, max_pages: u64) {
    extents.sort_unstable();
    extents.dedup_by(|next, run| run.absorb(*next, max_pages));
}

/// The mask of some pages within their group of `1 << shift`.
pub fn mask_of(pages: Range<u64>, shift: u32) -> u64 {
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
