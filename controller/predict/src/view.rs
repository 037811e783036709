//! The files, as the sources may see them.

use std::ffi::OsStr;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use tip_engine::{DeviceId, FileId, Nanos, UserFile};

use crate::Kind;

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

/// Managed files and the processes that read them. No method waits for a disk.
pub trait FileView {
    /// Fills `buffer` if all of it is cached.
    fn peek(&mut self, file: FileId, offset: u64, buffer: &mut [u8]) -> bool;
    /// The cached parts of a few megabytes of a file.
    fn cached(&mut self, file: FileId, bytes: Range<u64>) -> Vec<Range<u64>>;
    /// Starts reading bytes into the cache, if there is room for another such read.
    fn load(&mut self, kind: Kind, file: FileId, bytes: Range<u64>) -> bool;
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
    fn patience_for(&self, kind: Kind, _reader: UserFile) -> Option<u32> {
        self.patience(kind)
    }
    /// What it asks on a device before any back-off. That is less where a wrong guess costs less.
    fn min_matches(&self, kind: Kind, _device: DeviceId) -> u32 {
        kind.min_matches()
    }
    /// Names the process for which the following loads are made, whose cgroup should pay for them.
    fn act_for(&mut self, _pid: u32) {}
}

/// Reads the pages that a guess is made from, ahead of the program. Each read from the disk is paid
/// for out of an allowance, which only guesses that come true replenish.
pub(crate) struct MetadataLoader<'a> {
    pub now: Nanos,
    pub files: &'a mut dyn FileView,
    pub kind: Kind,
    pub allowance: &'a mut u32,
}

impl MetadataLoader<'_> {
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
        if self.files.size(file).is_none_or(|size| size < end) {
            return Lookup::Gone;
        }
        if *self.allowance > 0 && self.files.load(self.kind, file, offset..end + more) {
            *self.allowance -= 1;
        }
        Lookup::Pending
    }
}
