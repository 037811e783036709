//! What to prefetch, and what to evict.

mod belady;
mod informed;
mod regions;
mod scheme;
mod windowed;

use anyhow::Result;
use clap::ValueEnum;
use serde::Serialize;

use crate::hardware::Hardware;
use crate::input::{Op, Trace};
use crate::machine::Machine;

/// The policies. The five from `NoHolds` on are from section 3.2.1 of Suneja's thesis.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Policy {
    /// No prefetching. Evicts the block used longest ago
    Lru,
    /// No prefetching. Evicts the block needed last
    Belady,
    /// LRU, with a third of the cache and at most 512 blocks for prefetching
    Tip1,
    /// The engine that the daemon uses
    Tip,
    /// Prefetches whenever a disk is free
    NoHolds,
    /// Keeps the whole cache full of prefetched blocks
    ExclCache,
    /// Keeps 16% of it so
    FixThresh,
    /// Refills up to between 4% and 16%, by how often it misses
    AdaptWin,
    /// Adapts both when and how far it refills, and lets misses go first
    PAdaptWin,
    /// The engine with no hints, so that it can only load regions
    Region,
}

impl std::fmt::Display for Policy {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        self.to_possible_value().map_or(Ok(()), |value| out.pad(value.get_name()))
    }
}

/// A policy at work. It keeps the machine's cache within its size.
pub(crate) trait Manager {
    /// A thread has started, or more of its reads have come into view.
    fn foresee(&mut self, _machine: &Machine, _thread: usize) {}

    /// Demands each block of a read.
    fn read(&mut self, machine: &mut Machine, thread: usize, op: &Op);

    /// May prefetch.
    fn act(&mut self, _machine: &mut Machine) {}

    /// A request for a prefetch has ended.
    fn fetched(&mut self, machine: &mut Machine, _mark: usize) {
        self.act(machine);
    }

    /// A thread has ended.
    fn forget(&mut self, _thread: usize) {}
}

impl Policy {
    pub(crate) fn manager(self, trace: &Trace, hardware: Hardware) -> Result<Box<dyn Manager>> {
        Ok(match self {
            Self::Belady => Box::new(belady::Belady::new(trace)?),
            Self::Tip => Box::new(informed::Informed::new(hardware)),
            Self::Region => Box::new(regions::Regions::new(hardware)),
            _ => Box::new(windowed::Windowed::new(self, hardware)),
        })
    }
}
