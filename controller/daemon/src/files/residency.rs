//! Asks the kernel which pages of a file are cached.

use std::fs::File;
use std::io::IoSliceMut;
use std::num::NonZero;
use std::os::fd::AsRawFd;
use std::path::Path;

use nix::sys::mman::{MapFlags, ProtFlags, mmap, munmap};
use rustix::fs::{CWD, Mode, OFlags, ResolveFlags, openat2};
use rustix::io::{Errno, ReadWriteFlags, preadv2};
use tip_engine::{Extent, FileId, PAGE_BYTES, Pattern};

use super::{Opener, reopen};
use crate::log::Logged;
use crate::sys::filesystem::FileSystem;
use crate::sys::privilege::raise;

const UNKNOWN: &str = "cannot tell which pages of a file are cached";
/// So many bytes stand for a longer read.
const LOOKED_AT: u64 = 64 << 20;
/// The same on every architecture.
const SYS_CACHESTAT: libc::c_long = 451;

/// The cached pages of a range, and those of them that are not on the disk yet. This needs Linux 6.5,
/// and from 6.14 the right to write to the file.
fn cachestat(file: &File, extent: Extent) -> Option<(u64, u64)> {
    let (range, mut counts) = ([extent.bytes().start, extent.pages * PAGE_BYTES], [0u64; 5]);
    // SAFETY: the arrays have the layouts of `cachestat_range` and `cachestat`.
    let result = unsafe {
        libc::syscall(SYS_CACHESTAT, file.as_raw_fd(), range.as_ptr(), counts.as_mut_ptr(), 0)
    };
    let [cached, dirty, writeback, ..] = counts;
    (result == 0).then_some((cached, dirty + writeback))
}

/// The same, with capabilities. `None` also for a file of an overlay, whose pages belong to the one in
/// its layer.
pub(crate) fn count(file: &File, extent: Extent) -> Option<(u64, u64)> {
    let _owner = raise();
    cachestat(file, extent)
        .filter(|(cached, _)| *cached > 0 || FileSystem::holding(file) != FileSystem::Overlay)
}

/// The cheapest way to ask about one file's pages.
#[derive(Clone, Copy)]
pub(crate) enum Method {
    Cachestat,
    CachestatWithCapabilities,
    Mincore,
}

impl Method {
    pub fn for_file(id: FileId, file: &File) -> Self {
        let page = Extent { file: id, first: 0, pages: 1 };
        if FileSystem::holding(file) == FileSystem::Overlay {
            Self::Mincore
        } else if cachestat(file, page).is_some() {
            Self::Cachestat
        } else if count(file, page).is_some() {
            Self::CachestatWithCapabilities
        } else {
            Self::Mincore
        }
    }

    fn is_cached(self, file: &File, extent: Extent) -> bool {
        let _owner = match self {
            Self::Mincore => return runs(file, extent) == [extent],
            Self::CachestatWithCapabilities => Some(raise()),
            Self::Cachestat => None,
        };
        cachestat(file, extent).is_some_and(|(pages, _)| pages >= extent.pages)
    }
}

/// Fills `buffer` from `offset`, which lies in `extent`, if that needs no disk and no wait.
pub(crate) fn peek(
    file: &File,
    method: Method,
    extent: Extent,
    offset: u64,
    buffer: &mut [u8],
) -> bool {
    // Even a read that refuses to wait starts fetching what is absent.
    let cached = method.is_cached(file, extent);
    let (length, buffers) = (buffer.len(), &mut [IoSliceMut::new(buffer)]);
    let mut read = || match preadv2(file, buffers, offset, ReadWriteFlags::NOWAIT) {
        Err(Errno::OPNOTSUPP) => preadv2(file, buffers, offset, ReadWriteFlags::empty()),
        result => result,
    };
    cached && read() == Ok(length)
}

/// The cached parts of `extent`. This takes a byte of memory for each of its pages.
pub(crate) fn runs(file: &File, extent: Extent) -> Vec<Extent> {
    let _owner = raise();
    let page_bytes = rustix::param::page_size() as u64;
    let start = extent.bytes().start / page_bytes * page_bytes;
    let length = extent.bytes().end - start;
    let mut cached = vec![0u8; length.div_ceil(page_bytes) as usize];
    let Some(length) = NonZero::new(length as usize) else { return Vec::new() };
    // SAFETY: the mapping is new, is never touched and is gone on return. `cached` has a byte for
    // each of its pages.
    unsafe {
        let map =
            mmap(None, length, ProtFlags::PROT_NONE, MapFlags::MAP_SHARED, file, start as i64);
        if let Some(map) = map.or_debug(UNKNOWN) {
            nix::errno::Errno::result(libc::mincore(
                map.as_ptr(),
                length.get(),
                cached.as_mut_ptr(),
            ))
            .or_debug(UNKNOWN);
            munmap(map, length.get()).or_warn("cannot unmap a file");
        }
    }
    let mut end = start / PAGE_BYTES;
    let runs = cached.chunk_by(|one, other| one & 1 == other & 1).filter_map(|run| {
        let first = end.max(extent.first);
        end += run.len() as u64 * page_bytes / PAGE_BYTES;
        (run[0] & 1 != 0).then_some(Extent {
            first,
            pages: end.min(extent.end()) - first,
            ..extent
        })
    });
    runs.collect()
}

/// Whether the first read of a pattern is cached, in a file system that counts programs' reads from
/// its disks. This never waits for one, and in doubt says no.
pub fn seems_cached(path: &Path, pattern: &Pattern) -> bool {
    let look = || {
        let flags = OFlags::PATH | OFlags::CLOEXEC;
        let handle = openat2(CWD, path, flags, Mode::empty(), ResolveFlags::CACHED).ok()?;
        let ((id, size), first) = (Opener::Own.identify(&handle)?, pattern.ranges.first()?);
        FileSystem::holding(&handle).counts_reads(id.device).then_some(())?;
        let end = first.offset.saturating_add(first.length.min(LOOKED_AT)).min(size);
        if end <= first.offset {
            return Some(true);
        }
        let (file, extent) = (reopen(&handle)?, Extent::holding(id, &(first.offset..end)));
        // For another user's file `mincore` says that all is cached, so the read has the last word.
        Some(peek(&file, Method::for_file(id, &file), extent, end - 1, &mut [0]))
    };
    look().unwrap_or(false)
}
