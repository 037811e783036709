//! What the mount counts for its metrics.

use std::sync::atomic::{AtomicU64, Ordering};

#[derive(Default)]
pub struct Counter(AtomicU64);

impl Counter {
    pub fn add(&self, amount: u64) {
        self.0.fetch_add(amount, Ordering::Relaxed);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }
}

/// Where a reader's block came from, the quickest first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Origin {
    #[default]
    Local,
    Remote,
    /// The cluster, after a wait for the node that was reading it from SOURCE.
    Leased,
    Source,
}

#[derive(Default)]
pub struct Counters {
    /// The bytes that the kernel has asked for, by [`Origin`].
    pub read: [Counter; 4],
    /// The bytes that have come from the cluster, for readers or ahead of them.
    pub from_cluster: Counter,
    /// The same from SOURCE.
    pub from_source: Counter,
    /// Those among them that could not be cached, since their file had just changed.
    pub uncached: Counter,
    pub stored: Counter,
    pub written: Counter,
    /// Blocks that a reader has waited for another node to fetch.
    pub lease_waits: Counter,
    /// Those that it then had to fetch itself.
    pub lease_takeovers: Counter,
}
