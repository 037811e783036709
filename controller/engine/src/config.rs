//! What the engine is told once, and the limits that bound its memory.

use tip_types::Nanos;

use crate::params::sizes::{BLOCK_SHIFT, CLUSTER_PAGES, RECORDS_WHEN_FULL};

/// The most streams open at once.
pub const MAX_STREAMS: usize = 1024;
/// The most domains open at once.
pub const MAX_DOMAINS: usize = 64;
/// The most ranges waiting in one stream. All streams together may hold four times as many.
pub const MAX_QUEUED_RANGES: usize = 1 << 20;
/// The most blocks of hints that all streams together expand.
pub(crate) const MAX_EXPANDED: usize = 1 << 20;

/// The engine's settings. Timings are not among them: they are measured.
#[derive(Clone, Copy, Debug)]
pub struct Config {
    /// The size of the cache in pages, until [`Engine::measured`](crate::Engine::measured) says more.
    pub capacity: u64,
    /// Whether the engine evicts to stay within `capacity`. If not, the kernel does the evicting,
    /// and the engine only drops some of the pages that it has seen come from the disk.
    pub evicts: bool,
    /// A block, the unit of records and of eviction, is `1 << block_shift` pages; at most 64.
    /// Larger blocks need less memory, but a hot page then keeps more cold ones cached.
    pub block_shift: u32,
    /// The largest cluster, and the largest request after merging. Larger ones save processor time,
    /// and make a reader wait longer for the first page.
    pub cluster_pages: u64,
    /// How long the driver may take to tell the engine of a read. A prefetch must start that much
    /// earlier, so it is added to `T_disk` as a network's delay would be (section 4.9).
    pub reaction: Nanos,
}

impl Config {
    /// For a cache of `capacity` pages that the kernel manages.
    pub fn advisory(capacity: u64) -> Self {
        Self {
            capacity,
            evicts: false,
            block_shift: BLOCK_SHIFT,
            cluster_pages: CLUSTER_PAGES,
            reaction: Nanos(0),
        }
    }

    /// For a budget of `capacity` pages that the engine enforces.
    pub fn budgeted(capacity: u64) -> Self {
        let block_shift = (capacity / RECORDS_WHEN_FULL).next_power_of_two().ilog2().clamp(2, 6);
        Self { evicts: true, block_shift, ..Self::advisory(capacity) }
    }
}

/// Why the engine did not take a stream or a hint.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    /// [`MAX_STREAMS`] are open.
    #[error("{MAX_STREAMS} hint streams are open already")]
    TooManyStreams,
    /// [`MAX_QUEUED_RANGES`] are waiting.
    #[error("too many hinted ranges are waiting; disclose the rest after some have been read")]
    TooManyRanges,
    /// The pattern is not valid.
    #[error(transparent)]
    Pattern(#[from] tip_wire::Error),
}
