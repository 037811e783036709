//! Every tunable of the daemon: what it is and in which unit, what a larger value trades, and where the
//! value comes from. The origins are as in the engine's `params.rs`. Bounds on memory and limits for each
//! user stand beside what they bound.

/// When the event loop wakes.
pub(crate) mod pace {
    use tip_engine::Nanos;

    /// Milliseconds between looks at the ring while hints or guesses are followed. Linux: epoll's shortest.
    pub const BUSY_POLL_MS: u16 = 1;
    /// How late the loop may hear of a read that it is following. Derived.
    pub const REACTION: Nanos = Nanos::millis(BUSY_POLL_MS as u64);
    /// The same while events only feed the estimates. More saves wakings, and lets a load's reader
    /// seem idle. Judged, `harm`.
    pub const SLOW_POLL_MS: u16 = 20;
    /// The same with no events. More delays only the upkeep. Judged, `costs`.
    pub const IDLE_POLL_MS: u16 = 1000;
    /// Rounds of misses that lead nowhere after which twice as many wake the loop. More costs random
    /// reads more. Derived: the evidence that a guess needs.
    pub const ROUNDS_PER_DOUBLING: u16 = 16;
    /// The most misses for each waking. More notices a scan among random reads later. Judged, `files`.
    pub const MAX_WAKE_STALLS: u64 = 128;
    /// Bytes in the ring that wake the loop. Derived: a sixteenth of the ring.
    pub const WAKE_BYTES: u64 = 1 << 19;
    /// The same while a guess is followed. More lets a fast reader use up its depth. Judged, `media`.
    pub const GUESSING_WAKE_BYTES: u64 = 4 << 10;
    /// The same in reads that wait. Fewer wakes the loop while the disks are busy anyway. Judged, `media`.
    pub const GUESSING_WAKE_STALLS: u64 = 4;
}

/// The most threads in each pool. More overlaps more waits, and takes address space.
pub(crate) mod threads {
    /// For opening paths. Derived: a dozen lookups for each of 8 disks.
    pub const OPENING: usize = 96;
    /// For prefetches and evictions. Derived: a device's limit, in jobs of four requests.
    pub const FETCHING: usize = 128;
}

/// Open files.
pub(crate) mod files {
    use std::time::Duration;

    /// How long one is kept. More saves opens, and holds up an unmount or a deletion. Judged, `media`.
    pub const OPEN_FOR: Duration = Duration::from_millis(200);
    /// How long the predictors believe that a page is not cached, unless they hear of it. More saves
    /// system calls, and overlooks the kernel's readahead. Judged, `media`.
    pub const ABSENT_FOR: tip_engine::Nanos = tip_engine::Nanos::millis(10);
    /// Bytes from which one is kept. Derived: one job prefetches all of a smaller file.
    pub const KEPT_BYTES: u64 = 1 << 20;
}

/// Waiting for prefetches and loads.
pub(crate) mod completion {
    use std::time::Duration;

    /// The waiting after which the ends so far are reported. Less refills the queue sooner, and wakes
    /// the loop more. Judged, `own-disk`.
    pub const REPORT_AFTER: Duration = Duration::from_micros(300);
    /// The `T_disk` in seconds under which a device answers about as fast as it is asked. Derived: waiting
    /// for a request then costs a good part of issuing it.
    pub const QUICK_DISK_SECONDS: f64 = 250e-6;
    /// Requests to such a device of which only the last is waited for. More frees its queue later. Judged, `media`.
    pub const QUICK_GROUP: usize = 16;
    /// Files in a batch from which it is issued in their order on the disk. Fewer asks the file system
    /// for more places. Judged, `walks`.
    pub const SORTED_FILES: usize = 4;
    /// The time between looks at a page that dm-tip holds. Derived: about one seek.
    pub const POLL_HELD: Duration = Duration::from_millis(5);
    /// Bytes between the pages of a load that are waited for. Derived: five stripe units, so that
    /// they lie on different disks.
    pub const CHECKED_EVERY: u64 = 80 * tip_engine::PAGE_BYTES;
}

/// Opening hinted paths.
pub(crate) mod hints {
    /// Paths that one thread opens in a row. Linux: the inodes in one block.
    pub const BATCH_HINTS: usize = 16;
}

/// Measuring memory.
pub(crate) mod memory {
    use tip_engine::Nanos;

    /// The time between measurements while the engine owns pages. More lets the kernel reclaim first. Judged, `pressure`.
    pub const OWNING_INTERVAL: Nanos = Nanos::millis(20);
    /// The same otherwise. More follows a new limit later. Judged, `costs`.
    pub const INTERVAL: Nanos = Nanos::millis(1000);
    /// The room over this is left free, so that the kernel need not reclaim while the loop reacts. On
    /// the machine that must also clear the watermarks. Less wastes cache. Judged, `pressure`.
    pub const HEADROOM: u64 = 16;
    /// Percent of the time that programs wait for memory in a strained domain. More goes on
    /// prefetching under pressure. Judged, `pressure`.
    pub const STRAINED_PERCENT: f64 = 20.0;
}

/// `tip run` without a daemon.
pub(crate) mod embedded {
    use std::time::Duration;

    /// The time between looks at an untraced command. More lets it catch up with the prefetches. Judged, `grep`.
    pub const PROGRESS_INTERVAL: Duration = Duration::from_millis(10);
    /// Looks before the probes are loaded, which takes longer than many commands. Judged, `costs`.
    pub const LOOKS_BEFORE_TRACING: u32 = 3;
    /// How long the command's start waits for the first files' sizes. More delays every command. Judged, `costs`.
    pub const FIRST_OPENS: Duration = Duration::from_millis(2);
}

/// Estimates and explanations.
pub(crate) mod estimates {
    /// The disks of a device that shows no members, until readers have shown more. More promises more. Judged, `estimates`.
    pub const USUAL_DISKS: f64 = 8.0;
    /// Times its own length for which a miss beside a load holds up its disk. Derived: two more seeks.
    pub const DISTURBANCE: f64 = 3.0;
    /// Pages on each side that a fault reads. Linux: half of the default readahead.
    pub const READ_AROUND: u64 = 16;
    /// The share of a program's needs from which a source is said to serve it. More says so later. Judged, `estimates`.
    pub const SERVED: f64 = 0.25;
}

/// What the loop does now and then.
pub(crate) mod upkeep {
    use tip_engine::Nanos;

    /// The time between upkeeps. More notices a renamed file later. Judged, `costs`.
    pub const INTERVAL: Nanos = Nanos::millis(3000);
    /// The same for censuses after lost events. Each walks every managed file. Judged, `soak`.
    pub const CENSUS_INTERVAL: Nanos = Nanos::millis(60_000);
}

/// Files that are left to regions, rather than have keys followed into them.
pub(crate) mod loadable {
    use tip_engine::Nanos;

    /// Seconds in which one streams, at most. More slows short joins, and less slows long ones. Judged, `join`.
    pub const MAX_SECONDS: f64 = 1.5;
    /// It takes at most one part in so many of the cache. Fewer waits for loads that find no room. Judged, `keys`.
    pub const CACHE_PART: u64 = 4;
    /// Times its price that is waited for it, and seconds on top. Derived: the rent, the load, and a few misses.
    pub const PRICES: f64 = 2.0;
    pub const LEAST_SECONDS: f64 = 0.05;
    /// The time without a miss after which that starts afresh. Derived: a load is dropped by then.
    pub const PAUSE: Nanos = Nanos::millis(5000);
}
