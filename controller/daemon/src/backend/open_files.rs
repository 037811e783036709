//! Keeps the files of recent prefetches open for a moment. Opening one safely takes a dozen system calls,
//! and a scan asks for a few blocks at a time.

use std::fs::File;
use std::sync::{Arc, Mutex, MutexGuard};

use foldhash::HashMap;
use tip_engine::FileId;

use crate::files::{Opener, Place};
use crate::log::Logged;
use crate::params::files::{KEPT_BYTES, OPEN_FOR};
use crate::sys::pool::Pool;

const MAX_OPEN: usize = 64;

#[derive(Clone)]
pub(super) struct OpenFiles {
    opener: Opener,
    direct: bool,
    open: Arc<Mutex<HashMap<FileId, Arc<File>>>>,
    /// The last close of a deleted file waits for the disk, so the event loop must not do it.
    closer: Pool,
}

impl OpenFiles {
    pub fn new(opener: Opener) -> Self {
        Self { opener, direct: false, open: Arc::default(), closer: Pool::new("tip-close", 1) }
    }

    /// Its files have `O_DIRECT`.
    pub fn direct(opener: Opener) -> Self {
        Self { direct: true, ..Self::new(opener) }
    }

    fn all(&self) -> MutexGuard<'_, HashMap<FileId, Arc<File>>> {
        self.open.lock().expect("no holder panics")
    }

    /// The file and its size, unless something else has taken its place.
    pub fn get(&self, id: FileId, place: &Place) -> Option<(Arc<File>, u64)> {
        let known = self.all().get(&id).cloned();
        if let Some(file) = known {
            let size = file.metadata().or_debug("cannot examine a file")?.len();
            return Some((file, size));
        }
        let open = if self.direct { Opener::open_direct } else { Opener::open };
        let (file, size) = open(&self.opener, id, place)?;
        let file = Arc::new(file);
        // `tip run` opens with fewer checks, and may have no thread to spare.
        if size >= KEPT_BYTES && self.opener.tracer().is_some() {
            self.keep(id, &file);
        }
        Some((file, size))
    }

    fn keep(&self, id: FileId, file: &Arc<File>) {
        let mut all = self.all();
        if all.is_empty() {
            let files = self.clone();
            self.closer.run(move || {
                std::thread::sleep(OPEN_FOR);
                let expired = std::mem::take(&mut *files.all());
                drop(expired);
            });
        }
        if all.len() < MAX_OPEN {
            all.entry(id).or_insert_with(|| Arc::clone(file));
        }
    }
}
