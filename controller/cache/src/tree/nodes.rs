//! The inodes that the kernel has looked up, and how to reach each on SOURCE.
//!
//! There may be more than a process can hold open. So only the latest are held, and the others are found
//! again by their names. A node's id is its number on SOURCE where that is free, so `ls -i` agrees.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use foldhash::fast::RandomState;
use fuser::INodeNo;
use hashlink::{LinkedHashMap, LruCache};
use parking_lot::Mutex;
use rustix::fs::FileType;

use super::Node;
use crate::caller::OWN;
use crate::params::fs::{HELD_FOR, MAX_HELD, MAX_NODES};
use crate::source::{Inode, Source, Status, hold};

const ROOT: u64 = INodeNo::ROOT.0;
/// Renames on SOURCE can make the places that are known form a circle.
const MAX_DEPTH: usize = 2048;

/// A name in a folder.
#[derive(Clone, PartialEq)]
pub struct Place {
    pub parent: u64,
    pub name: Box<OsStr>,
}

struct Entry {
    node: Arc<Node>,
    /// Where it was last seen.
    place: Option<Place>,
    lookups: u64,
    /// Tells the kernel that the id now stands for another file.
    generation: u64,
    kind: FileType,
    /// `None` once it is known to be gone.
    born: Option<i64>,
}

struct State {
    /// The one that was looked up longest ago comes first.
    entries: LinkedHashMap<u64, Entry, RandomState>,
    /// Other files, and folders.
    held: [LruCache<u64, (Arc<File>, Instant)>; 2],
    generations: u64,
    /// Those that are held no longer. Closing the last descriptor of a deleted file takes long.
    closing: Vec<Arc<File>>,
}

pub struct Nodes {
    source: Arc<Source>,
    state: Mutex<State>,
}

fn stale() -> io::Error {
    io::Error::from_raw_os_error(libc::ESTALE)
}

impl State {
    /// The id that an inode has, or the first free one from `id` on.
    fn probe(&self, mut id: u64, inode: Inode) -> u64 {
        while id == 0 || self.entries.get(&id).is_some_and(|entry| entry.node.inode != inode) {
            id = id.wrapping_add(1 << 62 | 1);
        }
        id
    }

    fn hold(&mut self, id: u64, kind: FileType, file: Arc<File>) {
        let held = &mut self.held[usize::from(kind.is_dir())];
        let oldest =
            (held.len() == MAX_HELD).then(|| held.remove_lru()).flatten().map(|(_, oldest)| oldest);
        self.closing.extend(
            oldest.into_iter().chain(held.insert(id, (file, Instant::now()))).map(|(file, _)| file),
        );
    }

    fn let_go(&mut self, id: u64) {
        self.closing.extend(self.held.iter_mut().filter_map(|held| Some(held.remove(&id)?.0)));
    }
}

impl Nodes {
    pub fn new(source: Arc<Source>) -> Self {
        let (node, kind) = (Node::new(ROOT, source.inode), FileType::Directory);
        let root = Entry { node, place: None, lookups: 1, generation: 0, kind, born: None };
        let held = [(); 2].map(|()| LruCache::new(MAX_HELD));
        let state = State {
            entries: [(ROOT, root)].into_iter().collect(),
            held,
            generations: 0,
            closing: Vec::new(),
        };
        Self { source, state: state.into() }
    }

    /// Runs work that may let go of files, and closes those without the lock.
    fn update<T>(&self, work: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state.lock();
        let (outcome, closing) = (work(&mut state), std::mem::take(&mut state.closing));
        drop((state, closing));
        outcome
    }

    /// The id that an inode gets unless another has it.
    pub fn usual_id(&self, inode @ (device, number): Inode) -> u64 {
        match device == self.source.inode.0 {
            _ if inode == self.source.inode => ROOT,
            true => number,
            false => number ^ device.wrapping_mul(0x9e37_79b9_7f4a_7c15) << 40 | 1 << 63,
        }
    }

    /// Counts a lookup, and returns the node with its generation. `is_new` says that the inode has just
    /// been made.
    pub fn register(
        &self,
        (status, is_new): (&Status, bool),
        place: Option<Place>,
        held: Option<File>,
    ) -> io::Result<(Arc<Node>, u64)> {
        let (inode, kind) = (status.inode(), status.kind());
        let born = Some(if self.source.is_local(inode) { status.born() } else { 0 });
        self.update(|state| {
            let id = state.probe(self.usual_id(inode), inode);
            if id == ROOT {
                return Err(io::Error::from_raw_os_error(libc::ELOOP));
            }
            let (node, generation, lookups) = match state.entries.remove(&id) {
                // The number of a file that is open cannot have been given to another.
                Some(old)
                    if old.kind == kind
                        && (old.born == born && !is_new || old.node.open_file().is_some()) =>
                {
                    (old.node, old.generation, old.lookups)
                }
                old => {
                    state.generations += 1;
                    state.let_go(id);
                    (Node::new(id, inode), state.generations, old.map_or(0, |old| old.lookups))
                }
            };
            let entry = Entry {
                node: Arc::clone(&node),
                place,
                lookups: lookups + 1,
                generation,
                kind,
                born,
            };
            state.entries.insert(id, entry);
            held.into_iter().for_each(|file| state.hold(id, kind, file.into()));
            Ok((node, generation))
        })
    }

