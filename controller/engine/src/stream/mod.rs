//! A hint stream's estimator: the window of its hints that has been expanded into blocks.

mod backlog;
mod progress;

use std::collections::{BTreeSet, VecDeque};
use std::ops::{Index, IndexMut};

use slab::Slab;
use tip_types::{DeviceId, DomainId, Extent, Nanos, PAGE_BYTES, SourceId, mask_of};

use crate::admission::{BackoffId, Confidence, KernelReadaheadCheck, StallCheck, Trust};
use crate::average::Rate;
use crate::blocks::{Blocks, Claim, Key, Slot, count};
use crate::estimator::LruEstimator;
use crate::event::StreamId;
use crate::model::Times;
use crate::params::follow::*;
use backlog::Backlog;
pub use backlog::Hint;
use progress::Progress;

/// One future read of one block. Entries are numbered in the order of the hints.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Entry {
    /// Valid only while `mask` is not empty.
    pub slot: Slot,
    /// The pages still to be read.
    pub mask: u64,
    /// The accesses that the stream has before this one.
    position: u64,
    /// How many entries later the same block comes again; 0 if it does not.
    next: u32,
    hint: u32,
    pub bytes: u32,
    /// How many consecutive pages of the file the stream reads just before this.
    pub run: u32,
    /// The reader has touched it.
    pub seen: bool,
}

/// The part of a stream that lies on one device, where all blocks cost the same (section 4.9).
#[derive(Debug)]
pub(crate) struct Lane {
    pub device: DeviceId,
    /// Entries that the prefetcher has yet to consider, in order.
    pub wanted: VecDeque<u64>,
    /// The next use of each block that the estimator tracks. The last is the least valuable.
    pub tracked: BTreeSet<u64>,
}

/// What the engine does with the blocks that a stream has read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Role {
    /// It looks far ahead for their reuse.
    pub caches: bool,
    /// Without one, they are the first to go.
    pub sweeps: bool,
}

impl Role {
    pub fn owns(self) -> bool {
        self.caches || self.sweeps
    }
}

#[derive(Debug)]
pub(crate) struct Stream {
    pub id: StreamId,
    pub source: SourceId,
    pub backoff: BackoffId,
    pub stall_check: StallCheck,
    /// The entry after the last one that has been prefetched.
    pub fetched_until: u64,
    pub domain: DomainId,
    pub role: Role,
    /// How often a large stream comes back to pages, whether or not its hints said so in time.
    pub posthint: Option<Box<LruEstimator>>,
    pub confidence: Confidence,
    pub backlog: Backlog,
    pub window: VecDeque<Entry>,
    /// The number of the first entry in the window.
    pub head: u64,
    next_position: u64,
    /// The consecutive pages at the end of the window.
    last_run: Option<Extent>,
    pub lanes: Vec<Lane>,
    pub progress: Progress,
    /// The blocks of the latest read, pinned because the reader may still be copying them.
    pub in_use: Vec<Slot>,
    pub accesses: Rate,
    pub active_at: Nanos,
    /// How often it has got hints after its reader had used up the earlier ones.
    pub bursts: u32,
    pub readahead_check: KernelReadaheadCheck,
    /// Its next prefetch waits for the end of that check.
    pub defers: bool,
}

impl Stream {
    pub fn new(
        id: StreamId,
        source: SourceId,
        backoff: BackoffId,
        trust: Trust,
        now: Nanos,
    ) -> Self {
        Self {
            id,
            source,
            backoff,
            stall_check: StallCheck::default(),
            fetched_until: 0,
            domain: DomainId::FIRST,
            role: Role::default(),
            posthint: None,
            confidence: Confidence::new(trust),
            backlog: Backlog::default(),
            window: VecDeque::new(),
            head: 0,
            next_position: 0,
            last_run: None,
            lanes: Vec::new(),
            progress: Progress::default(),
            in_use: Vec::new(),
            accesses: Rate::ZERO,
            active_at: now,
            bursts: 0,
            readahead_check: KernelReadaheadCheck::default(),
            defers: false,
        }
    }

    pub fn entry(&self, number: u64) -> &Entry {
        &self.window[(number - self.head) as usize]
    }

    pub fn entry_mut(&mut self, number: u64) -> &mut Entry {
        &mut self.window[(number - self.head) as usize]
    }

    /// The entry after `number` that names the same block.
    pub fn successor(&self, number: u64) -> Option<u64> {
        Some(number + u64::from(self.entry(number).next)).filter(|next| *next != number)
    }

    /// How many accesses ahead an entry is: the paper's `x` and `y`. The very next is 1.
    pub fn distance(&self, number: u64) -> f64 {
        (self.entry(number).position - self.window[0].position + 1) as f64
    }

    /// How many accesses lie behind the window.
    pub fn passed_pages(&self) -> u64 {
        self.next_position - self.window_pages()
    }

    /// How many accesses the window spans.
    pub fn window_pages(&self) -> u64 {
        self.window.front().map_or(0, |first| self.next_position - first.position)
    }

    /// Whether the hints would show it if a block were to be read again.
    pub fn knows_reuse(&self) -> bool {
        !self.confidence.is_guess() || self.backlog.loops
    }

    /// The entry that the reader is at. The window's head trails a reader that skips, which would
    /// use up the small depth of a guess.
    pub fn place(&self) -> u64 {
        let trail = if self.confidence.is_guess() { MAX_TRAIL } else { 0 };
        self.progress.latest().clamp(self.head, self.head + trail)
    }

    /// The first entry that the stream has not earned.
    pub fn reach(&self, deepening: f64) -> u64 {
        self.confidence.reach(self.place(), deepening)
    }

