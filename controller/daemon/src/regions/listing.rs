//! Finds the files of a tree that a reader may read. This waits for the disk, so it runs in a pool.

use std::ffi::OsStr;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustix::fs::FileType;
use tip_engine::{Extent, FileId, ListFolder, ListedFile, PAGE_BYTES};

use crate::files::reader::{BELOW, ReaderView, entries_of};
use crate::files::{Opener, reopen, residency};
use crate::sys::filesystem::place_on_disk;
use crate::sys::identity::readable;

const OPEN_AT_ONCE: usize = 64;

/// The inodes and paths of what may be files, or `None` if the tree has too many entries.
fn names(top: &OwnedFd, reader: &ReaderView, asked: &ListFolder) -> Option<Vec<(u64, PathBuf)>> {
    let (mut files, mut folders, mut entries) = (Vec::new(), vec![(PathBuf::from("."), 0)], 0);
    while let Some((folder, level)) = folders.pop() {
        for entry in reader.act(|| readable(top, &folder, BELOW)).iter().flat_map(entries_of) {
            let (name, kind) = (OsStr::from_bytes(entry.file_name().to_bytes()), entry.file_type());
            entries += 1;
            (entries <= asked.max_files).then_some(())?;
            if matches!(kind, FileType::RegularFile | FileType::Unknown) {
                files.push((entry.ino(), folder.join(name)));
            }
            if matches!(kind, FileType::Directory | FileType::Unknown) && level < asked.level {
                folders.push((folder.join(name), level + 1));
            }
        }
    }
    Some(files)
}

/// A file that is worth loading, with where it begins on the disk if that is known.
fn examine(opener: &Opener, handle: OwnedFd, max_pages: u64) -> Option<(Option<u64>, FileId, u64)> {
    let (id, bytes) = opener.identify(&handle)?;
    let pages = Some(bytes.div_ceil(PAGE_BYTES)).filter(|pages| (1..=max_pages).contains(pages))?;
    let file = reopen(&handle)?;
    let cached = residency::count(&file, Extent { file: id, first: 0, pages });
    cached.is_none_or(|(cached, _)| cached < pages).then(|| (place_on_disk(&file), id, pages))
}

/// The managed files under `top`, in their order on the disk.
pub(super) fn list(opener: &Opener, top: &Path, asked: &ListFolder) -> Option<Vec<ListedFile>> {
    let _raised = crate::sys::privilege::raise();
    let reader = ReaderView::of(asked.reader.pid, asked.reader.uid)?;
    let top = reader.folder(opener, top)?;
    let (mut names, mut found) = (names(&top, &reader, asked)?, Vec::new());
    // Inodes lie in the order of their numbers.
    names.sort_unstable();
    for batch in names.chunks(OPEN_AT_ONCE) {
        let handles = batch.iter().filter_map(|(_, path)| readable(&top, path, BELOW));
        let handles: Vec<_> = reader.act(|| Some(handles.collect()))?;
        found.extend(
            handles.into_iter().filter_map(|handle| examine(opener, handle, asked.max_pages)),
        );
    }
    found.sort_unstable();
    let mut end = None;
    let files = found.into_iter().map(|(place, file, pages)| {
        let before = std::mem::replace(&mut end, place.map(|place| place + pages));
        ListedFile { file, pages, follows: place.is_some() && before == place }
    });
    Some(files.collect())
}
