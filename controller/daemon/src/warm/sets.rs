//! The pages that each user has had in use in each file.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};
use tip_engine::{Extent, FileId, Nanos, runs_in_mask};

use crate::status::Viewer;

/// The stored groups have 64 pages.
pub(super) const GROUP_SHIFT: u32 = 6;
/// The memory that all sets may take. Past it, the user who has most gives up a part of that.
const MAX_BYTES: usize = 8 << 20;
const TRIMMED_PART: usize = 8;
const GROUP_BYTES: usize = 24;
const FILE_BYTES: usize = 256;
/// A group that has been unused for this many days starts afresh at its next use.
const STALE_DAYS: u16 = 7;
const FORGOTTEN_DAYS: u16 = 35;

/// Sorting a set holds up the controller, and its user decides how often. So each group that is recalled
/// uses up this much time, of which the second amount may be saved.
const RECALL_TIME: (Nanos, Nanos) = (Nanos::micros(2), Nanos::millis(2000));

/// 64 neighbouring pages.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Group {
    /// A bit for each that was used.
    pages: u64,
    /// How many times one of them has had to be fetched.
    fetches: u16,
    /// When one was last known to be in use, in days from 1970.
    day: u16,
    /// How many groups the file had before. The hottest pages tend to be missed first.
    order: u32,
}

impl Group {
    /// Greater for pages that have been needed again after they left the cache.
    fn heat(&self) -> (u32, u16, Reverse<u32>) {
        (u32::from(self.fetches) / self.pages.count_ones().max(1), self.day, Reverse(self.order))
    }
}

/// The pages of one file.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct FileSet(HashMap<u32, Group>);

impl FileSet {
    /// How many they are.
    pub fn pages(&self) -> u64 {
        self.0.values().map(|group| u64::from(group.pages.count_ones())).sum()
    }

    /// When one was last known to be in use, in days from 1970.
    pub fn day(&self) -> u16 {
        self.0.values().map(|group| group.day).max().unwrap_or(0)
    }

    /// Their runs, hottest first.
    pub fn hottest_first(&self) -> impl Iterator<Item = std::ops::Range<u64>> + use<> {
        let mut all: Vec<_> = self.0.iter().map(|(index, group)| (*index, *group)).collect();
        all.sort_unstable_by_key(|(index, group)| (Reverse(group.heat()), *index));
        all.into_iter()
            .flat_map(|(index, group)| runs_in_mask(u64::from(index) << GROUP_SHIFT, group.pages))
    }
}

/// One user's set in one file.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StoredSet {
    /// The user.
    pub uid: u32,
    path: Box<[u8]>,
    /// The pages.
    pub set: Arc<FileSet>,
}

impl StoredSet {
    /// The file.
    pub fn path(&self) -> &Path {
        OsStr::from_bytes(&self.path).as_ref()
    }
}

/// A set is copied only if it changes while a save or a caller has it.
#[derive(Default)]
pub(crate) struct WorkingSets {
    files: HashMap<(u32, Arc<Path>), Arc<FileSet>>,
    bytes: usize,
    pub revision: u64,
    /// The time that recalls have used up.
    recalled_until: Nanos,
}

fn today() -> u16 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| (since.as_secs() / 86_400) as u16)
}

fn bytes_of(path: &Path, set: &FileSet) -> usize {
    FILE_BYTES + path.as_os_str().len() + GROUP_BYTES * set.0.len()
}

