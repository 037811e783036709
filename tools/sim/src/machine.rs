//! The cache, the requests in flight and the threads that wait for them. Policies act on this.

use std::collections::VecDeque;
use std::ops::Range;

use foldhash::HashMap;
use slab::Slab;
use tip_engine::Nanos;

use crate::array::Array;
use crate::hardware::Hardware;
use crate::input::{Op, address_of};

/// Why blocks are fetched.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Cause {
    Demand,
    /// With a mark for the policy, and whether demands may overtake it.
    Prefetch {
        mark: usize,
        yields: bool,
    },
}

pub(crate) struct Request {
    pub blocks: Range<u64>,
    pub cause: Cause,
    pub waiters: Vec<usize>,
    submitted: bool,
}

#[derive(Default)]
pub(crate) struct Thread {
    pub name: u32,
    /// Its coming reads, and how many have gone before them.
    pub ops: VecDeque<Op>,
    pub passed: u64,
    /// Its processor has work until then.
    pub busy_until: Nanos,
    /// The requests that it waits for.
    pub awaited: u32,
    /// The processor time that it needs once they have ended.
    pub owed: Nanos,
    pub stalled_at: Nanos,
    pub started: bool,
}

pub(crate) struct Machine {
    pub hardware: Hardware,
    pub now: Nanos,
    pub threads: Slab<Thread>,
    pub array: Array,
    /// Each cached block, with its request while that is in flight.
    cache: HashMap<u64, Option<usize>>,
    pub requests: Slab<Request>,
    /// The request that the next block may still join.
    growing: Option<usize>,
    pub misses: u64,
    pub prefetches: u64,
    pub disk_requests: u64,
}

impl Machine {
    pub fn new(hardware: Hardware) -> Self {
        Self {
            hardware,
            now: Nanos(0),
            threads: Slab::new(),
            array: Array::new(hardware),
            cache: HashMap::default(),
            requests: Slab::new(),
            growing: None,
            misses: 0,
            prefetches: 0,
            disk_requests: 0,
        }
    }

    pub fn evict(&mut self, block: u64) {
        self.cache.remove(&block);
    }

    /// The request that `block` travels in, and whether that is new.
    fn request_for(&mut self, block: u64, cause: Cause) -> (usize, bool) {
        if let Some(number) = self.growing {
            let request = &mut self.requests[number];
            let same_unit = !address_of(block).is_multiple_of(self.hardware.stripe_blocks);
            if request.blocks.end == block && request.cause == cause && same_unit {
                request.blocks.end += 1;
                return (number, false);
            }
        }
        self.submit();
        self.disk_requests += 1;
        let request =
            Request { blocks: block..block + 1, cause, waiters: Vec::new(), submitted: false };
        (*self.growing.insert(self.requests.insert(request)), true)
    }

    /// Sends off the request that was still growing.
    pub fn submit(&mut self) {
        if let Some(number) = self.growing.take() {
            let request = &mut self.requests[number];
            let yields = matches!(request.cause, Cause::Prefetch { yields: true, .. })
                && request.waiters.is_empty()
                && !self.hardware.plain;
            request.submitted = true;
            self.array.submit(self.now, number, request.blocks.start, yields);
        }
    }

    /// Has a thread read a block, and returns whether it had to fetch it.
    pub fn demand(&mut self, thread: usize, block: u64) -> bool {
        let known = self.cache.get(&block).copied();
        let pending = known.unwrap_or_else(|| {
            let (number, new) = self.request_for(block, Cause::Demand);
            if new {
                self.threads[thread].owed = self.threads[thread].owed + self.hardware.driver;
            }
            self.misses += 1;
            self.cache.insert(block, Some(number));
            Some(number)
        });
        if let Some(number) =
            pending.filter(|number| !self.requests[*number].waiters.contains(&thread))
        {
            let request = &mut self.requests[number];
            request.waiters.push(thread);
            self.threads[thread].awaited += 1;
            if request.submitted && request.cause != Cause::Demand {
                self.array.promote(number, request.blocks.start);
            }
        }
        known.is_none()
    }

    /// Starts fetching a block for a thread unless it is cached. Says whether that took a new
    /// request, if it was not.
    pub fn prefetch(&mut self, thread: usize, block: u64, cause: Cause) -> Option<bool> {
        if self.cache.contains_key(&block) {
            return None;
        }
        let (number, new) = self.request_for(block, cause);
        if let Some(thread) = self.threads.get_mut(thread).filter(|_| new) {
            thread.busy_until = thread.busy_until.max(self.now) + self.hardware.driver;
        }
        self.prefetches += 1;
        self.cache.insert(block, Some(number));
        Some(new)
    }

    /// Ends the request that is due now.
    pub fn complete(&mut self) -> Option<Request> {
        let number = self.array.complete()?;
        let request = self.requests.remove(number);
        for block in request.blocks.clone() {
            self.cache.get_mut(&block).map(|pending| pending.take_if(|other| *other == number));
        }
        Some(request)
    }
}
