//! The tunables and limits.

/// The unit in which data is fetched and stored. It is part of the stored format.
pub const BLOCK_BYTES: u64 = 64 << 10;
/// A block has `1 << BLOCK_SHIFT` pages.
pub const BLOCK_SHIFT: u32 = (BLOCK_BYTES / tip_engine::PAGE_BYTES).ilog2();

pub mod cluster {
    use std::time::Duration;

    pub const MAX_SERVERS: usize = 512;
    /// To each server, besides the one for its probes.
    pub const MAX_CONNECTIONS: usize = 8;
    /// memcached counts whole seconds, so a lease lasts up to one less.
    pub const LEASE_SECONDS: u64 = 3;
    /// A reader waits no longer for other nodes, even if the lease keeps changing hands.
    pub const MAX_LEASE_WAIT: Duration = Duration::from_secs(LEASE_SECONDS + 1);
    /// A waiting reader asks again after an eighth of its wait so far, within these bounds.
    pub const LEASE_POLLS: [Duration; 2] = [Duration::from_micros(250), Duration::from_millis(50)];
    pub const PROBE_INTERVAL: Duration = Duration::from_secs(1);
    /// A server is left out after this many probes in a row that took over a tenth of the timeout.
    pub const SLOW_PROBES: u32 = 3;
    /// A server that fails again within `STABLE_AFTER` is left out twice as long, within these bounds.
    pub const RETRIES: [Duration; 2] = [Duration::from_millis(250), Duration::from_secs(30)];
    pub const STABLE_AFTER: Duration = Duration::from_secs(60);
}

pub mod buffer {
    use std::time::Duration;

    /// The most blocks of each `Class`.
    pub const BLOCKS: [usize; 4] = [224, 512, 256, 32];
    /// A read of this many blocks is taken for the kernel's readahead.
    pub const STREAMING_BLOCKS: u64 = 4;
    /// A block that has waited this long for its reader gives way to a new one.
    pub const UNREAD_FOR: Duration = Duration::from_secs(1);
    /// After this long without use, a block is freed.
    pub const KEPT_FOR: Duration = Duration::from_secs(10);
}

pub mod versions {
    use std::time::Duration;

    /// How old a file's latest change must be before its version is trusted, where this kernel's own
    /// clock stamps it to a fraction of a second.
    pub const SETTLED_LOCALLY: Duration = Duration::from_millis(50);
    /// The same elsewhere. It allows for stamps of two seconds, or for a server's clock that is behind.
    pub const SETTLED: Duration = Duration::from_secs(3);
}

pub mod fs {
    use std::time::Duration;

    pub const THREADS: usize = 64;
    /// Readahead may keep this many of them busy, so that the rest serve programs that are waiting.
    pub const MAX_BACKGROUND: u16 = 48;
    pub const MAX_REQUEST_BYTES: u32 = 1 << 20;
    /// How far the kernel reads ahead of a sequential reader.
    pub const READAHEAD_KB: u32 = 512;
    /// How long the kernel may answer `fstat` by itself. Each use of a path asks SOURCE.
    pub const ATTRIBUTES_FOR: Duration = Duration::from_secs(1);
    /// A lookup or a listing that takes longer has needed a disk or the network.
    pub const SLOW_LOOKUP: Duration = Duration::from_micros(300);
    /// Past this many inodes, the kernel is asked to forget the files that were used longest ago.
    pub const MAX_NODES: usize = 1 << 18;
    /// The most inodes that are held open after their lookup.
    pub const MAX_HELD: usize = 512;
    /// A file is held no longer, so that deleting it on SOURCE frees its space.
    pub const HELD_FOR: Duration = Duration::from_secs(1);
    /// An open that comes this soon after its thread's `ESTALE` is the kernel's second attempt.
    pub const RETRY_WITHIN: Duration = Duration::from_millis(250);
    pub const MAX_CALLERS: usize = 4096;
    /// How long a thread's groups and capabilities are taken to stay the same.
    pub const CALLERS_FOR: Duration = Duration::from_secs(1);
    /// How long stopping waits for mapped pages to be written.
    pub const STOP_TIMEOUT: Duration = Duration::from_secs(30);
    pub const REVALIDATING_THREADS: usize = 16;
    pub const MAX_LOCK_WAITERS: usize = 4096;
    /// How often a wait for a lock asks SOURCE again.
    pub const LOCK_POLL: Duration = Duration::from_millis(10);
}

pub mod readahead {
    /// By here the kernel's own readahead has its full size.
    pub const HEAD_BYTES: u64 = 2 * ((super::fs::READAHEAD_KB as u64) << 10);
    /// What one thread fetches. Fewer take more round trips, and more are decrypted on fewer processors.
    pub const RUN_BLOCKS: usize = 6;
    /// The most at once. Further ones are left to the kernel's readahead.
    pub const MAX_RUNS: usize = 8;
}

pub mod hints {
    pub const MAX_CLIENTS: usize = tip_engine::MAX_STREAMS / 2;
    pub const MAX_RANGES: usize = 4 * tip_engine::MAX_QUEUED_RANGES;
    /// The memory of the hints whose files have not been looked up.
    pub const MAX_WAITING_BYTES: usize = 128 << 20;
    /// One user's lookups at once.
    pub const MAX_LOOKUPS_EACH: usize = 16;
    /// The most threads that may be in the middle of a hint of several messages.
    pub const MAX_PARTIAL: usize = 64;
    /// A program's hints cover this many generations of its children.
    pub const MAX_ANCESTORS: usize = 16;
}

pub mod prefetch {
    use std::time::Duration;

    use tip_engine::Nanos;

    pub const MAX_MESSAGES: usize = 4096;
    /// The threads that fetch from SOURCE, and from the cluster.
    pub const THREADS: [usize; 2] = [64, 4];
    /// The most listings, lookups and loads of index pages at once.
    pub const MAX_JOBS: usize = 48;
    pub const MAX_FILES: usize = 1 << 16;
    /// A larger folder or tree is not listed.
    pub const MAX_ENTRIES: usize = MAX_FILES / 2;
    /// The most blocks that are asked for, or read, at once.
    pub const MAX_RUN_BLOCKS: usize = 16;
    /// The longest sleeps of the loop, before and after it has heard nothing for `QUIET_AFTER`.
    pub const TICKS: [Duration; 2] = [Duration::from_millis(50), Duration::from_secs(5)];
    /// While nothing is followed, hits in the cluster are taken in batches this far apart, so that each wakes no thread.
    pub const REST: Duration = Duration::from_millis(2);
    pub const QUIET_AFTER: Nanos = Nanos::millis(40_000);
    pub const UPKEEP: Nanos = Nanos::millis(1000);
    pub const MAX_READERS: usize = 4096;
    /// The most blocks, at each level, that are known to be prefetched and unread.
    pub const MAX_MARKS: usize = 1 << 18;
    /// From the end of a read until the engine hears of it.
    pub const REACTION: Nanos = Nanos::micros(200);
    /// The engine counts pages, and each that it asks for may take a whole block of the buffer.
    pub const BUFFER_PAGES: u64 = 8 * super::buffer::BLOCKS[1] as u64;
    /// A load may take the cluster's free memory, or one part in this many of all of it.
    pub const LOAD_PART: u64 = 4;
}
