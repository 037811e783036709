//! Every tunable of the engine: what it is and in which unit, what a larger value trades, and where
//! the value comes from. Bounds on memory stand beside the tables that they bound.
//!
//! | Origin | Meaning |
//! |---|---|
//! | Paper | Patterson et al., with the section |
//! | Linux | A fact about the kernel or usual hardware |
//! | Derived | It follows from the reason given |
//! | Judged, `part` | An engineer's choice. `make bench PARTS=part` shows the effect of changing it |

/// The units of records and requests.
pub(crate) mod sizes {
    /// log2 of a block's pages where the kernel evicts. More saves records, and lets a hot page keep
    /// more cold ones. Linux: 64 KiB is the usual stripe unit and fault-around window.
    pub const BLOCK_SHIFT: u32 = 4;
    /// Records in a full cache of fixed size. More evicts more exactly, and takes memory. Judged, `engine`.
    pub const RECORDS_WHEN_FULL: u64 = 1 << 18;
    /// Pages in the largest request. More saves processor time, and delays the first page. Judged, `slice`.
    pub const CLUSTER_PAGES: u64 = 64;
}

/// Running averages.
pub(crate) mod average {
    /// Seconds over which a rate is taken. More is steadier, and slower to see a change. Judged, `pressure`.
    pub const RATE_SECONDS: f64 = 2.0;
    /// Samples in a mean time. The same trade. Judged, `scaling`.
    pub const MEAN_SAMPLES: u32 = 32;
    /// Samples before which one slow one could decide a mean. More trusts it later. Judged, `own-disk`.
    pub const FEW_SAMPLES: u32 = 4;
    /// Times the mean that a sample counts as at most, since the thread that timed it may have been
    /// descheduled. More lets such noise in. Judged, `media`.
    pub const OUTLIER: f64 = 8.0;
    /// Outliers in a row that show a device to have changed. More follows it later. Judged, `media`.
    pub const CHANGED_AFTER: u32 = 3;
}

/// A device's times, and the bound on its prefetches in flight.
pub(crate) mod device {
    use tip_types::Nanos;

    use crate::model::Times;

    /// Seconds that stand until they are measured. Linux: a hard disk, on which a low guess costs most.
    pub const FIRST_TIMES: Times = Times { hit: 1e-6, driver: 5e-6, disk: 4e-3 };
    /// Pages that count as one unit of load. Linux: the usual stripe unit.
    pub const UNIT_PAGES: u64 = 16;
    /// Units in flight at first. More starts a wide array sooner, and floods one disk. Judged, `scaling`.
    pub const FIRST_LIMIT: f64 = 64.0;
    /// Units in flight at least. More keeps a stream going beside others, at their cost. Judged, `neighbours`.
    pub const MIN_LIMIT: f64 = 8.0;
    /// Units in flight at most. Derived: [`QUEUE_ALONE`] requests for each of 16 disks.
    pub const MAX_LIMIT: f64 = 512.0;
    /// Units for each disk of dm-tip, which holds them back at no cost to others. More shortens its
    /// seeks, and ties up pages. Judged, `striper`.
    pub const HELD_PER_DISK: u32 = 128;
    /// The same for all of its disks. Derived: that of 16 disks.
    pub const MAX_HELD: u32 = 16 * HELD_PER_DISK;
    /// The most that a bottleneck disk multiplies the depth by. More wastes more on the others. Judged, `slice`.
    pub const MAX_SKEW: f64 = 2.0;
    /// Times `T_disk` that a prefetch waits once the limit has settled. More keeps every disk busy and
    /// gives sorting more to work with, and wastes more when a guess ends. Judged, `scaling`.
    pub const QUEUE_ALONE: f64 = 32.0;
    /// The same while programs miss there, whose reads wait in that queue too. Judged, `neighbours`.
    pub const QUEUE_SHARED: f64 = 2.0;
    /// Unhinted misses a second that make a device shared. More ignores more of them. Judged, `neighbours`.
    pub const SHARED_MISS_RATE: f64 = 2.0;
    /// The time without one after which it has time to spare. More is politer, and slower. Judged, `neighbours`.
    pub const SPARE_AFTER: Nanos = Nanos::millis(100);
    /// Seconds of `T_driver` beyond which several requests must agree. Less delays leaving long runs to
    /// the kernel. Judged, `own-disk`.
    pub const SLOW_DRIVER: f64 = 20e-6;
    /// The time between measurements of `T_disk`. Each is a request on its own, so less costs
    /// throughput. Judged, `media`.
    pub const PROBE_INTERVAL: Nanos = Nanos::millis(10);
    /// How often a busy device is left to run empty while `T_disk` is unmeasured. More delays that. Judged, `random`.
    pub const DRAIN_INTERVAL: Nanos = Nanos::millis(250);
    /// How long that may take. Derived: about [`MAX_LIMIT`] seeks of one disk.
    pub const MAX_DRAIN: Nanos = Nanos::millis(2000);
}

