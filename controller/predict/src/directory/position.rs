//! Where in a tree of folders a process is, and in which order it seems to go through them.

use std::collections::VecDeque;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use tip_engine::Evidence;

use crate::folder::{Folder, Order};
use crate::params::directory::{FOLDER_SKIP, MIN_STEPS};
use crate::params::guess::MAX_SKIP;
use crate::recent::push_newest;
use crate::view::{Answer, Lookup};

const MAX_UNSCORED: usize = 32;
/// The listings that are kept.
const LISTINGS: usize = 4;

/// Starts listing a folder, if that is allowed.
pub(super) type Lister<'a> = dyn FnMut(&Path) -> Option<Answer<Arc<Folder>>> + 'a;

#[derive(Default)]
pub(super) struct Position {
    /// The latest path that has been scored, and the folder that holds all of this walk so far.
    latest: Option<(Arc<Path>, PathBuf)>,
    unscored: VecDeque<Arc<Path>>,
    /// For each of [`Order::ALL`].
    scores: [Evidence; Order::ALL.len()],
    /// Newest first.
    listings: VecDeque<(PathBuf, Answer<Arc<Folder>>)>,
}

fn common_folder(one: &Path, other: &Path) -> PathBuf {
    one.iter().zip(other).take_while(|(one, other)| one == other).map(|(name, _)| name).collect()
}

/// What going from one entry to another says for an order, unless it contradicts it. A process that
/// reads no files waits for only a few of their inodes.
fn evidence_for(
    order: Order,
    folder: &Folder,
    [from, to]: [u32; 2],
    reads_files: bool,
) -> Option<f64> {
    folder.is_before(order, from, to).then_some(())?;
    let mut between = folder.after(order, Some(from)).take_while(|entry| *entry != to);
    let skipped = between.try_fold(0, |skipped, entry| {
        let cost = match (folder.entry(entry).is_folder, reads_files) {
            (true, true) => FOLDER_SKIP,
            (false, false) => 0,
            _ => 1,
        };
        Some(skipped + cost).filter(|skipped| *skipped <= MAX_SKIP)
    });
    Some(Evidence::of_read(true, skipped?))
}

impl Position {
    pub fn add(&mut self, path: Arc<Path>) {
        if self.unscored.len() == MAX_UNSCORED {
            (self.latest, self.scores) = Default::default();
            self.unscored.pop_front();
        }
        self.unscored.push_back(path);
    }

    /// Moves to a path that a walk in the best order has foreseen.
    pub fn follow(&mut self, path: Arc<Path>) {
        self.unscored.clear();
        self.scores.iter_mut().for_each(|score| score.add(true, 0));
        self.move_to(path);
    }

    fn move_to(&mut self, path: Arc<Path>) {
        let folder = path.parent().unwrap_or(&path);
        let top = self.latest.take().filter(|_| self.best().1 > 0.0);
        let top = top.map_or_else(|| folder.into(), |(_, top)| common_folder(&top, folder));
        self.latest = Some((path, top));
    }

    /// The listing of a folder, if it has been asked for.
    pub fn listing(&self, folder: &Path) -> Option<Answer<Arc<Folder>>> {
        self.listings.iter().find(|(path, _)| path == folder).map(|(_, answer)| answer.clone())
    }

    /// Scores each step by the listing of the folder in which its two paths part. Returns whether it is waiting for one.
    pub fn score(&mut self, reads_files: bool, list: &mut Lister) -> bool {
        if self.listings.is_empty() && self.unscored.len() < MIN_STEPS {
            return false;
        }
        while let Some(next) = self.unscored.front().cloned() {
            let latest = self.latest.as_ref().map_or(&next, |(latest, _)| latest).clone();
            let folder = common_folder(&latest, &next);
            let name_in =
                |path: &Path| Some(path.strip_prefix(&folder).ok()?.iter().next()?.to_owned());
            // A step into a folder, or back out of it, is in every order.
            if let Some((from, to)) = name_in(&latest).zip(name_in(&next)) {
                let known = self.listings.iter().position(|(path, _)| *path == folder);
                let known = known.and_then(|at| self.listings.remove(at));
                let Some((folder, answer)) =
                    known.or_else(|| list(&folder).map(|answer| (folder, answer)))
                else {
                    return false;
                };
                let listing = answer.get().map(Arc::clone);
                push_newest(&mut self.listings, LISTINGS, (folder, answer));
                if matches!(listing, Lookup::Pending) {
                    return true;
                }
                let step = listing.found().and_then(|listing| {
                    Some(([listing.find(&from)?, listing.find(&to)?], listing))
                });
                for (order, Evidence(score)) in Order::ALL.into_iter().zip(&mut self.scores) {
                    let gain = step.as_ref().and_then(|(entries, listing)| {
                        evidence_for(order, listing, *entries, reads_files)
                    });
                    *score = gain.map_or(*score / 2.0 - 1.0, |gain| *score + gain).max(0.0);
                }
            }
            self.unscored.pop_front();
            if !latest.starts_with(&next) || self.latest.is_none() {
                self.move_to(next);
            }
        }
        false
    }

    /// The likeliest order, and its evidence.
    pub fn best(&self) -> (Order, f64) {
        let all = Order::ALL.into_iter().zip(self.scores.map(|score| score.0));
        all.reduce(|best, other| if other.1 > best.1 { other } else { best })
            .expect("there are orders")
    }

    /// Its latest path, and the top of its walk. A step that leaves that folder has to be scored first.
    pub fn place(&self) -> Option<(&Path, &Path)> {
        let (scored, top) = self.latest.as_ref()?;
        let latest = self.unscored.back().unwrap_or(scored);
        (latest.starts_with(top) && **latest != **top).then_some((&**latest, top.as_path()))
    }
}
