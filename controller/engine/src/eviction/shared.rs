//! Informed caching beside the kernel's own reclaim.
//!
//! The engine *owns* the blocks that a large stream brought from the disk, and values them as the
//! paper does. Only the kernel takes the other pages. It takes the oldest first, which in a loop are
//! the best, so the engine drops its own victims before the domain is full.

use tip_types::{DomainId, Extent, FileSize, Read};

use super::Eviction;
use crate::blocks::{Queue, Slot, count};
use crate::cache::Cache;
use crate::cache::valuation::{Offer, Valuation};
use crate::config::{Config, MAX_EXPANDED};
use crate::estimator::LruEstimator;
use crate::event::{Memory, StreamId};
use crate::model::Value;
use crate::params::memory::{NEGLIGIBLE, POSTHINT_REUSE, POSTHINT_SAMPLES};
use crate::stream::{Role, Stream};

/// Past this many records, unhinted and spent blocks are left to the kernel.
const MAX_RECORDS: usize = MAX_EXPANDED / 2;

#[derive(Debug)]
pub(super) struct Shared;

/// Whether the kernel would take something worth no more than `value`, if it were left to.
fn kernel_finds_worse(valuation: Valuation, id: DomainId, value: Value) -> bool {
    let (blocks, domain) = (&valuation.cache.blocks, &valuation.cache.domains[id]);
    let spare =
        domain.kernel_owned as f64 - domain.unreclaimed > (domain.memory.capacity / 8) as f64;
    let lru_pages = domain.kernel_owned + blocks.queued_pages(id, Queue::Lru);
    // Prefetching must keep some buffers, however the rest are shared.
    blocks.owned_pages(id) <= domain.share()
        || spare && valuation.lru_value(id, domain.missing_on, lru_pages) <= value
}

impl Eviction for Shared {
    fn new_cache(&self, config: &Config) -> Cache {
        Cache::new(config, false)
    }

    fn open_domain(&self, cache: &mut Cache, memory: Memory) -> Option<DomainId> {
        cache.domains.open(memory.limit).inspect(|id| self.measured(cache, *id, memory))
    }

    fn measured(&self, cache: &mut Cache, domain: DomainId, memory: Memory) {
        cache.domains.measure(cache.now, domain, memory, cache.blocks.owned_pages(domain));
        self.review_domain(cache, domain);
    }

    /// Decides whether a stream is large enough to matter to its domain.
    fn review_stream(&self, cache: &mut Cache, id: StreamId) {
        let stream = &mut cache.streams[id];
        let domain = &cache.domains[stream.domain];
        let (capacity, footprint) = (domain.memory.capacity, stream.backlog.footprint);
        if !stream.knows_reuse() || domain.is_buffer || footprint <= capacity / 8 {
            stream.role = Role::default();
            return;
        }
        let posthint = stream.posthint.get_or_insert_with(|| {
            LruEstimator::with_samples(domain.memory.limit, 0, POSTHINT_SAMPLES).into()
        });
        let others = |pages| domain.lru.hit_ratio(pages);
        let harms = || others(capacity) - others(capacity - footprint) > NEGLIGIBLE;
        let too_large = footprint > capacity || (footprint > capacity / 4 && harms());
        stream.role = Role {
            caches: stream.backlog.may_repeat,
            sweeps: too_large && posthint.hit_ratio(capacity) < POSTHINT_REUSE,
        };
    }

    /// Reviews a domain's streams, and gives back what there is no more reason to own.
    fn review_domain(&self, cache: &mut Cache, domain: DomainId) {
        let own = cache.streams.iter().filter(|stream| stream.domain == domain);
        let (far, mut contested) = (2.0 * cache.domains[domain].share() as f64, false);
        for id in own.map(|stream| stream.id).collect::<Vec<_>>() {
            self.review_stream(cache, id);
            let stream = &cache.streams[id];
            let mut farthest = stream.lanes.iter().filter_map(|lane| lane.tracked.last());
            // A stream that has lost all of its blocks goes on competing for them.
            contested |= stream.role.caches
                && (cache.domains[domain].contested
                    || farthest.any(|at| stream.distance(*at) > far));
        }
        cache.domains[domain].contested = contested;
        let owns = cache.owns_in(domain);
        for (queue, wanted) in
            [(Queue::Lru, contested), (Queue::Spent, owns), (Queue::Orphan, owns)]
        {
            while let Some(slot) = cache.blocks.oldest(domain, queue)
                && (!wanted || cache.blocks.len() > MAX_RECORDS)
            {
                cache.disown(slot);
                cache.settle(slot);
            }
        }
    }

