//! Memory domains. Each has a cache size, an LRU estimator and a min-max valuation of its own.

use std::ops::{Index, IndexMut};

use slab::Slab;

use crate::engine::Engine;
use crate::lru::{LruEstimator, MAX_SAMPLES, Sampling};
use crate::units::{DeviceId, DomainId, Nanos, StreamId};

/// The most domains open at once.
pub const MAX_DOMAINS: usize = 64;
/// Later domains take a smaller sample than the first, and at most half of their pages, since
/// each hit in the sample costs its reader an event.
const LATER_SAMPLES: u64 = 1 << 14;
/// The kernel is trusted again with pages that it would not reclaim, over about this many seconds.
const STUBBORN_SECONDS: f64 = 60.0;

/// A measurement of a domain, in pages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Memory {
    /// All that it may use, for anything.
    pub limit: u64,
    /// The page cache that it can have before the kernel reclaims.
    pub capacity: u64,
    /// The page cache that it has.
    pub cached: u64,
    /// Its programs are losing time to a lack of memory.
    pub strained: bool,
}

#[derive(Debug)]
pub(crate) struct Domain {
    pub memory: Memory,
    measured_at: Nanos,
    pub lru: LruEstimator,
    /// The limit that the estimator was made for.
    modelled: u64,
    /// The device of the latest unhinted miss, whose times price the kernel's own LRU buffers.
    pub missing_on: DeviceId,
    /// Pages that were prefetched and have not been read.
    pub unread: u64,
    /// Victims whose eviction has not ended.
    pub leaving: u64,
    /// Cached pages that the engine does not hold.
    pub foreign: u64,
    /// So many of those the kernel has kept while it reclaimed held ones.
    pub stubborn: f64,
    /// Blocks are held for a distant reuse, so unhinted reads must compete with them.
    pub contested: bool,
}

impl Domain {
    fn new(limit: u64, lru: LruEstimator) -> Self {
        Self {
            memory: Memory { limit, capacity: limit, cached: 0, strained: false },
            measured_at: Nanos(0),
            lru,
            modelled: limit,
            missing_on: DeviceId(0),
            unread: 0,
            leaving: 0,
            foreign: 0,
            stubborn: 0.0,
            contested: false,
        }
    }

    /// The furthest that one stream prefetches, in pages. With today's microsecond hits the
    /// horizon can exceed a small cache, and would leave no buffer to hold a block for reuse.
    pub fn share(&self) -> u64 {
        let Memory { capacity, strained, .. } = self.memory;
        let share = (capacity / 16).max((capacity / 4).min(64));
        (if strained { share / 4 } else { share }).max(1)
    }
}

fn estimator(id: DomainId, limit: u64, block_shift: u32) -> LruEstimator {
    let samples = if id == DomainId::FIRST { MAX_SAMPLES } else { LATER_SAMPLES.min(limit) };
    LruEstimator::with_samples(limit, block_shift, samples)
}

#[derive(Debug)]
pub(crate) struct Domains(Slab<Domain>);

impl Domains {
    pub fn new(capacity: u64, block_shift: u32) -> Self {
        let first = Domain::new(capacity, estimator(DomainId::FIRST, capacity, block_shift));
        Self([(0, first)].into_iter().collect())
    }

    /// The next open domain from `number` on.
    pub fn from(&self, number: u8) -> Option<DomainId> {
        (usize::from(number)..self.0.capacity().min(MAX_DOMAINS))
            .find(|number| self.0.contains(*number))
            .map(|number| DomainId(number as u8))
    }
}

impl Index<DomainId> for Domains {
    type Output = Domain;
    fn index(&self, id: DomainId) -> &Domain {
        &self.0[id.0.into()]
    }
}

impl IndexMut<DomainId> for Domains {
    fn index_mut(&mut self, id: DomainId) -> &mut Domain {
        &mut self.0[id.0.into()]
    }
}

impl Engine {
    /// Adds a domain, unless [`MAX_DOMAINS`] are open or the engine enforces one size for all.
    pub fn open_domain(&mut self, now: Nanos, memory: Memory) -> Option<DomainId> {
        if self.config.evicts || self.domains.0.len() == MAX_DOMAINS {
            return None;
        }
        let id = DomainId(self.domains.0.vacant_key() as u8);
        let lru = estimator(id, memory.limit, self.config.block_shift);
        self.domains.0.insert(Domain::new(memory.limit, lru));
        self.measured(now, id, memory);
        Some(id)
    }

    /// Removes a domain unless it is in use, and returns whether it did.
    pub fn close_domain(&mut self, id: DomainId) -> bool {
        let domain = &self.domains[id];
        let used = id == DomainId::FIRST
            || domain.unread + domain.leaving + self.blocks.held_pages(id) > 0
            || self.streams.iter().any(|stream| stream.domain == id)
            || !self.regions.leave(id);
        if !used {
            self.domains.0.remove(id.0.into());
        }
        !used
    }

    /// Reports a domain's memory. While it [holds](Self::holds) pages, do so many times a second.
    pub fn measured(&mut self, now: Nanos, id: DomainId, memory: Memory) {
        if self.config.evicts {
            return;
        }
        self.now = now;
        let domain = &mut self.domains[id];
        if memory.limit.abs_diff(domain.modelled) > domain.modelled / 8 {
            domain.lru = estimator(id, memory.limit, self.config.block_shift);
            (domain.modelled, domain.stubborn) = (memory.limit, 0.0);
        }
        domain.lru.set_capacity(memory.capacity);
        domain.stubborn *= (-(now - domain.measured_at).seconds() / STUBBORN_SECONDS).exp();
        domain.foreign = memory.cached.saturating_sub(self.blocks.held_pages(id) + domain.leaving);
        (domain.memory, domain.measured_at) = (memory, now);
        self.review_holders(id);
    }

    /// Says where a stream's reader runs. Until then, that is the first domain.
    pub fn assign(&mut self, stream: StreamId, domain: DomainId) {
        if std::mem::replace(&mut self.streams[stream].domain, domain) != domain {
            self.streams[stream].posthint = None;
            self.review_role(stream);
        }
    }

    /// The unhinted hits in a domain that the engine must hear of. One that evicts must hear of all.
    pub fn sampling(&self, domain: DomainId) -> Sampling {
        self.domains[domain].lru.sampling()
    }
}
