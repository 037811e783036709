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

/// Following keys.
pub(crate) mod join {
    use tip_engine::Nanos;

    /// A reader's waiting for each look at its latest pages. Less starts a join sooner, and
    /// takes more of a processor for point lookups. Judged, `keys` and `harm`.
    pub const WAIT_PER_ATTEMPT: Nanos = Nanos::millis(24);
    /// Looks that find nothing, after each so many of which that waiting doubles, and how often it does.
    /// More costs point lookups more, and fewer finds a join among them later. Judged, `keys`.
    pub const EAGER_ATTEMPTS: u32 = 6;
    pub const MAX_DOUBLINGS: u32 = 3;
    /// The time between any two looks. Derived: ten times as long as one usually takes.
    pub const ATTEMPT_GAP: Nanos = Nanos::millis(5);
    /// Links in a path at most. Derived: four tables, each behind an index.
    pub const MAX_LINKS: usize = 8;
    /// Trees in which a reader's latest pages are remembered. Derived: those of two such paths.
    pub const TREES: usize = 2 * MAX_LINKS;
    /// Pages that are remembered in each. Derived: twice the evidence that a guess needs.
    pub const VISITS: usize = 2 * super::guess::MIN_MATCHES as usize;
    /// Rows before the reader's place that are taken along a link, to find the next. More finds links
    /// that few rows reach, and takes longer. Judged, `keys`.
    pub const TRACED_ROWS: usize = 96;
    /// The same after it. Derived: as many lookups in a row seldom all find their leaves cached.
    pub const ROWS_AHEAD: usize = 4;
    /// Lookups of which one must end in the leaf that the reader's did. Derived: a key with many rows may not.
    pub const CHECKED_LOOKUPS: usize = 3;
    /// Unforeseen reads in a row of one tree after which its guess is made afresh. Fewer gives up
    /// evidence for chance. Judged, `keys`.
    pub const LOST_AFTER: usize = 4;
    /// The time for which an interior page is believed. More walks stale trees. Judged, `sqlite`.
    pub const FRESH_FOR: Nanos = Nanos::millis(500);
    /// The same if a new look needs the disk. Derived: loading a large tree's upper pages takes a hundredth of it.
    pub const STALE_AFTER: Nanos = Nanos::millis(60_000);
}

/// PostgreSQL.
pub(crate) mod postgres {
    use tip_engine::Nanos;

    /// Leaves remembered for each backend. More follows more scans at once, and each miss tries all. Judged, `join`.
    pub const LEAVES: usize = 8;
    /// Blocks from its end within which a leaf counts as finished. More takes the end of a query for
    /// that, and fewer overlooks it where the last blocks are cached. Judged, `keys`.
    pub const LEAF_END: usize = 4;
    /// Blocks before its latest read in which an outer scan may be. Derived: two of version 17's reads.
    pub const OUTER_BLOCKS: u32 = 32;
    /// Bytes after an outer table's block that are loaded with it. Linux: the default readahead window.
    pub const OUTER_BYTES: u64 = 120 << 10;
    /// Looks for a join, of which one also tries the open tables that are cached. Fewer finds those
    /// sooner, and costs point lookups more. Judged, `harm`.
    pub const CACHED_INTERVAL: u32 = 8;
    /// The same for a search for a key's column, once a few have been made. The same trade. Judged, `keys`.
    pub const SEARCH_INTERVAL: u32 = 4;
    /// Blocks between a bitmap's rows under which it is left to `scan` at first. Derived: an array streams
    /// them in half of the time that each of many seeks takes it.
    pub const DENSE_GAP_BLOCKS: usize = 32;
    /// Its rows after which it gets a guess all the same. Derived: `scan` would have begun by then.
    pub const DENSE_ROWS: usize = 80;
    /// Partitions that must have been scanned alike. Derived: three show that they are evenly spaced.
    pub const MIN_PARTITIONS: usize = 3;
    /// Heap blocks for each fingerprint. More covers larger indexes, and notices a scan later. Judged, `postgres`.
    pub const SPACING: usize = 16;
    /// Unexplained misses before a backend's cached leaves are surveyed. Fewer surveys for point
    /// lookups. Judged, `postgres`.
    pub const SURVEY_AFTER: u32 = 8;
    /// The time between looks at its open indexes. More finds a new one later. Judged, `harm`.
    pub const SURVEY_INTERVAL: Nanos = Nanos::millis(2000);
    /// The waiting that pays for looking at one leaf. Derived: three times as long as that takes.
    pub const WAIT_PER_LEAF: Nanos = Nanos::micros(16);
    /// Unexplained misses with no read of a leaf before an index is loaded. Derived: a bitmap scan's
    /// order shows by then.
    pub const LOAD_AFTER: u32 = 24;
    /// The waiting that pays for starting to load an index. Linux: one miss on a hard disk.
    pub const LOAD_WAIT: Nanos = Nanos::millis(4);
    /// Its bytes that each further nanosecond pays for. Derived: the engine's first guess of a streaming rate.
    pub const LOAD_BYTES_PER_NANO: u64 = 1;
    /// Those that are loaded ahead of the look. More holds up the backend's own reads. Judged, `keys`.
    pub const LOAD_AHEAD_BYTES: u64 = 4 << 20;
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
    /// Bytes of an overflow chain that are loaded at once. Derived: the engine's largest request.
    pub const CHAIN_BYTES: u64 = 256 << 10;
}