/// Who else waits for a device.
pub(crate) mod demand {
    use tip_types::Nanos;

    /// A reader's usual gaps between misses after which it has finished. More yields to readers that
    /// have gone. Judged, `neighbours`.
    pub const QUIET_GAPS: u64 = 8;
    /// The longest that this takes. The same trade. Judged, `neighbours`.
    pub const QUIET: Nanos = Nanos::millis(250);
    /// The time over which waits are added up. Derived: several of the batches in which they are reported.
    pub const WINDOW: Nanos = Nanos::millis(100);
    /// The least that they are taken to span, since a batch's waits did not all end at once. Less
    /// overcounts the readers. Judged, `estimates`.
    pub const SHORTEST_SPAN: Nanos = Nanos::millis(10);
}

/// The depth that hints earn.
pub(crate) mod confidence {
    /// Blocks ahead for disclosed hints that have not been checked. More starts faster, and costs more
    /// if all are wrong. Judged, `random`.
    pub const DISCLOSED_DEPTH: u32 = 64;
    /// Blocks ahead at most. More sorts better, and takes memory and time in each plan. Judged, `grep`.
    pub const MAX_DEPTH: u32 = 1 << 14;
    /// Blocks won by a disclosed hint that was read, and lost by one that was not. Derived: depth then
    /// grows while over half are right, by up to four times a round trip.
    pub const DEPTH_STEP: u32 = 3;
    /// The `T_disk` in seconds from which a guess needs all of its source's evidence. More fetches for
    /// `LIMIT 10` on network disks, which charge for each request. Judged, `media`.
    pub const DEAR_DISK_SECONDS: f64 = 0.5e-3;
    /// The share of that evidence which it needs on the fastest. Derived: no source offers a guess on less.
    pub const LEAST_EVIDENCE: f64 = 0.25;
    /// Blocks ahead for a new guess. More gains sooner, and wastes more on short scans. Judged, `postgres`.
    pub const FIRST_GUESS_DEPTH: u32 = 8;
    /// The square of a guess's depth for each read of evidence. The same trade. Judged, `postgres`.
    pub const DEPTH_SQUARED: u64 = 64;
    /// Blocks ahead for any guess. Derived: twice what a device may have in flight.
    pub const MAX_GUESS_DEPTH: u32 = 1024;
    /// The weight of one hint in the accuracy. More reacts sooner, also to chance. Judged, `random`.
    pub const LEARNING_RATE: f64 = 1.0 / 32.0;
    /// The accuracy from which disclosed hints get spare disk time. Less wastes more of it. Judged, `random`.
    pub const RELIABLE: f64 = 0.9;
    /// The evidence, in reads, that a guess loses for a hint that was passed over. Derived: a database
    /// skips the blocks in its own cache, so a guess lives on while a third of its hints are read.
    pub const SKIP_COST: f64 = 0.5;
    /// Wrong hints in a row after which each halves the evidence. More outlasts longer cached
    /// stretches, and wastes more on a guess that has failed. Judged, `harm`.
    pub const COLLAPSE_AFTER: u32 = 12;
}

/// Backing off from a wasteful source. A used page earns one credit.
pub(crate) mod backoff {
    use tip_types::Nanos;

