//! The engine's picture of the cache: one record for each block that is hinted or resident.

use std::hash::BuildHasher;
use std::ops::{Index, IndexMut};

use foldhash::fast::RandomState;
use hashbrown::HashTable;
use slab::Slab;
use smallvec::SmallVec;
use tip_types::{DomainId, Extent, FileId, Nanos, SourceId, runs_in_mask};

use crate::admission::BackoffId;
use crate::config::MAX_DOMAINS;
use crate::event::StreamId;

/// A block's place in the table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Slot(u32);

const NONE: Slot = Slot(u32::MAX);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Key {
    pub file: FileId,
    pub index: u64,
}

/// A short hash of a key. Neighbours get neighbouring buckets, so a run of them costs one miss in the
/// processor's cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Mark(u32);

impl Mark {
    fn of(key: Key, hasher: &RandomState) -> Self {
        Self(hasher.hash_one((key.file, key.index / 16)).wrapping_add(key.index % 16) as u32)
    }

    /// The table takes the bucket from the low bits, and tells its entries apart by the top seven.
    fn hash(self) -> u64 {
        u64::from(self.0.wrapping_mul(0x9e37_79b9)) << 32 | u64::from(self.0)
    }
}

/// One stream's interest in a block: the chain of its entries that name the block.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Claim {
    pub stream: StreamId,
    /// The stream's estimator is tracking the block (section 5.1).
    pub tracked: bool,
    pub first: u64,
    pub last: u64,
}

/// The queues of resident blocks that no hint speaks for. Each runs from oldest to newest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Queue {
    /// Tracked by the LRU estimator.
    Lru,
    /// Worth nothing to any estimator.
    Spent,
    /// Chosen as victims, but not able to go yet.
    Orphan,
}

/// Masks have one bit for each page of the block.
#[derive(Debug)]
pub(crate) struct Block {
    pub key: Key,
    /// Pages that are cached or on their way.
    resident: u64,
    /// Pages that were prefetched, for `source`, and have not been read.
    pub unread: u64,
    pub source: SourceId,
    /// Who gains or loses credit by them.
    pub backoff: BackoffId,
    /// Where its unread pages count, and all of them while it is owned.
    pub domain: DomainId,
    /// The engine decides when it goes. Only such a block is tracked or queued.
    owned: bool,
    /// Its reader is not expected back, unless a hint says so.
    pub disposable: bool,
    pub claims: SmallVec<[Claim; 1]>,
    /// Transfers and reads in progress. A pinned block is not evicted, and keeps its record.
    pub pins: u16,
    pub evicting: bool,
    /// How many owned pages that eviction is taking.
    pub leaving: u8,
    /// The kernel inserted it, and no program has read it since.
    pub fresh: bool,
    /// Some of its pages may belong to a folio of `1 << folio_shift` pages.
    pub folio_shift: u8,
    /// Evictions that failed in a row.
    pub failures: u8,
    /// Rounds that it has waited as an orphan since the last of them.
    pub waits: u16,
    pub queue: Option<Queue>,
    /// When it joined its queue.
    pub stamp: Nanos,
    older: Slot,
    newer: Slot,
}

impl Block {
    pub fn resident(&self) -> u64 {
        self.resident
    }

    pub fn owned(&self) -> bool {
        self.owned
    }

    pub fn claim_index(&self, stream: StreamId) -> Option<usize> {
        self.claims.iter().position(|claim| claim.stream == stream)
    }
}

#[derive(Clone, Copy, Debug)]
struct Ends {
    oldest: Slot,
    newest: Slot,
    pages: u64,
}

/// A domain's owned blocks.
#[derive(Clone, Copy, Debug)]
struct DomainQueues {
    queues: [Ends; 3],
    pages: u64,
}

#[derive(Debug)]
pub(crate) struct Blocks {
    pub shift: u32,
    /// Small enough to stay in the processor's cache when the table does not. The marks save
    /// looking at other blocks' records.
    slots: HashTable<(Mark, Slot)>,
    hasher: RandomState,
    table: Slab<Block>,
    domains: Box<[DomainQueues; MAX_DOMAINS]>,
    /// Every cached page has a record, and none is left to the kernel.
    owns_all: bool,
}

pub(crate) fn count(mask: u64) -> u64 {
    mask.count_ones().into()
}

impl Blocks {
    pub fn new(shift: u32, owns_all: bool) -> Self {
        let queues = [Ends { oldest: NONE, newest: NONE, pages: 0 }; 3];
        Self {
            shift,
            slots: HashTable::new(),
            hasher: RandomState::default(),
            table: Slab::new(),
            domains: Box::new([DomainQueues { queues, pages: 0 }; MAX_DOMAINS]),
            owns_all,
        }
    }

    /// The blocks that an extent touches, each with the mask of its pages.
    pub fn split(&self, extent: Extent) -> impl Iterator<Item = (Key, u64)> + use<> {
        extent.groups(self.shift).map(move |(index, mask)| (Key { file: extent.file, index }, mask))
    }

    /// The runs of pages that a mask names.
    pub fn runs(&self, key: Key, mask: u64) -> impl Iterator<Item = Extent> + use<> {
        let runs = runs_in_mask(key.index << self.shift, mask);
        runs.map(move |run| Extent { file: key.file, first: run.start, pages: run.end - run.start })
    }

    pub fn find(&self, key: Key) -> Option<Slot> {
        // There are no records while nothing is hinted, and then the hash is a tenth of a read's cost.
        if self.slots.is_empty() {
            return None;
        }
        let mark = Mark::of(key, &self.hasher);
        let found = self.slots.find(mark.hash(), |at| at.0 == mark && self[at.1].key == key);
        found.map(|(_, slot)| *slot)
    }

