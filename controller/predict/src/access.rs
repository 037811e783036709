//! A read, as the sources hear of it.

use std::ops::Range;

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
