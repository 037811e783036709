//! The engine's books: which blocks are cached, which streams want them, and whose memory they take.
//!
//! Whatever changes a block calls [`Cache::settle`] afterwards. [`invariants`] lists what then holds.

mod account;
mod domain;
pub(crate) mod follow;
pub(crate) mod invariants;
pub(crate) mod valuation;

use tip_types::{DomainId, Extent, Nanos, Read};

use crate::admission::{Backoffs, Waste};
use crate::blocks::{Blocks, Key, Queue, Slot, count};
use crate::config::Config;
use crate::event::{Evicted, Fetched, StreamId};
use crate::stream::Streams;
pub(crate) use account::Tallies;
pub use account::Tally;
use domain::Domains;

/// Linux's largest page-cache folio is 2 MiB on most machines.
const MAX_FOLIO_SHIFT: u8 = 9;

#[derive(Debug)]
pub(crate) struct Cache {
    /// The time of the latest event.
    pub now: Nanos,
    pub blocks: Blocks,
    pub streams: Streams,
    pub domains: Domains,
    pub tallies: Tallies,
    pub backoffs: Backoffs,
    /// The victims of the plan being made.
    pub victims: Vec<Extent>,
}

impl Cache {
    pub fn new(config: &Config, owns_all: bool) -> Self {
        Self {
            now: Nanos(0),
            blocks: Blocks::new(config.block_shift, owns_all),
            streams: Streams::default(),
            domains: Domains::new(config.capacity, config.block_shift),
            tallies: Tallies::default(),
            backoffs: Backoffs::default(),
            victims: Vec::new(),
        }
    }

    /// Whether a stream there has the engine own its blocks.
    pub fn owns_in(&self, domain: DomainId) -> bool {
        self.streams.iter().any(|stream| stream.domain == domain && stream.role.owns())
    }

    /// Notes that the pages of a read are cached and have been used.
    pub fn mark_read(&mut self, read: &Read) {
        for (key, mask) in self.blocks.split(read.extent) {
            let Some(slot) = self.blocks.record_of(key) else { continue };
            if !read.missed && !read.prefetched && self.blocks[slot].unread & mask != 0 {
                // The prefetch found these cached, so they are someone else's.
                self.disown(slot);
            }
            self.count_use(slot, mask, read.prefetched, read.stall > Nanos(0));
            self.blocks.add_resident(slot, mask);
            self.blocks[slot].fresh = false;
        }
    }

    /// Notes pages that came in other than by a prefetch, and shows each of their records to `place`.
    pub fn inserted(&mut self, extent: Extent, folio_shift: u8, place: impl Fn(&mut Self, Slot)) {
        for (key, mask) in self.blocks.split(extent) {
            let Some(slot) = self.blocks.record_of(key) else { continue };
            self.blocks.add_resident(slot, mask);
            let block = &mut self.blocks[slot];
            block.folio_shift = block.folio_shift.max(folio_shift.min(MAX_FOLIO_SHIFT));
            place(self, slot);
            self.settle(slot);
        }
    }

    /// Puts a block that has changed with the estimators that should track it, or forgets it.
    pub fn settle(&mut self, slot: Slot) {
        let block = &self.blocks[slot];
        if block.pins > 0 || block.evicting {
            return;
        }
        let unwanted = block.claims.is_empty() && block.queue.is_none() && !block.disposable;
        if block.resident() == 0 || unwanted {
            self.disown(slot);
        }
        if self.blocks[slot].claims.is_empty() {
            self.count_waste(slot, u64::MAX, Waste::Abandoned);
            let block = &self.blocks[slot];
            if block.resident() == 0 || !block.owned() {
                self.blocks.remove(slot);
            } else if block.queue.is_none() {
                self.blocks.enqueue(slot, Queue::Spent, self.now);
            }
        } else if self.blocks[slot].owned() {
            let block = &self.blocks[slot];
            let tracked = block.resident() != 0 && block.queue != Some(Queue::Orphan);
            if block.queue == Some(Queue::Spent) {
                self.blocks.dequeue(slot);
            }
            (0..self.blocks[slot].claims.len()).for_each(|claim| self.track(slot, claim, tracked));
        }
    }

    pub fn track(&mut self, slot: Slot, claim: usize, tracked: bool) {
        let block = &mut self.blocks[slot];
        let claim = &mut block.claims[claim];
        if std::mem::replace(&mut claim.tracked, tracked) != tracked {
            let lane = self.streams[claim.stream].lane_mut(block.key.file.device);
            match tracked {
                true => lane.tracked.insert(claim.first),
                false => lane.tracked.remove(&claim.first),
            };
        }
    }

    /// Whether a domain has no room for `pages` more.
    pub fn is_full(&self, id: DomainId, pages: u64) -> bool {
        let domain = &self.domains[id];
        self.blocks.owned_pages(id) + domain.kernel_owned + pages > domain.memory.capacity
    }

    pub fn unpin(&mut self, slot: Slot) {
        self.blocks[slot].pins -= 1;
        self.settle(slot);
    }

    /// Fills a stream's window up to `limit` entries.
    pub fn expand(&mut self, id: StreamId, limit: usize) {
        while self.streams[id].window.len() < limit {
            let stream = &mut self.streams[id];
            let Some((slot, pages)) = stream.expand(&mut self.blocks) else { break };
            self.tallies[stream.source].predicted += pages;
            if self.blocks[slot].resident() != 0 {
                self.settle(slot);
            }
        }
    }

