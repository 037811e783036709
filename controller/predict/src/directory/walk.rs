//! The rest of a walk through a tree of folders. A folder is one more index: its entries name what
//! comes next.

use std::cell::RefCell;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;

use foldhash::HashSet;
use tip_engine::Extent;

use super::position::Position;
use crate::btree::{Cursor, Step, Unfold};
use crate::folder::{Folder, Order};
use crate::params::directory::{FILES_AT_ONCE, FOLDER_WEIGHT};
use crate::view::{Answer, FoundFiles, Lookup, MetadataLoader};

/// The most folders that a walk remembers waiting for.
const MAX_FRONTIER: usize = 1024;

pub(super) enum Task {
    /// An entry that is a folder.
    Below(Arc<Folder>, u32),
    /// The entries after the one with this name, or all.
    Folder(PathBuf, Option<OsString>, Option<Answer<Arc<Folder>>>),
    Files(Arc<Folder>, Vec<u32>, Option<Answer<FoundFiles>>),
}

/// The folders that a walk is waiting for, each with whether only its own files are left.
#[derive(Default)]
pub(super) struct Frontier(HashSet<(PathBuf, bool)>);

impl Frontier {
    pub fn has(&self, path: &Path) -> bool {
        path.ancestors().any(|folder| self.0.contains(&(folder.into(), false)))
            || path.parent().is_some_and(|folder| self.0.contains(&(folder.into(), true)))
    }
}

/// What the process does with each file.
pub(super) enum Use {
    /// It reads at most this much from its start.
    Bytes(u64),
    /// It reads none, so no read shows how far it is. A wait at the frontier does.
    Inode(Rc<RefCell<Frontier>>),
}

pub(super) struct Tree {
    uid: u32,
    order: Order,
    files: Use,
}

impl Tree {
    /// What follows a process's place, up to the top of its walk. That place may be a folder that it is
    /// `entering`.
    pub fn rest(position: &Position, uid: u32, files: Use, entering: bool) -> Option<Cursor<Self>> {
        let (latest, top) = position.place()?;
        let above = latest
            .ancestors()
            .take_while(|path| *path != top)
            .filter_map(|path| Some((path.parent()?, Some(path.file_name()?.to_owned()))));
        let folders = entering.then_some((latest, None)).into_iter().chain(above);
        let steps = folders.map(|(folder, after)| {
            Step::Task(Task::Folder(folder.into(), after, position.listing(folder)))
        });
        Some(Cursor::new(Self { uid, order: position.best().0, files }, steps))
    }

    fn entries(&self, folder: &Arc<Folder>, after: Option<u32>, steps: &mut Vec<Step<Task>>) {
        let entries: Vec<_> = folder.after(self.order, after).collect();
        let is_file = |entry: &u32| !folder.entry(*entry).is_folder;
        for run in entries.chunk_by(|one, other| is_file(one) && is_file(other)) {
            let tasks = run.chunks(FILES_AT_ONCE).map(|entries| match is_file(&entries[0]) {
                true => Task::Files(Arc::clone(folder), entries.into(), None),
                false => Task::Below(Arc::clone(folder), entries[0]),
            });
            steps.extend(tasks.map(Step::Task));
        }
    }

    fn note(&self, folder: &Path, only_files: bool, outcome: Lookup<()>) -> Lookup<()> {
        if let Use::Inode(frontier) = &self.files {
            let (waiting, key) = (&mut frontier.borrow_mut().0, (folder.into(), only_files));
            if waiting.len() == MAX_FRONTIER {
                waiting.clear();
            }
            _ = if outcome == Lookup::Pending { waiting.insert(key) } else { waiting.remove(&key) };
        }
        outcome
    }
}

impl Unfold for Tree {
    type Task = Task;

    fn unfold(
        &mut self,
        task: &mut Task,
        loader: &mut MetadataLoader,
        steps: &mut Vec<Step<Task>>,
    ) -> Lookup<()> {
        let (kind, uid) = (loader.kind, self.uid);
        match task {
            Task::Below(parent, entry) => {
                steps.push(Step::Task(Task::Folder(
                    parent.path().join(&parent.entry(*entry).name),
                    None,
                    None,
                )));
                Lookup::Found(())
            }
            Task::Folder(path, after, answer) => {
                let listing = loader.ask(answer, |files| files.list(kind, uid, path));
                let outcome = listing.filter_map(|folder| {
                    let after =
                        after.as_ref().map_or(Some(None), |name| folder.find(name).map(Some))?;
                    self.entries(folder, after, steps);
                    Some(())
                });
                self.note(path, false, outcome)
            }
            Task::Files(folder, entries, answer) => {
                let bytes = if let Use::Bytes(bytes) = self.files { Some(bytes) } else { None };
                let found = loader.ask(answer, |files| {
                    files.examine(kind, uid, folder, entries, bytes.is_some())
                });
                let outcome = found.map(|found| {
                    let heads =
                        found.iter().filter_map(|(file, size)| Some((*file, bytes?.min(*size))));
                    let heads = heads.filter(|(_, bytes)| *bytes > 0);
                    steps.extend(
                        heads.map(|(file, bytes)| Step::Read(Extent::holding(file, &(0..bytes)))),
                    );
                });
                self.note(folder.path(), true, outcome)
            }
        }
    }

    fn weight(&self, task: &Task) -> usize {
        match (task, &self.files) {
            (Task::Files(_, entries, _), Use::Bytes(_)) => entries.len(),
            (_, Use::Bytes(_)) => FOLDER_WEIGHT,
            (_, Use::Inode(_)) => 1,
        }
    }
}
