//! What the engine hears, and what it answers.

use tip_types::{Extent, Nanos};

/// An ordered stream of future reads, with its estimator.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct StreamId(pub(crate) u32);

/// A measurement of a domain, in pages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Memory {
    /// All that it may use, for anything.
    pub limit: u64,
    /// The page cache that it can have before the kernel reclaims.
    pub capacity: u64,
    /// The page cache that it has.
    pub cached: u64,
    /// Its programs are losing time to a lack of memory.
    pub strained: bool,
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
