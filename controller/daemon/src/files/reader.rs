//! Reaches folders as a reading process would, so that the kernel decides what it may see.

use std::os::fd::OwnedFd;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use rustix::fs::{CWD, Dir, DirEntry, Mode, OFlags, ResolveFlags, openat, openat2};
use tip_ebpf::Credentials;

use super::Opener;
use crate::log::Logged;
use crate::sys::identity::{FsCredGuard, credentials_of, readable};

/// Follows no link and enters no mount.
pub(crate) const BELOW: ResolveFlags =
    ResolveFlags::NO_SYMLINKS.union(ResolveFlags::NO_XDEV).union(ResolveFlags::BENEATH);

pub(crate) struct ReaderView {
    credentials: Credentials,
    /// A container reaches its volumes through mounts, whatever the folders above them allow.
    in_container: bool,
}

impl ReaderView {
    /// `None` if the process has ended.
    pub fn of(pid: u32, uid: u32) -> Option<Self> {
        let identity = |path: &str| Path::new(path).metadata().ok().map(|is| (is.dev(), is.ino()));
        let in_container =
            identity(&format!("/proc/{pid}/root")).is_some_and(|root| Some(root) != identity("/"));
        Some(Self { credentials: credentials_of(pid, uid)?, in_container })
    }

    /// Does some work with its permissions.
    pub fn act<T>(&self, work: impl FnOnce() -> Option<T>) -> Option<T> {
        let _guard =
            FsCredGuard::of(&self.credentials).or_warn("cannot take a reader's identity")?;
        work()
    }

    /// A handle on a folder that it can reach.
    pub fn folder(&self, opener: &Opener, path: &Path) -> Option<OwnedFd> {
        match self.in_container {
            true => opener.by_name(path),
            false => self.act(|| readable(CWD, path, ResolveFlags::NO_SYMLINKS)),
        }
    }

    /// Does some work as the reader in a folder that it may list, unless a link or a mount lies between that
    /// and `top`.
    pub fn in_folder_below<T>(
        &self,
        opener: &Opener,
        [top, path]: [&Path; 2],
        work: impl FnOnce(OwnedFd) -> T,
    ) -> Option<T> {
        let below = Path::new(".").join(path.strip_prefix(top).ok()?);
        let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let open = || openat2(opener.by_name(top)?, &below, flags, Mode::empty(), BELOW).ok();
        let outside = if self.in_container { Some(open()?) } else { None };
        self.act(|| readable(outside.or_else(open)?, ".".as_ref(), BELOW).map(work))
    }
}

/// A folder's entries, without `.` and `..`. Listed as the reader, it would get a new access time.
pub(crate) fn entries_of(folder: &OwnedFd) -> impl Iterator<Item = DirEntry> + use<> {
    let opened =
        openat(folder, ".", OFlags::DIRECTORY | OFlags::NOATIME | OFlags::CLOEXEC, Mode::empty());
    let listing = opened.ok().and_then(|opened| Dir::new(opened).or_debug("cannot list a folder"));
    let entries = listing.into_iter().flatten().map_while(|entry| entry.or_debug("a listing ends"));
    entries.filter(|entry| ![c".", c".."].contains(&entry.file_name()))
}
