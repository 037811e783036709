//! Decides which hinted blocks are worth a buffer now (sections 4.5, 5.3 and 5.4).

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use crate::blocks::{Key, Slot, count};
use crate::device::{UNIT_PAGES, load};
use crate::engine::Engine;
use crate::event::Prefetch;
use crate::gate::MAX_DEPTH;
use crate::model::Value;
use crate::stream::{Entry, Stream};
use crate::units::{DeviceId, DomainId, Extent, StreamId};

/// Misses outside its hints after which a stream is held to the depth that it has earned. One is
/// enough while none of its hints has come true.
const CHALLENGE_MISSES: u32 = 4;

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

/// The lists that a plan works in, kept to save allocating them.
#[derive(Debug, Default)]
pub(crate) struct Scratch {
    pub streams: Vec<StreamId>,
    lanes: Vec<(StreamId, usize)>,
    bids: BinaryHeap<Bid>,
    batch: Batch,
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

impl Engine {
    pub(crate) fn choose_prefetches(&mut self) -> Vec<Prefetch> {
        self.devices.values_mut().for_each(|device| device.throttled = false);
        let Scratch { streams, mut lanes, mut bids, mut batch } = std::mem::take(&mut self.scratch);
        lanes.extend(
            self.streams
                .iter()
                .flat_map(|stream| (0..stream.lanes.len()).map(|lane| (stream.id, lane))),
        );
        bids.extend(lanes.drain(..).filter_map(|(stream, lane)| self.bid(stream, lane)));
        while let Some(bid) = bids.pop().filter(|_| !self.ration.is_spent()) {
            if self.grant(&bid, &mut batch) {
                bids.extend(self.bid(bid.stream, bid.lane));
            }
        }
        let mut requests = std::mem::take(&mut batch.requests);
        sort_and_merge(&mut requests, self.config.cluster_pages);
        for Prefetch { extent, probe, .. } in &mut requests {
            for (key, _) in self.blocks.split(*extent) {
                let slot = self.blocks.find_or_add(key);
                self.blocks[slot].pins += 1;
            }
            *probe = self.devices.get_mut(extent.file.device).issue(self.now, extent.pages);
        }
        bids.clear();
        batch.rooms.clear();
        batch.reserved.drain(..).for_each(|slot| self.unpin(slot));
        self.scratch = Scratch { streams, lanes, bids, batch };
        requests
    }

    /// Whether nothing so far speaks against a stream's hints.
    pub(crate) fn is_unchallenged(&self, stream: &Stream) -> bool {
        let allowed = if stream.progress.has_matched { CHALLENGE_MISSES } else { 1 };
        stream.gate.is_reliable() && stream.progress.stray_misses < allowed
    }

    /// The left side of equation 8 for a lane's next block, if that is within the stream's reach.
    fn bid(&mut self, id: StreamId, lane: usize) -> Option<Bid> {
        let device_id = self.streams[id].lanes[lane].device;
        let (times, horizon) = self.costs(self.streams[id].domain, device_id);
        let share = self.domains[self.streams[id].domain].share() as f64;
        let (stream, device) = (&self.streams[id], self.devices.get(device_id));
        // The horizon assumes bandwidth without limit. A real reader outruns its disks, so time
        // that they would spend idle is worth using for hints beyond it.
        let spare = self.is_unchallenged(stream) && device.has_spare_time(self.now);
        let contention = device.contention(self.now);
        // An engine that knows what is cached need not count that toward the share.
        let roomy = self.config.evicts && (self.domains[stream.domain].unread as f64) < share;
        let stream = &mut self.streams[id];
        stream.trial.note(self.now, stream.passed_pages(), times.driver);
        stream.defers = false;
        loop {
            let stream = &mut self.streams[id];
            let entry = *stream.lanes[lane].wanted.front()?;
            let (x, depth) = (stream.distance(entry), entry - stream.head);
            if entry < stream.place() {
                // The reader has gone past it.
                stream.lanes[lane].wanted.pop_front();
                continue;
            }
            let earned = x <= horizon && entry < stream.reach(device.deepening());
            if !(earned || spare && (x <= share || roomy) && depth < MAX_DEPTH.into()) {
                return None;
            }
            let Entry { slot, mask, run, .. } = *stream.entry(entry);
            // The kernel's readahead knows nothing of a budget.
            let may_delegate = !self.config.evicts;
            let delegated = may_delegate && device.kernel_does_better(run);
            if delegated || mask == 0 || mask & !self.blocks[slot].resident() == 0 {
                stream.lanes[lane].wanted.pop_front();
                continue;
            }
            let file = self.blocks[slot].key.file;
            if !stream.knows_reuse() && self.regions.is_streaming(self.now, file) {
                return None;
            }
            let free = may_delegate && !stream.role.caches;
            if free && stream.trial.is_running() && device.is_streaming(run) {
                stream.defers = true;
                return None;
            }
            let benefit = times.expected_benefit(x, stream.gate.accuracy, contention);
            let value = match earned && benefit > 0.0 {
                true => Value::of_benefit(stream.rate(self.now, &times), benefit, x),
                false => spare.then_some(Value(0.0))?,
            };
            return Some(Bid { value, depth: Reverse(depth), stream: id, lane, entry });
        }
    }

