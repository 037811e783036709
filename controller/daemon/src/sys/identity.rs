//! Lends one thread another user's permissions, so that the kernel decides what they may read.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;

use nix::fcntl::AtFlags;
use nix::unistd::{AccessFlags, Gid, Uid, faccessat, setfsgid, setfsuid};
use rustix::fs::{Mode, OFlags, ResolveFlags, openat2};
use rustix::thread::{CapabilitySet, CapabilitySets, capabilities, set_capabilities};
use tip_ebpf::{Credentials, in_first_user_namespace};

use crate::log::Logged;

/// The thread has its own permissions back when this is dropped.
pub(crate) struct FsCredGuard {
    capabilities: CapabilitySets,
    /// Its own groups, if it has taken others, and whether it has taken other ids.
    groups: Option<Vec<u32>>,
    has_ids: bool,
}

/// The permissions of a process, unless it has ended and so is no longer user `uid`'s.
pub(crate) fn credentials_of(pid: u32, uid: u32) -> Option<Credentials> {
    let status = std::fs::read(format!("/proc/{pid}/status")).or_debug("a reader has ended")?;
    let status = String::from_utf8_lossy(&status);
    // The kernel escapes the line ends in a process's name.
    let field = |name| status.lines().find_map(|line| line.strip_prefix(name));
    let ids = |name| -> Option<Vec<u32>> {
        field(name)?.split_whitespace().map(|id| id.parse().ok()).collect()
    };
    let (&[real, .., fs_uid], &[.., fs_gid]) = (&ids("Uid:")?[..], &ids("Gid:")?[..]) else {
        return None;
    };
    // Capabilities in another user namespace give no rights over the machine's files.
    let is_global = in_first_user_namespace(pid);
    let capabilities = u64::from_str_radix(field("CapEff:")?.trim(), 16).ok()?;
    let capabilities = if is_global { capabilities } else { 0 };
    let groups = ids("Groups:")?;
    (real == uid).then_some(Credentials { uid: fs_uid, gid: fs_gid, groups, capabilities })
}

/// A handle on a path, if the thread may read it. Missing and forbidden look the same.
pub(crate) fn readable(from: impl AsFd, path: &Path, resolve: ResolveFlags) -> Option<OwnedFd> {
    let handle =
        openat2(from, path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty(), resolve).ok()?;
    let flags = AtFlags::AT_EACCESS | AtFlags::AT_EMPTY_PATH;
    faccessat(&handle, "", AccessFlags::R_OK, flags).is_ok().then_some(handle)
}

fn set_groups(groups: &[u32]) -> io::Result<()> {
    // libc's call would change every thread.
    let groups: Vec<_> = groups.iter().map(|id| rustix::thread::Gid::from_raw(*id)).collect();
    Ok(rustix::thread::set_thread_groups(&groups)?)
}

/// These calls report no error, only the value before, so each is made twice.
fn set_ids(uid: Uid, gid: Gid) -> io::Result<()> {
    setfsgid(gid);
    setfsuid(uid);
    let taken = setfsgid(gid) == gid && setfsuid(uid) == uid;
    if taken { Ok(()) } else { Err(io::ErrorKind::PermissionDenied.into()) }
}

impl FsCredGuard {
    pub fn of(caller: &Credentials) -> io::Result<Self> {
        // Each change makes the kernel copy the credentials, so those that change nothing are left out.
        let groups: Vec<_> = nix::unistd::getgroups()?.into_iter().map(Gid::as_raw).collect();
        let (own, groups) = (capabilities(None)?, Some(groups).filter(|own| *own != caller.groups));
        let (uid, gid) = (caller.uid.into(), caller.gid.into());
        groups.iter().try_for_each(|_| set_groups(&caller.groups))?;
        let guard = Self {
            capabilities: own,
            groups,
            has_ids: (uid, gid) != (Uid::effective(), Gid::effective()),
        };
        if guard.has_ids {
            set_ids(uid, gid)?;
        }
        let over_files = CapabilitySet::DAC_OVERRIDE | CapabilitySet::DAC_READ_SEARCH;
        let effective = CapabilitySet::from_bits_truncate(caller.capabilities) & over_files;
        set_capabilities(None, CapabilitySets { effective: effective & own.permitted, ..own })?;
        Ok(guard)
    }
}

impl Drop for FsCredGuard {
    fn drop(&mut self) {
        // Returning to user 0 raises capabilities by itself, so they are set once more at the end.
        let restore = || set_capabilities(None, self.capabilities).map_err(io::Error::from);
        let ids = || set_ids(Uid::effective(), Gid::effective()).and_then(|()| restore());
        restore()
            .and_then(|()| if self.has_ids { ids() } else { Ok(()) })
            .and_then(|()| self.groups.iter().try_for_each(|groups| set_groups(groups)))
            .expect("a thread can return to the identity that it left");
    }
}
