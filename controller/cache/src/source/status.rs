//! What SOURCE says of a file, and ways to reach one that is held open.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::path::Path;

use rustix::fs::{AtFlags, FileType, Mode, OFlags, Statx, StatxFlags, StatxTimestamp, statx};

/// A device, and a number on it.
pub type Inode = (u64, u64);

/// Any change to a file's data changes this, unless it comes within a tick of the one before.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Version {
    pub size: u64,
    /// In nanoseconds, which wrap around.
    pub modified: i64,
    pub changed: i64,
}

#[derive(Clone, Copy)]
pub struct Status(pub Statx);

fn nanos(time: StatxTimestamp) -> i64 {
    time.tv_sec.wrapping_mul(1_000_000_000).wrapping_add(time.tv_nsec.into())
}

impl Status {
    fn ask(from: impl AsFd, path: &Path, flags: AtFlags) -> io::Result<Self> {
        let flags = flags | AtFlags::EMPTY_PATH | AtFlags::SYMLINK_NOFOLLOW | AtFlags::NO_AUTOMOUNT;
        Ok(Self(statx(from, path, flags, StatxFlags::BASIC_STATS | StatxFlags::BTIME)?))
    }

    pub fn of(file: impl AsFd) -> io::Result<Self> {
        Self::at(file, "")
    }

    pub fn at(folder: impl AsFd, name: impl AsRef<Path>) -> io::Result<Self> {
        Self::ask(folder, name.as_ref(), AtFlags::empty())
    }

    /// Has a network file system ask its server.
    pub fn afresh(file: impl AsFd) -> io::Result<Self> {
        Self::ask(file, "".as_ref(), AtFlags::STATX_FORCE_SYNC)
    }

    pub fn inode(&self) -> Inode {
        (rustix::fs::makedev(self.0.stx_dev_major, self.0.stx_dev_minor), self.0.stx_ino)
    }

    pub fn kind(&self) -> FileType {
        FileType::from_raw_mode(self.0.stx_mode.into())
    }

    /// When it was made, or 0.
    pub fn born(&self) -> i64 {
        if self.0.stx_mask & StatxFlags::BTIME.bits() == 0 { 0 } else { nanos(self.0.stx_btime) }
    }

    pub fn version(&self) -> Version {
        let (modified, changed) = (nanos(self.0.stx_mtime), nanos(self.0.stx_ctime));
        Version { size: self.0.stx_size, modified, changed }
    }
}

/// A path that leads to this very file, even if it is a symbolic link.
pub fn path_to(file: &File) -> String {
    format!("/proc/self/fd/{}", file.as_raw_fd())
}

/// Opens a file once more. The thread's permissions count.
pub fn reopen(file: &File, flags: OFlags) -> io::Result<File> {
    Ok(rustix::fs::open(path_to(file), flags | OFlags::CLOEXEC, Mode::empty())?.into())
}

/// A handle on an entry of a folder, which opens nothing and follows no link.
pub fn hold(folder: &File, name: impl AsRef<Path>) -> io::Result<File> {
    let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    Ok(rustix::fs::openat(folder, name.as_ref(), flags, Mode::empty())?.into())
}