    /// Credits that a page costs if its reader never got there. More shuts out short scans sooner. Judged, `harm`.
    pub const ABANDONED_COST: f64 = 2.0;
    /// Credits at first. Derived: the waste at the end of about one short scan.
    pub const FIRST_CREDIT: f64 = 128.0;
    /// Credits at most. More lets an old success pay for more waste. Judged, `harm`.
    pub const MAX_CREDIT: f64 = 8192.0;
    /// Credits that undo a step. More recovers more slowly. Judged, `harm`.
    pub const STEP_CREDIT: f64 = 2048.0;
    /// Steps that switch the source off. Derived: it then needs thousands of reads anyway.
    pub const OFF: u8 = 8;
    /// The time that undoes a step. More wastes less, and misses a change of workload. Judged, `harm`.
    pub const STEP_BACK_AFTER: Nanos = Nanos::millis(30_000);
    /// The least time between steps. Derived: the end of one stream wastes many pages, and is one event.
    pub const STEP_GAP: Nanos = Nanos::millis(50);
}

/// Judging a guess by its reader's waiting.
pub(crate) mod stall_check {
    /// Times `T_disk` of waiting in a spell with prefetching; one without is half as long. More is
    /// surer, and makes each pause cost more. Judged, `order`.
    pub const SPELL_DISK_TIMES: f64 = 32.0;
    /// Seconds that a spell lasts at least. Linux: several of the scheduler's time slices.
    pub const MIN_SPELL_SECONDS: f64 = 0.03;
    /// The pace over the baseline's from which a guess is left alone. More pauses more winners. Judged, `patterns`.
    pub const CLEAR_GAIN: f64 = 1.5;
    /// The same under which it is stopped. More stops guesses by chance. Judged, `order`.
    pub const LOSS: f64 = 0.85;
    /// Lost spells in a row that stop one of several guesses. Fewer takes one long wait for a loss. Judged, `keys`.
    pub const MAX_LOSSES: u32 = 4;
    /// The time without a match after which a guess no longer counts as one of them. Derived: a few spells.
    pub const ACTIVE_FOR: tip_types::Nanos = tip_types::Nanos::millis(500);
    /// Spells between pauses at most. Derived: the pauses then cost a winner under 1%.
    pub const MAX_INTERVAL: u32 = 64;
    /// What a new wait leaves of a baseline's weight. More remembers an earlier phase longer. Judged, `order`.
    pub const DECAY: f64 = 0.8;
}

/// Leaving long runs to the kernel's readahead.
pub(crate) mod readahead_check {
    /// Times `T_driver` for each page from which a reader is worth prefetching for. More leaves more
    /// readers to the kernel. Judged, `own-disk`.
    pub const SLOW: f64 = 2.0;
    /// Seconds that it may fall behind that pace. Derived: three looks at an untraced reader.
    pub const SLACK: f64 = 0.03;
}

/// The admin's cap on the rate.
pub(crate) mod rate_cap {
    /// Seconds of unused rate that are saved. More allows larger bursts. Derived: five of the loop's slow turns.
    pub const BURST_SECONDS: f64 = 0.1;
}

/// Keeping a stream in step with its reader.
pub(crate) mod follow {
    /// Reads that vote for the reader's place. More tolerates more reordering, and takes as many
    /// misses to notice a skip. Judged, `prefetch-thread`.
    pub const VOTES: usize = 8;
    /// Entries ahead beyond which a match votes but may be a read out of turn. More strikes off hints
    /// that are still to come. Judged, `random`.
    pub const NEAR_ENTRIES: u64 = 256;
    /// Entries that are expanded at once, for reads before the next plan. Derived.
    pub const FIRST_ENTRIES: usize = 2 * NEAR_ENTRIES as usize;
    /// Entries of one block that a read is compared with. More follows denser reuse, at a cost for
    /// each read. Judged, `engine`.
    pub const MAX_CHAIN: usize = 32;
    /// Wrong hints that one skip counts as at most. More punishes a single jump harder. Judged, `random`.
    pub const MAX_BLAME: u32 = 16;
    /// Unmatched reads between searches of the backlog, after 2, 4, 8 and so on. More finds a lost
    /// reader later. Judged, `engine`.
    pub const SEARCH_INTERVAL: u32 = 256;
    /// Hinted reads within which two real ones must lie for that search. More finds it by chance too. Judged, `random`.
    pub const NEARBY_READS: usize = 16;
    /// The same in pages, within one hinted read. Linux: the largest usual readahead window.
    pub const NEARBY_PAGES: u64 = 1024;
    /// Entries by which a guess's reader may be ahead of its window. Derived: [`VOTES`] reads that skip three in four.
    pub const MAX_TRAIL: u64 = 32;
    /// Steps in which a guess's horizon moves on by its own length. Fewer makes larger batches to sort,
    /// and lets the queue run lower. Judged, `walks`.
    pub const HORIZON_STEPS: u64 = 2;
    /// Misses outside its hints that hold a stream to its earned depth, or one before any match. More
    /// wastes more on wrong hints. Judged, `random`.
    pub const CHALLENGE_MISSES: u32 = 4;
    /// Refills of an empty stream after which its hints count as bursts. More loads regions later. Judged, `sphinx`.
    pub const FEW_BURSTS: u32 = 4;
}

