//! The files, as the sources may see them.

use std::ffi::OsStr;
use std::ops::Range;
use std::path::Path;
use std::sync::{Arc, OnceLock};

use tip_engine::{DeviceId, FileId, Nanos, UserFile};

use crate::folder::Folder;
use crate::{Kind, SourceKind};

/// An answer that may need the disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lookup<T> {
    /// Here it is.
    Found(T),
    /// Ask again later.
    Pending,
    /// There is none.
    Gone,
}

impl<T> Lookup<T> {
    pub(crate) fn and_then<U>(self, next: impl FnOnce(T) -> Lookup<U>) -> Lookup<U> {
        match self {
            Self::Found(found) => next(found),
            Self::Pending => Lookup::Pending,
            Self::Gone => Lookup::Gone,
        }
    }

    pub(crate) fn map<U>(self, change: impl FnOnce(T) -> U) -> Lookup<U> {
        self.and_then(|found| Lookup::Found(change(found)))
    }

    pub(crate) fn filter_map<U>(self, change: impl FnOnce(T) -> Option<U>) -> Lookup<U> {
        self.and_then(|found| change(found).map_or(Lookup::Gone, Lookup::Found))
    }

    pub(crate) fn found(self) -> Option<T> {
        let Self::Found(found) = self else { return None };
        Some(found)
    }
}

/// The outcome of work that another thread does.
#[derive(Debug)]
pub struct Answer<T>(Arc<OnceLock<Option<T>>>);

impl<T> Default for Answer<T> {
    fn default() -> Self {
        Self(Arc::default())
    }
}

impl<T> Clone for Answer<T> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<T> Answer<T> {
    /// Gives the outcome, which is `None` if the work failed. Only the first counts.
    pub fn set(&self, outcome: Option<T>) {
        self.0.get_or_init(|| outcome);
    }

    pub(crate) fn get(&self) -> Lookup<&T> {
        self.0
            .get()
            .map_or(Lookup::Pending, |outcome| outcome.as_ref().map_or(Lookup::Gone, Lookup::Found))
    }
}

/// Files, with their sizes.
pub type FoundFiles = Vec<(FileId, u64)>;

/// Managed files and the processes that read them. No method waits for a disk.
pub trait FileView {
    /// Fills `buffer` if all of it is cached.
    fn peek(&mut self, file: FileId, offset: u64, buffer: &mut [u8]) -> bool;
    /// The cached parts of a few megabytes of a file.
    fn cached(&mut self, file: FileId, bytes: Range<u64>) -> Vec<Range<u64>>;
    /// Starts reading bytes into the cache, if there is room for another such read.
    fn load(&mut self, kind: Kind, file: FileId, bytes: Range<u64>) -> bool;
    /// The same, for any source.
    fn load_for(&mut self, kind: SourceKind, file: FileId, bytes: Range<u64>) -> bool {
        self.load(kind.into(), file, bytes)
    }
    /// Whether a load that begins at `offset` is under way.
    fn is_loading(&self, file: FileId, offset: u64) -> bool;
    /// A file's size, if it can be opened.
    fn size(&mut self, file: FileId) -> Option<u64>;
    /// A file's name, if that is known.
    fn path(&self, file: FileId) -> Option<Arc<Path>>;
    /// The file at a path. Unless `may_start`, only a lookup that was started earlier is used.
    fn resolve(&mut self, path: &Path, may_start: bool) -> Lookup<FileId>;
    /// The files that a process has open for reading, if `wanted` likes their names.
    fn open_files(&mut self, pid: u32, wanted: fn(&OsStr) -> bool) -> Vec<FileId>;
    /// Whether a process exists.
    fn is_alive(&self, pid: u32) -> bool;
    /// The evidence that the engine now asks of a source, or `None` if it is switched off.
    fn patience(&self, kind: Kind) -> Option<u32>;
    /// The same for one user's reads of one file.
    fn patience_for(&self, kind: SourceKind, _reader: UserFile) -> Option<u32> {
        self.patience(kind.into())
    }
    /// What it asks on a device before any back-off. That is less where a wrong guess costs less.
    fn min_matches(&self, kind: SourceKind, _device: DeviceId) -> u32 {
        kind.min_matches()
    }
    /// Names the process for which the following loads are made, whose cgroup should pay for them.
    fn act_for(&mut self, _pid: u32) {}
    /// Starts listing a managed folder with that process's permissions, if there is room for the work.
    fn list(
        &mut self,
        _kind: SourceKind,
        _uid: u32,
        _folder: &Path,
    ) -> Option<Answer<Arc<Folder>>> {
        None
    }
    /// The same for loading some entries' inodes. If `to_read`, the answer has the managed files among
    /// them that the process may read.
    fn examine(
        &mut self,
        _kind: SourceKind,
        _uid: u32,
        _folder: &Arc<Folder>,
        _entries: &[u32],
        _to_read: bool,
    ) -> Option<Answer<FoundFiles>> {
        None
    }
    /// The memory that such loads may take.
    fn spare_bytes(&self) -> u64 {
        0
    }
    /// Whether all of a file is about to be loaded, so that a join into it needs no guess.
    fn will_be_loaded(&self, _file: FileId) -> bool {
        false
    }
    /// Whether that process reads a file past the page cache. Then only pages that have been loaded can
    /// be seen, and the kernel does not read ahead.
    fn is_direct(&self, _file: FileId) -> bool {
        false
    }
    /// Hears that a user reads a table whose pages cannot be parsed.
    fn note_opaque(&mut self, _uid: u32, _file: FileId) {}
    /// Hears that a user looks up keys in a file whose order cannot be worked out.
    fn note_unordered(&mut self, _uid: u32, _file: FileId) {}
}

/// Reads the pages that a guess is made from, ahead of the program. Each read from the disk is paid
/// for out of an allowance, which only guesses that come true replenish.
pub(crate) struct MetadataLoader<'a> {
    pub now: Nanos,
    pub files: &'a mut dyn FileView,
    pub kind: SourceKind,
    pub allowance: &'a mut u32,
}

impl MetadataLoader<'_> {
    /// The outcome of some work, which is started if that has not been done.
    pub fn ask<'a, T>(
        &mut self,
        answer: &'a mut Option<Answer<T>>,
        start: impl FnOnce(&mut dyn FileView) -> Option<Answer<T>>,
    ) -> Lookup<&'a T> {
        if answer.is_none() && *self.allowance > 0 {
            *answer = start(self.files);
            *self.allowance -= u32::from(answer.is_some());
        }
        answer.as_ref().map_or(Lookup::Pending, Answer::get)
    }

    /// Fills `buffer`. If it has to be loaded, `more` bytes after it are loaded too.
    pub fn read(&mut self, file: FileId, offset: u64, buffer: &mut [u8], more: u64) -> Lookup<()> {
        // A page can arrive, and the program read it, well before its load is reported.
        if self.files.peek(file, offset, buffer) {
            return Lookup::Found(());
        }
        if self.files.is_loading(file, offset) {
            return Lookup::Pending;
        }
        let end = offset + buffer.len() as u64;
        let Some(size) = self.files.size(file).filter(|size| *size >= end) else {
            return Lookup::Gone;
        };
        if *self.allowance > 0 && self.files.load_for(self.kind, file, offset..size.min(end + more))
        {
            *self.allowance -= 1;
        }
        Lookup::Pending
    }
}
