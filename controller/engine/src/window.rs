//! How much of each stream's hints is expanded into blocks.

use crate::config::{MAX_EXPANDED, MAX_QUEUED_RANGES};
use crate::engine::Engine;
use crate::gate::MAX_DEPTH;
use crate::stream::Stream;
use crate::units::StreamId;

/// The most entries that one plan adds to a window, so that a plan takes bounded time.
const EXPAND_PER_PLAN: usize = 1 << 12;
/// The same for hinted reads that add no page, in all streams together.
const EMPTY_READS_PER_PLAN: u32 = 1 << 15;
/// Knowing of a reuse is worth little beyond this many times the cache's size, unless that is small.
const REUSE_CACHES: u64 = 8;
const MIN_REUSE_PAGES: u64 = 1 << 15;

impl Engine {
    /// How many more hints a stream has use for. This paces hints that cost I/O to prepare.
    pub fn appetite(&self, id: StreamId) -> usize {
        let stream = &self.streams[id];
        if stream.backlog.ranges >= MAX_QUEUED_RANGES / 2 {
            return 0;
        }
        // A reader that keeps missing outside the hints may be further on in them.
        let lost = 16 * stream.progress.stray_misses as usize;
        let earned = if self.is_unchallenged(stream) { MAX_DEPTH } else { 2 * stream.gate.depth };
        let reuse = self.reuse_pages(stream) as usize;
        (earned as usize + lost).max(reuse).min(1 << 16).saturating_sub(stream.open_hints())
    }

    /// How far ahead the engine looks for the reuse of a stream's blocks.
    fn reuse_pages(&self, stream: &Stream) -> u64 {
        if !self.config.evicts && !stream.role.caches {
            return 0;
        }
        (REUSE_CACHES * self.domains[stream.domain].memory.capacity).max(MIN_REUSE_PAGES)
    }

    /// Prefetching needs a window as long as it may reach, and caching one that shows reuse.
    fn window_limit(&self, stream: &Stream) -> usize {
        let reach = if stream.gate.is_reliable() { MAX_DEPTH } else { 2 * stream.gate.depth };
        let short = self.reuse_pages(stream).saturating_sub(stream.window_pages());
        let reuse = stream.window.len() + short.div_ceil(1 << self.blocks.shift) as usize;
        (reach as usize).max(reuse).min(MAX_EXPANDED / self.streams.0.len().max(4))
    }

    pub(crate) fn fill_windows(&mut self) {
        let mut ids = std::mem::take(&mut self.scratch.streams);
        ids.extend(
            self.streams.iter().filter(|stream| stream.backlog.len() > 0).map(|stream| stream.id),
        );
        let allowance = EMPTY_READS_PER_PLAN / ids.len().max(1) as u32;
        for id in ids.drain(..) {
            self.streams[id].backlog.allow_empty_reads(allowance);
            let stream = &self.streams[id];
            self.expand(id, self.window_limit(stream).min(stream.window.len() + EXPAND_PER_PLAN));
        }
        self.scratch.streams = ids;
    }

    pub(crate) fn expand(&mut self, id: StreamId, limit: usize) {
        while self.streams[id].window.len() < limit {
            let stream = &mut self.streams[id];
            let Some((slot, pages)) = stream.expand(&mut self.blocks) else { break };
            self.tallies[stream.source].predicted += pages;
            if self.blocks[slot].resident() != 0 {
                self.settle(slot);
            }
        }
    }
}