/// Sharing memory between the estimators.
pub(crate) mod memory {
    use tip_types::Nanos;

    /// Pieces of `H(n)` within the cache's size. More resolves sharper knees, from fewer hits each.
    /// Paper, 5.2, for the method; judged, `sampling`.
    pub const SEGMENTS: u64 = 64;
    /// Pages in the first domain's sample. More is more exact, and has more reads reported. Judged, `sampling`.
    pub const MAX_SAMPLES: u64 = 1 << 16;
    /// The same for other domains. Judged, `pressure`.
    pub const LATER_SAMPLES: u64 = 1 << 14;
    /// The same for a large stream's own reuse. Judged, `pressure`.
    pub const POSTHINT_SAMPLES: u64 = 1 << 12;
    /// Turnovers of the sample after which its hits are halved. More is steadier, and slower. Judged, `policies`.
    pub const TURNOVERS_PER_HALVING: f64 = 4.0;
    /// A hit ratio that is not worth buffers, or protecting. More gives regions and streams more memory. Judged, `pressure`.
    pub const NEGLIGIBLE: f64 = 0.01;
    /// The hit ratio on its finished pages from which a stream is expected back. Less keeps more of a
    /// backup. Judged, `pressure`.
    pub const POSTHINT_REUSE: f64 = 0.05;
    /// One stream reaches ahead by the cache's size over this. Less deepens prefetching, and leaves
    /// fewer buffers for reuse. Judged, `caching`.
    pub const STREAM_SHARE: u64 = 16;
    /// Times that for a guess. Derived: all streams together stop at four times.
    pub const GUESS_SHARES: u64 = 3;
    /// Times the cache's size that the engine looks ahead for reuse. More helps longer loops, and
    /// takes records. Judged, `policies`.
    pub const REUSE_CACHES: u64 = 8;
    /// The same in pages, for a small cache. Judged, `policies`.
    pub const MIN_REUSE_PAGES: u64 = 1 << 15;
    /// The time that the kernel's readahead has to be used before it is valued. More protects more
    /// waste. Judged, `caching`.
    pub const FRESH_FOR: Nanos = Nanos::millis(1000);
    /// Seconds over which the kernel is trusted again to reclaim pages that it has kept. Less loses
    /// a loop's blocks more often. Judged, `pressure`.
    pub const UNRECLAIMED_SECONDS: f64 = 60.0;
    /// The time until a failed eviction is tried again. Linux: each failure drains every processor's lists.
    pub const ORPHAN_RETRY: Nanos = Nanos::millis(100);
    /// How often failures double that. Derived: it then nears the 30 s after which dirty pages are written.
    pub const ORPHAN_DOUBLINGS: u8 = 8;
}

/// How fast loads go.
pub(crate) mod streaming {
    use tip_types::Nanos;

