//! Misses that are spread over many files count together, for their folder and those above it.
//!
//! Files are sorted into classes by the log of their size, so that misses in small files do not buy
//! the large ones beside them.

use hashlink::LruCache;
use smallvec::SmallVec;
use tip_types::{Extent, FileId, Nanos};

use super::event::{FolderId, ListedFile, TreeKey};
use super::price::{Prices, Room};
use crate::params::region::{IDLE_LIFE, LARGE_MISSES};
use crate::params::tree::*;

/// A miss counts for its file's folder, and for the next few above that.
pub const MAX_LEVELS: usize = 4;
const MAX_TREES: usize = 2048;
/// Files of 256 MiB or more stand alone.
const CLASSES: usize = 16;
/// The most entries in one listing, and the most files in all that are kept.
const MAX_ENTRIES: usize = 1 << 16;
const MAX_LISTED: usize = 1 << 17;
/// The most listings under way for one user, and in all.
const MAX_ASKED: (usize, usize) = (4, 16);

#[derive(Clone, Copy)]
pub(super) struct Miss {
    pub file: FileId,
    /// The file's length.
    pub pages: u64,
    pub rent: f64,
    /// No earlier one in that file is known.
    pub is_first: bool,
}

fn class_of(pages: u64) -> usize {
    pages.max(1).ilog2() as usize
}

#[derive(Debug)]
struct Listing {
    files: Vec<ListedFile>,
    /// Those that are bought are of this class or below.
    class: usize,
    pages: u64,
    seeks: u64,
}

#[derive(Debug)]
struct Tree {
    /// The rent and the missed files of each class.
    classes: [(f64, u32); CLASSES],
    /// The files that have ever been missed, and the most of those in any one folder below.
    all_files: u32,
    largest_child: u32,
    latest: FileId,
    read_at: Nanos,
    listing: Option<Listing>,
    /// A listing that may have no more entries than this would fail again.
    refused_entries: usize,
    purchases: i32,
}

impl Tree {
    fn new(now: Nanos, latest: FileId) -> Self {
        Self {
            classes: Default::default(),
            all_files: 0,
            largest_child: 0,
            latest,
            read_at: now,
            listing: None,
            refused_entries: 0,
            purchases: 0,
        }
    }

    fn files(&self) -> u32 {
        self.classes.iter().map(|(_, files)| files).sum()
    }

    /// Misses that lie largely in one folder below are that folder's business.
    fn is_spread(&self) -> bool {
        self.files() >= MIN_FILES && self.all_files / SPREAD >= self.largest_child
    }

    /// The class that holds nine in ten of the missed files, with those below it.
    fn usual_class(&self) -> usize {
        let (all, mut files) = (self.files(), 0);
        let is_enough = |(_, more): &(f64, u32)| {
            files += more;
            10 * files >= 9 * all
        };
        self.classes.iter().position(is_enough).unwrap_or(0)
    }

    /// The rent in the files up to a class.
    fn rent(&self, class: usize) -> f64 {
        self.classes[..=class].iter().map(|(rent, _)| rent).sum::<f64>() * self.credit()
    }

    /// What its rent counts for. Misses that go on after a purchase show that it did not help.
    fn credit(&self) -> f64 {
        0.25f64.powi(self.purchases)
    }
}

#[derive(Debug)]
pub(super) struct Trees {
    all: LruCache<TreeKey, Tree>,
    asked: Vec<TreeKey>,
}

impl Default for Trees {
    fn default() -> Self {
        Self { all: LruCache::new(MAX_TREES), asked: Vec::new() }
    }
}

impl Trees {
    pub fn files(&self) -> impl Iterator<Item = FileId> {
        self.listings().flat_map(|listing| listing.files.iter().map(|listed| listed.file))
    }

    pub fn is_asking(&self) -> bool {
        !self.asked.is_empty()
    }

    fn listings(&self) -> impl Iterator<Item = &Listing> {
        self.all.iter().filter_map(|(_, tree)| tree.listing.as_ref())
    }

    pub fn expire(&mut self, now: Nanos) {
        while self.all.iter().next().is_some_and(|(_, tree)| now - tree.read_at >= IDLE_LIFE) {
            self.all.remove_lru();
        }
    }

