//! Remembers which pages each user had in use, so that they can be loaded again after a restart.

mod format;
mod resident;
mod sets;

use std::path::Path;

use serde::{Deserialize, Serialize};
use tip_engine::{LoadSource, PAGE_BYTES, UserFile};

pub use crate::cache::load::{data_in, is_sparse};
pub use crate::cache::{read_ahead, reopen};
use crate::controller::Controller;
use crate::memory::Gauge;
use crate::status::Viewer;
use crate::store::{self, Learned, Store};
pub use format::decode;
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
    pub sets: WorkingSets,
    pub store: Store<WorkingSets>,
    resident: resident::Resident,
}

impl Warm {
    /// Reads the file that lies beside a history.
    pub fn open(history: &Path) -> Self {
        let mut store = Store::new(store::beside(history, ".warm"));
        let sets = WorkingSets::restore(store.load(decode).unwrap_or_default());
        store.mark_saved(&sets);
        Self { sets, store, resident: Default::default() }
    }
}

impl Controller {
    /// The sets, unless their source is switched off.
    pub(crate) fn remembering(&mut self) -> Option<&mut Warm> {
        self.warm.as_mut().filter(|_| !self.sources_off.contains(&LoadSource::Warm.name()))
    }

    pub(crate) fn note_hit(&mut self, reader: UserFile) {
        let now = self.now;
        self.remembering().into_iter().for_each(|warm| warm.resident.note_hit(now, reader));
    }

    pub(crate) fn keep_up_working_sets(&mut self) {
        self.look_at_resident_pages();
        self.warm.iter_mut().for_each(|warm| warm.store.save_if_due(&warm.sets));
    }

    pub(crate) fn remembered(&self, path: &Path, viewer: Viewer) -> Remembered {
        let files = self.warm.iter().flat_map(|warm| warm.sets.under(path, viewer)).collect();
        Remembered { files }
    }

    /// Returns how many files it has forgotten.
    pub(crate) fn forget_working_sets(&mut self, path: &Path, viewer: Viewer) -> usize {
        self.warm.as_mut().map_or(0, |warm| warm.sets.forget(path, viewer))
    }
}