    /// Takes or gives up the blocks of a read, which `stream` had hinted if any had.
    fn read(&self, cache: &mut Cache, read: &Read, stream: Option<StreamId>) {
        if cache.blocks.len() == 0 {
            return;
        }
        let role = stream.map_or(Role::default(), |id| cache.streams[id].role);
        let domain = stream.map_or(read.domain, |id| cache.streams[id].domain);
        let fresh = read.missed || read.prefetched;
        let competes = cache.domains[domain].contested && cache.blocks.len() < MAX_RECORDS;
        for (key, mask) in cache.blocks.split(read.extent) {
            let slot = match fresh && competes {
                true => Some(cache.blocks.find_or_add(key)),
                false => cache.blocks.find(key),
            };
            let Some(slot) = slot else { continue };
            let swept = cache.blocks[slot].owned() && cache.blocks[slot].disposable;
            if swept && !fresh && !role.owns() {
                // Another reader has a use for these pages, but none for the rest of the block.
                cache.domains[cache.blocks[slot].domain].kernel_owned += count(mask);
                cache.blocks.set_resident(slot, cache.blocks[slot].resident() & !mask);
                cache.settle(slot);
                continue;
            }
            if fresh && (role.owns() || competes) {
                cache.own(slot, domain);
                cache.blocks.add_resident(slot, mask);
                if !role.owns() {
                    cache.blocks.enqueue(slot, Queue::Lru, cache.now);
                }
            } else if !role.owns() {
                cache.disown(slot);
            } else if !cache.blocks[slot].owned() {
                // Nobody will say when the kernel takes these, so they must be asked for again.
                cache.blocks.set_resident(slot, cache.blocks[slot].resident() & !mask);
            }
            cache.blocks[slot].disposable = role.sweeps;
            cache.settle(slot);
        }
    }

    // The kernel's own pages, and those of regions, get no place in the queues.
    fn inserted(&self, _: &mut Cache, _: Slot) {}
    fn loading(&self, _: &mut Cache, _: Extent) {}

    fn next_victim(&self, valuation: Valuation, domain: DomainId) -> Option<Offer> {
        valuation.spent_offer(domain).or_else(|| {
            let lowest = valuation.lowest_offer(domain);
            lowest.filter(|offer| !kernel_finds_worse(valuation, domain, offer.value))
        })
    }

    /// The kernel will take its least recently used page, if it has no free one.
    fn buffer_cost(&self, valuation: Valuation, id: DomainId, _: bool) -> Option<Value> {
        let domain = &valuation.cache.domains[id];
        let capacity = domain.memory.capacity;
        Some(match domain.lru.footprint() + domain.unread < capacity {
            true => Value(0.0),
            false => valuation.lru_value(id, domain.missing_on, capacity),
        })
    }

    fn looks_for_reuse(&self, stream: &Stream) -> bool {
        stream.role.caches
    }

    fn may_pass_share(&self, _: &Cache, _: DomainId) -> bool {
        false
    }

    fn allows_readahead(&self) -> bool {
        true
    }

    fn may_load(&self, _: FileSize) -> bool {
        true
    }

    fn cached_and_hinted(&self, cache: &Cache, domain: DomainId) -> (u64, u64) {
        (cache.domains[domain].memory.cached, cache.blocks.owned_pages(domain))
    }

    fn resident_and_lru(&self, cache: &Cache, domain: DomainId) -> (Option<u64>, u64) {
        (None, cache.domains[domain].memory.capacity)
    }
}
