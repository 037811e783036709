//! The pages of a file that were in use before, and whether its reader has come back for them.

use tip_types::Extent;

use super::price::Prices;
use crate::params::warm::*;

#[derive(Debug)]
pub(super) struct WorkingSet {
    /// Each with its rank in heat, in the order of their offsets.
    extents: Vec<(Extent, usize)>,
    pub pages: u64,
    /// The separate requests that they take.
    requests: u64,
    misses: u32,
    misses_within: u32,
    rent: f64,
}

impl WorkingSet {
    /// Keeps the hottest extents that fit in `room` pages.
    pub fn new(hottest_first: impl IntoIterator<Item = Extent>, room: u64) -> Self {
        let mut pages = 0;
        let fits = |extent: &Extent| {
            let fits = pages + extent.pages <= room;
            pages += if fits { extent.pages } else { 0 };
            fits
        };
        let mut extents: Vec<_> = hottest_first.into_iter().take_while(fits).zip(0..).collect();
        extents.sort_unstable();
        let requests = extents.chunk_by(|one, next| one.0.end() == next.0.first).count() as u64;
        Self { extents, pages, requests, misses: 0, misses_within: 0, rent: 0.0 }
    }

    /// Notes a miss, and returns whether the set is still worth keeping.
    pub fn note(&mut self, miss: Extent, rent: f64) -> bool {
        let next = self.extents.partition_point(|(extent, _)| extent.end() <= miss.first);
        self.misses += 1;
        if self.extents.get(next).is_some_and(|(extent, _)| extent.first < miss.end()) {
            (self.misses_within, self.rent) = (self.misses_within + 1, self.rent + rent);
        }
        self.misses < TRIAL_MISSES || self.is_wanted()
    }

    fn is_wanted(&self) -> bool {
        self.misses_within >= MIN_MISSES && 3 * self.misses_within >= self.misses
    }

    pub fn is_due(&self, prices: &Prices) -> bool {
        self.is_wanted()
            && self.rent >= DISCOUNT * prices.threshold(prices.of(self.pages, self.requests))
    }

    pub fn in_loading_order(&self) -> Vec<Extent> {
        let mut extents = self.extents.clone();
        extents.sort_by_key(|(_, rank)| rank / SORTED);
        let mut extents: Vec<_> = extents.into_iter().map(|(extent, _)| extent).collect();
        extents.dedup_by(|next, run| run.absorb(*next, u64::MAX));
        extents
    }
}
