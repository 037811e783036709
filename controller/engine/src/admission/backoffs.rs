//! A [`SourceBackoff`] for each source, user and file, so that one reader's waste holds back nobody else.

use foldhash::HashMap;
use slab::Slab;
use tip_types::{FileId, Nanos, SourceId};

use super::source_backoff::{BackoffLevel, SourceBackoff};
use crate::config::MAX_STREAMS;

/// Past this, the user who has most gives one up.
const MAX_ENTRIES: usize = 4 * MAX_STREAMS;
const AGEING_INTERVAL: Nanos = Nanos::millis(100);

/// One user's reads of one file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct UserFile {
    /// The user.
    pub uid: u32,
    /// The file.
    pub file: FileId,
}

/// A source's streams that are attributed to nobody share one backoff.
type Key = (SourceId, Option<UserFile>);

/// Names a backoff. One that outlives its streams may come to name another, or none.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct BackoffId(u16);

#[derive(Debug)]
struct Entry {
    key: Key,
    backoff: SourceBackoff,
    streams: u32,
    acquired_at: Nanos,
}

impl Entry {
    /// Returns whether its level has changed.
    fn change(&mut self, change: impl FnOnce(&mut SourceBackoff)) -> bool {
        let before = self.backoff.level;
        change(&mut self.backoff);
        self.backoff.level != before
    }
}

#[derive(Debug, Default)]
pub(crate) struct Backoffs {
    entries: Slab<Entry>,
    index: HashMap<Key, usize>,
    aged_at: Nanos,
    /// Changes whenever a level does.
    pub revision: u64,
}

impl Backoffs {
    /// The backoff for a new stream. It is kept until it is released.
    pub fn acquire(&mut self, now: Nanos, key: Key) -> BackoffId {
        let number = self.index.get(&key).copied().unwrap_or_else(|| {
            if self.entries.len() >= MAX_ENTRIES {
                self.make_room();
            }
            let entry =
                Entry { key, backoff: SourceBackoff::default(), streams: 0, acquired_at: now };
            *self.index.entry(key).or_insert(self.entries.insert(entry))
        });
        let entry = &mut self.entries[number];
        (entry.streams, entry.acquired_at) = (entry.streams + 1, now);
        BackoffId(number as u16)
    }

    pub fn release(&mut self, id: BackoffId) {
        self.entries[id.0.into()].streams -= 1;
    }

    fn make_room(&mut self) {
        let unused = self.entries.iter().filter(|(_, entry)| entry.streams == 0);
        let unused = unused.filter_map(|(number, entry)| Some((number, entry, entry.key.1?.uid)));
        let mut counts = HashMap::<u32, usize>::default();
        unused.clone().for_each(|(.., uid)| *counts.entry(uid).or_default() += 1);
        let oldest_of_the_greediest = unused
            .max_by_key(|(_, entry, uid)| (counts[uid], std::cmp::Reverse(entry.acquired_at)));
        if let Some((number, ..)) = oldest_of_the_greediest {
            let entry = self.entries.remove(number);
            self.index.remove(&entry.key);
            self.revision += u64::from(entry.backoff.level != BackoffLevel::default());
        }
    }

    pub fn update(&mut self, id: BackoffId, change: impl FnOnce(&mut SourceBackoff)) {
        if let Some(entry) = self.entries.get_mut(id.0.into()) {
            self.revision += u64::from(entry.change(change));
        }
    }

    pub fn age(&mut self, now: Nanos) {
        if now - self.aged_at >= AGEING_INTERVAL {
            self.aged_at = now;
            for (_, entry) in &mut self.entries {
                self.revision += u64::from(entry.change(|backoff| backoff.age(now)));
            }
        }
    }

    /// How many streams have one.
    pub fn streams(&self) -> usize {
        self.entries.iter().map(|(_, entry)| entry.streams as usize).sum()
    }

    pub fn level(&self, id: BackoffId) -> BackoffLevel {
        self.entries[id.0.into()].backoff.level
    }

    pub fn level_for(&self, key: &Key) -> BackoffLevel {
        self.index.get(key).map(|number| self.entries[*number].backoff.level).unwrap_or_default()
    }

    /// The users and files for which a source needs more evidence than usual.
    pub fn raised(&self) -> impl Iterator<Item = (SourceId, UserFile, BackoffLevel)> {
        let all = self.entries.iter().map(|(_, entry)| (entry.key, entry.backoff.level));
        all.filter(|(_, level)| *level != BackoffLevel::default())
            .filter_map(|((source, reader), level)| Some((source, reader?, level)))
    }
}