impl WorkingSets {
    pub fn restore(stored: Vec<StoredSet>) -> Self {
        let files = stored.into_iter().map(|one| ((one.uid, one.path().into()), one.set));
        let (mut sets, today) = (Self { files: files.collect(), ..Self::default() }, today());
        sets.keep(|_, group| today.saturating_sub(group.day) < FORGOTTEN_DAYS);
        sets
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Notes pages that had to be fetched.
    pub fn note(&mut self, uid: u32, path: &Arc<Path>, read: Extent) {
        self.add(uid, path, read.groups(GROUP_SHIFT), 1);
    }

    /// Notes the masks of groups that have been read and are still cached.
    pub fn note_resident(&mut self, uid: u32, path: &Arc<Path>, masks: BTreeMap<u64, u64>) {
        self.add(uid, path, masks.into_iter(), 0);
    }

    fn add(
        &mut self,
        uid: u32,
        path: &Arc<Path>,
        masks: impl Iterator<Item = (u64, u64)>,
        fetches: u16,
    ) {
        let mut masks =
            masks.map_while(|(index, mask)| Some((index.try_into().ok()?, mask))).peekable();
        if masks.peek().is_none() {
            return;
        }
        let set = Arc::make_mut(self.files.entry((uid, Arc::clone(path))).or_default());
        let (before, day) = (if set.0.is_empty() { 0 } else { bytes_of(path, set) }, today());
        for (index, pages) in masks {
            let new = Group { pages: 0, fetches: 0, day, order: set.0.len() as u32 };
            let group = set.0.entry(index).or_insert(new);
            if day.saturating_sub(group.day) >= STALE_DAYS {
                *group = new;
            }
            (group.pages, group.day) = (group.pages | pages, day);
            group.fetches = group.fetches.saturating_add(fetches * pages.count_ones() as u16);
        }
        self.bytes += bytes_of(path, set) - before;
        self.revision += 1;
        while self.bytes > MAX_BYTES {
            self.trim();
        }
    }

    /// Drops the oldest and coldest groups of the user who has most.
    fn trim(&mut self) {
        let mut users = HashMap::<u32, usize>::default();
        for ((uid, path), set) in &self.files {
            *users.entry(*uid).or_default() += bytes_of(path, set);
        }
        let greediest = users.into_iter().max_by_key(|(_, bytes)| *bytes).map(|(uid, _)| uid);
        let own = self.files.iter().filter(|((uid, _), _)| Some(*uid) == greediest);
        let worth = |group: &Group| (group.day, group.heat());
        let mut all: Vec<_> = own.flat_map(|(_, set)| set.0.values().map(worth)).collect();
        let mut surplus = all.len().div_ceil(TRIMMED_PART);
        let limit = (surplus > 0).then(|| *all.select_nth_unstable(surplus - 1).1);
        self.keep(|uid, group| {
            let goes = Some(uid) == greediest && surplus > 0 && Some(worth(group)) <= limit;
            surplus -= usize::from(goes);
            !goes
        });
    }

    fn keep(&mut self, mut wanted: impl FnMut(u32, &Group) -> bool) {
        self.files.retain(|(uid, _), set| {
            let groups = &mut Arc::make_mut(set).0;
            groups.retain(|_, group| wanted(*uid, group));
            groups.shrink_to_fit();
            !groups.is_empty()
        });
        self.recount();
    }

    fn recount(&mut self) {
        self.bytes = self.files.iter().map(|((_, path), set)| bytes_of(path, set)).sum();
    }

    /// A user's pages of the file that is now at `path`, hottest first.
    pub fn recall(
        &mut self,
        now: Nanos,
        uid: u32,
        path: &Arc<Path>,
        file: FileId,
    ) -> Option<impl Iterator<Item = Extent> + use<>> {
        let set = self
            .files
            .get(&(uid, Arc::clone(path)))
            .filter(|_| self.recalled_until <= now + RECALL_TIME.1)?;
        self.recalled_until =
            self.recalled_until.max(now) + Nanos(RECALL_TIME.0.0 * set.0.len() as u64);
        let runs = set.hottest_first();
        Some(runs.map(move |run| Extent { file, first: run.start, pages: run.end - run.start }))
    }

    pub fn under(&self, top: &Path, viewer: Viewer) -> Vec<StoredSet> {
        let seen =
            self.files.iter().filter(|((uid, path), _)| viewer.sees(*uid) && path.starts_with(top));
        let stored = |((uid, path), set): (&(u32, Arc<Path>), _)| StoredSet {
            uid: *uid,
            path: path.as_os_str().as_bytes().into(),
            set: Arc::clone(set),
        };
        seen.map(stored).collect()
    }

    pub fn forget(&mut self, top: &Path, viewer: Viewer) -> usize {
        let count = self
            .files
            .extract_if(|(uid, path), _| viewer.sees(*uid) && path.starts_with(top))
            .count();
        self.revision += count as u64;
        self.recount();
        count
    }
}

#[cfg(test)]
mod tests {
    use tip_engine::DeviceId;

    use super::*;

    const FILE: FileId = FileId { device: DeviceId(1), inode: 1, generation: 0 };

    fn page(first: u64) -> Extent {
        Extent { file: FILE, first, pages: 1 }
    }

    #[test]
    fn pages_that_were_needed_again_come_first_and_then_those_missed_earliest() {
        let (mut sets, path) = (WorkingSets::default(), Path::new("/a").into());
        [900, 100, 500, 500, 101].into_iter().for_each(|first| sets.note(7, &path, page(first)));
        let recalled: Vec<_> = sets.recall(Nanos(0), 7, &path, FILE).unwrap().collect();
        assert_eq!(recalled, [page(500), page(900), Extent { pages: 2, ..page(100) }]);
        assert!(sets.recall(Nanos(0), 8, &path, FILE).is_none());
    }

    #[test]
    fn a_user_who_fills_the_memory_loses_only_their_own_coldest_pages() {
        let (mut sets, path) = (WorkingSets::default(), Path::new("/a").into());
        sets.note(1, &path, page(5));
        (0..500_000).for_each(|n| sets.note(2, &path, page(n << GROUP_SHIFT)));
        (0..50_000).for_each(|n| sets.note(3, &Path::new(&format!("/{n}")).into(), page(0)));
        assert!((MAX_BYTES * 3 / 4..=MAX_BYTES).contains(&sets.bytes()), "{}", sets.bytes());
        assert_eq!(sets.recall(Nanos(0), 1, &path, FILE).unwrap().count(), 1);
        assert_eq!(sets.recall(Nanos(0), 2, &path, FILE).unwrap().next(), Some(page(0)));
    }
}
