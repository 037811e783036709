//! What passes between the event loop and the predictors' thread.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use foldhash::HashMap;
use tip_engine::{BackoffLevel, DeviceId, Extent, FileId, SourceId, UserFile};
use tip_predict::{Access, Advice, Kind};

use crate::backend::page_cache::ChargeTarget;
use crate::files::Place;

/// What the predictors' thread has done.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Progress {
    /// The pages that each source has read from the disk to make its guesses.
    pub scouted_pages: [u64; Kind::ALL.len()],
    pub history_bytes: usize,
    /// Why the history could not be saved at the latest attempt.
    pub history_error: Option<std::io::ErrorKind>,
}

/// What the predictors may do. A message could wait behind reads, and this must hold at once.
#[derive(Default)]
pub(super) struct Switches {
    pub may_load: AtomicBool,
    pub off: [AtomicBool; Kind::ALL.len()],
}

impl Switches {
    pub fn is_off(&self, kind: Kind) -> bool {
        self.off[kind.index()].load(Ordering::Relaxed)
    }
}

/// A read, with its file's name and who is charged, unless the read before it had the same.
pub(super) struct Heard {
    pub access: Access,
    pub place: Option<Arc<Place>>,
    pub charged: Option<ChargeTarget>,
}

/// How much evidence the engine asks for.
#[derive(Default)]
pub(super) struct Thresholds {
    /// Where that is more than usual.
    pub backoffs: HashMap<(SourceId, UserFile), BackoffLevel>,
    /// `T_disk` in seconds, where it has been measured.
    pub disk_times: HashMap<DeviceId, f64>,
}

/// To the predictors.
pub(super) enum Message {
    Reads(Vec<Heard>),
    Thresholds(Thresholds),
    /// A load has ended, and read this many pages from the disk.
    Loaded {
        kind: Kind,
        extent: Extent,
        offset: u64,
        pages: u64,
    },
    Resolved(PathBuf, Option<FileId>),
    Stop,
}

/// From them.
pub(crate) struct Update {
    /// Each new guess comes with the user and file that it is about.
    pub(super) advice: Vec<(Advice, Option<UserFile>)>,
    /// The ways to the files that it names.
    pub(super) places: HashMap<FileId, Arc<Place>>,
    pub(super) progress: Progress,
}
