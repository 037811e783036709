//! Finds the files of a tree that a reader may read. This waits for the disk, so it runs in a pool.

use std::ffi::OsStr;
use std::fs::File;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{CWD, Dir, FileType, Mode, OFlags, ResolveFlags, openat};
use tip_ebpf::Credentials;
use tip_engine::{Extent, FileId, ListFolder, ListedFile, PAGE_BYTES};

use crate::files::{Opener, reopen, residency};
use crate::log::Logged;
use crate::sys::identity::{FsCredGuard, credentials_of, readable};

const OPEN_AT_ONCE: usize = 64;
const BELOW: ResolveFlags =
    ResolveFlags::NO_SYMLINKS.union(ResolveFlags::NO_XDEV).union(ResolveFlags::BENEATH);

fn as_reader<T>(reader: &Credentials, work: impl FnOnce() -> Option<T>) -> Option<T> {
    let _guard = FsCredGuard::of(reader).or_warn("cannot take a reader's identity")?;
    work()
}

/// A container reaches its volumes through mounts, whatever the folders above them allow.
fn is_in_container(pid: u32) -> bool {
    let identity = |path: &str| Path::new(path).metadata().ok().map(|is| (is.dev(), is.ino()));
    identity(&format!("/proc/{pid}/root")).is_some_and(|root| Some(root) != identity("/"))
}

/// The inodes and paths of what may be files, or `None` if the tree has too many entries.
fn names(top: &OwnedFd, reader: &Credentials, asked: &ListFolder) -> Option<Vec<(u64, PathBuf)>> {
    let (mut files, mut folders, mut entries) = (Vec::new(), vec![(PathBuf::from("."), 0)], 0);
    while let Some((folder, level)) = folders.pop() {
        // Listed as the reader, it would get a new access time.
        let flags = OFlags::DIRECTORY | OFlags::NOATIME | OFlags::CLOEXEC;
        let handle = as_reader(reader, || readable(top, &folder, BELOW));
        let opened = handle.and_then(|handle| openat(handle, ".", flags, Mode::empty()).ok());
        let listing = opened.and_then(|opened| Dir::new(opened).or_debug("cannot list a folder"));
        for entry in listing.into_iter().flatten().map_while(|one| one.or_debug("a listing ends")) {
            let (name, kind) = (OsStr::from_bytes(entry.file_name().to_bytes()), entry.file_type());
            entries += 1;
            (entries <= asked.max_files).then_some(())?;
            if name == "." || name == ".." {
                continue;
            }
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

/// The page of the device at which a file begins.
fn place_on_disk(file: &File) -> Option<u64> {
    const FS_IOC_FIEMAP: libc::Ioctl = 0xc020_660b;
    /// `struct fiemap`, with room for one `struct fiemap_extent`.
    #[repr(C)]
    #[derive(Default)]
    struct Map {
        bytes: [u64; 2],
        flags_and_found: [u32; 2],
        room: [u32; 2],
        logical: u64,
        physical: u64,
        rest: [u64; 5],
    }
    let mut map = Map { bytes: [0, 1], room: [1, 0], ..Map::default() };
    // SAFETY: `map` has the kernel's layout, and room for as many extents as it says.
    let failed = unsafe { libc::ioctl(file.as_raw_fd(), FS_IOC_FIEMAP, &raw mut map) } != 0;
    // Not every file system can tell.
    (!failed && map.physical != 0).then_some(map.physical / PAGE_BYTES)
}

/// The managed files under `top`, in their order on the disk.
pub(super) fn list(opener: &Opener, top: &Path, asked: &ListFolder) -> Option<Vec<ListedFile>> {
    let _raised = crate::sys::privilege::raise();
    let reader = credentials_of(asked.reader.pid, asked.reader.uid)?;
    let top = match is_in_container(asked.reader.pid) {
        true => opener.by_name(top),
        false => as_reader(&reader, || readable(CWD, top, ResolveFlags::NO_SYMLINKS)),
    }?;
    let (mut names, mut found) = (names(&top, &reader, asked)?, Vec::new());
    // Inodes lie in the order of their numbers.
    names.sort_unstable();
    for batch in names.chunks(OPEN_AT_ONCE) {
        let handles = batch.iter().filter_map(|(_, path)| readable(&top, path, BELOW));
        let handles: Vec<_> = as_reader(&reader, || Some(handles.collect()))?;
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
