//! Memory domains. Each has a cache size, an LRU estimator and a min-max valuation of its own.

use std::ops::{Index, IndexMut};

use slab::Slab;
use tip_types::{DeviceId, DomainId, Nanos, Read};

use crate::config::MAX_DOMAINS;
use crate::estimator::LruEstimator;
use crate::event::Memory;
use crate::params::memory::*;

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
    /// Cached pages that the engine does not own.
    pub kernel_owned: u64,
    /// So many of those the kernel has kept while it reclaimed owned ones.
    pub unreclaimed: f64,
    /// Blocks are owned for a distant reuse, so unhinted reads must compete with them.
    pub contested: bool,
    /// It keeps a block only from its prefetch to its first read.
    pub is_buffer: bool,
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
            kernel_owned: 0,
            unreclaimed: 0.0,
            contested: false,
            is_buffer: false,
        }
    }

    pub fn note_unhinted(&mut self, now: Nanos, read: &Read) {
        if self.is_buffer {
            return;
        }
        self.lru.access(now, read.extent);
        if read.missed {
            self.missing_on = read.extent.file.device;
        }
    }

    /// The furthest that one stream prefetches, in pages. With today's microsecond hits the
    /// horizon can exceed a small cache, and would leave no buffer to hold a block for reuse.
    pub fn share(&self) -> u64 {
        let Memory { capacity, strained, .. } = self.memory;
        let share = (capacity / STREAM_SHARE).max((capacity / 4).min(64));
        (if strained { share / 4 } else { share }).max(1)
    }
}

fn estimator(id: DomainId, limit: u64, block_shift: u32) -> LruEstimator {
    let samples = if id == DomainId::FIRST { MAX_SAMPLES } else { LATER_SAMPLES.min(limit) };
    LruEstimator::with_samples(limit, block_shift, samples)
}

#[derive(Debug)]
pub(crate) struct Domains {
    all: Slab<Domain>,
    block_shift: u32,
}

impl Domains {
    pub fn new(capacity: u64, block_shift: u32) -> Self {
        let first = Domain::new(capacity, estimator(DomainId::FIRST, capacity, block_shift));
        Self { all: [(0, first)].into_iter().collect(), block_shift }
    }

    /// Adds a domain that may use `limit` pages, if there is room for another.
    pub fn open(&mut self, limit: u64) -> Option<DomainId> {
        (self.all.len() < MAX_DOMAINS).then(|| {
            let id = DomainId(self.all.vacant_key() as u8);
            self.all.insert(Domain::new(limit, estimator(id, limit, self.block_shift)));
            id
        })
    }

    pub fn close(&mut self, id: DomainId) {
        self.all.remove(id.0.into());
    }

    /// Takes a measurement of a domain, in which the engine owns `owned` pages.
    pub fn measure(&mut self, now: Nanos, id: DomainId, memory: Memory, owned: u64) {
        let domain = &mut self.all[id.0.into()];
        if memory.limit.abs_diff(domain.modelled) > domain.modelled / 8 {
            domain.lru = estimator(id, memory.limit, self.block_shift);
            (domain.modelled, domain.unreclaimed) = (memory.limit, 0.0);
        }
        domain.lru.set_capacity(memory.capacity);
        domain.unreclaimed *= (-(now - domain.measured_at).seconds() / UNRECLAIMED_SECONDS).exp();
        domain.kernel_owned = memory.cached.saturating_sub(owned + domain.leaving);
        (domain.memory, domain.measured_at) = (memory, now);
    }

    pub fn ids(&self) -> impl Iterator<Item = DomainId> {
        self.all.iter().map(|(number, _)| DomainId(number as u8))
    }

    /// The next open domain from `number` on.
    pub fn from(&self, number: u8) -> Option<DomainId> {
        (usize::from(number)..self.all.capacity().min(MAX_DOMAINS))
            .find(|number| self.all.contains(*number))
            .map(|number| DomainId(number as u8))
    }
}

impl Index<DomainId> for Domains {
    type Output = Domain;
    fn index(&self, id: DomainId) -> &Domain {
        &self.all[id.0.into()]
    }
}

impl IndexMut<DomainId> for Domains {
    fn index_mut(&mut self, id: DomainId) -> &mut Domain {
        &mut self.all[id.0.into()]
    }
}