    pub fn forget(&self, id: u64, lookups: u64) {
        self.update(|state| {
            let Some(entry) = state.entries.get_mut(&id).filter(|_| id != ROOT) else { return };
            entry.lookups = entry.lookups.saturating_sub(lookups);
            if entry.lookups == 0 {
                state.entries.remove(&id);
                state.let_go(id);
            }
        });
    }

    pub fn count(&self) -> usize {
        self.state.lock().entries.len()
    }

    pub fn get(&self, id: u64) -> io::Result<Arc<Node>> {
        self.state.lock().entries.get(&id).map(|entry| Arc::clone(&entry.node)).ok_or_else(stale)
    }

    pub fn place_of(&self, id: u64) -> Option<Place> {
        self.state.lock().entries.get(&id)?.place.clone()
    }

    /// Notes where an inode is now.
    pub fn moved(&self, inode: Inode, place: Place) {
        let mut state = self.state.lock();
        let id = state.probe(self.usual_id(inode), inode);
        if let Some(entry) = state.entries.get_mut(&id) {
            entry.place = Some(place);
        }
    }

    /// Runs something that removes a name of `victim`. One that `is_replaced` stays held, for opens that have
    /// just looked it up, unless SOURCE would then keep it under another name.
    pub fn removing(
        &self,
        victim: Option<Inode>,
        is_replaced: bool,
        remove: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<()> {
        let known = victim.and_then(|inode| {
            self.update(|state| {
                let id = state.probe(self.usual_id(inode), inode);
                (!is_replaced || self.source.renames_held_files()).then(|| state.let_go(id));
                Some((id, state.entries.get(&id)?.generation))
            })
        });
        remove()?;
        let mut state = self.state.lock();
        let entry = known.and_then(|(id, generation)| {
            state.entries.get_mut(&id).filter(|now| now.generation == generation)
        });
        // The kernel would refuse any use of a new folder that got this one's number.
        entry.filter(|entry| entry.kind.is_dir()).into_iter().for_each(|entry| entry.born = None);
        Ok(())
    }

    /// Where a node was last seen, with SOURCE as `/`.
    pub fn path_of(&self, mut id: u64) -> Option<PathBuf> {
        let (state, mut names) = (self.state.lock(), Vec::new());
        while id != ROOT {
            let place =
                state.entries.get(&id)?.place.as_ref().filter(|_| names.len() < MAX_DEPTH)?;
            names.push(Path::new(&place.name));
            id = place.parent;
        }
        Some([Path::new("/")].into_iter().chain(names.into_iter().rev()).collect())
    }

    /// A descriptor of a node, which may be good only for naming it.
    pub fn reach(&self, mut id: u64) -> io::Result<Arc<File>> {
        let (mut state, mut steps) = (self.state.lock(), Vec::new());
        let mut file = loop {
            let held = state.held.iter_mut().find_map(|held| Some(Arc::clone(&held.get(&id)?.0)));
            let entry = state.entries.get(&id).ok_or_else(stale)?;
            let root = (id == ROOT).then(|| Arc::clone(&self.source.root));
            if let Some(file) = root.or_else(|| entry.node.open_file()).or(held) {
                break file;
            }
            let place =
                entry.place.clone().filter(|_| steps.len() < MAX_DEPTH).ok_or_else(stale)?;
            steps.push((
                std::mem::replace(&mut id, place.parent),
                entry.node.inode,
                entry.kind,
                place.name,
            ));
        };
        drop(state);
        for (id, inode, kind, name) in steps.into_iter().rev() {
            // A program keeps its working folder even if it may no longer search those above.
            let found = hold(&file, &*name).or_else(|_| OWN.act(|| hold(&file, &*name)));
            let is_same = |file: &File| {
                Status::of(file).is_ok_and(|now| (now.inode(), now.kind()) == (inode, kind))
            };
            file = found.ok().filter(is_same).ok_or_else(stale)?.into();
            self.update(|state| state.hold(id, kind, Arc::clone(&file)));
        }
        Ok(file)
    }

    pub(super) fn expire(&self) {
        self.update(|state| {
            let old = state.held[0].iter().filter(|(_, (_, since))| since.elapsed() > HELD_FOR);
            old.map(|(id, _)| *id).collect::<Vec<_>>().into_iter().for_each(|id| state.let_go(id));
        });
    }

    /// The names that the kernel should forget. A folder's may be some program's working folder.
    pub(super) fn surplus(&self) -> Vec<Place> {
        let entries = &mut self.state.lock().entries;
        let oldest: Vec<_> =
            entries.keys().copied().take(entries.len().saturating_sub(MAX_NODES)).collect();
        let unused = |entry: &&mut Entry| !entry.kind.is_dir() && entry.node.open_file().is_none();
        oldest.iter().filter_map(|id| entries.to_back(id).filter(unused)?.place.clone()).collect()
    }
}
