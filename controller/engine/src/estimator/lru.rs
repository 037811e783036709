//! The LRU estimator's hit-ratio curve `H(n)` and its slope (sections 4.3 and 5.2).
//!
//! The queue holds a spatial sample of the pages that unhinted reads touched, whether or not they
//! are still cached. Those that are not are the paper's ghosts.

use tip_types::{Extent, Nanos, Sampling, page_hash};

use super::stack::Stack;
use crate::average::Rate;
use crate::params::memory::*;

/// Estimates how the hit ratio of unhinted reads depends on the number of buffers that they get.
#[derive(Debug)]
pub struct LruEstimator {
    sampling: Sampling,
    capacity: u64,
    segment_pages: u64,
    stack: Stack,
    /// Hits in each segment of the queue.
    hits: Vec<f64>,
    accesses: f64,
    halve_at: f64,
    rate: Rate,
}

impl LruEstimator {
    /// An estimator for a cache of `capacity` pages, in blocks of `1 << block_shift`.
    pub fn new(capacity: u64, block_shift: u32) -> Self {
        Self::with_samples(capacity, block_shift, MAX_SAMPLES)
    }

    pub(crate) fn with_samples(capacity: u64, block_shift: u32, samples: u64) -> Self {
        let segment_pages = capacity.div_ceil(SEGMENTS).max(1);
        let segments = 2 * capacity.div_ceil(segment_pages).max(1);
        let span = segments * segment_pages;
        let samples = span.min(samples).max(1);
        let threshold = ((samples << 32) / span).saturating_sub(1) as u32;
        Self {
            sampling: Sampling { block_shift, threshold },
            capacity,
            segment_pages,
            stack: Stack::new(samples as usize),
            hits: vec![0.0; segments as usize],
            accesses: 0.0,
            halve_at: 2.0 * TURNOVERS_PER_HALVING * samples as f64,
            rate: Rate::ZERO,
        }
    }

    /// Has old reads count as much as new ones.
    #[must_use]
    pub fn lasting(self) -> Self {
        Self { halve_at: f64::INFINITY, ..self }
    }

    /// Sets the most buffers that unhinted reads could get.
    pub(crate) fn set_capacity(&mut self, capacity: u64) {
        self.capacity = capacity.min(self.segment_pages * self.hits.len() as u64);
    }

    /// The sample that this estimator draws.
    pub fn sampling(&self) -> Sampling {
        self.sampling
    }

    /// Records an unhinted read. Reads outside the sample may be left out.
    pub fn access(&mut self, now: Nanos, extent: Extent) {
        let scale = 1.0 / self.sampling.fraction();
        let mut page = extent.first;
        while page < extent.end() {
            let block_end = (page | ((1 << self.sampling.block_shift) - 1)) + 1;
            if self.sampling.includes(extent.file, page) {
                let pages = page..block_end.min(extent.end());
                self.rate.add(now, (pages.end - pages.start) as f64 * scale);
                pages.for_each(|page| self.touch(page_hash(extent.file, page), scale));
            }
            page = block_end;
        }
    }

    fn touch(&mut self, page: u64, scale: f64) {
        if let Some(depth) = self.stack.touch(page) {
            let segment = (f64::from(depth) * scale) as u64 / self.segment_pages;
            if let Some(hits) = self.hits.get_mut(segment as usize) {
                *hits += 1.0;
            }
        }
        self.accesses += 1.0;
        if self.accesses >= self.halve_at {
            self.accesses /= 2.0;
            self.hits.iter_mut().for_each(|hits| *hits /= 2.0);
        }
    }

    /// `r_d`: unhinted accesses a second.
    pub fn rate(&self, now: Nanos) -> f64 {
        self.rate.per_second(now)
    }

    /// Roughly how many distinct pages have been read, up to a few times the capacity.
    pub fn footprint(&self) -> u64 {
        (self.stack.len() as f64 / self.sampling.fraction()) as u64
    }

    /// `H(n)`: the hit ratio with `n` buffers, for `n` up to twice the capacity.
    pub fn hit_ratio(&self, n: u64) -> f64 {
        let whole = (n / self.segment_pages) as usize;
        let part = (n % self.segment_pages) as f64 / self.segment_pages as f64;
        let hits = self.hits.iter().take(whole).sum::<f64>()
            + self.hits.get(whole).map_or(0.0, |hits| hits * part);
        hits / self.accesses.max(1.0)
    }

    /// The fewest buffers that give nearly the hit ratio of all.
    pub(crate) fn valued_pages(&self) -> u64 {
        let within = &self.hits[..self.capacity.div_ceil(self.segment_pages) as usize];
        let mut lost = 0.0;
        let needed = within.iter().rposition(|hits| {
            lost += hits;
            lost > NEGLIGIBLE * self.accesses
        });
        needed.map_or(0, |last| (last as u64 + 1) * self.segment_pages)
    }

    /// `H'(n)`: hits per access that the `n`th buffer earns.
    ///
    /// This is the steepest average slope from `n`'s segment to any size that the cache could
    /// give, so a working set that would fit is valued before it does fit (figure 6).
    pub fn marginal_hit_ratio(&self, n: u64) -> f64 {
        let segment_of = |n: u64| (n.saturating_sub(1) / self.segment_pages) as usize;
        let reachable = segment_of(n.min(self.capacity))..=segment_of(self.capacity);
        let (mut hits, mut segments, mut steepest) = (0.0, 0.0, 0.0);
        for segment_hits in &self.hits[reachable] {
            hits += segment_hits;
            segments += 1.0;
            if hits > steepest * segments {
                steepest = hits / segments;
            }
        }
        steepest / self.segment_pages as f64 / self.accesses.max(1.0)
    }
}
