//! What holds between any two calls of the engine. Each check says what it expects.

use std::collections::BTreeMap;

use super::Cache;
use crate::blocks::{Block, Queue, Slot, count};
use crate::stream::Stream;

/// Panics unless the books balance. This looks at every record.
pub(crate) fn check(cache: &Cache) {
    cache.blocks.iter().for_each(|(slot, block)| check_block(cache, slot, block));
    cache.streams.iter().for_each(|stream| check_stream(cache, stream));
    check_totals(cache);
    assert_eq!(cache.backoffs.streams(), cache.streams.0.len(), "each stream has one back-off");
    assert!(cache.victims.is_empty(), "every victim has left with a plan");
}

fn check_block(cache: &Cache, slot: Slot, block: &Block) {
    assert_eq!(cache.blocks.find(block.key), Some(slot), "a record is found by its key");
    assert!(block.queue.is_none() || block.owned(), "only an owned block is queued");
    assert!(block.leaving == 0 || block.evicting, "only a victim has pages that are leaving");
    for claim in &block.claims {
        let stream = &cache.streams[claim.stream];
        let next = stream.entry(claim.first);
        assert!(next.slot == slot && next.mask != 0, "a claim names the block's next read");
        let lane = stream.lanes.iter().find(|lane| lane.device == block.key.file.device);
        let listed = lane.is_some_and(|lane| lane.tracked.contains(&claim.first));
        assert_eq!(claim.tracked, listed, "a block and its stream agree on tracking");
        assert!(!claim.tracked || block.owned(), "only an owned block is tracked");
    }
}

fn check_stream(cache: &Cache, stream: &Stream) {
    let window = stream.head..stream.head + stream.window.len() as u64;
    for entry in stream.window.iter().filter(|entry| entry.mask != 0) {
        let claim = cache.blocks[entry.slot].claim_index(stream.id);
        assert!(claim.is_some(), "a block that is still to be read has its stream's claim");
    }
    for lane in &stream.lanes {
        assert!(lane.wanted.iter().is_sorted(), "entries are considered in order");
        let mut entries = lane.wanted.iter().chain(&lane.tracked);
        assert!(entries.all(|entry| window.contains(entry)), "a lane lies within the window");
    }
    let pinned = stream.in_use.iter().all(|slot| cache.blocks[*slot].pins > 0);
    assert!(pinned, "the blocks of the latest read are pinned");
}

/// A domain's counts are the sums over its blocks.
fn check_totals(cache: &Cache) {
    const QUEUES: [Queue; 3] = [Queue::Lru, Queue::Spent, Queue::Orphan];
    let mut sums = BTreeMap::<_, ([u64; 3], [u64; 3])>::new();
    for (_, block) in cache.blocks.iter() {
        let ([owned, unread, leaving], queued) = sums.entry(block.domain).or_default();
        *owned += if block.owned() { count(block.resident()) } else { 0 };
        *unread += count(block.unread);
        *leaving += u64::from(block.leaving);
        block.queue.inspect(|queue| queued[*queue as usize] += count(block.resident()));
    }
    for id in cache.domains.ids() {
        let domain = &cache.domains[id];
        let counts = [cache.blocks.owned_pages(id), domain.unread, domain.leaving];
        let queued = QUEUES.map(|queue| cache.blocks.queued_pages(id, queue));
        assert_eq!((counts, queued), sums.remove(&id).unwrap_or_default(), "{id:?} adds up");
    }
    assert!(sums.values().all(|sum| *sum == Default::default()), "a closed domain has no pages");
}