    pub fn find_or_add(&mut self, key: Key) -> Slot {
        self.find(key).unwrap_or_else(|| {
            let slot = Slot(self.table.insert(Block {
                key,
                resident: 0,
                unread: 0,
                source: SourceId::default(),
                backoff: BackoffId::default(),
                domain: DomainId::FIRST,
                owned: self.owns_all,
                disposable: false,
                leaving: 0,
                claims: SmallVec::new(),
                pins: 0,
                evicting: false,
                fresh: false,
                folio_shift: 0,
                failures: 0,
                waits: 0,
                queue: None,
                stamp: Nanos(0),
                older: NONE,
                newer: NONE,
            }) as u32);
            let mark = Mark::of(key, &self.hasher);
            self.slots.insert_unique(mark.hash(), (mark, slot), |(mark, _)| mark.hash());
            slot
        })
    }

    /// The record of a block that is known to be cached, if the table keeps one for it.
    pub fn record_of(&mut self, key: Key) -> Option<Slot> {
        if self.owns_all { Some(self.find_or_add(key)) } else { self.find(key) }
    }

    /// Whether a block can be left to the kernel.
    pub fn can_disown(&self, slot: Slot) -> bool {
        self[slot].owned && !self.owns_all
    }

    pub fn iter(&self) -> impl Iterator<Item = (Slot, &Block)> {
        self.table.iter().map(|(slot, block)| (Slot(slot as u32), block))
    }

    pub fn remove(&mut self, slot: Slot) {
        self.set_resident(slot, 0);
        let block = self.table.remove(slot.0 as usize);
        let mark = Mark::of(block.key, &self.hasher);
        if let Ok(entry) = self.slots.find_entry(mark.hash(), |at| at.1 == slot) {
            entry.remove();
        }
    }

    pub fn len(&self) -> usize {
        self.table.len()
    }

    pub fn files(&self) -> impl Iterator<Item = FileId> {
        self.table.iter().map(|(_, block)| block.key.file)
    }

    /// Gives back the memory of a table that has emptied.
    pub fn shrink(&mut self) {
        if self.table.is_empty() {
            self.table = Slab::new();
            self.slots = HashTable::new();
        }
    }

    pub fn owned_pages(&self, domain: DomainId) -> u64 {
        self.domains[usize::from(domain.0)].pages
    }

    fn queues_of(&mut self, slot: Slot) -> &mut DomainQueues {
        &mut self.domains[usize::from(self.table[slot.0 as usize].domain.0)]
    }

    pub fn set_owned(&mut self, slot: Slot, owned: bool) {
        let resident = self[slot].resident;
        if self[slot].owned != owned {
            self.set_resident(slot, 0);
            self[slot].owned = owned;
            self.set_resident(slot, resident);
        }
    }

    pub fn add_resident(&mut self, slot: Slot, mask: u64) {
        self.set_resident(slot, self[slot].resident | mask);
    }

    pub fn set_resident(&mut self, slot: Slot, mask: u64) {
        if mask == 0 {
            self.dequeue(slot);
        }
        let old = std::mem::replace(&mut self[slot].resident, mask);
        let Block { owned, queue, .. } = self[slot];
        let own = self.queues_of(slot);
        if owned {
            own.pages = own.pages + count(mask) - count(old);
        }
        if let Some(queue) = queue {
            let pages = &mut own.queues[queue as usize].pages;
            *pages = *pages + count(mask) - count(old);
        }
    }

    pub fn queued_pages(&self, domain: DomainId, queue: Queue) -> u64 {
        self.domains[usize::from(domain.0)].queues[queue as usize].pages
    }

    pub fn oldest(&self, domain: DomainId, queue: Queue) -> Option<Slot> {
        Some(self.domains[usize::from(domain.0)].queues[queue as usize].oldest)
            .filter(|slot| *slot != NONE)
    }

    /// Makes a resident block the newest of `queue`, if it is owned.
    pub fn enqueue(&mut self, slot: Slot, queue: Queue, now: Nanos) {
        if !self[slot].owned {
            return;
        }
        self.dequeue(slot);
        let pages = count(self[slot].resident);
        let ends = &mut self.queues_of(slot).queues[queue as usize];
        ends.pages += pages;
        let older = std::mem::replace(&mut ends.newest, slot);
        match older {
            NONE => ends.oldest = slot,
            older => self[older].newer = slot,
        }
        let block = &mut self[slot];
        (block.queue, block.stamp, block.older, block.newer) = (Some(queue), now, older, NONE);
    }

    pub fn dequeue(&mut self, slot: Slot) {
        let Some(queue) = self[slot].queue.take() else { return };
        let Block { older, newer, resident, .. } = self[slot];
        self.queues_of(slot).queues[queue as usize].pages -= count(resident);
        match older {
            NONE => self.queues_of(slot).queues[queue as usize].oldest = newer,
            older => self[older].newer = newer,
        }
        match newer {
            NONE => self.queues_of(slot).queues[queue as usize].newest = older,
            newer => self[newer].older = older,
        }
    }
}

impl Index<Slot> for Blocks {
    type Output = Block;
    fn index(&self, slot: Slot) -> &Block {
        &self.table[slot.0 as usize]
    }
}

impl IndexMut<Slot> for Blocks {
    fn index_mut(&mut self, slot: Slot) -> &mut Block {
        &mut self.table[slot.0 as usize]
    }
}
