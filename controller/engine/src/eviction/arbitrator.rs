//! The global min-max valuation of blocks (sections 4.7 and 5.1).
//!
//! The estimator with the lowest declared value gives up its least valuable block. The block goes
//! only when no other estimator tracks it or wants to, so the victim is the block whose highest
//! valuation is lowest.

use tip_types::{DomainId, Nanos};

use super::Eviction;
use crate::blocks::{Key, Queue, Slot};
use crate::cache::Cache;
use crate::cache::valuation::{Estimator, Offer, Valuation};
use crate::device::Devices;
use crate::params::memory::{ORPHAN_DOUBLINGS, ORPHAN_RETRY};

/// The most blocks that one plan looks at to meet the budget, so that a plan takes bounded time.
const PICKS_PER_PLAN: usize = 1 << 16;

/// Has an estimator give up the block that it offered, and evicts it unless another saves it.
pub(crate) fn accept(cache: &mut Cache, devices: &Devices, offer: Offer) {
    let slot = offer.slot;
    match offer.estimator {
        Estimator::Queue(_) => cache.blocks.dequeue(slot),
        Estimator::Stream(id) => {
            if let Some(claim) = cache.blocks[slot].claim_index(id) {
                cache.track(slot, claim, false);
            }
        }
    }
    let block = &cache.blocks[slot];
    let tracked = block.queue.is_some() || block.claims.iter().any(|claim| claim.tracked);
    if tracked || block.pins > 0 || block.evicting || block.domain != offer.domain {
        return;
    }
    let keeper = block.claims.iter().position(|claim| {
        let stream = &cache.streams[claim.stream];
        Valuation { cache, devices }.hinted_value(stream, block.key.file.device, claim.first)
            > offer.value
    });
    match keeper {
        Some(claim) => cache.track(slot, claim, true),
        None => evict_folio(cache, devices, slot),
    }
}

/// The kernel drops only whole folios, so the victim's neighbours go with it or it waits.
fn evict_folio(cache: &mut Cache, devices: &Devices, victim: Slot) {
    let block = &cache.blocks[victim];
    let (key, age) = (block.key, cache.now - block.stamp);
    let span = 1 << u32::from(block.folio_shift).saturating_sub(cache.blocks.shift);
    let first = key.index & !(span - 1);
    let keys = (first..first + span).map(|index| Key { file: key.file, index });
    let needed = |key| {
        cache.blocks.find(key).is_some_and(|slot| {
            slot != victim && is_needed(Valuation { cache, devices }, slot, age)
        })
    };
    if span > 1 && keys.clone().rev().any(needed) {
        cache.blocks.enqueue(victim, Queue::Orphan, cache.now);
    } else {
        keys.for_each(|key| cache.evict(key));
    }
}

/// Whether a block is in use, about to be, or used much more recently than a victim of `age`.
fn is_needed(valuation: Valuation, slot: Slot, age: Nanos) -> bool {
    let cache = valuation.cache;
    let block = &cache.blocks[slot];
    let soon = block.claims.iter().any(|claim| {
        let stream = &cache.streams[claim.stream];
        stream.distance(claim.first) <= valuation.costs_for(stream, block.key.file.device).1
    });
    let recent = block.queue == Some(Queue::Lru) && (cache.now - block.stamp).0 < age.0 / 2;
    block.pins > 0 || (block.resident() != 0 && (soon || recent))
}

/// Evicts until a domain is within its size, or nothing more should go.
pub(crate) fn make_room(
    cache: &mut Cache,
    devices: &Devices,
    eviction: &dyn Eviction,
    domain: DomainId,
) {
    review_orphans(cache, domain);
    for _ in 0..PICKS_PER_PLAN {
        let over = cache.blocks.owned_pages(domain) > 0 && cache.is_full(domain, 0);
        let Some(offer) =
            over.then(|| eviction.next_victim(Valuation { cache, devices }, domain)).flatten()
        else {
            break;
        };
        accept(cache, devices, offer);
    }
}

/// Makes orphans that have waited long enough candidates again.
fn review_orphans(cache: &mut Cache, domain: DomainId) {
    let due = |cache: &Cache, slot: &Slot| cache.now - cache.blocks[*slot].stamp >= ORPHAN_RETRY;
    while let Some(slot) =
        cache.blocks.oldest(domain, Queue::Orphan).filter(|slot| due(cache, slot))
    {
        let block = &mut cache.blocks[slot];
        let rounds = (cache.now - block.stamp).0 / ORPHAN_RETRY.0;
        block.waits = block.waits.saturating_add(rounds.try_into().unwrap_or(u16::MAX));
        if block.waits < 1 << block.failures.min(ORPHAN_DOUBLINGS) {
            cache.blocks.enqueue(slot, Queue::Orphan, cache.now);
        } else {
            block.waits = 0;
            // It has lost once already, so it counts as older than any other block.
            cache.blocks.enqueue(slot, Queue::Spent, Nanos(0));
            cache.settle(slot);
        }
    }
}