    /// Counts a miss, and returns the trees that hold it.
    pub fn note(
        &mut self,
        now: Nanos,
        uid: u32,
        miss: Miss,
        folders: impl IntoIterator<Item = FolderId>,
    ) -> SmallVec<[TreeKey; MAX_LEVELS]> {
        let (class, mut child_files) = (class_of(miss.pages), 0);
        let levels = folders.into_iter().take(if class < CLASSES { MAX_LEVELS } else { 0 });
        let keys = levels.zip(0..).map(|(folder, level)| {
            let key = TreeKey { uid, device: miss.file.device, folder, level };
            if !self.all.contains_key(&key) {
                self.all.insert(key, Tree::new(now, miss.file));
            }
            let tree = self.all.get_mut(&key).expect("it is known, or has been inserted");
            let (rent, files) = &mut tree.classes[class];
            (*rent, *files) = (*rent + miss.rent, *files + u32::from(miss.is_first));
            (tree.latest, tree.read_at) = (miss.file, now);
            tree.largest_child = tree.largest_child.max(child_files);
            tree.all_files = tree.all_files.saturating_add(miss.is_first.into());
            child_files = tree.all_files;
            key
        });
        keys.collect()
    }

    /// If a tree is worth listing now: a file in it, and the most entries and pages a file to list.
    pub fn ask(&mut self, key: TreeKey, prices: &Prices) -> Option<(FileId, usize, u64)> {
        let tree = self.all.peek(&key).filter(|tree| tree.is_spread() && tree.listing.is_none())?;
        // Sizes just above the usual ones are likely to be of the same kind.
        let class = (tree.usual_class() + 1).min(CLASSES - 1);
        // On a fast disk a listing takes processor time more than disk time.
        let each = (prices.miss / ENTRIES_PER_MISS).max(OPEN_SECONDS / 2.0);
        let entries = (tree.rent(class) / each) as usize;
        let entries = entries.min(MAX_ENTRIES);
        let own = self.asked.iter().filter(|other| other.uid == key.uid).count();
        let busy = own >= MAX_ASKED.0 || self.asked.len() >= MAX_ASKED.1;
        if entries < 2 * tree.refused_entries || busy || self.asked.contains(&key) {
            return None;
        }
        self.asked.push(key);
        let (file, max_pages) = (tree.latest, (2 << class) - 1);
        self.all.peek_mut(&key)?.refused_entries = entries;
        Some((file, entries, max_pages))
    }

    pub fn listed(&mut self, key: TreeKey, max_pages: u64, files: Option<Vec<ListedFile>>) {
        self.asked.retain(|other| *other != key);
        let kept: usize = self.listings().map(|listing| listing.files.len()).sum();
        let files = files.filter(|files| kept + files.len() <= MAX_LISTED);
        let Some((tree, mut files)) = self.all.peek_mut(&key).zip(files) else { return };
        files.retain(|one| one.file.device == key.device && (1..=max_pages).contains(&one.pages));
        let pages = files.iter().map(|one| one.pages).sum();
        let seeks = files.iter().filter(|one| !one.follows).count() as u64;
        tree.listing = Some(Listing { files, class: class_of(max_pages), pages, seeks });
    }

    /// The files to buy now, each with whether it follows the one before, and their rent.
    pub fn due(
        &self,
        key: TreeKey,
        prices: &Prices,
        room: impl Fn() -> Room,
    ) -> Option<(Vec<(Extent, bool)>, f64)> {
        let tree = self.all.peek(&key)?;
        let Listing { files, class, pages, seeks } = tree.listing.as_ref()?;
        let price = prices.of(*pages, *seeks) + files.len() as f64 * OPEN_SECONDS;
        let rent = tree.rent(*class);
        let extents = files
            .iter()
            .map(|one| (Extent { file: one.file, first: 0, pages: one.pages }, one.follows));
        let fits = |Room { spare, small }| {
            *pages <= spare && (*pages <= small || tree.files() as usize >= LARGE_MISSES)
        };
        (rent >= prices.threshold(price) && fits(room())).then(|| (extents.collect(), rent))
    }

    pub fn bought(&mut self, key: TreeKey) {
        if let Some(tree) = self.all.peek_mut(&key) {
            (tree.classes, tree.listing, tree.refused_entries) = Default::default();
            tree.purchases += 1;
        }
    }
}
