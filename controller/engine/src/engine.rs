//! The engine's state, and the events that change it.

use std::ops::{Index, IndexMut};

use foldhash::HashSet;
use slab::Slab;

use crate::account::Account;
use crate::backlog::Hint;
use crate::blocks::{Blocks, Key, Queue, Slot};
use crate::config::{Config, MAX_EXPANDED, MAX_QUEUED_RANGES, MAX_STREAMS, Refusal};
use crate::device::Devices;
use crate::event::{Evicted, Fetched, Plan, Read, Striping};
use crate::gate::{MAX_DEPTH, Trust};
use crate::lru::{LruEstimator, Sampling};
use crate::model::Times;
use crate::standing::Waste;
use crate::stream::Stream;
use crate::units::{DeviceId, Extent, FileId, Nanos, SourceId, StreamId, sort_and_merge};

/// Linux's largest page-cache folio is 2 MiB on most machines.
const MAX_FOLIO_SHIFT: u8 = 9;
/// The most entries that one plan adds to a window, so that a plan takes bounded time.
const EXPAND_PER_PLAN: usize = 1 << 12;

#[derive(Debug, Default)]
pub(crate) struct Streams(pub Slab<Stream>);

impl Streams {
    pub fn iter(&self) -> impl Iterator<Item = &Stream> {
        self.0.iter().map(|(_, stream)| stream)
    }
}

impl Index<StreamId> for Streams {
    type Output = Stream;
    fn index(&self, id: StreamId) -> &Stream {
        &self.0[id.0 as usize]
    }
}

impl IndexMut<StreamId> for Streams {
    fn index_mut(&mut self, id: StreamId) -> &mut Stream {
        &mut self.0[id.0 as usize]
    }
}

/// The informed cache manager. A [`StreamId`] is valid from `open_stream` to `close_stream`.
#[derive(Debug)]
pub struct Engine {
    pub(crate) config: Config,
    pub(crate) now: Nanos,
    pub(crate) blocks: Blocks,
    pub(crate) streams: Streams,
    pub(crate) devices: Devices,
    pub(crate) lru: LruEstimator,
    /// The device of the latest unhinted miss, whose times price the kernel's own LRU buffers.
    pub(crate) missing_on: DeviceId,
    pub(crate) accounts: Vec<Account>,
    pub(crate) unread_pages: u64,
    /// The victims of the plan being made.
    pub(crate) victims: Vec<Extent>,
}

impl Engine {
    /// An engine with an empty cache and no hints.
    pub fn new(config: Config) -> Self {
        assert!(config.block_shift <= 6, "a block's pages must fit a 64-bit mask");
        Self {
            config,
            now: Nanos(0),
            blocks: Blocks::new(config.block_shift),
            streams: Streams::default(),
            devices: Devices::default(),
            lru: LruEstimator::new(config.capacity, config.block_shift),
            missing_on: DeviceId(0),
            accounts: Vec::new(),
            unread_pages: 0,
            victims: Vec::new(),
        }
    }

    /// The settings.
    pub fn config(&self) -> &Config {
        &self.config
    }

    /// The unhinted hits that the engine must hear of. One that evicts must hear of all.
    pub fn sampling(&self) -> Sampling {
        self.lru.sampling()
    }

    /// Starts a stream of hints.
    pub fn open_stream(
        &mut self,
        now: Nanos,
        source: SourceId,
        trust: Trust,
    ) -> Result<StreamId, Refusal> {
        if self.streams.0.len() >= MAX_STREAMS {
            return Err(Refusal::TooManyStreams);
        }
        self.accounts
            .resize(self.accounts.len().max(usize::from(source.0) + 1), Account::default());
        let id = StreamId(self.streams.0.vacant_key() as u32);
        self.streams.0.insert(Stream::new(id, source, trust, now));
        Ok(id)
    }

    /// Adds reads to the end of a stream.
    pub fn disclose(&mut self, now: Nanos, id: StreamId, hint: Hint) -> Result<(), Refusal> {
        let ranges = hint.pattern.ranges.len();
        let all: usize = self.streams.iter().map(|stream| stream.backlog.ranges).sum();
        let stream = &mut self.streams[id];
        if stream.backlog.ranges + ranges > MAX_QUEUED_RANGES
            || all + ranges > 4 * MAX_QUEUED_RANGES
        {
            return Err(Refusal::TooManyRanges);
        }
        stream.backlog.push(hint)?;
        (stream.active_at, self.now) = (now, now);
        // The first read may come before the next plan.
        self.expand(id, 512);
        Ok(())
    }

    /// Withdraws a stream's hints. What it has learned about their accuracy stays.
    pub fn cancel(&mut self, id: StreamId) {
        self.empty_window(id);
        self.streams[id].backlog.clear();
        self.streams[id].progress = Default::default();
        self.release(id, self.streams[id].in_use.len());
    }

