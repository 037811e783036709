//! How much of each stream's hints is expanded into blocks.

use crate::config::{MAX_EXPANDED, MAX_QUEUED_RANGES};
use crate::event::StreamId;
use crate::params::confidence::MAX_DEPTH;
use crate::params::memory::{MIN_REUSE_PAGES, REUSE_CACHES};
use crate::resources::Resources;
use crate::stream::Stream;

/// The most entries that one plan adds to a window, so that a plan takes bounded time.
const EXPAND_PER_PLAN: usize = 1 << 12;
/// The same for hinted reads that add no page, in all streams together.
const EMPTY_READS_PER_PLAN: u32 = 1 << 15;

/// How many more hints a stream has use for. This paces hints that cost I/O to prepare.
pub(crate) fn appetite(resources: &Resources, id: StreamId) -> usize {
    let stream = &resources.cache.streams[id];
    if stream.backlog.ranges >= MAX_QUEUED_RANGES / 2 {
        return 0;
    }
    // A reader that keeps missing outside the hints may be further on in them.
    let lost = 16 * stream.progress.stray_misses as usize;
    let earned = if stream.is_unchallenged() { MAX_DEPTH } else { 2 * stream.confidence.depth };
    let reuse = reuse_pages(resources, stream) as usize;
    (earned as usize + lost).max(reuse).min(1 << 16).saturating_sub(stream.open_hints())
}

/// How far ahead the engine looks for the reuse of a stream's blocks.
fn reuse_pages(resources: &Resources, stream: &Stream) -> u64 {
    if !resources.eviction.looks_for_reuse(stream) {
        return 0;
    }
    (REUSE_CACHES * resources.cache.domains[stream.domain].memory.capacity).max(MIN_REUSE_PAGES)
}

/// Prefetching needs a window as long as it may reach, and caching one that shows reuse.
fn window_limit(resources: &Resources, stream: &Stream) -> usize {
    let reach =
        if stream.confidence.is_reliable() { MAX_DEPTH } else { 2 * stream.confidence.depth };
    let short = reuse_pages(resources, stream).saturating_sub(stream.window_pages());
    let reuse = stream.window.len() + short.div_ceil(1 << resources.cache.blocks.shift) as usize;
    (reach as usize).max(reuse).min(MAX_EXPANDED / resources.cache.streams.0.len().max(4))
}

pub(crate) fn fill_all(resources: &mut Resources) {
    let waiting = resources.cache.streams.iter().filter(|stream| stream.backlog.len() > 0);
    let ids: smallvec::SmallVec<[_; 8]> = waiting.map(|stream| stream.id).collect();
    let allowance = EMPTY_READS_PER_PLAN / ids.len().max(1) as u32;
    for id in ids {
        resources.cache.streams[id].backlog.allow_empty_reads(allowance);
        let stream = &resources.cache.streams[id];
        let limit = window_limit(resources, stream).min(stream.window.len() + EXPAND_PER_PLAN);
        resources.cache.expand(id, limit);
    }
}
