//! The event loop. Each thread of a trace runs at its own pace, and starts once all that came
//! before its first read has been read.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use anyhow::Result;
use foldhash::HashMap;
use tip_engine::Nanos;

use crate::hardware::Hardware;
use crate::input::{Ops, Trace};
use crate::machine::{Cause, Machine, Thread};
use crate::policy::{Manager, Policy};
use crate::report::Outcome;

/// How many blocks of the trace are held ahead of the readers. Policies see no further.
const LOOKAHEAD_BLOCKS: u64 = 1 << 19;
const REFILL_BLOCKS: u64 = 1 << 12;
/// The lookahead also ends at this many threads.
const MAX_THREADS: usize = tip_engine::MAX_STREAMS;

struct Replay {
    machine: Machine,
    manager: Box<dyn Manager>,
    ops: Ops,
    ended: bool,
    /// The blocks that have been taken from the trace, and read by their threads.
    taken: u64,
    accesses: u64,
    by_name: HashMap<u32, usize>,
    unstarted: VecDeque<usize>,
    wakings: BinaryHeap<Reverse<(Nanos, usize)>>,
    stalled: Nanos,
    finished_at: Nanos,
}

impl Replay {
    fn refill(&mut self) -> Result<()> {
        let (mut grown, threads) = (Vec::new(), &mut self.machine.threads);
        while !self.ended
            && self.taken - self.accesses < LOOKAHEAD_BLOCKS
            && threads.len() < MAX_THREADS
        {
            let Some(op) = self.ops.next()? else {
                self.ended = true;
                break;
            };
            let number = *self.by_name.entry(op.thread).or_insert_with(|| {
                self.unstarted.push_back(threads.vacant_key());
                threads.insert(Thread { name: op.thread, ..Thread::default() })
            });
            threads[number].ops.push_back(op);
            self.taken += op.count;
            if grown.last() != Some(&number) {
                grown.push(number);
            }
        }
        grown.sort_unstable();
        grown.dedup();
        grown.into_iter().for_each(|thread| self.manager.foresee(&self.machine, thread));
        Ok(())
    }

    /// Starts the threads that nothing earlier holds back.
    fn start_threads(&mut self) {
        while let Some(&number) = self.unstarted.front() {
            let threads = &mut self.machine.threads;
            let position = threads[number].ops[0].position;
            let is_earlier =
                |other: &Thread| other.ops.front().is_some_and(|op| op.position < position);
            if position > self.accesses || threads.iter().any(|(_, other)| is_earlier(other)) {
                break;
            }
            self.unstarted.pop_front();
            let thread = &mut threads[number];
            (thread.started, thread.busy_until) = (true, self.machine.now + thread.ops[0].compute);
            self.wakings.push(Reverse((thread.busy_until, number)));
            self.manager.foresee(&self.machine, number);
            self.manager.act(&mut self.machine);
            self.machine.submit();
        }
    }

    fn wake(&mut self, number: usize) -> Result<()> {
        if !self.ended && self.taken - self.accesses + REFILL_BLOCKS <= LOOKAHEAD_BLOCKS {
            self.refill()?;
        }
        let (now, thread) = (self.machine.now, &mut self.machine.threads[number]);
        if thread.busy_until > now {
            self.wakings.push(Reverse((thread.busy_until, number)));
        } else if let Some(op) = thread.ops.pop_front() {
            (thread.passed, thread.stalled_at) = (thread.passed + 1, now);
            let copying = Nanos(self.machine.hardware.hit.0.saturating_mul(op.count));
            thread.owed = copying + thread.ops.front().map_or(Nanos(0), |next| next.compute);
            self.accesses += op.count;
            self.manager.read(&mut self.machine, number, &op);
            self.machine.submit();
            self.manager.act(&mut self.machine);
            self.resume(number);
        } else {
            self.by_name.remove(&self.machine.threads.remove(number).name);
            self.manager.forget(number);
            self.finished_at = now;
            self.refill()?;
        }
        Ok(())
    }

    /// Lets a thread go on with its read, if it has all of the data.
    fn resume(&mut self, number: usize) {
        let (now, thread) = (self.machine.now, &mut self.machine.threads[number]);
        if thread.awaited == 0 {
            self.stalled = self.stalled + (now - thread.stalled_at);
            thread.busy_until = thread.busy_until.max(now) + thread.owed;
            self.wakings.push(Reverse((thread.busy_until, number)));
        }
    }

    fn complete(&mut self) {
        let Some(request) = self.machine.complete() else { return };
        if let Cause::Prefetch { mark, .. } = request.cause {
            self.manager.fetched(&mut self.machine, mark);
        }
        for thread in request.waiters {
            self.machine.threads[thread].awaited -= 1;
            self.resume(thread);
        }
    }

    fn run(&mut self) -> Result<()> {
        self.refill()?;
        while !self.machine.threads.is_empty() {
            self.start_threads();
            let completion = self.machine.array.next_completion();
            match self.wakings.peek().copied() {
                Some(Reverse((time, thread))) if completion.is_none_or(|other| time < other) => {
                    self.wakings.pop();
                    self.machine.now = time;
                    self.wake(thread)?;
                }
                _ => {
                    self.machine.now =
                        completion.expect("a thread that is not due waits for a disk");
                    self.complete();
                }
            }
            self.machine.submit();
        }
        Ok(())
    }
}

/// Replays a trace from an empty cache.
pub fn run(trace: &Trace, hardware: Hardware, policy: Policy) -> Result<Outcome> {
    let mut replay = Replay {
        machine: Machine::new(hardware),
        manager: policy.manager(trace, hardware)?,
        ops: trace.ops()?,
        ended: false,
        taken: 0,
        accesses: 0,
        by_name: HashMap::default(),
        unstarted: VecDeque::new(),
        wakings: BinaryHeap::new(),
        stalled: Nanos(0),
        finished_at: Nanos(0),
    };
    replay.run()?;
    let Replay { machine, accesses, .. } = &replay;
    Ok(Outcome {
        policy,
        cache_blocks: hardware.cache_blocks,
        disks: hardware.disks,
        accesses: *accesses,
        disk_reads: machine.misses + machine.prefetches,
        misses: machine.misses,
        prefetches: machine.prefetches,
        disk_requests: machine.disk_requests,
        hit_ratio: (accesses - machine.misses) as f64 / (*accesses).max(1) as f64,
        estimated_hit_ratio: None,
        elapsed_seconds: replay.finished_at.seconds(),
        stall_seconds: replay.stalled.seconds(),
        skipped_writes: replay.ops.writes,
        lost_events: replay.ops.lost,
    })
}
