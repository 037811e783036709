//! What the prefetcher's thread hears.

use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use tip_engine::{FileId, ListFolder, Load, Nanos, Pattern, Prefetch};
use tip_predict::{Answer, Folder, FoundFiles, PathWait};

use crate::caller::Caller;
use crate::counters::Origin;
use crate::source::Snapshot;

/// Where a level fetches from. The first fills the cluster, and the second this node's buffer.
#[derive(Clone, Copy, PartialEq)]
pub enum Tier {
    Source,
    Cluster,
}

/// A read that has been served. Those that the kernel serves from its own cache go unseen.
pub struct ReadReport {
    pub snapshot: Arc<Snapshot>,
    pub bytes: Range<u64>,
    pub caller: Arc<Caller>,
    pub thread: u32,
    pub took: Nanos,
    /// Where its slowest block came from, and whether the reader had to fetch that itself.
    pub origin: Origin,
    pub is_miss: bool,
}

#[derive(Clone, Copy)]
pub enum Command {
    Prefetch(Prefetch),
    Load(Load),
}

/// The end of a command.
pub struct Completion {
    pub command: Command,
    /// The blocks that it was to fetch, and those that were missing. `None` means that the file has changed.
    pub asked: Vec<u64>,
    pub fetched: Option<Vec<u64>>,
    pub latency: Nanos,
}

/// The file that a hint is about.
pub enum Target {
    Known(Arc<Snapshot>),
    /// One that the caller has had open for reading.
    Node(u64),
    /// With SOURCE as `/`.
    Path(Arc<Caller>, PathBuf),
}

/// The end of a job for the predictors.
pub enum Looked {
    Loaded(FileId, u64),
    Resolved((u32, PathBuf), Option<Arc<Snapshot>>),
    Folder(Answer<Arc<Folder>>, Option<Folder>),
    Files(Answer<FoundFiles>, Option<Vec<Arc<Snapshot>>>),
}

pub enum Message {
    Read(ReadReport),
    Wait(Arc<Caller>, PathWait),
    Completed(Tier, Completion),
    Looked(Looked),
    Listed(ListFolder, Option<Vec<Arc<Snapshot>>>),
    Hint {
        pid: u32,
        uid: u32,
        target: Target,
        pattern: Pattern,
    },
    /// The file of one of this user's hints has been looked up.
    HintResolved(u32),
    /// A process has withdrawn its hints, or ended.
    Cancel(u32),
}
