//! Sets of pages as bit masks.

use std::ops::Range;

use tip_engine::Extent;

pub(crate) const GROUP_PAGES: u64 = 64;

/// The number of each group that an extent touches, with the mask of its pages there.
pub(crate) fn groups(extent: Extent) -> impl Iterator<Item = (u64, u64)> {
    (extent.first / GROUP_PAGES..extent.end().div_ceil(GROUP_PAGES)).map(move |group| {
        let start = group * GROUP_PAGES;
        let (first, end) = (extent.first.max(start), extent.end().min(start + GROUP_PAGES));
        (group, u64::MAX >> (GROUP_PAGES - (end - first).max(1)) << (first - start))
    })
}

/// The runs of pages in the mask of a group that begins at page `start`.
pub(crate) fn runs(start: u64, mut mask: u64) -> impl Iterator<Item = Range<u64>> {
    std::iter::from_fn(move || {
        let first = (mask != 0).then(|| mask.trailing_zeros())?;
        let end = first + (mask >> first).trailing_ones();
        mask &= u64::MAX.unbounded_shl(end);
        Some(start + u64::from(first)..start + u64::from(end))
    })
}
