//! A folder's entries, and the orders in which programs go through them.

use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};

/// A regular file or a folder.
#[derive(Clone, Debug)]
pub struct Entry {
    /// Its name.
    pub name: OsString,
    /// Its inode's number.
    pub inode: u64,
    /// Whether it is a folder.
    pub is_folder: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SortedBy {
    /// As the file system lists them: `tar`, `grep -r`, `find` and `du`.
    Listing,
    /// `rsync`, `git`, shells' patterns and most backup programs.
    Name,
    /// `cp -r`, and GNU programs in very large folders.
    Inode,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Order {
    by: SortedBy,
    /// A folder's files come before its folders, rather than among them.
    files_first: bool,
}

impl Order {
    pub const ALL: [Self; 6] = [
        Self { by: SortedBy::Listing, files_first: false },
        Self { by: SortedBy::Name, files_first: false },
        Self { by: SortedBy::Inode, files_first: false },
        Self { by: SortedBy::Listing, files_first: true },
        Self { by: SortedBy::Name, files_first: true },
        Self { by: SortedBy::Inode, files_first: true },
    ];
}

/// A folder's listing.
#[derive(Debug)]
pub struct Folder {
    path: PathBuf,
    entries: Vec<Entry>,
    /// For each [`SortedBy`]: the entries' numbers in that order, and each entry's place there.
    sorted: [(Vec<u32>, Vec<u32>); 3],
}

impl Folder {
    /// `entries` are in the order that the file system lists them.
    pub fn new(path: PathBuf, entries: Vec<Entry>) -> Self {
        let sorted = [SortedBy::Listing, SortedBy::Name, SortedBy::Inode].map(|by| {
            let mut numbers: Vec<_> = (0..entries.len() as u32).collect();
            match by {
                SortedBy::Listing => {}
                SortedBy::Name => numbers.sort_by_key(|number| &entries[*number as usize].name),
                SortedBy::Inode => numbers.sort_by_key(|number| entries[*number as usize].inode),
            }
            let mut places = vec![0; numbers.len()];
            numbers.iter().zip(0..).for_each(|(number, place)| places[*number as usize] = place);
            (numbers, places)
        });
        Self { path, entries, sorted }
    }

    /// Where it is.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The entry with a number that this listing has given out.
    pub fn entry(&self, number: u32) -> &Entry {
        &self.entries[number as usize]
    }

    /// How many entries it has.
    pub fn entry_count(&self) -> usize {
        self.entries.len()
    }

    pub(crate) fn find(&self, name: &OsStr) -> Option<u32> {
        let (by_name, _) = &self.sorted[SortedBy::Name as usize];
        Some(
            by_name[by_name
                .binary_search_by(|number| self.entry(*number).name.as_os_str().cmp(name))
                .ok()?],
        )
    }

    /// Whether one entry comes before another.
    pub(crate) fn is_before(&self, order: Order, one: u32, other: u32) -> bool {
        let (_, places) = &self.sorted[order.by as usize];
        let key = |number: u32| {
            (order.files_first && self.entry(number).is_folder, places[number as usize])
        };
        key(one) < key(other)
    }

    /// The entries after one, or all of them.
    pub(crate) fn after(&self, order: Order, entry: Option<u32>) -> impl Iterator<Item = u32> {
        let (all, places) = &self.sorted[order.by as usize];
        let rest = &all[entry.map_or(0, |entry| places[entry as usize] as usize + 1)..];
        let is_folder = |number: &u32| self.entry(*number).is_folder;
        let (first, folders) =
            match (order.files_first, entry.is_some_and(|entry| is_folder(&entry))) {
                (false, _) => (rest, &[][..]),
                (true, false) => (rest, &all[..]),
                (true, true) => (&[][..], rest),
            };
        let first =
            first.iter().copied().filter(move |number| !(order.files_first && is_folder(number)));
        first.chain(folders.iter().copied().filter(is_folder))
    }
}