    /// Prefetches a bid's block and its cluster, if the device has room and a buffer is worth it.
    fn grant(&mut self, bid: &Bid, batch: &mut Batch) -> bool {
        let stream = &self.streams[bid.stream];
        let (device, entry) = (stream.lanes[bid.lane].device, *stream.entry(bid.entry));
        let key = self.devices.key(device);
        let index = batch.rooms.iter().position(|(other, _)| *other == key).unwrap_or_else(|| {
            batch.rooms.push((key, self.devices.get(device).room()));
            batch.rooms.len() - 1
        });
        let mask = entry.mask & !self.blocks[entry.slot].resident();
        if mask == 0 {
            // Another stream's bid, or a cluster, has fetched it since the bid was made.
            return true;
        }
        let room = batch.rooms[index].1;
        let first_load = self.load_of(entry.slot, mask);
        if room == 0 || (first_load > room && self.devices.get(device).outstanding > 0) {
            self.devices.get_mut(device).throttled = true;
            return false;
        }
        // Behind busy disks an earlier start gains nothing, and an earlier eviction costs a read.
        let (record, capacity) =
            (self.devices.get(device), self.domains[stream.domain].memory.capacity);
        let queued = record.outstanding + (record.room() - room);
        let saturated = record.saturating_load().is_some_and(|enough| {
            queued >= enough && u64::from(queued) * UNIT_PAGES >= capacity / 16
        });
        let value = if saturated { Value(0.0) } else { bid.value };
        // This bounds where a request starts. Cutting its cluster short would split a read in two.
        let domain = &self.domains[stream.domain];
        let crowded = domain.unread >= 4 * domain.share();
        if crowded || !self.reserve(bid.stream, entry.slot, mask, value, batch) {
            return false;
        }
        let stream = &mut self.streams[bid.stream];
        stream.fetched_until = stream.fetched_until.max(bid.entry + 1);
        let max_pages = self.config.cluster_pages.min(u64::from(room) * UNIT_PAGES);
        let mut pages = count(mask);
        if let Some(mut run) = self.blocks.runs(self.blocks[entry.slot].key, mask).last()
            && run.pages == pages
        {
            while run.pages < max_pages && self.cluster(bid, &mut run, max_pages, batch) {}
            pages = run.pages;
        }
        batch.rooms[index].1 = room.saturating_sub(first_load.max(load(pages)));
        true
    }

    fn load_of(&self, slot: Slot, mask: u64) -> u32 {
        self.blocks.runs(self.blocks[slot].key, mask).map(|run| load(run.pages)).sum()
    }