    /// How many accesses ahead it is fetched. For a guess this moves in steps, as its reach does.
    pub fn limit_within(&self, horizon: f64) -> f64 {
        let step = if self.knows_reuse() { 1 } else { (horizon as u64 / HORIZON_STEPS).max(1) };
        horizon - (self.passed_pages() % step) as f64
    }

    /// `r_h`: hinted accesses a second. A stream that is new or stalled has no useful measured
    /// rate, so it is taken to read as fast as missing on everything allows, until it idles.
    pub fn rate(&self, now: Nanos, times: &Times) -> f64 {
        let idle = (now - self.active_at).seconds();
        self.accesses.per_second(now).max(1.0 / (times.miss() * (1.0 + idle)))
    }

    /// Hints that have not been read to their end.
    pub fn open_hints(&self) -> usize {
        let expanded = self.window.front().map(|at| self.backlog.finished.wrapping_sub(at.hint));
        self.backlog.len() + expanded.unwrap_or(0) as usize
    }

    pub fn lane_mut(&mut self, device: DeviceId) -> &mut Lane {
        let index = self.lanes.iter().position(|lane| lane.device == device).unwrap_or_else(|| {
            self.lanes.push(Lane { device, wanted: VecDeque::new(), tracked: BTreeSet::new() });
            self.lanes.len() - 1
        });
        &mut self.lanes[index]
    }

    /// Moves one block of the backlog into the window, and returns it with its number of pages.
    pub fn expand(&mut self, blocks: &mut Blocks) -> Option<(Slot, u64)> {
        let piece = self.backlog.next(PAGE_BYTES << blocks.shift)?;
        let key = Key { file: piece.file, index: piece.pages.start >> blocks.shift };
        let continued = |run: &Extent| run.file == piece.file && run.end() == piece.pages.start;
        let first = self.last_run.filter(continued).map_or(piece.pages.start, |run| run.first);
        self.last_run = Some(Extent { file: piece.file, first, pages: piece.pages.end - first });
        let run = (piece.pages.start - first).try_into().unwrap_or(u32::MAX);
        let (slot, mask) = (blocks.find_or_add(key), mask_of(piece.pages, blocks.shift));
        let number = self.head + self.window.len() as u64;
        let block = &mut blocks[slot];
        if let Some(index) = block.claim_index(self.id) {
            let last = std::mem::replace(&mut block.claims[index].last, number);
            self.entry_mut(last).next = (number - last) as u32;
        } else {
            block.claims.push(Claim {
                stream: self.id,
                tracked: false,
                first: number,
                last: number,
            });
        }
        self.window.push_back(Entry {
            slot,
            mask,
            position: self.next_position,
            next: 0,
            hint: self.backlog.finished,
            bytes: piece.bytes,
            run,
            seen: false,
        });
        self.next_position += count(mask);
        self.lane_mut(key.file.device).wanted.push_back(number);
        Some((slot, count(mask)))
    }

    /// Whether nothing so far speaks against its hints.
    pub fn is_unchallenged(&self) -> bool {
        let allowed = if self.progress.has_matched { CHALLENGE_MISSES } else { 1 };
        self.confidence.is_reliable() && self.progress.stray_misses < allowed
    }

    /// Compares a read of `mask` in one block with the hints. Returns whether it was hinted.
    pub fn match_block(&mut self, blocks: &mut Blocks, slot: Slot, mut mask: u64) -> bool {
        let Some(claim) = blocks[slot].claim_index(self.id) else { return false };
        let mut next = Some(blocks[slot].claims[claim].first);
        let read = mask;
        for _ in 0..MAX_CHAIN {
            let Some(number) = next.filter(|_| mask != 0) else { break };
            next = self.successor(number);
            let entry = self.entry_mut(number);
            let common = entry.mask & mask;
            if common == 0 {
                continue;
            }
            mask &= !common;
            if !std::mem::replace(&mut entry.seen, true) {
                self.confidence.judge(true);
            }
            self.progress.vote(number, self.confidence.is_guess());
            if number - self.head < NEAR_ENTRIES {
                self.strike(blocks, number, common);
            }
        }
        mask != read
    }

    /// Strikes pages from an entry. Once none is left, the block's next use becomes its claim.
    pub fn strike(&mut self, blocks: &mut Blocks, number: u64, mask: u64) {
        let entry = self.entry_mut(number);
        entry.mask &= !mask;
        let block = &mut blocks[entry.slot];
        let Some(index) = block.claim_index(self.id) else { return };
        let claim = &mut block.claims[index];
        if self.entry(claim.first).mask != 0 {
            return;
        }
        if std::mem::take(&mut claim.tracked) {
            self.lane_mut(block.key.file.device).tracked.remove(&claim.first);
        }
        let mut chain = std::iter::successors(Some(claim.first), |at| self.successor(*at));
        match chain.find(|at| self.entry(*at).mask != 0) {
            Some(next) => claim.first = next,
            None => drop(block.claims.swap_remove(index)),
        }
    }

    /// Removes the first entry. If it still had pages to be read, returns it as it was.
    pub fn pop(&mut self, blocks: &mut Blocks) -> Option<Entry> {
        let entry = *self.window.front()?;
        if entry.mask != 0 {
            self.strike(blocks, self.head, u64::MAX);
        }
        self.window.pop_front();
        for lane in &mut self.lanes {
            if lane.wanted.front() == Some(&self.head) {
                lane.wanted.pop_front();
            }
        }
        self.head += 1;
        Some(entry).filter(|entry| entry.mask != 0)
    }

    /// Has the prefetcher consider an entry again.
    pub fn want_again(&mut self, device: DeviceId, number: u64) {
        let wanted = &mut self.lane_mut(device).wanted;
        if let Err(index) = wanted.binary_search(&number) {
            wanted.insert(index, number);
        }
    }
}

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
