//! An LRU cache that prefetches in the order of the hints, as far as a [`Scheme`] allows.

use foldhash::HashSet;
use foldhash::fast::RandomState;
use hashlink::LinkedHashMap;

use super::scheme::Scheme;
use super::{Manager, Policy};
use crate::hardware::Hardware;
use crate::input::Op;
use crate::machine::{Cause, Machine};

pub(super) struct Windowed {
    policy: Policy,
    scheme: Scheme,
    /// Oldest first, with whether each is unread.
    blocks: LinkedHashMap<u64, bool, RandomState>,
    /// Unread blocks that were the oldest, and are kept until they are read.
    pardoned: HashSet<u64>,
    unread: u64,
    /// For each thread, the next read to prefetch and the next block of it.
    cursors: Vec<(u64, u64)>,
    turn: usize,
}

impl Windowed {
    pub fn new(policy: Policy, hardware: Hardware) -> Self {
        let scheme = Scheme::new(policy, hardware.cache_blocks);
        Self {
            policy,
            scheme,
            blocks: LinkedHashMap::default(),
            pardoned: HashSet::default(),
            unread: 0,
            cursors: Vec::new(),
            turn: 0,
        }
    }

    fn make_room(&mut self, machine: &mut Machine) {
        let cached = |this: &Self| (this.blocks.len() + this.pardoned.len()) as u64;
        while cached(self) >= machine.hardware.cache_blocks {
            let has_others = self.unread < cached(self);
            let Some((block, unread)) = self.blocks.pop_front() else { return };
            if unread && has_others && self.scheme.aged(self.unread) {
                self.pardoned.insert(block);
            } else {
                self.unread -= u64::from(unread);
                machine.evict(block);
            }
        }
    }

    /// Prefetches what a thread's next read lacks. Returns whether it could go on to another.
    fn advance(&mut self, machine: &mut Machine, number: usize) -> bool {
        let Some(thread) = machine.threads.get(number).filter(|thread| thread.started) else {
            return false;
        };
        let (read, skip) = self.cursors[number].max((thread.passed, 0));
        let Some(op) = thread.ops.get((read - thread.passed) as usize).copied() else {
            return false;
        };
        let cause = Cause::Prefetch {
            mark: 0,
            yields: matches!(self.policy, Policy::Tip1 | Policy::PAdaptWin),
        };
        if self.policy == Policy::NoHolds
            && machine.requests.len() >= machine.hardware.disks as usize
        {
            return false;
        }
        for block in op.first + skip..op.first + op.count {
            // Waiting for room for the rest of a request saves fetching it a block at a time.
            let rest = (op.first + op.count - block).min(machine.hardware.stripe_blocks);
            let starts = block == op.first + skip && self.unread > 0;
            if !self.scheme.allows(self.unread + if starts { rest - 1 } else { 0 }) {
                self.cursors[number] = (read, block - op.first);
                return false;
            }
            if !self.blocks.contains_key(&block) && !self.pardoned.contains(&block) {
                self.make_room(machine);
                machine.prefetch(number, block, cause);
                self.blocks.insert(block, true);
                self.unread += 1;
            } else if self.policy == Policy::Tip1 {
                self.blocks.to_back(&block);
            }
        }
        self.cursors[number] = (read + 1, 0);
        true
    }
}

impl Manager for Windowed {
    fn foresee(&mut self, _: &Machine, thread: usize) {
        self.cursors.resize(self.cursors.len().max(thread + 1), (0, 0));
    }

    fn read(&mut self, machine: &mut Machine, thread: usize, op: &Op) {
        for block in op.blocks() {
            if let Some(unread) = self.blocks.to_back(&block) {
                self.unread -= u64::from(std::mem::take(unread));
            } else if self.pardoned.remove(&block) {
                self.unread -= 1;
                self.blocks.insert(block, false);
            } else {
                self.make_room(machine);
                self.blocks.insert(block, false);
            }
            machine.demand(thread, block);
        }
        if machine.threads[thread].awaited > 0 {
            self.scheme.missed();
        }
    }

    fn act(&mut self, machine: &mut Machine) {
        let mut stuck = 0;
        while self.policy != Policy::Lru && stuck < self.cursors.len() {
            self.turn = (self.turn + 1) % self.cursors.len();
            stuck = if self.advance(machine, self.turn) { 0 } else { stuck + 1 };
        }
    }

    fn forget(&mut self, thread: usize) {
        self.cursors[thread] = (0, 0);
    }
}