    /// Seconds for each page until that is measured: 1 GB/s. More buys the first region later. Judged, `stores`.
    pub const FIRST_PAGE_SECONDS: f64 = 4.096e-6;
    /// Pages that this guess weighs as. More corrects it later. Judged, `stores`.
    pub const FIRST_PAGES: f64 = 1024.0;
    /// Pages over which the rate is averaged. More is steadier, and slower. Judged, `stores`.
    pub const MEMORY_PAGES: f64 = 65536.0;
    /// Pages that a load must read to say anything of the rate. Derived: half of a whole one.
    pub const MEASURED_PAGES: u64 = super::region::LOAD_PAGES / 2;
    /// Times `T_disk` that the loads in flight last. A miss beside them stops one disk for two seeks,
    /// and the others must go on meanwhile. More makes such misses wait longer. Judged, `stores`.
    pub const WINDOW_DISK_TIMES: f64 = 4.0;
    /// Seconds that they last beyond that. Derived: a few turns of the driver's loop.
    pub const WINDOW_SECONDS: f64 = 0.004;
    /// The least and the most pages in flight. The same trade. Judged, `files`.
    pub const WINDOW_PAGES: (u64, u64) = (512, 4096);
    /// Pages in flight while a reader that gains nothing waits. More raises its p99. Judged, `yielding`.
    pub const SHARED_WINDOW_PAGES: u64 = 256;
    /// Waits from which such a reader counts. Fewer slows loads for a program's start. Judged, `yielding`.
    pub const NEIGHBOUR_WAITS: u32 = 8;
    /// The time without one after which it has left. More yields for longer. Judged, `yielding`.
    pub const NEIGHBOUR_QUIET: Nanos = Nanos::millis(250);
}

/// Rent or buy.
pub(crate) mod region {
    use tip_types::Nanos;

    /// The share of its price at which a cheap region is bought. Less gains sooner, and more often
    /// loads for a reader that is about to stop. Judged, `stores` and `harm`.
    pub const EARLY: f64 = 1.0 / 3.0;
    /// The `T_disk` in seconds at which any region waits for its whole price, and a faster device's for
    /// more in proportion. More gains later on an SSD, and slows fewer short runs. Judged, `stores`.
    pub const HELD_UP_SECONDS: f64 = 100e-6;
    /// The most times its price that this comes to. Derived: a reader then loses at most a third.
    pub const LATE: f64 = 2.0;
    /// Seconds of loading from which a region waits for its whole price. More risks larger loads. Judged, `harm`.
    pub const DEAR_SECONDS: f64 = 2.0;
    /// Sorted requests that take as long as one miss. Derived: 8 disks, and half the seek.
    pub const REQUESTS_PER_MISS: f64 = 16.0;
    /// Seconds over which rent fades. More lets a trickle of misses buy a large file. Judged, `harm`.
    pub const RENT_SECONDS: f64 = 60.0;
    /// The time without a read after which evidence is forgotten. Derived: its rent has faded.
    pub const IDLE_LIFE: Nanos = Nanos::millis(1000 * RENT_SECONDS as u64);
    /// Misses that any purchase of a file needs. Fewer buys small files on a whim. Judged, `tpch-postgres`.
    pub const MIN_MISSES: usize = 6;
    /// The same for a region of more than a sixteenth of the cache, or files for such a tree. Its pages
    /// will push out others. Derived: a join with four reads for each lookup has its guess by then.
    pub const LARGE_MISSES: usize = 96;
    /// Times the rent that is needed while a guess fetches a quarter of the reads. It keeps the disks
    /// busy and pauses for the load, so less slows a scan that is about to end. Judged, `postgres`.
    pub const GUESSED: f64 = 6.0;
    /// The weights in that share of a read that the guess has not fetched, and of one that it has.
    /// Derived: a pause of the stall check must not look like the guess's end.
    pub const GUESSED_WEIGHTS: [f64; 2] = [1.0 / 64.0, 1.0 / 8.0];
    /// Times the room that equally dense files may fill. More loads files that remove few misses. Judged, `files`.
    pub const OVERSUBSCRIBED: u64 = 2;
    /// Misses in a zone at least. Fewer finds zones by chance. Judged, `files`.
    pub const MIN_ZONE_MISSES: usize = 8;
    /// A zone's density over its file's, at least. Less gives zones with a wide rim. Judged, `files`.
    pub const DENSER: f64 = 1.5;
    /// The log of the likelihood ratio that makes it hot. Derived: uniform misses reach it once in a million.
    pub const SIGNIFICANT: f64 = 16.0;
    /// Misses in one direction by which a thread is moving on. Derived: uniform ones do that once in 20,000.
    pub const MOVING_STEPS: u8 = 7;
    /// The same for all threads together. Judged, `prefetch-thread`.
    pub const MOVING_STEPS_TOGETHER: u8 = 15;
    /// Pages in the largest load, to which loads are aligned. Linux: whole turns of the usual stripes.
    pub const LOAD_PAGES: u64 = 256;
    /// Pages in a purchase's turn. Fewer is fairer, and seeks more. Judged, `tpch-postgres`.
    pub const TURN_PAGES: u64 = 1 << 14;
    /// The time without a need of the disk after which a load pauses. More reads on for a reader that
    /// has ended. Judged, `harm`.
    pub const PAUSE_AFTER: Nanos = Nanos::millis(100);
    /// The same after which it is dropped. More keeps its room taken. Judged, `harm`.
    pub const DROP_AFTER: Nanos = Nanos::millis(5000);
    /// Times slower than thought that a device may stream before a purchase needs more rent. More
    /// trusts the first guess of the rate further. Judged, `stores`.
    pub const PRICE_SLACK: f64 = 2.0;
}