    /// Ends a stream.
    pub fn close_stream(&mut self, id: StreamId) {
        self.cancel(id);
        self.streams.0.remove(id.0 as usize);
        self.blocks.shrink();
    }

    /// How many of a stream's hints have not been read to their end.
    pub fn open_hints(&self, id: StreamId) -> usize {
        self.streams[id].open_hints()
    }

    /// Whether a stream has hints that the prefetcher has yet to consider.
    pub fn has_unfetched(&self, id: StreamId) -> bool {
        let stream = &self.streams[id];
        stream.backlog.len() > 0 || stream.lanes.iter().any(|lane| !lane.wanted.is_empty())
    }

    /// How many more hints a stream has use for. This paces hints that cost I/O to prepare.
    pub fn appetite(&self, id: StreamId) -> usize {
        let stream = &self.streams[id];
        if stream.backlog.ranges >= MAX_QUEUED_RANGES / 2 {
            return 0;
        }
        // A reader that keeps missing outside the hints may be further on in them.
        let lost = 16 * stream.progress.stray_misses as usize;
        let earned = if self.is_unchallenged(stream) { MAX_DEPTH } else { 2 * stream.gate.depth };
        let reuse = if self.config.evicts { self.window_limit(stream) } else { 0 };
        (earned as usize + lost).max(reuse).min(1 << 16).saturating_sub(stream.open_hints())
    }

    /// Reports a read by a process that `streams` speak for. Returns the source of the first of
    /// them that had hinted it.
    pub fn read(&mut self, now: Nanos, streams: &[StreamId], read: &Read) -> Option<SourceId> {
        self.now = now;
        if read.extent.pages == 0 {
            return None;
        }
        let late = read.stall > Nanos(0);
        for (key, mask) in self.blocks.split(read.extent) {
            if let Some(slot) = self.record_of(key) {
                self.count_use(slot, mask, read.prefetched, late);
                self.blocks.add_resident(slot, mask);
                self.blocks[slot].fresh = false;
            }
        }
        let source = self.follow_all(streams, read);
        let hinted = source.is_some();
        if hinted && read.prefetched {
            self.devices.get_mut(read.extent.file.device).rivals.excuse(read.reader);
        }
        if read.missed {
            self.devices.get_mut(read.extent.file.device).miss(now, read, hinted);
        }
        if !hinted {
            self.lru.access(now, read.extent);
            if read.missed {
                self.missing_on = read.extent.file.device;
            }
        }
        if self.config.evicts {
            for (key, _) in self.blocks.split(read.extent) {
                let Some(slot) = self.blocks.find(key) else { continue };
                if !hinted {
                    self.blocks.enqueue(slot, Queue::Lru, now);
                }
                self.settle(slot);
            }
        }
        source
    }

    /// Reports a hit that was not reported at its time, only to keep `streams` in step.
    pub fn recall(&mut self, now: Nanos, streams: &[StreamId], read: &Read) {
        self.now = now;
        if read.extent.pages > 0 {
            self.follow_all(streams, read);
        }
    }

    fn follow_all(&mut self, streams: &[StreamId], read: &Read) -> Option<SourceId> {
        streams.iter().fold(None, |first, id| {
            let hinted = self.follow(*id, read);
            first.or(hinted.then(|| self.streams[*id].source))
        })
    }

    /// Reports pages that entered the cache other than by a prefetch, in folios of
    /// `1 << folio_shift` pages. Only an engine that evicts needs to know.
    pub fn inserted(&mut self, now: Nanos, extent: Extent, folio_shift: u8) {
        self.now = now;
        for (key, mask) in self.blocks.split(extent) {
            let Some(slot) = self.record_of(key) else { continue };
            self.blocks.add_resident(slot, mask);
            let block = &mut self.blocks[slot];
            block.folio_shift = block.folio_shift.max(folio_shift.min(MAX_FOLIO_SHIFT));
            if self.config.evicts && block.claims.is_empty() && block.queue != Some(Queue::Lru) {
                block.fresh = true;
                self.blocks.enqueue(slot, Queue::Lru, now);
            }
            self.settle(slot);
        }
    }

    /// Reports pages that left the cache.
    pub fn removed(&mut self, extent: Extent) {
        for (key, mask) in self.blocks.split(extent) {
            let Some(slot) = self.blocks.find(key) else { continue };
            let block = &self.blocks[slot];
            if block.unread & mask != 0 {
                block.claims.iter().for_each(|claim| self.streams[claim.stream].gate.overreached());
            }
            self.count_waste(slot, mask, Waste::Abandoned);
            self.blocks.set_resident(slot, self.blocks[slot].resident() & !mask);
            self.settle(slot);
        }
    }