    /// Grows a request by hinted pages next to it that the engine would not flush (section 5.4).
    fn cluster(&mut self, bid: &Bid, run: &mut Extent, max_pages: u64, batch: &mut Batch) -> bool {
        let id = bid.stream;
        // Clusters that straddle stripe units would cost each disk two requests for one unit.
        let open = |edge: u64| !edge.is_multiple_of(self.config.cluster_pages);
        let sides = [open(run.end()).then_some(run.end()), open(run.first).then(|| run.first - 1)];
        for page in sides.into_iter().flatten() {
            let Some((slot, entry, more)) =
                self.hinted_run(id, Extent { first: page, pages: 1, ..*run })
            else {
                continue;
            };
            let (stream, mask) =
                (&self.streams[id], self.blocks.split(more).map(|(_, mask)| mask).sum());
            let value = self.hinted_value(stream, run.file.device, entry);
            let believed = entry < stream.reach(1.0) || self.is_unchallenged(stream);
            // Pages for much later must leave buffers for those that are needed next.
            let domain = &self.domains[stream.domain];
            let fits = entry <= bid.entry + run.pages || domain.unread < 3 * domain.share();
            if believed
                && fits
                && run.pages + more.pages <= max_pages
                && self.reserve(id, slot, mask, value, batch)
            {
                (run.first, run.pages) = (run.first.min(more.first), run.pages + more.pages);
                return true;
            }
        }
        false
    }

    /// The run of absent pages around `page` that one of a stream's next entries for it names.
    fn hinted_run(&self, id: StreamId, page: Extent) -> Option<(Slot, u64, Extent)> {
        const MAX_CHAIN: usize = 8;
        let (key, bit): (Key, u64) = self.blocks.split(page).next()?;
        let slot = self.blocks.find(key).filter(|slot| self.blocks[*slot].resident() & bit == 0)?;
        let (block, stream) = (&self.blocks[slot], &self.streams[id]);
        let first = block.claims[block.claim_index(id)?].first;
        let chain = std::iter::successors(Some(first), |entry| stream.successor(*entry));
        let entry = chain.take(MAX_CHAIN).find(|entry| stream.entry(*entry).mask & bit != 0)?;
        let mut runs = self.blocks.runs(key, stream.entry(entry).mask & !block.resident());
        Some((slot, entry, runs.find(|run| run.end() > page.first)?))
    }

    /// Takes buffers for pages of a block if they are worth `value`, and adds them to the batch.
    fn reserve(
        &mut self,
        id: StreamId,
        slot: Slot,
        mask: u64,
        value: Value,
        batch: &mut Batch,
    ) -> bool {
        // Waiting for an eviction to end keeps it from dropping the new pages.
        let (domain, holds) = (self.streams[id].domain, self.streams[id].role.holds());
        if self.blocks[slot].evicting {
            return false;
        }
        self.blocks[slot].pins += 1;
        batch.reserved.push(slot);
        if !self.take_buffers(domain, count(mask), value) {
            return false;
        }
        if holds {
            self.hold(slot, domain);
        } else {
            self.move_block(slot, domain);
        }
        self.blocks.add_resident(slot, mask);
        let block = &mut self.blocks[slot];
        self.domains[block.domain].unread += count(mask & !block.unread);
        block.unread |= mask;
        (block.source, block.standing) = (self.streams[id].source, self.streams[id].standing);
        self.ration.spend(count(mask) as f64);
        let runs = self.blocks.runs(self.blocks[slot].key, mask);
        batch.requests.extend(runs.map(|extent| Prefetch { extent, stream: id, probe: false }));
        true
    }

    /// Equation 8: frees `pages` buffers, as long as each is worth less than `value`.
    fn take_buffers(&mut self, id: DomainId, pages: u64, value: Value) -> bool {
        let affordable = |cost: Value| cost < value || cost == Value(0.0);
        while self.is_full(id, pages) {
            match self.next_victim(id) {
                Some(offer) if affordable(offer.value) => self.accept(offer),
                None if !self.config.evicts => break,
                _ => return false,
            }
        }
        // The kernel will take its least recently used page, if it has no free one.
        let domain = &self.domains[id];
        let capacity = domain.memory.capacity;
        self.config.evicts
            || domain.lru.footprint() + domain.unread < capacity
            || affordable(self.lru_value(id, domain.missing_on, capacity))
    }
}
