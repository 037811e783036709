//! Totals for each user's programs and files, of which the least important are forgotten.

use std::hash::Hash;
use std::sync::Arc;

use foldhash::HashMap;
use tip_ebpf::ProcessName;
use tip_engine::{FileSize, Nanos, SourceId};

use super::baseline::Baseline;
use crate::files::Place;
use crate::status::{Activity, Viewer};

/// A full ledger forgets the half that matters least.
const MAX_ENTRIES: usize = 1024;
/// The status lists so many of the busiest, and so many of those with most to gain.
const LISTED: usize = 16;

/// What a read was, or a wait was for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Pattern {
    Scattered,
    InOrder,
    /// It was the first in its file.
    ManyFiles,
    Metadata,
    /// It went past the page cache, to a device with no buffer.
    Direct,
}

/// Amounts that are halved at each upkeep.
#[derive(Clone, Copy, Default)]
pub(super) struct Recent {
    bytes: f64,
    /// The seconds that were waited, or would have been without tip, by [`Pattern`].
    pub needed: [f64; 5],
    /// The part of those for reads that tip had fetched.
    pub served: f64,
}

impl Recent {
    pub fn total(&self) -> f64 {
        self.needed.iter().sum()
    }
}

#[derive(Default)]
pub(super) struct Entry {
    /// A loss is a negative saving here.
    pub totals: Activity,
    pub recent: Recent,
    pub active_at: Nanos,
    pub baseline: Baseline,
}

#[derive(Default)]
pub(super) struct Program {
    pub metadata_seconds: f64,
    /// The latest to serve it.
    pub source: Option<SourceId>,
    /// When inodes were last loaded ahead of it.
    pub walked_at: Option<Nanos>,
}

#[derive(Default)]
pub(super) struct File {
    pub place: Option<Arc<Place>>,
    /// The latest to read it.
    pub program: Option<ProcessName>,
    pub size: FileSize,
    /// The page after its latest read.
    pub end: Option<u64>,
    /// When it was last found to have keys that the predictors cannot compare.
    pub unordered_at: Option<Nanos>,
    /// Its pages are compressed or encrypted.
    pub is_opaque: bool,
    /// Its latest read went past the page cache.
    pub is_direct: bool,
    /// While tip fetched nothing: the pages that came into the cache, and those that were wanted.
    pub readahead: (u64, u64),
}

/// Entries by user and subject.
pub(super) struct Ledger<Key, More>(pub HashMap<(u32, Key), (Entry, More)>);

impl<Key, More> Default for Ledger<Key, More> {
    fn default() -> Self {
        Self(HashMap::default())
    }
}

impl Entry {
    pub fn add(&mut self, now: Nanos, read: &Activity, pattern: Pattern, needed: f64) {
        let totals = &mut self.totals;
        (totals.uid, totals.pid, self.active_at) = (read.uid, read.pid, now);
        totals.miss_bytes += read.miss_bytes;
        totals.prefetch_hit_bytes += read.prefetch_hit_bytes;
        totals.stall_seconds += read.stall_seconds;
        totals.saved_seconds += read.saved_seconds;
        totals.avoidable_seconds += read.avoidable_seconds;
        self.recent.bytes += (read.miss_bytes + read.prefetch_hit_bytes) as f64;
        self.recent.needed[pattern as usize] += needed;
        self.recent.served += if read.prefetch_hit_bytes > 0 { needed } else { 0.0 };
    }

    fn gain(&self) -> f64 {
        self.totals.saved_seconds.abs() + self.totals.avoidable_seconds
    }
}

impl<Key: Copy + Eq + Hash, More: Default> Ledger<Key, More> {
    /// The first `count` by recent reads, and then the first `count` of the rest by gain.
    fn leaders(&self, viewer: Viewer, count: usize) -> Vec<(u32, Key)> {
        let mut all: Vec<_> = self.0.iter().filter(|((uid, _), _)| viewer.sees(*uid)).collect();
        all.sort_by(|(_, (one, _)), (_, (other, _))| {
            let by_waits = || other.recent.total().total_cmp(&one.recent.total());
            other.recent.bytes.total_cmp(&one.recent.bytes).then_with(by_waits)
        });
        let busiest = count.min(all.len());
        all[busiest..]
            .sort_by(|(_, (one, _)), (_, (other, _))| other.gain().total_cmp(&one.gain()));
        all.into_iter().take(2 * count).map(|(key, _)| *key).collect()
    }

    pub fn entry(&mut self, key: (u32, Key)) -> &mut (Entry, More) {
        if self.0.len() == MAX_ENTRIES && !self.0.contains_key(&key) {
            let kept = self.leaders(Viewer::Root, MAX_ENTRIES / 4);
            self.0 = kept.iter().filter_map(|key| self.0.remove_entry(key)).collect();
        }
        self.0.entry(key).or_default()
    }

    pub fn age(&mut self) {
        for (Entry { recent, .. }, _) in self.0.values_mut() {
            let Recent { bytes, needed, served } = *recent;
            *recent = Recent {
                bytes: bytes / 2.0,
                needed: needed.map(|one| one / 2.0),
                served: served / 2.0,
            };
        }
    }

    pub fn list(&self, viewer: Viewer, name: impl Fn(Key, &More) -> String) -> Vec<Activity> {
        let named = |key: (u32, Key)| {
            let (Entry { totals, .. }, more) = &self.0[&key];
            Activity {
                name: name(key.1, more),
                saved_seconds: totals.saved_seconds.max(0.0),
                lost_seconds: (-totals.saved_seconds).max(0.0),
                ..totals.clone()
            }
        };
        let read = |key: &(u32, Key)| {
            self.0[key].0.totals.miss_bytes + self.0[key].0.totals.prefetch_hit_bytes > 0
        };
        self.leaders(viewer, LISTED).into_iter().filter(read).map(named).collect()
    }
}
