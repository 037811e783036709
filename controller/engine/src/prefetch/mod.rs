//! Decides which hinted blocks are worth a buffer now (sections 4.5, 5.3 and 5.4).
//!
//! Each stream bids for its next block on each device. The best bid is granted if the device has room
//! and the cheapest buffer costs less, and then that stream bids again.

pub(crate) mod window;

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use tip_types::{DeviceId, DomainId, Extent, FileId};

use crate::admission::TokenBucket;
use crate::blocks::{Key, Slot, count};
use crate::cache::Cache;
use crate::cache::valuation::Valuation;
use crate::device::{Devices, load};
use crate::event::{Prefetch, StreamId};
use crate::eviction::{Eviction, arbitrator};
use crate::model::Value;
use crate::params::confidence::MAX_DEPTH;
use crate::params::device::UNIT_PAGES;
use crate::params::memory::STREAM_SHARE;
use crate::resources::Resources;
use crate::stream::Entry;

/// How many of a block's entries are looked at for a cluster.
const CLUSTER_CHAIN: usize = 8;

/// The first entry of a lane whose pages are not all resident. The best bid is the greatest.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Bid {
    /// Zero for a block that is worth fetching only into a buffer that nobody wants.
    value: Value,
    depth: Reverse<u64>,
    stream: StreamId,
    lane: usize,
    entry: u64,
}

/// The requests of one plan, and the room that each device has left for more.
#[derive(Debug, Default)]
struct Batch {
    requests: Vec<Prefetch>,
    rooms: Vec<(DeviceId, u32)>,
    /// Blocks pinned until the batch is complete, so that one request cannot evict another's.
    reserved: Vec<Slot>,
}

/// Its lists are empty between plans, and are kept to save allocating them.
#[derive(Debug)]
pub(crate) struct Prefetcher {
    cluster_pages: u64,
    lanes: Vec<(StreamId, usize)>,
    bids: BinaryHeap<Bid>,
    batch: Batch,
}

/// One plan in the making.
struct Auction<'a> {
    cache: &'a mut Cache,
    eviction: &'a dyn Eviction,
    devices: &'a mut Devices,
    rate_cap: &'a mut TokenBucket,
    batch: &'a mut Batch,
    cluster_pages: u64,
    /// Whether a file is being streamed, so that scattered prefetches there would only slow it down.
    is_loading: &'a dyn Fn(FileId) -> bool,
}

/// Sorts requests, and joins a stream's neighbours up to the size of a cluster.
fn sort_and_merge(requests: &mut Vec<Prefetch>, max_pages: u64) {
    requests.sort_unstable_by_key(|request| request.extent);
    // Each aligned cluster is made whole first, so that a long run is cut where the stripes are.
    for aligned in [true, false] {
        requests.dedup_by(|next, run| {
            next.stream == run.stream
                && !(aligned && next.extent.first.is_multiple_of(max_pages))
                && run.extent.absorb(next.extent, max_pages)
        });
    }
}

impl Prefetcher {
    pub fn new(cluster_pages: u64) -> Self {
        Self { cluster_pages, lanes: Vec::new(), bids: BinaryHeap::new(), batch: Batch::default() }
    }

    pub fn plan(
        &mut self,
        resources: &mut Resources,
        is_loading: &dyn Fn(FileId) -> bool,
    ) -> Vec<Prefetch> {
        let Resources { cache, eviction, devices, rate_cap } = resources;
        let Self { cluster_pages, lanes, bids, batch } = self;
        devices.values_mut().for_each(|device| device.throttled = false);
        let streams = cache.streams.iter();
        lanes.extend(
            streams.flat_map(|stream| (0..stream.lanes.len()).map(|lane| (stream.id, lane))),
        );
        let (eviction, cluster_pages) = (*eviction, *cluster_pages);
        let mut auction =
            Auction { cache, eviction, devices, rate_cap, batch, cluster_pages, is_loading };
        bids.extend(lanes.drain(..).filter_map(|(stream, lane)| auction.bid(stream, lane)));
        while let Some(bid) = bids.pop().filter(|_| !auction.rate_cap.is_empty()) {
            if auction.grant(&bid) {
                bids.extend(auction.bid(bid.stream, bid.lane));
            }
        }
        let mut requests = std::mem::take(&mut batch.requests);
        sort_and_merge(&mut requests, cluster_pages);
        for Prefetch { extent, probe, .. } in &mut requests {
            for (key, _) in cache.blocks.split(*extent) {
                let slot = cache.blocks.find_or_add(key);
                cache.blocks[slot].pins += 1;
            }
            *probe = devices.get_mut(extent.file.device).issue(cache.now, extent.pages);
        }
        bids.clear();
        batch.rooms.clear();
        batch.reserved.drain(..).for_each(|slot| cache.unpin(slot));
        requests
    }
}

