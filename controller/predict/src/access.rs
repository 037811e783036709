//! A read, as the sources hear of it.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use tip_engine::{Extent, FileId, Nanos, UserFile};

/// Where a read's data came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReadOutcome {
    /// The cache.
    Hit,
    /// One of tip's prefetches.
    Prefetched,
    /// The disk, after a wait this long.
    Missed(Nanos),
}

/// A read. Of a long run of hits, only the last few may be reported.
#[derive(Clone, Debug)]
pub struct Access {
    /// The process.
    pub pid: u32,
    /// Its user.
    pub uid: u32,
    /// The file.
    pub file: FileId,
    /// What it read.
    pub bytes: Range<u64>,
    /// These bytes were mapped for a program that wanted any one page of them.
    pub vague: bool,
    /// Where the data came from.
    pub fate: ReadOutcome,
}

/// The thread that has made a read.
#[derive(Clone, Copy, Debug, Default)]
pub struct Thread {
    /// Tells it from others.
    pub id: u32,
    /// It has slept for something else since its last read, as a server does between requests. This is
    /// known only of direct reads.
    pub after_pause: bool,
}

/// A thread has had to wait for a folder's entries, or for an inode.
#[derive(Clone, Debug)]
pub struct PathWait {
    /// The process.
    pub pid: u32,
    /// Its user.
    pub uid: u32,
    /// Tells the thread from others.
    pub thread: u32,
    /// The folder that it was listing, or what it was looking up.
    pub path: Arc<Path>,
    /// Which of the two.
    pub is_listing: bool,
}

impl Access {
    pub(crate) fn extent(&self) -> Extent {
        Extent::holding(self.file, &self.bytes)
    }

    pub(crate) fn reader(&self) -> UserFile {
        UserFile { uid: self.uid, file: self.file }
    }

    /// Whether the kernel's readahead had the data ready. Such a read is no reason to guess.
    pub(crate) fn was_read_ahead(&self) -> bool {
        self.fate == ReadOutcome::Missed(Nanos(0))
    }

    pub(crate) fn is_cold(&self) -> bool {
        self.fate != ReadOutcome::Hit
    }
}
