//! The production engine, with each thread's reads disclosed.

use foldhash::HashMap;
use slab::Slab;
use tip_engine::{
    Config, DomainId, Engine, Evicted, Fetched, Hint, Nanos, Pattern, Prefetch, Read,
};
use tip_engine::{SourceId, StreamId, Striping, Trust};

use super::Manager;
use crate::hardware::Hardware;
use crate::input::{DEVICE, Op, blocks_of};
use crate::machine::{Cause, Machine};

/// A plan that evicts this many blocks may have left more to evict.
pub(super) const LARGE_EVICTION: u64 = 256;

/// One of the engine's prefetches, which may take several requests.
struct Flight {
    request: Prefetch,
    issued: Nanos,
    blocks: u64,
    requests: u64,
    unfinished: u64,
}

pub(super) struct Informed {
    engine: Engine,
    /// Each thread's stream, and how many of its reads that has been given.
    streams: HashMap<usize, (StreamId, u64)>,
    threads: HashMap<StreamId, usize>,
    flights: Slab<Flight>,
}

pub(super) fn engine_for(hardware: Hardware) -> Engine {
    let (cluster_pages, budget) = (hardware.stripe_blocks, Config::budgeted(hardware.cache_blocks));
    let mut engine = Engine::new(Config { block_shift: 0, cluster_pages, ..budget });
    let service = Some(hardware.disk + Nanos(hardware.seek.0 / 2));
    let striping = Striping { disks: hardware.disks, service, skew: 1.0 };
    engine.striped(DEVICE, (!hardware.plain).then_some(striping));
    engine
}

impl Informed {
    pub fn new(hardware: Hardware) -> Self {
        Self {
            engine: engine_for(hardware),
            streams: HashMap::default(),
            threads: HashMap::default(),
            flights: Slab::new(),
        }
    }

    /// Returns how many blocks it evicted.
    fn carry_out_plan(&mut self, machine: &mut Machine) -> u64 {
        let plan = self.engine.plan(machine.now);
        let evicted = plan.evict.iter().map(|extent| extent.pages).sum();
        for extent in plan.evict {
            blocks_of(extent).for_each(|block| machine.evict(block));
            self.engine.evicted(machine.now, &Evicted { extent, kept: Vec::new(), dirty: false });
        }
        for request in plan.prefetch {
            let cause = Cause::Prefetch { mark: self.flights.vacant_key(), yields: true };
            let (thread, mut blocks, mut requests) = (self.threads[&request.stream], 0, 0);
            for new in
                blocks_of(request.extent).filter_map(|block| machine.prefetch(thread, block, cause))
            {
                (blocks, requests) = (blocks + 1, requests + u64::from(new));
            }
            let flight =
                Flight { request, issued: machine.now, blocks, requests, unfinished: requests };
            match requests {
                0 => self.report(machine, &flight),
                _ => _ = self.flights.insert(flight),
            }
        }
        evicted
    }

    fn report(&mut self, machine: &Machine, flight: &Flight) {
        let fetched = Fetched {
            latency: machine.now - flight.issued,
            driver_time: Some(Nanos(machine.hardware.driver.0 * flight.requests)),
            hit_time: Some(machine.hardware.hit),
            ..Fetched::new(flight.request, Some(flight.blocks))
        };
        self.engine.fetched(machine.now, &fetched);
    }
}

impl Manager for Informed {
    fn foresee(&mut self, machine: &Machine, number: usize) {
        let thread = &machine.threads[number];
        if thread.started
            && !self.streams.contains_key(&number)
            && let Ok(stream) = self.engine.open_stream(machine.now, SourceId(0), Trust::DISCLOSED)
        {
            self.streams.insert(number, (stream, thread.passed));
            self.threads.insert(stream, number);
        }
        let Some((stream, given)) = self.streams.get_mut(&number) else { return };
        let new: Vec<_> =
            thread.ops.range((*given - thread.passed) as usize..).map(Op::extent).collect();
        *given += new.len() as u64;
        for run in new.chunk_by(|one, other| one.file == other.file) {
            let ranges = run
                .iter()
                .map(|extent| extent.bytes())
                .map(|bytes| (bytes.start, bytes.end - bytes.start));
            let hint = Hint { file: run[0].file, size: u64::MAX, pattern: Pattern::ranges(ranges) };
            self.engine
                .disclose(machine.now, *stream, hint)
                .expect("the lookahead is within the engine's limits");
        }
    }

    fn read(&mut self, machine: &mut Machine, thread: usize, op: &Op) {
        let missed = op.blocks().filter(|block| machine.demand(thread, *block)).count() > 0;
        let stall =
            if machine.threads[thread].awaited > 0 { machine.hardware.disk } else { Nanos(0) };
        let read = Read {
            reader: op.thread,
            domain: DomainId::FIRST,
            extent: op.extent(),
            missed,
            prefetched: true,
            stall,
        };
        let stream = self.streams.get(&thread).map(|(stream, _)| *stream);
        self.engine.read(machine.now, stream.as_slice(), &read);
    }

    fn act(&mut self, machine: &mut Machine) {
        // One plan evicts only so much, and a long read may have brought in far more.
        while self.carry_out_plan(machine) >= LARGE_EVICTION {}
    }

    fn fetched(&mut self, machine: &mut Machine, mark: usize) {
        self.flights[mark].unfinished -= 1;
        if self.flights[mark].unfinished == 0 {
            let flight = self.flights.remove(mark);
            self.report(machine, &flight);
        }
    }

    fn forget(&mut self, thread: usize) {
        if let Some((stream, _)) = self.streams.remove(&thread) {
            self.threads.remove(&stream);
            self.engine.close_stream(stream);
        }
    }
}
