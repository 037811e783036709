//! The engine's state, and the events that change it.

use std::ops::{Index, IndexMut};

use foldhash::HashSet;
use slab::Slab;

use crate::account::Tallies;
use crate::backlog::Hint;
use crate::backoff::Backoffs;
use crate::blocks::{Blocks, Key, Queue, Slot};
use crate::config::{Config, MAX_QUEUED_RANGES, MAX_STREAMS, Refusal};
use crate::device::Devices;
use crate::domain::Domains;
use crate::event::{Evicted, Fetched, Plan, Read, Striping};
use crate::gate::Trust;
use crate::model::Times;
use crate::prefetcher::Scratch;
use crate::ration::Ration;
use crate::region::Regions;
use crate::stall_check::Baselines;
use crate::standing::Waste;
use crate::stream::Stream;
use crate::units::{DeviceId, DomainId, Extent, FileId, Nanos, SourceId, StreamId, sort_and_merge};

/// Linux's largest page-cache folio is 2 MiB on most machines.
const MAX_FOLIO_SHIFT: u8 = 9;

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
    pub(crate) domains: Domains,
    pub(crate) tallies: Tallies,
    pub(crate) regions: Regions,
    pub(crate) backoffs: Backoffs,
    pub(crate) baselines: Baselines,
    pub(crate) ration: Ration,
    pub(crate) scratch: Scratch,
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
            blocks: Blocks::new(config.block_shift, config.evicts),
            streams: Streams::default(),
            devices: Devices::default(),
            domains: Domains::new(config.capacity, config.block_shift),
            tallies: Tallies::default(),
            regions: Regions::default(),
            backoffs: Backoffs::default(),
            baselines: Baselines::default(),
            ration: Ration::default(),
            scratch: Scratch::default(),
            victims: Vec::new(),
        }
    }

    /// The settings.
    pub fn config(&self) -> &Config {
        &self.config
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
        let standing = self.backoffs.acquire(now, (source, None));
        let id = StreamId(self.streams.0.vacant_key() as u32);
        self.streams.0.insert(Stream::new(id, source, standing, trust, now));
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
        stream.bursts = stream.bursts.saturating_add((stream.open_hints() == 0).into());
        stream.backlog.push(hint)?;
        (stream.active_at, self.now) = (now, now);
        self.review_role(id);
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
        let stream = self.streams.0.remove(id.0 as usize);
        self.backoffs.release(stream.standing);
        if stream.role.holds() {
            self.review_holders(stream.domain);
        }
        self.blocks.shrink();
    }

    /// How many of a stream's hints have not been read to their end.
    pub fn open_hints(&self, id: StreamId) -> usize {
        self.streams[id].open_hints()
    }

    /// Whether a stream's hints come a few at a time, and so say little about how long its reader goes on.
    pub fn comes_in_bursts(&self, id: StreamId) -> bool {
        const FEW: u32 = 4;
        self.streams[id].bursts > FEW
    }

    /// How many of a stream's ranges are waiting.
    pub fn queued_ranges(&self, id: StreamId) -> usize {
        self.streams[id].backlog.ranges
    }

    /// `T_disk` for a device, in seconds, once it has been measured.
    pub fn disk_time(&self, device: DeviceId) -> Option<f64> {
        self.devices.get(device).disk.measured()
    }

    /// Whether a stream has hints that the prefetcher has yet to consider.
    pub fn has_unfetched(&self, id: StreamId) -> bool {
        let stream = &self.streams[id];
        stream.backlog.len() > 0 || stream.lanes.iter().any(|lane| !lane.wanted.is_empty())
    }

    /// Reports a read by a process that `streams` speak for. Returns the source of the first of
    /// them that had hinted it.
    pub fn read(&mut self, now: Nanos, streams: &[StreamId], read: &Read) -> Option<SourceId> {
        self.now = now;
        if read.extent.pages == 0 {
            return None;
        }
        let late = read.stall > Nanos(0);
        if late {
            self.devices.get_mut(read.extent.file.device).crowd.note(now, read.stall);
        }
        for (key, mask) in self.blocks.split(read.extent) {
            if let Some(slot) = self.record_of(key) {
                if !read.missed && !read.prefetched && self.blocks[slot].unread & mask != 0 {
                    // The prefetch found these cached, so they are someone else's.
                    self.let_go(slot);
                }
                self.count_use(slot, mask, read.prefetched, late);
                self.blocks.add_resident(slot, mask);
                self.blocks[slot].fresh = false;
            }
        }
        let stream = self.follow_all(streams, read);
        if stream.is_some() && read.prefetched {
            self.devices.get_mut(read.extent.file.device).rivals.excuse(read.reader);
        }
        if read.missed {
            self.devices.get_mut(read.extent.file.device).miss(now, read, stream.is_some());
        }
        // A guess at the next few reads says nothing about their reuse.
        let informed = stream.filter(|id| self.streams[*id].knows_reuse());
        if informed.is_none() {
            let domain = &mut self.domains[read.domain];
            domain.lru.access(now, read.extent);
            if read.missed {
                domain.missing_on = read.extent.file.device;
            }
        }
        if self.config.evicts {
            for (key, _) in self.blocks.split(read.extent) {
                let Some(slot) = self.blocks.find(key) else { continue };
                if informed.is_none() {
                    self.blocks.enqueue(slot, Queue::Lru, now);
                }
                self.settle(slot);
            }
        } else if self.blocks.len() > 0 {
            self.hold_read(read, informed);
        }
        stream.map(|id| self.streams[id].source)
    }

    /// Reports a hit that was not reported at its time, only to keep `streams` in step.
    pub fn recall(&mut self, now: Nanos, streams: &[StreamId], read: &Read) {
        self.now = now;
        if read.extent.pages > 0 {
            self.follow_all(streams, read);
        }
    }

    fn follow_all(&mut self, streams: &[StreamId], read: &Read) -> Option<StreamId> {
        self.check_stalls(streams, read);
        streams.iter().fold(None, |first, id| first.or(self.follow(*id, read).then_some(*id)))
    }

    /// Reports pages that entered the cache other than by a prefetch, in folios of
    /// `1 << folio_shift` pages. An engine that evicts must hear of all. Another needs only
    /// the large folios, after their first read.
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
            self.note_loss(slot, mask);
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
        self.ration.spend(pages as f64 - extent.pages as f64);
        for (key, mask) in self.blocks.split(extent) {
            let Some(slot) = self.blocks.find(key) else { continue };
            self.tallies[self.blocks[slot].source].prefetched += std::mem::take(&mut pages);
            // A reader that got there first may have fetched them, and its read has said whose they are.
            let unfetched =
                matches!(fetched.pages, None | Some(0)) && self.take_unread(slot, mask) > 0;
            if unfetched && fetched.pages.is_some() && self.blocks[slot].resident() == mask {
                self.let_go(slot);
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
                if let Some(slot) = self
                    .blocks
                    .find(key)
                    .filter(|slot| self.blocks[*slot].evicting && self.blocks[*slot].held())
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
            if block.leaving > 0 {
                self.domains[block.domain].leaving -= u64::from(std::mem::take(&mut block.leaving));
            }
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
        self.ration.refill(now);
        self.review_guesses();
        self.fill_windows();
        let mut next = self.domains.from(0);
        while let Some(domain) = next {
            self.make_room(domain);
            next = self.domains.from(domain.0 + 1);
        }
        let prefetch = self.choose_prefetches();
        let mut evict = std::mem::take(&mut self.victims);
        sort_and_merge(&mut evict, 1 << 16);
        Plan { evict, prefetch }
    }

    /// The files that hints, regions or cached blocks refer to.
    pub fn files(&self) -> HashSet<FileId> {
        let hinted = self.streams.iter().flat_map(|stream| stream.backlog.files());
        self.blocks.files().chain(hinted).chain(self.regions.files()).collect()
    }

    /// The times that the equations use for a device, and the horizon that follows from them.
    pub(crate) fn costs(&self, domain: DomainId, device: DeviceId) -> (Times, f64) {
        let device = self.devices.get(device);
        let mut times = device.times();
        times.disk = times.disk * device.deepening() + self.config.reaction.seconds();
        (times, times.horizon().min(self.domains[domain].share() as f64).max(1.0))
    }

    fn record_of(&mut self, key: Key) -> Option<Slot> {
        if self.config.evicts { Some(self.blocks.find_or_add(key)) } else { self.blocks.find(key) }
    }

    pub(crate) fn unpin(&mut self, slot: Slot) {
        self.blocks[slot].pins -= 1;
        self.settle(slot);
    }
}
