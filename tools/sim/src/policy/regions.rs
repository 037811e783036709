//! The production engine with no hints. It loads regions, and evicts as it does under a cache size.

use foldhash::{HashMap, HashSet};
use slab::Slab;
use tip_engine::{
    ColdRead, DomainId, Engine, Evicted, FileId, FileSize, Load, Nanos, Read, Reader,
};

use super::Manager;
use super::informed::{LARGE_EVICTION, engine_for};
use crate::hardware::Hardware;
use crate::input::{Op, blocks_of};
use crate::machine::{Cause, Machine};

/// A load, which may take several requests.
struct Flight {
    load: Load,
    blocks: u64,
    unfinished: u64,
}

pub(super) struct Regions {
    engine: Engine,
    /// A trace has no sizes, so a file ends at the furthest block that has come into view.
    sizes: HashMap<FileId, FileSize>,
    /// How many of each thread's reads have.
    seen: HashMap<usize, u64>,
    unread: HashSet<u64>,
    flights: Slab<Flight>,
}

impl Regions {
    pub fn new(hardware: Hardware) -> Self {
        Self {
            engine: engine_for(hardware),
            sizes: HashMap::default(),
            seen: HashMap::default(),
            unread: HashSet::default(),
            flights: Slab::new(),
        }
    }

    fn start(&mut self, machine: &mut Machine, load: Load) {
        let cause = Cause::Prefetch { mark: self.flights.vacant_key(), yields: true };
        let mut flight = Flight { load, blocks: 0, unfinished: 0 };
        for block in blocks_of(load.extent) {
            if let Some(new) = machine.prefetch(load.reader.pid as usize, block, cause) {
                (flight.blocks, flight.unfinished) =
                    (flight.blocks + 1, flight.unfinished + u64::from(new));
                self.unread.insert(block);
            }
        }
        self.sizes.entry(load.extent.file).or_default().cached_pages += flight.blocks;
        match flight.unfinished {
            0 => self.engine.loaded(machine.now, &load, Some(flight.blocks)),
            _ => _ = self.flights.insert(flight),
        }
    }

    /// Returns how many blocks it evicted.
    fn evict(&mut self, machine: &mut Machine) -> u64 {
        let victims = self.engine.plan(machine.now).evict;
        for &extent in &victims {
            let size = self.sizes.entry(extent.file).or_default();
            size.cached_pages = size.cached_pages.saturating_sub(extent.pages);
            for block in blocks_of(extent) {
                machine.evict(block);
                self.unread.remove(&block);
            }
            self.engine.evicted(machine.now, &Evicted { extent, kept: Vec::new(), dirty: false });
        }
        victims.iter().map(|extent| extent.pages).sum()
    }
}

impl Manager for Regions {
    fn foresee(&mut self, machine: &Machine, number: usize) {
        let thread = &machine.threads[number];
        let seen = self.seen.insert(number, thread.passed + thread.ops.len() as u64);
        let new = thread.ops.range(seen.map_or(0, |seen| seen - thread.passed) as usize..);
        for extent in new.map(Op::extent) {
            let size = self.sizes.entry(extent.file).or_default();
            size.pages = size.pages.max(extent.end());
            size.data_pages = size.pages;
        }
    }

    fn read(&mut self, machine: &mut Machine, thread: usize, op: &Op) {
        let misses = op.blocks().filter(|block| machine.demand(thread, *block)).count() as u64;
        let loaded = op.blocks().filter(|block| self.unread.remove(block)).count() > 0;
        let waits = machine.threads[thread].awaited > 0;
        let read = Read {
            reader: op.thread,
            domain: DomainId::FIRST,
            extent: op.extent(),
            missed: misses > 0,
            prefetched: loaded,
            stall: if waits {
                machine.hardware.disk + Nanos(machine.hardware.seek.0 / 2)
            } else {
                Nanos(0)
            },
        };
        self.engine.read(machine.now, &[], &read);
        if read.missed || loaded {
            let size = self.sizes.entry(read.extent.file).or_default();
            size.cached_pages += misses;
            let reader = Reader { pid: thread as u32, spare_pages: u64::MAX, ..Reader::default() };
            // Nor has it folders.
            self.engine.cold_read(
                machine.now,
                &ColdRead { read, reader, size: Some(*size), loaded, in_burst: false },
                || None,
            );
        }
    }

    fn act(&mut self, machine: &mut Machine) {
        self.engine.plan_loads(machine.now).into_iter().for_each(|load| self.start(machine, load));
        while self.evict(machine) >= LARGE_EVICTION {}
    }

    fn fetched(&mut self, machine: &mut Machine, mark: usize) {
        self.flights[mark].unfinished -= 1;
        if self.flights[mark].unfinished == 0 {
            let Flight { load, blocks, .. } = self.flights.remove(mark);
            self.engine.loaded(machine.now, &load, Some(blocks));
            self.act(machine);
        }
    }

    fn forget(&mut self, thread: usize) {
        self.seen.remove(&thread);
    }
}
