//! Remembers which pages each user had in use, so that they can be loaded again after a restart.

mod format;
mod resident;
mod sets;

use std::path::Path;

use serde::{Deserialize, Serialize};
use tip_engine::{Extent, LoadSource, PAGE_BYTES, Response, UserFile};

pub use crate::backend::page_cache::load::{data_in, is_sparse};
pub use crate::backend::page_cache::read_ahead;
use crate::files::Workers;
pub use crate::files::reopen;
use crate::memory::Gauge;
use crate::shared::Shared;
use crate::status::Viewer;
use crate::store::{self, Learned, Store};
use crate::sys::channel::Sender;
pub use format::decode;
pub(crate) use resident::Found;
use resident::Resident;
pub(crate) use sets::WorkingSets;
pub use sets::{FileSet, StoredSet};

/// What is remembered of some files.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Remembered {
    /// One for each user and file.
    #[serde(with = "format::as_text")]
    pub files: Vec<StoredSet>,
}

/// The page cache that this process could take without pushing out pages that are in use.
pub fn spare_bytes() -> u64 {
    Gauge::own().measure().map_or(0, |measured| measured.spare * PAGE_BYTES)
}

impl Learned for WorkingSets {
    const NAME: &str = "list of pages in use";
    const MAX_FILE_BYTES: usize = format::MAX_FILE_BYTES;

    fn revision(&self) -> u64 {
        self.revision
    }

    fn file_bytes(&self) -> usize {
        self.bytes() / 2
    }

    fn encoder(&self) -> impl FnOnce() -> Vec<u8> + Send + 'static {
        let all = self.under(Path::new("/"), Viewer::Root);
        move || format::encode(&all)
    }
}

/// The sets, and their file.
pub(crate) struct Warm {
    sets: WorkingSets,
    store: Store<WorkingSets>,
    resident: Resident,
}

fn is_on(shared: &Shared) -> bool {
    !shared.mode.is_off(LoadSource::Warm.name())
}

impl Warm {
    /// Reads the file that lies beside a history.
    pub fn open(history: &Path, workers: Workers, found: Sender<Found>) -> Self {
        let mut store = Store::new(store::beside(history, ".warm"));
        let sets = WorkingSets::restore(store.load(decode).unwrap_or_default());
        store.mark_saved(&sets);
        Self { sets, store, resident: Resident::new(workers, found) }
    }

    pub fn note_hit(&mut self, shared: &Shared, reader: UserFile) {
        if is_on(shared) {
            self.resident.note_hit(shared.now, reader);
        }
    }

    /// Remembers a read that needed the disk, and tells the engine what was in use before if it asks.
    pub fn cold_read(
        &mut self,
        shared: &mut Shared,
        uid: u32,
        extent: Extent,
        response: &Response,
    ) {
        let file = extent.file;
        let Some(path) = shared.names.path(file).filter(|_| is_on(shared)) else { return };
        let wanted =
            response.wants_working_set.then(|| self.sets.recall(shared.now, uid, path, file));
        if !response.in_scan {
            self.sets.note(uid, path, extent);
        }
        if let Some(extents) = wanted.flatten() {
            shared.engine.remembered(UserFile { uid, file }, extents);
        }
    }

    pub fn take_found(&mut self, found: Found) {
        match found {
            Found::Pages { uid, path, masks, taken } => {
                self.sets.note_resident(uid, &path, masks);
                taken.send(());
            }
            Found::End => self.resident.look_ended(),
        }
    }

    pub fn keep_up(&mut self, shared: &Shared) {
        self.resident.look(shared.now, &shared.names);
        self.store.save_if_due(&self.sets);
    }

    pub fn save(&mut self) {
        self.store.save_now(&self.sets);
    }

    pub fn remembered(&self, path: &Path, viewer: Viewer) -> Remembered {
        Remembered { files: self.sets.under(path, viewer) }
    }

    /// Returns how many files it has forgotten.
    pub fn forget(&mut self, path: &Path, viewer: Viewer) -> usize {
        self.sets.forget(path, viewer)
    }

    /// The memory that the sets take.
    pub fn bytes(&self) -> usize {
        self.sets.bytes()
    }

    pub fn save_error(&self) -> Option<std::io::ErrorKind> {
        self.store.error
    }
}