    pub fn take_unread(&mut self, slot: Slot, mask: u64) -> u64 {
        let block = &mut self.blocks[slot];
        let pages = count(block.unread & mask);
        block.unread &= !mask;
        if pages > 0 {
            self.domains[block.domain].unread -= pages;
        }
        pages
    }

    pub fn count_use(&mut self, slot: Slot, mask: u64, prefetched: bool, late: bool) {
        let pages = self.take_unread(slot, mask);
        if pages > 0 && prefetched {
            let block = &self.blocks[slot];
            let tally = &mut self.tallies[block.source];
            tally.used += pages;
            tally.late += if late { pages } else { 0 };
            self.backoffs.update(block.backoff, |backoff| backoff.used(self.now, pages));
        }
    }

    pub fn count_waste(&mut self, slot: Slot, mask: u64, waste: Waste) {
        let pages = self.take_unread(slot, mask);
        if pages > 0 {
            let block = &self.blocks[slot];
            self.tallies[block.source].wasted += pages;
            self.backoffs.update(block.backoff, |backoff| backoff.wasted(self.now, pages, waste));
        }
    }

    pub fn own(&mut self, slot: Slot, domain: DomainId) {
        self.move_block(slot, domain);
        if self.blocks[slot].domain == domain {
            self.blocks.set_owned(slot, true);
        }
    }

    /// Has a block count in a domain, unless it counts in another.
    pub fn move_block(&mut self, slot: Slot, domain: DomainId) {
        let block = &mut self.blocks[slot];
        if !block.owned() && block.unread == 0 && !block.evicting {
            block.domain = domain;
        }
    }

    /// Leaves a block to the kernel, unless the engine enforces the cache's size.
    pub fn disown(&mut self, slot: Slot) {
        if !self.blocks.can_disown(slot) {
            return;
        }
        let block = &self.blocks[slot];
        if block.resident() != 0 {
            self.domains[block.domain].kernel_owned += count(block.resident());
        }
        (0..block.claims.len()).for_each(|claim| self.track(slot, claim, false));
        self.blocks.set_owned(slot, false);
    }

    /// Adds a block to the victims.
    pub fn evict(&mut self, key: Key) {
        let slot = self.blocks.find_or_add(key);
        if std::mem::replace(&mut self.blocks[slot].evicting, true) {
            return;
        }
        for index in 0..self.blocks[slot].claims.len() {
            self.track(slot, index, false);
            let claim = self.blocks[slot].claims[index];
            self.streams[claim.stream].want_again(key.file.device, claim.first);
        }
        self.count_waste(slot, u64::MAX, Waste::Abandoned);
        let block = &mut self.blocks[slot];
        if block.owned() && block.resident() != 0 {
            block.leaving = count(block.resident()) as u8;
            self.domains[block.domain].leaving += u64::from(block.leaving);
        }
        self.blocks.set_resident(slot, 0);
        let pages = 1 << self.blocks.shift;
        self.victims.push(Extent { file: key.file, first: key.index * pages, pages });
    }

    /// Forgets pages that left the cache.
    pub fn removed(&mut self, extent: Extent) {
        for (key, mask) in self.blocks.split(extent) {
            let Some(slot) = self.blocks.find(key) else { continue };
            let block = &self.blocks[slot];
            if block.unread & mask != 0 {
                block
                    .claims
                    .iter()
                    .for_each(|claim| self.streams[claim.stream].confidence.overreached());
            }
            if block.owned() && block.resident() & mask != 0 && !block.claims.is_empty() {
                // The kernel has taken a block that was waiting for its reuse, and kept its own.
                let domain = &mut self.domains[block.domain];
                domain.unreclaimed = domain.kernel_owned as f64;
            }
            self.count_waste(slot, mask, Waste::Abandoned);
            self.blocks.set_resident(slot, self.blocks[slot].resident() & !mask);
            self.settle(slot);
        }
    }

    /// Notes the end of a prefetch.
    pub fn fetched(&mut self, fetched: &Fetched) {
        let extent = fetched.request.extent;

        let mut pages = fetched.pages.unwrap_or(0);

        for (key, mask) in self.blocks.split(extent) {
            let Some(slot) = self.blocks.find(key) else { continue };
            self.tallies[self.blocks[slot].source].prefetched += std::mem::take(&mut pages);
            // A reader that got there first may have fetched them, and its read has said whose they are.
            let unfetched =
                matches!(fetched.pages, None | Some(0)) && self.take_unread(slot, mask) > 0;
            if unfetched && fetched.pages.is_some() && self.blocks[slot].resident() == mask {
                self.disown(slot);
            }
            if fetched.pages.is_none() {
                self.blocks.set_resident(slot, self.blocks[slot].resident() & !mask);
            }
            self.unpin(slot);
        }
    }

    /// Notes the end of an eviction. What could not go waits with the orphans (section 5.1).
    pub fn evicted(&mut self, evicted: &Evicted) {
        for kept in &evicted.kept {
            for (key, mask) in self.blocks.split(*kept) {
                if let Some(slot) = self
                    .blocks
                    .find(key)
                    .filter(|slot| self.blocks[*slot].evicting && self.blocks[*slot].owned())
                {
                    self.blocks.add_resident(slot, mask);
                    self.blocks.enqueue(slot, Queue::Orphan, self.now);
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
}
