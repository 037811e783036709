//! Loads the folders and inodes near the copy in parallel, since it has to wait for each of them.

use std::collections::{HashSet, VecDeque};
use std::ffi::CString;
use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::sync::{Arc, Mutex, MutexGuard};

use rustix::fs::{AtFlags, Dir, FileType, Mode, OFlags, ResolveFlags, openat2, statat};
use tip_daemon::pool::Pool;

use super::files::{HANDLE, reopen};

pub const MAX_THREADS: usize = 16;
/// How many folders may be explored for each that the copy enters.
const CREDIT: usize = 8;
const MAX_ENTRIES: usize = 1024;
const MAX_QUEUED: usize = 4096;
const MAX_VISITED: usize = 1 << 16;
/// Folders with queued children stay open.
const MAX_OPEN: usize = 256;

#[derive(Default)]
struct State {
    queue: VecDeque<(Arc<File>, CString)>,
    visited: HashSet<(u64, u64)>,
    credit: usize,
    jobs: usize,
}

pub struct MetadataLoader {
    max_threads: usize,
    state: Mutex<State>,
    pool: Pool,
}

impl MetadataLoader {
    pub fn new(max_threads: usize) -> Self {
        Self { max_threads, state: Mutex::default(), pool: Pool::new("tip-metadata", max_threads) }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("no holder panics")
    }

    /// Explores from a folder downward, for a bounded distance.
    pub fn send(self: &Arc<Self>, folder: File) {
        let mut state = self.state();
        state.credit = (state.credit + CREDIT).min(MAX_QUEUED);
        state.queue.push_front((Arc::new(folder), c".".into()));
        self.start_jobs(state);
    }

    /// A job takes its folder only when it runs, so that the nearest go first.
    fn start_jobs(self: &Arc<Self>, mut state: MutexGuard<State>) {
        state.trim();
        let wanted = state.credit.min(state.queue.len()).min(self.max_threads);
        let new = wanted.saturating_sub(state.jobs);
        state.jobs += new;
        drop(state);
        for _ in 0..new {
            let loader = Arc::clone(self);
            self.pool.run(move || {
                while let Some((parent, name)) = loader.next_folder() {
                    loader.explore(&parent, &name);
                }
            });
        }
    }

    /// `None` ends the job.
    fn next_folder(&self) -> Option<(Arc<File>, CString)> {
        let mut state = self.state();
        let next = (state.credit > 0).then(|| state.queue.pop_front()).flatten();
        *(if next.is_some() { &mut state.credit } else { &mut state.jobs }) -= 1;
        next
    }

    /// This only warms the caches. The copy meets any error itself.
    fn explore(self: &Arc<Self>, parent: &File, name: &CString) -> Option<()> {
        let (flags, near) = (HANDLE | OFlags::DIRECTORY, ResolveFlags::NO_XDEV);
        let handle = File::from(openat2(parent, name, flags, Mode::empty(), near).ok()?);
        let status = handle.metadata().ok()?;
        self.state().visited.insert((status.dev(), status.ino())).then_some(())?;
        let listing = Dir::new(reopen(&handle).ok()?).ok()?.map_while(Result::ok).take(MAX_ENTRIES);
        let (folders, files): (Vec<_>, Vec<_>) = listing
            .filter(|entry| ![c".", c".."].contains(&entry.file_name()))
            .partition(|entry| entry.file_type() == FileType::Directory);
        let (handle, mut state) = (Arc::new(handle), self.state());
        state.queue.extend(folders.iter().map(|entry| (handle.clone(), entry.file_name().into())));
        self.start_jobs(state);
        for file in files {
            // This only brings the inode into memory. The command meets any error itself.
            let _ = statat(&handle, file.file_name(), AtFlags::SYMLINK_NOFOLLOW);
        }
        Some(())
    }
}

impl State {
    fn trim(&mut self) {
        let (mut open, mut last) = (0, None);
        let kept = self.queue.iter().take(MAX_QUEUED).take_while(|(parent, _)| {
            open += usize::from(last.replace(Arc::as_ptr(parent)) != Some(Arc::as_ptr(parent)));
            open <= MAX_OPEN
        });
        let kept = kept.count();
        self.queue.truncate(kept);
        if self.visited.len() > MAX_VISITED {
            self.visited.clear();
        }
    }
}
