//! Lends one thread another user's permissions, so that the kernel decides what they may read.

use std::io;

use nix::unistd::{Gid, Uid, setfsgid, setfsuid};
use rustix::thread::{CapabilitySet, CapabilitySets, capabilities, set_capabilities};
use tip_ebpf::Credentials;

/// The thread has its own permissions back when this is dropped.
pub(super) struct Disguise {
    capabilities: CapabilitySets,
    groups: Vec<u32>,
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

impl Disguise {
    pub fn of(caller: &Credentials) -> io::Result<Self> {
        let groups = nix::unistd::getgroups()?.into_iter().map(Gid::as_raw).collect();
        let own = capabilities(None)?;
        set_groups(&caller.groups)?;
        let disguise = Self { capabilities: own, groups };
        set_ids(caller.uid.into(), caller.gid.into())?;
        let over_files = CapabilitySet::DAC_OVERRIDE | CapabilitySet::DAC_READ_SEARCH;
        let effective = CapabilitySet::from_bits_truncate(caller.capabilities) & over_files;
        set_capabilities(None, CapabilitySets { effective: effective & own.permitted, ..own })?;
        Ok(disguise)
    }
}

impl Drop for Disguise {
    fn drop(&mut self) {
        // Returning to user 0 raises capabilities by itself, so they are set once more at the end.
        let restore = || set_capabilities(None, self.capabilities).map_err(io::Error::from);
        restore()
            .and_then(|()| set_ids(Uid::effective(), Gid::effective()))
            .and_then(|()| set_groups(&self.groups))
            .and_then(|()| restore())
            .expect("a thread can return to the identity that it left");
    }
}