/// Regions of many files.
pub(crate) mod tree {
    /// Files that must have been missed. Fewer lists folders for a program's start. Judged, `files`.
    pub const MIN_FILES: u32 = 8;
    /// Times the missed files of any one folder below that a tree needs. Less buys a folder's siblings. Judged, `files`.
    pub const SPREAD: u32 = 3;
    /// Entries whose listing a miss pays for. Linux: about a block of a folder.
    pub const ENTRIES_PER_MISS: f64 = 128.0;
    /// Seconds that opening a file with a cached inode takes. More buys trees later. Judged, `files`.
    pub const OPEN_SECONDS: f64 = 30e-6;
}

/// Pages that were in use before.
pub(crate) mod warm {
    /// Misses among them that show the reader to be back. Fewer loads them by chance. Judged, `files`.
    pub const MIN_MISSES: u32 = 4;
    /// Misses after which they are dropped if that has not happened. More keeps them for longer. Judged, `files`.
    pub const TRIAL_MISSES: u32 = 64;
    /// The share of the usual rent that buys them. Less gains sooner, and loads stale lists. Judged, `files`.
    pub const DISCOUNT: f64 = 0.25;
    /// Extents that are sorted together. More seeks less, and delays the hottest. Judged, `files`.
    pub const SORTED: usize = 1024;
}

/// Running ahead of readers that move forward.
pub(crate) mod scan {
    use tip_types::Nanos;

    /// Pages behind the front at which a read may lie, before a scan is open and after. More joins
    /// more workers, and strangers too. Judged, `order`.
    pub const BEHIND: [u64; 2] = [1024, 4096];
    /// The bounds in pages on the longest step, which is what streams in `T_disk`. More follows
    /// sparser scans, and loads wider gaps. Judged, `plans`.
    pub const STEP: (u64, u64) = (256, 4096);
    /// Pages within which a read continues the one before. Linux: the default readahead window.
    pub const CONTIGUOUS_PAGES: u64 = 32;
    /// Pages that a stretch spans. More is surer, and opens later. Judged, `order`.
    pub const STRETCH_PAGES: u64 = 128;
    /// Waits in a dense stretch, and each reader's in a sparse one. The second leaves an exact guess
    /// time to take the reader first. Judged, `order` and `patterns`.
    pub const STRETCH_WAITS: [u32; 2] = [3, 12];
    /// Stretches before a scan opens. Fewer opens while the kernel's window is still growing. Judged, `order`.
    pub const MIN_STRETCHES: u32 = 3;
    /// Misses after which one fewer is enough. Derived: an exact guess would have taken the reader by then.
    pub const UNGUESSED_MISSES: u32 = 24;
    /// Close misses that suffice if their waiting would have streamed the rest twice. Fewer loads
    /// small files sooner. Judged, `tpch-sqlite`.
    pub const NEAR_END_MISSES: u32 = 6;
    /// Waiting over the time to stream that opens a scan. Less competes with the kernel. Judged, `order`.
    pub const SLOW: f64 = 1.5;
    /// The same that keeps it open. Derived: half of that margin, so that it does not flap.
    pub const STILL_SLOW: f64 = 1.25;
    /// Pages ahead at most. Derived: twice the largest window of loads.
    pub const MAX_AHEAD: u64 = 2 * super::streaming::WINDOW_PAGES.1;
    /// The time without a read after which a scan has ended, and its unread pages are waste. More
    /// outlasts longer pauses, and keeps room taken. Judged, `tpch-postgres`.
    pub const SCAN_LIFE: Nanos = Nanos::millis(2000);
}
