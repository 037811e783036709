//! Which programs and files needed the disks, and how much waiting tip saved or could have saved them.

use std::hash::Hash;
use std::sync::Arc;

use foldhash::HashMap;
use tip_ebpf::{Access, ProcessName};
use tip_engine::{Extent, FileId, Nanos, PAGE_BYTES};

use crate::cache::Place;
use crate::controller::Controller;
use crate::status::{Activity, Savings, Viewer};
use crate::text::printable;

/// A full ledger forgets the half that matters least.
const MAX_ENTRIES: usize = 1024;
/// The status lists so many of the busiest, and so many of those with most to gain.
const LISTED: usize = 16;
/// The runs of 64 pages in each of the shadow's two generations.
const SHADOW_GROUPS: usize = 1 << 15;

#[derive(Default)]
struct Entry {
    totals: Activity,
    /// Its bytes, halved at each upkeep.
    recent: u64,
    place: Option<Arc<Place>>,
}

impl Entry {
    fn gain(&self) -> u64 {
        ((self.totals.saved_seconds + self.totals.avoidable_seconds) * 1e6) as u64
    }
}

/// Entries by user and subject.
struct Ledger<Key>(HashMap<(u32, Key), Entry>);

impl<Key> Default for Ledger<Key> {
    fn default() -> Self {
        Self(HashMap::default())
    }
}

impl<Key: Copy + Eq + Hash> Ledger<Key> {
    /// The first `count` by recent reads, and then the first `count` of the rest by gain.
    fn leaders(&self, viewer: Viewer, count: usize) -> Vec<(u32, Key)> {
        let mut all: Vec<_> = self.0.iter().filter(|((uid, _), _)| viewer.sees(*uid)).collect();
        all.sort_by_key(|(_, entry)| std::cmp::Reverse((entry.recent, entry.totals.miss_bytes)));
        let busiest = count.min(all.len());
        all[busiest..].sort_by_key(|(_, entry)| std::cmp::Reverse(entry.gain()));
        all.into_iter().take(2 * count).map(|(key, _)| *key).collect()
    }

    fn add(&mut self, key: (u32, Key), read: &Activity) -> &mut Entry {
        if self.0.len() == MAX_ENTRIES {
            let kept = self.leaders(Viewer::Root, MAX_ENTRIES / 4);
            self.0 = kept.iter().filter_map(|key| self.0.remove_entry(key)).collect();
        }
        let entry = self.0.entry(key).or_default();
        let totals = &mut entry.totals;
        (totals.uid, totals.pid) = (read.uid, read.pid);
        totals.miss_bytes += read.miss_bytes;
        totals.prefetch_hit_bytes += read.prefetch_hit_bytes;
        totals.stall_seconds += read.stall_seconds;
        totals.saved_seconds += read.saved_seconds;
        totals.avoidable_seconds += read.avoidable_seconds;
        entry.recent += read.miss_bytes + read.prefetch_hit_bytes;
        entry
    }

    fn list(&self, viewer: Viewer, name: impl Fn(Key, &Entry) -> String) -> Vec<Activity> {
        let named = |key: (u32, Key)| {
            let entry = &self.0[&key];
            Activity {
                name: name(key.1, entry),
                saved_seconds: entry.totals.saved_seconds.max(0.0),
                ..entry.totals.clone()
            }
        };
        self.leaders(viewer, LISTED).into_iter().map(named).collect()
    }
}

/// The pages that would have been prefetched, while the daemon issues nothing.
#[derive(Default)]
struct Shadow([HashMap<(FileId, u64), u64>; 2]);

fn groups(extent: Extent) -> impl Iterator<Item = ((FileId, u64), u64)> {
    (extent.first / 64..extent.end().div_ceil(64)).map(move |group| {
        let (first, end) = (extent.first.max(group * 64), extent.end().min(group * 64 + 64));
        ((extent.file, group), u64::MAX >> (64 - (end - first).max(1)) << (first % 64))
    })
}

