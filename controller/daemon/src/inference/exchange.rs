//! What passes between the event loop and the predictors' thread.

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use foldhash::{HashMap, HashSet};
use tip_engine::{BackoffLevel, DeviceId, Extent, FileId, SourceId, UserFile};
use tip_predict::{
    Access, Advice, Answer, Folder, FoundFiles, Origin, PathWait, SourceKind, Thread,
};

use crate::backend::page_cache::ChargeTarget;
use crate::files::Place;
use crate::paths::roots::ManagedPaths;

/// What the predictors' thread has done.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Progress {
    /// The pages that each source has read from the disk to make its guesses.
    pub scouted_pages: [u64; SourceKind::ALL.len()],
    pub history_bytes: usize,
    /// Why the history could not be saved at the latest attempt.
    pub history_error: Option<std::io::ErrorKind>,
}

/// What the predictors may do. A message could wait behind reads, and this must hold at once.
#[derive(Default)]
pub(super) struct Switches {
    pub may_load: AtomicBool,
    /// The cap on the rate of prefetching is holding it back.
    pub rationed: AtomicBool,
    pub off: [AtomicBool; SourceKind::ALL.len()],
    pub paths: Mutex<Arc<ManagedPaths>>,
}

impl Switches {
    pub fn is_off(&self, kind: SourceKind) -> bool {
        self.off[kind.index()].load(Ordering::Relaxed)
    }
}

/// Who is charged for a reader's loads, and the pages that are spare there.
#[derive(Clone)]
pub(super) struct Account {
    pub charged: ChargeTarget,
    pub spare_pages: u64,
}

/// A read, with its file's name and its reader's account, unless the read before it had the same.
pub(super) struct Heard {
    pub access: Access,
    pub thread: Thread,
    /// It went past the page cache.
    pub direct: bool,
    pub place: Option<Arc<Place>>,
    pub account: Option<Account>,
    /// For a miss: the seconds that a load of its file would take, if one is likely.
    pub price: Option<f64>,
}

/// How much evidence the engine asks for.
#[derive(Default)]
pub(super) struct Thresholds {
    /// Where that is more than usual.
    pub backoffs: HashMap<(SourceId, UserFile), BackoffLevel>,
    /// `T_disk` in seconds, where it has been measured.
    pub disk_times: HashMap<DeviceId, f64>,
}

/// The outcome of a job in a folder, and who is waiting for it.
pub(super) enum Found {
    Folder(Answer<Arc<Folder>>, Option<Folder>),
    Files(Answer<FoundFiles>, Option<Vec<(FileId, u64, PathBuf)>>),
}

/// What `tip explain` can learn only from the predictors.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Note {
    /// A user looks up keys in a file that cannot be compared.
    Unordered(UserFile),
    /// A user reads a table whose pages cannot be parsed.
    Opaque(UserFile),
    /// Inodes are being loaded ahead of this process.
    Walking(u32),
}

/// To the predictors.
pub(super) enum Message {
    Reads(Vec<Heard>),
    Waits(Vec<PathWait>),
    Thresholds(Thresholds),
    /// A load has ended, and read this many pages from the disk. A direct one brings their bytes.
    Loaded {
        kind: SourceKind,
        extent: Extent,
        offset: u64,
        pages: u64,
        copy: Option<Vec<u8>>,
    },
    Resolved(PathBuf, Option<FileId>),
    /// A job in a folder has ended, and read this many pages from the disk.
    Looked {
        kind: SourceKind,
        found: Found,
        pages: u64,
    },
    Stop,
}

/// From them.
pub(crate) struct Update {
    /// Each new guess comes with its origin, and whether its reader goes past the page cache.
    pub(super) advice: Vec<(Advice, Option<(Origin, bool)>)>,
    /// The ways to the files that it names.
    pub(super) places: HashMap<FileId, Arc<Place>>,
    pub(super) progress: Progress,
    pub notes: HashSet<Note>,
}
