//! The paper's cache: the engine knows every page, and keeps them within a fixed size itself.

use tip_types::{DomainId, Extent, FileSize, Read};

use super::Eviction;
use crate::blocks::{Queue, Slot};
use crate::cache::Cache;
use crate::cache::valuation::{Offer, Valuation};
use crate::config::Config;
use crate::event::{Memory, StreamId};
use crate::model::Value;
use crate::stream::Stream;

#[derive(Debug)]
pub(super) struct Budgeted;

impl Eviction for Budgeted {
    fn new_cache(&self, config: &Config) -> Cache {
        Cache::new(config, true)
    }

    // One fixed size holds for all readers, and every block is owned whatever its stream.
    fn open_domain(&self, _: &mut Cache, _: Memory) -> Option<DomainId> {
        None
    }
    fn measured(&self, _: &mut Cache, _: DomainId, _: Memory) {}
    fn review_stream(&self, _: &mut Cache, _: StreamId) {}
    fn review_domain(&self, _: &mut Cache, _: DomainId) {}

    fn read(&self, cache: &mut Cache, read: &Read, stream: Option<StreamId>) {
        for (key, _) in cache.blocks.split(read.extent) {
            let Some(slot) = cache.blocks.find(key) else { continue };
            if stream.is_none() {
                cache.blocks.enqueue(slot, Queue::Lru, cache.now);
            }
            cache.settle(slot);
        }
    }

    fn inserted(&self, cache: &mut Cache, slot: Slot) {
        let block = &mut cache.blocks[slot];
        if block.claims.is_empty() && block.queue != Some(Queue::Lru) {
            block.fresh = true;
            cache.blocks.enqueue(slot, Queue::Lru, cache.now);
        }
    }

    fn loading(&self, cache: &mut Cache, extent: Extent) {
        cache.inserted(extent, 0, |cache, slot| self.inserted(cache, slot));
    }

    fn next_victim(&self, valuation: Valuation, domain: DomainId) -> Option<Offer> {
        valuation.lowest_offer(domain)
    }

    fn buffer_cost(&self, _: Valuation, _: DomainId, is_full: bool) -> Option<Value> {
        (!is_full).then_some(Value(0.0))
    }

    fn looks_for_reuse(&self, _: &Stream) -> bool {
        true
    }

    fn may_pass_share(&self, cache: &Cache, domain: DomainId) -> bool {
        cache.domains[domain].unread < cache.domains[domain].share()
    }

    /// The kernel knows nothing of the budget.
    fn allows_readahead(&self) -> bool {
        false
    }

    /// Holes would be taken for cached pages.
    fn may_load(&self, size: FileSize) -> bool {
        size.data_pages >= size.pages / 8 * 7
    }

    fn cached_and_hinted(&self, cache: &Cache, domain: DomainId) -> (u64, u64) {
        let owned = cache.blocks.owned_pages(domain);
        let queued =
            [Queue::Lru, Queue::Spent].map(|queue| cache.blocks.queued_pages(domain, queue));
        (owned, owned.saturating_sub(queued.into_iter().sum()))
    }

    fn resident_and_lru(&self, cache: &Cache, domain: DomainId) -> (Option<u64>, u64) {
        (Some(cache.blocks.owned_pages(domain)), cache.blocks.queued_pages(domain, Queue::Lru))
    }
}
