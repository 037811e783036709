//! Opens a file by a name that other users may be changing.

use std::fs::File;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::path::Path;
use std::sync::Arc;

use rustix::fs::{Advice, CWD, FileType, Mode, OFlags, ResolveFlags};
use rustix::io::Errno;
use tip_ebpf::{Tracer, device_id};
use tip_engine::FileId;

use crate::log::Logged;
use crate::sys::filesystem::FileSystem;

/// Opening with `O_PATH` has no effect on whatever is there now, be it a device or a pipe.
const HANDLE: OFlags = OFlags::PATH.union(OFlags::CLOEXEC);

/// The ways to a file.
#[derive(Debug)]
pub(crate) struct Place {
    pub path: Arc<Path>,
    /// A process that had it open, and the descriptor there.
    pub holder: Option<(u32, u32)>,
}

/// Which files may be opened.
#[derive(Clone)]
pub(crate) enum Opener {
    /// Those under the managed paths. Their names come from the kernel, and hold no links.
    Managed(Arc<Tracer>),
    /// Any that this process can read.
    Own,
}

impl Opener {
    pub fn tracer(&self) -> Option<&Arc<Tracer>> {
        match self {
            Self::Managed(tracer) => Some(tracer),
            Self::Own => None,
        }
    }

    /// The identity and size of a regular file that may be opened.
    pub fn identify(&self, handle: impl AsFd) -> Option<(FileId, u64)> {
        let status = rustix::fs::fstat(&handle).or_debug("cannot examine a file")?;
        FileType::from_raw_mode(status.st_mode).is_file().then_some(())?;
        let file = match self {
            Self::Managed(tracer) => tracer.identify(handle.as_fd()).or_else(|| {
                (FileSystem::holding(&handle) == FileSystem::Overlay).then_some(())?;
                tracer.identify(reopen(&handle)?.as_fd())
            })?,
            Self::Own => {
                FileId { device: device_id(status.st_dev), inode: status.st_ino, generation: 0 }
            }
        };
        Some((file, status.st_size as u64))
    }

    /// A handle on whatever is at `path`.
    pub fn by_name(&self, path: &Path) -> Option<OwnedFd> {
        match self {
            Self::Managed(_) => {
                rustix::fs::openat2(CWD, path, HANDLE, Mode::empty(), ResolveFlags::NO_SYMLINKS)
            }
            Self::Own => rustix::fs::open(path, HANDLE, Mode::empty()),
        }
        .or_debug(format_args!("cannot find {path:?}"))
    }

    /// Opens `file` for reading and gives its size, unless something else has taken its place.
    pub fn open(&self, file: FileId, place: &Place) -> Option<(File, u64)> {
        let _raised = crate::sys::privilege::raise();
        let checked = |handle: OwnedFd| {
            let (_, size) = self.identify(&handle).filter(|(found, _)| *found == file)?;
            Some((reopen(&handle)?, size))
        };
        self.by_name(&place.path).and_then(checked).or_else(|| checked(through(place.holder?)?))
    }

    /// The same, for reads that go past the page cache.
    pub fn open_direct(&self, file: FileId, place: &Place) -> Option<(File, u64)> {
        let (file, size) = self.open(file, place)?;
        let flags = rustix::fs::fcntl_getfl(&file)
            .and_then(|flags| rustix::fs::fcntl_setfl(&file, flags | OFlags::DIRECT));
        flags.or_debug("a file does not allow O_DIRECT").map(|()| (file, size))
    }
}

/// A handle on whatever a process has open under a descriptor.
pub(crate) fn through((pid, fd): (u32, u32)) -> Option<OwnedFd> {
    rustix::fs::open(format!("/proc/{pid}/fd/{fd}"), HANDLE, Mode::empty())
        .or_debug(format_args!("cannot reach descriptor {fd} of process {pid}"))
}

/// Turns an `O_PATH` handle into one that reads exactly the pages asked for.
pub fn reopen(handle: impl AsFd) -> Option<File> {
    let link = format!("/proc/self/fd/{}", handle.as_fd().as_raw_fd());
    let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::CLOEXEC;
    let file = match rustix::fs::open(&link, flags | OFlags::NOATIME, Mode::empty()) {
        Err(Errno::PERM) => rustix::fs::open(&link, flags, Mode::empty()),
        other => other,
    };
    let file = match file {
        Err(Errno::MFILE | Errno::NFILE | Errno::NOMEM) => file.or_warn("cannot open a file"),
        _ => file.or_debug("cannot open a file"),
    }?;
    rustix::fs::fadvise(&file, 0, None, Advice::Random).or_debug("cannot turn readahead off");
    Some(file.into())
}
