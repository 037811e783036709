//! Lists folders and looks at their files with a reader's permissions. This waits for the disk, so it
//! runs in a pool.

use std::ffi::OsStr;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use nix::sys::resource::{UsageWho, getrusage};
use rustix::fs::{AtFlags, FileType, statat};
use tip_engine::{FileId, PAGE_BYTES};
use tip_predict::{Entry, Folder};

use crate::files::Opener;
use crate::files::reader::{BELOW, ReaderView, entries_of};
use crate::sys::identity::readable;

/// A larger folder is not followed.
const MAX_ENTRIES: usize = 1 << 16;

/// A process's permissions. The first job to need them looks them up.
pub(super) struct Reader {
    pid: u32,
    uid: u32,
    view: OnceLock<Option<ReaderView>>,
}

impl Reader {
    pub fn new(pid: u32, uid: u32) -> Self {
        Self { pid, uid, view: OnceLock::new() }
    }

    fn view(&self) -> Option<&ReaderView> {
        self.view.get_or_init(|| ReaderView::of(self.pid, self.uid)).as_ref()
    }
}

/// Does some work, and counts the pages that this thread reads from the disk for it.
pub(super) fn counting_pages<T>(work: impl FnOnce() -> T) -> (T, u64) {
    const SECTOR_BYTES: u64 = 512;
    let sectors =
        || getrusage(UsageWho::RUSAGE_THREAD).map_or(0, |usage| usage.block_reads() as u64);
    let (before, outcome) = (sectors(), work());
    (outcome, sectors().saturating_sub(before) * SECTOR_BYTES / PAGE_BYTES)
}

fn kind_of(folder: &OwnedFd, name: &OsStr) -> Option<FileType> {
    // Unlike an open, this sets off no automatic mount.
    let status = statat(folder, name, AtFlags::SYMLINK_NOFOLLOW | AtFlags::NO_AUTOMOUNT).ok()?;
    Some(FileType::from_raw_mode(status.st_mode))
}

/// `top` is the managed folder that holds it.
pub(super) fn list(opener: &Opener, reader: &Reader, top: &Path, path: PathBuf) -> Option<Folder> {
    let _raised = crate::sys::privilege::raise();
    let handle = reader.view()?.in_folder_below(opener, [top, &path], |handle| handle)?;
    let mut entries = Vec::new();
    for (count, entry) in entries_of(&handle).enumerate() {
        (count < MAX_ENTRIES).then_some(())?;
        let name = OsStr::from_bytes(entry.file_name().to_bytes());
        let kind = Some(entry.file_type()).filter(|kind| *kind != FileType::Unknown);
        if let Some(kind @ (FileType::Directory | FileType::RegularFile)) =
            kind.or_else(|| kind_of(&handle, name))
        {
            entries.push(Entry {
                name: name.into(),
                inode: entry.ino(),
                is_folder: kind == FileType::Directory,
            });
        }
    }
    Some(Folder::new(path, entries))
}

/// Brings some entries' inodes into memory. If `to_read`, returns the managed files among them that the
/// reader may read, with their sizes.
pub(super) fn examine(
    opener: &Opener,
    reader: &Reader,
    top: &Path,
    (folder, entries): (&Folder, &[u32]),
    to_read: bool,
) -> Option<Vec<(FileId, u64, PathBuf)>> {
    let _raised = crate::sys::privilege::raise();
    let handles: Vec<_> =
        reader.view()?.in_folder_below(opener, [top, folder.path()], |handle| {
            let names = entries.iter().map(|entry| &folder.entry(*entry).name);
            let handles = names.filter_map(|name| match to_read {
                true => Some((name, readable(&handle, name.as_ref(), BELOW)?)),
                false => kind_of(&handle, name).and(None),
            });
            handles.collect()
        })?;
    let files = handles.into_iter().filter_map(|(name, handle)| {
        opener.identify(handle).map(|(file, size)| (file, size, folder.path().join(name)))
    });
    Some(files.collect())
}