/// InnoDB.
pub(crate) mod innodb {
    /// A query's direct reads that miss before their pages are looked at. Derived: a guess needs as many.
    pub const LOOK_AFTER: u32 = super::guess::MIN_MATCHES;
    /// The same later in a long query. Fewer finds a change of plan sooner, and leaves less credit to others. Judged, `buffer`.
    pub const LOOK_AGAIN_AFTER: u32 = 40;
    /// Loads that it then gets. Derived: those reads, the planner's, and as many again for the guess to start.
    pub const LOOKS: u32 = 64;
    /// Those that must have ended for each try at a guess. Fewer takes more of a processor. Judged, `buffer`.
    pub const LOOKS_PER_ATTEMPT: u32 = 4;
    /// Reads before its latest pause that are looked at too, since it may have waited for a lock. Judged, `buffer`.
    pub const READS_BEFORE_PAUSE: usize = 8;
    /// Misses that pay for a load. Derived: 2% more reads.
    pub const MISSES_PER_LOAD: f64 = 50.0;
    /// The same for reads that were served. Derived: a query pays for its looks within its first 256.
    pub const PREFETCH_HITS_PER_LOAD: f64 = 4.0;
    /// Loads that a user may have before paying. More starts more queries at once, and costs more at first. Judged, `buffer`.
    pub const MAX_DEBT: f64 = 4.0 * LOOKS as f64;
    /// Latest leaves among which two must be siblings for a scan. Derived: the evidence for a guess.
    pub const SCANNED_LEAVES: usize = 4;
    /// Leaves of one tree that are tried as the outer side. More takes longer. Judged, `mariadb`.
    pub const OUTER_LEAVES: usize = 2;
}

/// Walks through folders.
pub(crate) mod directory {
    use tip_engine::Nanos;

    /// Files or waits of one process before any folder is listed for it. Fewer lists for every program
    /// that starts cold. Judged, `walks`.
    pub const MIN_STEPS: usize = 8;
    /// Files that passing over a whole folder counts as. More tells the orders apart sooner, and
    /// overlooks a walk that leaves folders out. Judged, `walks`.
    pub const FOLDER_SKIP: usize = 2;
    /// The time that pays for one entry of a listing which shows no walk. Derived: ten times what a
    /// hard disk takes for it.
    pub const TIME_PER_ENTRY: Nanos = Nanos::micros(400);
    /// Entries that any listing costs on top. Derived: twenty times the processor time for a cached one.
    pub const LISTING_ENTRIES: u64 = 5;
    /// The most such time that is saved up. More lists more at the start of other work. Judged, `walks`.
    pub const SAVED_LISTING_TIME: Nanos = Nanos::millis(2000);
    /// Unforeseen files in a row after which a guess in the same order is made afresh. Fewer gives up
    /// on one that is waiting for its first inodes. Judged, `walks`.
    pub const LOST_AFTER: usize = 16;
    /// Bytes of each file that are fetched. Derived: the kernel's readahead is up to speed after that many.
    pub const MAX_FILE_BYTES: u64 = 1 << 20;
    /// Files that one thread looks at. More saves processor time, and waits for more inodes in turn. Judged, `walks`.
    pub const FILES_AT_ONCE: usize = 32;
    /// Files that a folder is taken to have before it is listed. More lists fewer at once. Judged, `walks`.
    pub const FOLDER_WEIGHT: usize = 4;
    /// Waits in one order from which folders and inodes are loaded. Fewer loads them by chance. Judged, `walks`.
    pub const MIN_WAITS: f64 = 8.0;
    /// Listings and batches of inodes that each of those pays for at first. More wastes more on a short walk. Judged, `walks`.
    pub const FIRST_LOOKUPS_PER_WAIT: u32 = 8;
    /// The same ahead of any thread. More stops it less often, and wastes more when it ends. Judged, `walks`.
    pub const MAX_LOOKUPS: u32 = 1024;
    /// The same in flight. More holds up other readers longer. Derived: four for each of 8 disks.
    pub const LOOKUPS_AT_ONCE: usize = 32;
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
