//! Collections that stay small by forgetting.

use std::collections::VecDeque;
use std::hash::Hash;

use foldhash::{HashMap, HashSet};
use tip_engine::{Extent, Nanos};

use crate::params::reader::NAMED_BLOCKS;

/// The most readers that any table knows of.
pub(crate) const MAX_READERS: usize = 2048;

/// Puts `item` first in a list of at most `limit`.
pub(crate) fn push_newest<T>(list: &mut VecDeque<T>, limit: usize, item: T) {
    list.truncate(limit - 1);
    list.push_front(item);
}

/// State for each of at most `LIMIT` readers or files. When it is full, the idler half goes.
pub(crate) struct Active<K, T, const LIMIT: usize>(HashMap<K, (Nanos, T)>);

impl<K, T, const LIMIT: usize> Default for Active<K, T, LIMIT> {
    fn default() -> Self {
        Self(HashMap::default())
    }
}

impl<K: Hash + Eq, T, const LIMIT: usize> Active<K, T, LIMIT> {
    pub fn get(&self, key: &K) -> Option<&T> {
        self.0.get(key).map(|(_, state)| state)
    }

    pub fn values_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.0.values_mut().map(|(_, state)| state)
    }

    /// The state for `key`, made if need be, and marked as in use.
    pub fn touch(&mut self, now: Nanos, key: K, make: impl FnOnce() -> T) -> &mut T {
        if self.0.len() >= LIMIT && !self.0.contains_key(&key) {
            let mut times: Vec<_> = self.0.values().map(|(used, _)| *used).collect();
            let middle = *times.select_nth_unstable(LIMIT / 2).1;
            self.0.retain(|_, (used, _)| *used > middle);
        }
        let (used, state) = self.0.entry(key).or_insert_with(|| (now, make()));
        *used = now;
        state
    }

    /// Forgets what has not been used for `idle`.
    pub fn expire(&mut self, now: Nanos, idle: Nanos) {
        self.0.retain(|_, (used, _)| now - *used < idle);
        self.0.shrink_to(2 * self.0.len());
    }
}

/// The blocks that a scan has named lately. The database has those in its own cache, and will not
/// read them again.
#[derive(Default)]
pub(crate) struct RecentBlocks {
    newer: HashSet<u64>,
    older: HashSet<u64>,
}

/// Small pages of a database share a page of the cache, and count as one.
fn key_of(read: Extent) -> u64 {
    read.file.inode.wrapping_mul(0x9e37_79b9_7f4a_7c15) ^ read.first
}

impl RecentBlocks {
    /// A block that is not new is kept for longer.
    pub fn is_new(&mut self, read: Extent) -> bool {
        let is_old = self.older.remove(&key_of(read));
        if is_old {
            self.insert(read);
        }
        !is_old && !self.newer.contains(&key_of(read))
    }

    pub fn insert(&mut self, read: Extent) {
        if self.newer.len() == NAMED_BLOCKS {
            self.older = std::mem::take(&mut self.newer);
        }
        self.newer.insert(key_of(read));
    }
}