    /// Reports the end of a prefetch.
    pub fn fetched(&mut self, now: Nanos, fetched: &Fetched) {
        self.now = now;
        let extent = fetched.request.extent;
        self.devices.get_mut(extent.file.device).complete(now, fetched, self.config.reaction);
        let mut pages = fetched.pages.unwrap_or(0);
        for (key, mask) in self.blocks.split(extent) {
            let Some(slot) = self.blocks.find(key) else { continue };
            let source = usize::from(self.blocks[slot].source.0);
            self.accounts[source].tally.prefetched += std::mem::take(&mut pages);
            if matches!(fetched.pages, None | Some(0)) {
                self.take_unread(slot, mask);
            }
            if fetched.pages.is_none() {
                self.blocks.set_resident(slot, self.blocks[slot].resident() & !mask);
            }
            self.unpin(slot);
        }
    }

    /// Reports the end of an eviction. What could not go waits with the orphans (section 5.1).
    pub fn evicted(&mut self, now: Nanos, evicted: &Evicted) {
        self.now = now;
        for kept in &evicted.kept {
            for (key, mask) in self.blocks.split(*kept) {
                if let Some(slot) = self.blocks.find(key).filter(|slot| self.blocks[*slot].evicting)
                {
                    self.blocks.add_resident(slot, mask);
                    self.blocks.enqueue(slot, Queue::Orphan, now);
                }
            }
        }
        for (key, _) in self.blocks.split(evicted.extent) {
            let Some(slot) = self.blocks.find(key) else { continue };
            let block = &mut self.blocks[slot];
            block.evicting = false;
            if block.queue != Some(Queue::Orphan) {
                block.failures = 0;
                block.folio_shift = if block.resident() == 0 { 0 } else { block.folio_shift };
            } else if evicted.dirty || block.folio_shift == MAX_FOLIO_SHIFT {
                block.failures = block.failures.saturating_add(1);
            } else {
                // Pages that were cached before the engine started have folios of unknown size.
                block.folio_shift = MAX_FOLIO_SHIFT;
            }
            self.settle(slot);
        }
    }

    /// Reports on a device that holds prefetches back, or that it no longer does.
    pub fn striped(&mut self, device: DeviceId, striping: Option<Striping>) {
        self.devices.get_mut(device).set_striping(striping);
    }

    /// Decides what to evict and to prefetch, given the events so far.
    pub fn plan(&mut self, now: Nanos) -> Plan {
        self.now = now;
        self.review_guesses();
        let limits: Vec<_> = (self.streams.iter())
            .filter(|stream| stream.backlog.len() > 0)
            .map(|stream| {
                (stream.id, self.window_limit(stream).min(stream.window.len() + EXPAND_PER_PLAN))
            })
            .collect();
        limits.into_iter().for_each(|(id, limit)| self.expand(id, limit));
        self.enforce_budget();
        let prefetch = self.choose_prefetches();
        let mut evict = std::mem::take(&mut self.victims);
        sort_and_merge(&mut evict, 1 << 16);
        Plan { evict, prefetch }
    }

    /// The files that hints or cached blocks refer to.
    pub fn files(&self) -> HashSet<FileId> {
        let hinted = self.streams.iter().flat_map(|stream| stream.backlog.files());
        self.blocks.files().chain(hinted).collect()
    }

    /// Prefetching needs a window as long as it may reach. Caching needs one that shows reuse,
    /// which is worth little beyond several times the cache's size.
    fn window_limit(&self, stream: &Stream) -> usize {
        let reach = if stream.gate.is_reliable() { MAX_DEPTH } else { 2 * stream.gate.depth };
        let reuse = if self.config.evicts { 8 * self.config.capacity as usize } else { 0 };
        (reach as usize).max(reuse).min(MAX_EXPANDED / self.streams.0.len().max(4))
    }

    pub(crate) fn expand(&mut self, id: StreamId, limit: usize) {
        while self.streams[id].window.len() < limit {
            let stream = &mut self.streams[id];
            let Some((slot, pages)) = stream.expand(&mut self.blocks) else { break };
            self.accounts[usize::from(stream.source.0)].tally.predicted += pages;
            if self.blocks[slot].resident() != 0 {
                self.settle(slot);
            }
        }
    }

    /// The times that the equations use for a device, and the horizon that follows from them.
    pub(crate) fn costs(&self, device: DeviceId) -> (Times, f64) {
        let mut times = self.devices.get(device).times();
        times.disk =
            times.disk * self.devices.get(device).deepening() + self.config.reaction.seconds();
        (times, times.horizon().min(self.config.share() as f64).max(1.0))
    }

    fn record_of(&mut self, key: Key) -> Option<Slot> {
        if self.config.evicts { Some(self.blocks.find_or_add(key)) } else { self.blocks.find(key) }
    }

    pub(crate) fn unpin(&mut self, slot: Slot) {
        self.blocks[slot].pins -= 1;
        self.settle(slot);
    }
}
