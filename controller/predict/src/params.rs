//! Every tunable of the predictors: what it is and in which unit, what a larger value trades, and where
//! the value comes from. The origins are as in the engine's `params.rs`. Bounds on memory and work stand
//! beside what they bound, and the facts of a file format beside its parser.

/// What is kept of each reader.
pub(crate) mod reader {
    use tip_engine::Nanos;

    /// Hits before a miss that the sources hear of. Derived: the probes keep as many.
    pub const HELD_HITS: usize = 16;
    /// Sequential runs that a process may interleave. With fewer, a merge looks like jumps. Judged, `harm`.
    pub const RUNS: usize = 4;
    /// Pages that a run may skip while the kernel reads ahead of it. Linux: the default window.
    pub const STREAM_GAP_PAGES: u64 = 32;
    /// Waits in a row that end that. More takes up a stride later. Judged, `order`.
    pub const STREAM_STALLS: u8 = 4;
    /// The time that its state outlives its last read. More spans longer pauses, and keeps more. Judged, `soak`.
    pub const READER_IDLE: Nanos = Nanos::millis(10_000);
    /// Blocks in each of two generations that a database is taken to have cached. More misses blocks
    /// that it reads again. Judged, `sqlite`.
    pub const NAMED_BLOCKS: usize = 3500;
}

/// The life of a guess.
pub(crate) mod guess {
    use tip_engine::Nanos;

    /// Agreeing reads from which it is worked out. Fewer spends time on chance. Judged, `harm`.
    pub const ENOUGH: f64 = 4.0;
    /// Agreeing reads from which it is fetched from a slow disk. More loses speed at the start of each
    /// scan, and fewer fetches for `LIMIT 10`. Judged, `postgres` and `harm`.
    pub const MIN_MATCHES: u32 = 16;
    /// Entries that a reader may pass over while its place is sought. More agrees by chance. Judged, `postgres`.
    pub const MAX_SKIP: usize = 16;
    /// Guessed reads that a real one is compared with. More follows longer skips, at a cost for each
    /// read. Judged, `postgres`.
    pub const WINDOW: usize = 48;
    /// Cold reads in a row that it may fail to foresee. More outlasts other work, and keeps dead
    /// guesses. Judged, `join`.
    pub const MAX_STRAYS: u32 = 64;
    /// The time without a match that ends it. The same trade. Judged, `join`.
    pub const IDLE: Nanos = Nanos::millis(2000);
    /// How many of its last 32 cold reads the kernel may have had ready. More takes a processor from
    /// a reader that needs no help. Judged, `order`.
    pub const MAX_READ_AHEAD: u32 = 24;
    /// Loads of index pages that a read which comes true pays for. Derived: the height of a large tree.
    pub const LOADS_PER_READ: u32 = 4;
}

/// PostgreSQL.
pub(crate) mod postgres {
    use tip_engine::Nanos;

    /// Leaves remembered for each backend. More follows more scans at once, and each miss tries all. Judged, `join`.
    pub const LEAVES: usize = 8;
    /// The same for heap blocks. Derived: twice the evidence that a guess needs.
    pub const HEAP_BLOCKS: usize = 2 * super::guess::MIN_MATCHES as usize;
    /// Heap blocks for each fingerprint. More covers larger indexes, and notices a scan later. Judged, `postgres`.
    pub const SPACING: usize = 16;
    /// Unexplained misses before a backend's cached leaves are surveyed. Fewer surveys for point
    /// lookups. Judged, `postgres`.
    pub const SURVEY_AFTER: u32 = 8;
    /// The time between looks at its open indexes. More finds a new one later. Judged, `harm`.
    pub const SURVEY_INTERVAL: Nanos = Nanos::millis(2000);
    /// The waiting that pays for looking at one leaf. Derived: three times as long as that takes.
    pub const WAIT_PER_LEAF: Nanos = Nanos::micros(16);
}

/// SQLite.
pub(crate) mod sqlite {
    use tip_engine::Nanos;

    /// Unexplained misses during which every fourth is examined, and after which every twentieth.
    /// More costs point lookups more. Judged, `harm`.
    pub const EAGER_MISSES: u32 = 40;
    /// The time between those later attempts. Less takes a processor on a fast disk. Judged, `media`.
    pub const PAUSE: Nanos = Nanos::millis(2);
    /// The time between readings of the schema. More notices a new table later. Judged, `sqlite`.
    pub const SURVEY_INTERVAL: Nanos = Nanos::millis(1000);
    /// Misses that pay for loading the header, the schema or a root. Derived: under 3% more reads.
    pub const MISSES_PER_LOAD: u32 = 40;
    /// The time for which an interior page is believed. More walks stale trees. Judged, `sqlite`.
    pub const FRESH_FOR: Nanos = Nanos::millis(500);
    /// Bytes of an overflow chain that are loaded at once. Derived: the engine's largest request.
    pub const CHAIN_BYTES: u64 = 256 << 10;
}

/// Strides.
pub(crate) mod pattern {
    /// Bytes in a run that is left to the kernel. More breaks up its readahead for parallel scans. Judged, `order`.
    pub const KERNEL_RUN_BYTES: u64 = 240 << 10;
    /// Jumps after which a gap is looked at. Fewer looks before a slower worker has read it. Judged, `order`.
    pub const GAP_AGE: usize = 3;
    /// Bytes of it that are looked at. Linux: the fault-around window.
    pub const GAP_SAMPLE_BYTES: u64 = 64 << 10;
    /// Jumps for each look, after the first few. Fewer costs more system calls. Judged, `patterns`.
    pub const GAP_INTERVAL: u64 = 16;
}

/// Repeated passes.
pub(crate) mod loops {
    use tip_engine::Nanos;

    /// Bytes in a pass at least. Derived: a shorter one fits the smallest cache.
    pub const MIN_PASS_BYTES: u64 = 4 << 20;
    /// Bytes that a pass may skip, or start from the last one. More takes other reads for passes. Judged, `caching`.
    pub const SLACK_BYTES: u64 = 256 << 10;
    /// Bytes that count as one read of evidence. Derived: one of the engine's blocks.
    pub const EVIDENCE_BYTES: u64 = 64 << 10;
    /// The time without a pass that ends a loop. More keeps its pages for longer. Judged, `pressure`.
    pub const LOOP_IDLE: Nanos = Nanos::millis(30_000);
}

/// Sequences that have been seen before.
pub(crate) mod history {
    use tip_engine::Nanos;

    /// Agreeing reads from which a replay is fetched. Derived: chance seldom repeats as many.
    pub const MIN_MATCHES: u32 = super::guess::ENOUGH as u32;
    /// Reads in an episode at least. Derived: a shorter one would be over before it was recognised.
    pub const MIN_STEPS: usize = 8;
    /// Reads for each entry of the index. More saves memory, and recognises an episode later. Judged, `join`.
    pub const SPACING: usize = 4;
    /// The time without a need of the disk that ends an episode. More joins separate queries. Judged, `join`.
    pub const PAUSE: Nanos = Nanos::millis(2000);
    /// Latest reads that are compared with an episode. More starts a replay deeper. Judged, `join`.
    pub const COMPARED_STEPS: usize = 32;
    /// Unforeseen reads in a row that mark a fork. Fewer takes noise for one. Judged, `join`.
    pub const FORK_AFTER: usize = 16;
}