impl Shadow {
    fn add(&mut self, extent: Extent) {
        if self.0[0].len() >= SHADOW_GROUPS {
            self.0[1] = std::mem::take(&mut self.0[0]);
        }
        groups(extent).for_each(|(key, mask)| *self.0[0].entry(key).or_default() |= mask);
    }

    /// Removes a read's pages, and returns whether any was there.
    fn take(&mut self, extent: Extent) -> bool {
        let mut found = false;
        for generation in self.0.iter_mut().filter(|generation| !generation.is_empty()) {
            for (key, mask) in groups(extent) {
                generation.entry(key).and_modify(|pages| {
                    found |= std::mem::replace(pages, *pages & !mask) & mask != 0;
                });
            }
        }
        found
    }
}

#[derive(Default)]
pub(crate) struct Activities {
    programs: Ledger<ProcessName>,
    files: Ledger<FileId>,
    shadow: Shadow,
    /// Where some threads' latest reads ended.
    ends: [Option<(FileId, u64)>; 32],
    /// The saved seconds, less those of late prefetches that have not been made up for.
    balance: f64,
    pub savings: Savings,
}

impl Activities {
    pub fn pretend(&mut self, prefetch: Extent) {
        self.shadow.add(prefetch);
    }

    pub fn age(&mut self) {
        self.programs
            .0
            .values_mut()
            .chain(self.files.0.values_mut())
            .for_each(|entry| entry.recent /= 2);
    }

    pub fn programs(&self, viewer: Viewer) -> Vec<Activity> {
        self.programs.list(viewer, |name, _| printable(name))
    }

    pub fn files(&self, viewer: Viewer) -> Vec<Activity> {
        self.files.list(viewer, |file, entry| {
            entry
                .place
                .as_ref()
                .map_or_else(|| format!("inode {}", file.inode), |place| printable(&*place.path))
        })
    }
}

impl Controller {
    /// Accounts for a read that came from the disk. A guess that is `in_doubt` claims no saving.
    pub(crate) fn note_activity(
        &mut self,
        Access { pid, uid, name, read, .. }: &Access,
        in_doubt: bool,
    ) {
        let (extent, stall, idle) = (read.extent, read.stall.seconds(), self.issues_nothing());
        let Activities { programs, files, shadow, ends, balance, savings } = &mut self.activities;
        let before = ends[read.reader as usize % ends.len()].replace((extent.file, extent.end()));
        // The kernel would have read ahead of a sequential reader by itself.
        let jumped =
            before.is_none_or(|(file, end)| file != extent.file || end.abs_diff(extent.first) > 1);
        let mut share =
            Activity { pid: *pid, uid: *uid, stall_seconds: stall, ..Activity::default() };
        if !read.missed {
            let miss = self.engine.disk_time(extent.file.device).filter(|_| jumped && !in_doubt);
            share.prefetch_hit_bytes = extent.pages * PAGE_BYTES;
            share.saved_seconds = miss.map_or(0.0, |miss| miss - stall);
        } else {
            share.miss_bytes = extent.pages * PAGE_BYTES;
        }
        if idle {
            savings.idle_stall_seconds += stall;
            if shadow.take(extent) && read.stall > Nanos(0) && jumped {
                // A device that shows no members may hide any number of disks.
                let disks =
                    self.arrays.get(&extent.file.device).map_or(0, |survey| survey.disks.len());
                share.avoidable_seconds =
                    if disks > 1 { stall - stall / disks as f64 } else { stall };
            }
        }
        savings.avoidable_seconds += share.avoidable_seconds;
        // One late prefetch takes the wait of a whole batch, which the following reads make up for.
        *balance += share.saved_seconds;
        savings.saved_seconds = savings.saved_seconds.max(*balance);
        programs.add((*uid, *name), &share);
        let entry = files.add((*uid, extent.file), &share);
        entry.place = entry.place.take().or_else(|| self.names.get(extent.file));
    }
}