impl Auction<'_> {
    fn valuation(&self) -> Valuation<'_> {
        Valuation { cache: self.cache, devices: self.devices }
    }

    /// The left side of equation 8 for a lane's next block, if that is within the stream's reach.
    fn bid(&mut self, id: StreamId, lane: usize) -> Option<Bid> {
        let device_id = self.cache.streams[id].lanes[lane].device;
        let (times, horizon) = self.valuation().costs_for(&self.cache.streams[id], device_id);
        let share = self.cache.domains[self.cache.streams[id].domain].share() as f64;
        let (stream, device) = (&self.cache.streams[id], self.devices.get(device_id));
        // The horizon assumes bandwidth without limit. A real reader outruns its disks, so time
        // that they would spend idle is worth using for hints beyond it.
        let spare = stream.is_unchallenged() && device.has_spare_time(self.cache.now);
        let contention = device.contention(self.cache.now);
        let roomy = self.eviction.may_pass_share(self.cache, stream.domain);
        let may_delegate =
            self.eviction.allows_readahead() && !self.cache.domains[stream.domain].is_buffer;
        let stream = &mut self.cache.streams[id];
        stream.readahead_check.note(self.cache.now, stream.passed_pages(), times.driver);
        stream.defers = false;
        loop {
            let stream = &mut self.cache.streams[id];
            let entry = *stream.lanes[lane].wanted.front()?;
            let (x, depth) = (stream.distance(entry), entry - stream.head);
            if entry < stream.place() {
                // The reader has gone past it.
                stream.lanes[lane].wanted.pop_front();
                continue;
            }
            let earned =
                x <= stream.limit_within(horizon) && entry < stream.reach(device.deepening());
            if !(earned || spare && (x <= share || roomy) && depth < MAX_DEPTH.into()) {
                return None;
            }
            let Entry { slot, mask, run, .. } = *stream.entry(entry);
            let delegated = may_delegate && device.kernel_does_better(run);
            if delegated || mask == 0 || mask & !self.cache.blocks[slot].resident() == 0 {
                stream.lanes[lane].wanted.pop_front();
                continue;
            }
            let file = self.cache.blocks[slot].key.file;
            if !stream.knows_reuse() && (self.is_loading)(file) {
                return None;
            }
            let free = may_delegate && !stream.role.caches;
            if free && stream.readahead_check.is_running() && device.is_streaming(run) {
                stream.defers = true;
                return None;
            }
            let benefit = times.expected_benefit(x, stream.confidence.accuracy, contention);
            let value = match earned && benefit > 0.0 {
                true => Value::of_benefit(stream.rate(self.cache.now, &times), benefit, x),
                false => spare.then_some(Value(0.0))?,
            };
            return Some(Bid { value, depth: Reverse(depth), stream: id, lane, entry });
        }
    }

    /// Prefetches a bid's block and its cluster, if the device has room and a buffer is worth it.
    fn grant(&mut self, bid: &Bid) -> bool {
        let stream = &self.cache.streams[bid.stream];
        let (device, entry) = (stream.lanes[bid.lane].device, *stream.entry(bid.entry));
        let key = self.devices.key(device);
        let index =
            self.batch.rooms.iter().position(|(other, _)| *other == key).unwrap_or_else(|| {
                self.batch.rooms.push((key, self.devices.get(device).room()));
                self.batch.rooms.len() - 1
            });
        let mask = entry.mask & !self.cache.blocks[entry.slot].resident();
        if mask == 0 {
            // Another stream's bid, or a cluster, has fetched it since the bid was made.
            return true;
        }
        let room = self.batch.rooms[index].1;
        let first_load = self.load_of(entry.slot, mask);
        if room == 0 || (first_load > room && self.devices.get(device).outstanding > 0) {
            self.devices.get_mut(device).throttled = true;
            return false;
        }
        // Behind busy disks an earlier start gains nothing, and an earlier eviction costs a read.
        let (record, capacity) =
            (self.devices.get(device), self.cache.domains[stream.domain].memory.capacity);
        let queued = record.outstanding + (record.room() - room);
        let saturated = record.saturating_load().is_some_and(|enough| {
            queued >= enough && u64::from(queued) * UNIT_PAGES >= capacity / STREAM_SHARE
        });
        let value = if saturated { Value(0.0) } else { bid.value };
        // This bounds where a request starts. Cutting its cluster short would split a read in two.
        let domain = &self.cache.domains[stream.domain];
        let crowded = domain.unread >= 4 * domain.share();
        if crowded || !self.reserve(bid.stream, entry.slot, mask, value) {
            return false;
        }
        let stream = &mut self.cache.streams[bid.stream];
        stream.fetched_until = stream.fetched_until.max(bid.entry + 1);
        let max_pages = self.cluster_pages.min(u64::from(room) * UNIT_PAGES);
        let mut pages = count(mask);
        if let Some(mut run) =
            self.cache.blocks.runs(self.cache.blocks[entry.slot].key, mask).last()
            && run.pages == pages
        {
            while run.pages < max_pages && self.cluster(bid, &mut run, max_pages) {}
            pages = run.pages;
        }
        self.batch.rooms[index].1 = room.saturating_sub(first_load.max(load(pages)));
        true
    }

    fn load_of(&self, slot: Slot, mask: u64) -> u32 {
        self.cache.blocks.runs(self.cache.blocks[slot].key, mask).map(|run| load(run.pages)).sum()
    }

    /// Grows a request by hinted pages next to it that the engine would not flush (section 5.4).
    fn cluster(&mut self, bid: &Bid, run: &mut Extent, max_pages: u64) -> bool {
        let id = bid.stream;
        // Clusters that straddle stripe units would cost each disk two requests for one unit.
        let open = |edge: u64| !edge.is_multiple_of(self.cluster_pages);
        let sides = [open(run.end()).then_some(run.end()), open(run.first).then(|| run.first - 1)];
        for page in sides.into_iter().flatten() {
            let Some((slot, entry, more)) =
                self.hinted_run(id, Extent { first: page, pages: 1, ..*run })
            else {
                continue;
            };
            let (stream, mask) = (
                &self.cache.streams[id],
                self.cache.blocks.split(more).map(|(_, mask)| mask).sum(),
            );
            let value = self.valuation().hinted_value(stream, run.file.device, entry);
            let believed = entry < stream.reach(1.0) || stream.is_unchallenged();
            // Pages for much later must leave buffers for those that are needed next.
            let domain = &self.cache.domains[stream.domain];
            let fits = entry <= bid.entry + run.pages || domain.unread < 3 * domain.share();
            if believed
                && fits
                && run.pages + more.pages <= max_pages
                && self.reserve(id, slot, mask, value)
            {
                (run.first, run.pages) = (run.first.min(more.first), run.pages + more.pages);
                return true;
            }
        }
        false
    }

    /// The run of absent pages around `page` that one of a stream's next entries for it names.
    fn hinted_run(&self, id: StreamId, page: Extent) -> Option<(Slot, u64, Extent)> {
        let (key, bit): (Key, u64) = self.cache.blocks.split(page).next()?;
        let slot = self
            .cache
            .blocks
            .find(key)
            .filter(|slot| self.cache.blocks[*slot].resident() & bit == 0)?;
        let (block, stream) = (&self.cache.blocks[slot], &self.cache.streams[id]);
        let first = block.claims[block.claim_index(id)?].first;
        let chain = std::iter::successors(Some(first), |entry| stream.successor(*entry));
        let entry = chain.take(CLUSTER_CHAIN).find(|entry| stream.entry(*entry).mask & bit != 0)?;
        let mut runs = self.cache.blocks.runs(key, stream.entry(entry).mask & !block.resident());
        Some((slot, entry, runs.find(|run| run.end() > page.first)?))
    }

    /// Takes buffers for pages of a block if they are worth `value`, and adds them to the batch.
    fn reserve(&mut self, id: StreamId, slot: Slot, mask: u64, value: Value) -> bool {
        // Waiting for an eviction to end keeps it from dropping the new pages.
        let (domain, owns) = (self.cache.streams[id].domain, self.cache.streams[id].role.owns());
        if self.cache.blocks[slot].evicting {
            return false;
        }
        self.cache.blocks[slot].pins += 1;
        self.batch.reserved.push(slot);
        if !self.take_buffers(domain, count(mask), value) {
            return false;
        }
        if owns {
            self.cache.own(slot, domain);
        } else {
            self.cache.move_block(slot, domain);
        }
        self.cache.blocks.add_resident(slot, mask);
        let block = &mut self.cache.blocks[slot];
        self.cache.domains[block.domain].unread += count(mask & !block.unread);
        block.unread |= mask;
        (block.source, block.backoff) =
            (self.cache.streams[id].source, self.cache.streams[id].backoff);
        self.rate_cap.spend(count(mask) as f64);
        let runs = self.cache.blocks.runs(self.cache.blocks[slot].key, mask);
        self.batch.requests.extend(runs.map(|extent| Prefetch {
            extent,
            stream: id,
            probe: false,
        }));
        true
    }

    /// Equation 8: frees `pages` buffers, as long as each is worth less than `value`.
    fn take_buffers(&mut self, id: DomainId, pages: u64, value: Value) -> bool {
        let affordable = |cost: Value| cost < value || cost == Value(0.0);
        while self.cache.is_full(id, pages)
            && let Some(offer) = self.eviction.next_victim(self.valuation(), id)
        {
            if !affordable(offer.value) {
                return false;
            }
            arbitrator::accept(self.cache, self.devices, offer);
        }
        let is_full = self.cache.is_full(id, pages);
        self.eviction.buffer_cost(self.valuation(), id, is_full).is_some_and(affordable)
    }
}
