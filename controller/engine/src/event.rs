//! What the engine hears, and what it answers.

use crate::units::{DomainId, Extent, Nanos, StreamId};

/// A program read from the cache.
#[derive(Clone, Copy, Debug)]
pub struct Read {
    /// Tells the thread from others.
    pub reader: u32,
    /// The memory that it runs in.
    pub domain: DomainId,
    /// What it read.
    pub extent: Extent,
    /// Whether the program itself had to fetch some of it.
    pub missed: bool,
    /// Whether a prefetch had fetched some of it, and this is the first use.
    pub prefetched: bool,
    /// How long the program waited for the data, or [`Self::UNTIMED`].
    pub stall: Nanos,
}

impl Read {
    /// The stall of a read that waited for an unknown time. It counts as a wait, but measures nothing.
    pub const UNTIMED: Nanos = Nanos(1);
}

/// A command to start reading pages into the cache. Each must be answered with a [`Fetched`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Prefetch {
    /// What to read.
    pub extent: Extent,
    /// Whose hints asked for it.
    pub stream: StreamId,
    /// The request goes to an idle device, so its latency will be taken as `T_disk`.
    pub probe: bool,
}

/// The end of a [`Prefetch`].
#[derive(Clone, Copy, Debug)]
pub struct Fetched {
    /// The command.
    pub request: Prefetch,
    /// How many pages came from the disk, the rest being cached; `None` if the file is gone.
    pub pages: Option<u64>,
    /// The time from issue to completion.
    pub latency: Nanos,
    /// The processor time that issuing took.
    pub driver_time: Option<Nanos>,
    /// The time of a cached read of one page, if one was made.
    pub hit_time: Option<Nanos>,
    /// How many pages the kernel itself reads ahead of a sequential reader on this device.
    pub kernel_window: Option<u64>,
}

impl Fetched {
    /// An answer with no measurements.
    pub fn new(request: Prefetch, pages: Option<u64>) -> Self {
        Self {
            request,
            pages,
            latency: Nanos(0),
            driver_time: None,
            hit_time: None,
            kernel_window: None,
        }
    }
}

/// The end of an eviction.
#[derive(Clone, Debug)]
pub struct Evicted {
    /// The command.
    pub extent: Extent,
    /// The parts that are still cached.
    pub kept: Vec<Extent>,
    /// They stayed because they are dirty, rather than mapped or part of a larger folio.
    pub dirty: bool,
}

/// What to do now. Both lists are sorted by file and offset, and neighbours are merged.
#[derive(Debug, Default)]
pub struct Plan {
    /// Pages to drop. Each extent must be answered with an [`Evicted`]. Where the kernel evicts,
    /// the driver must spare those that another reader has used, and report them as gone.
    pub evict: Vec<Extent>,
    /// Pages to fetch.
    pub prefetch: Vec<Prefetch>,
}

/// What is known of a device that holds prefetches back in a queue for each disk.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Striping {
    /// How many disks it has.
    pub disks: u32,
    /// The time that its busiest disk has lately taken for a request.
    pub service: Option<Nanos>,
    /// That disk's load over the mean of all: 1 if they are even.
    pub skew: f64,
}
