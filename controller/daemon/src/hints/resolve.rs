//! Finds the files that hints name by path. This waits for the disk, so it runs in a pool.

use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

use rustix::fs::{Mode, OFlags, ResolveFlags};
use tip_ebpf::Credentials;
use tip_engine::Hint;

use super::{Target, Wish};
use crate::cache::{FileSystem, Opener};
use crate::identity::{Disguise, readable};
use crate::log::Logged;

const HANDLE: OFlags = OFlags::PATH.union(OFlags::CLOEXEC);

pub(super) enum Outcome {
    Found {
        hint: Hint,
        name: Option<(PathBuf, FileSystem)>,
    },
    /// Missing and forbidden are one outcome, so that a hint cannot tell them apart.
    Unreadable(PathBuf),
    /// Readable, but not a regular file that tip looks after.
    Unmanaged,
}

/// Opens paths as a process would: from its root folder, with its permissions.
struct Impostor<'a> {
    root: OwnedFd,
    caller: &'a Credentials,
    _disguise: Disguise,
}

impl<'a> Impostor<'a> {
    fn new(pid: u32, caller: &'a Credentials) -> Option<Self> {
        let root = rustix::fs::open(format!("/proc/{pid}/root"), HANDLE, Mode::empty());
        let root = root.or_debug(format_args!("cannot reach the root folder of process {pid}"))?;
        let disguise = Disguise::of(caller).or_warn("cannot take a hinting process's identity")?;
        Some(Self { root, caller, _disguise: disguise })
    }

    /// A failure is counted as unreadable.
    fn open(&self, path: &Path) -> Option<OwnedFd> {
        readable(&self.root, path, ResolveFlags::IN_ROOT | ResolveFlags::NO_MAGICLINKS)
    }
}

/// Gives an outcome for each wish of process `pid`, in order.
pub(super) fn resolve(opener: &Opener, pid: u32, wishes: Vec<Wish>) -> Vec<Outcome> {
    let _raised = crate::privilege::raise();
    let mut impostor: Option<Impostor> = None;
    let handles = wishes.iter().map(|wish| {
        let Target::Path { path, caller } = &wish.target else { return None };
        impostor.take_if(|impostor| Some(impostor.caller) != caller.as_deref());
        let Some(caller) = caller else {
            return rustix::fs::open(path, HANDLE, Mode::empty()).ok();
        };
        if impostor.is_none() {
            impostor = Impostor::new(pid, caller);
        }
        impostor.as_ref()?.open(path)
    });
    let handles: Vec<_> = handles.collect();
    drop(impostor);

    let mut known = None;
    let outcomes = wishes.into_iter().zip(handles).map(|(Wish { target, pattern }, handle)| {
        let (path, handle) = match (target, handle) {
            (Target::Open { file, size }, _) => {
                return Outcome::Found { hint: Hint { file, size, pattern }, name: None };
            }
            (Target::Path { path, .. }, None) => return Outcome::Unreadable(path),
            (Target::Path { path, .. }, Some(handle)) => (path, handle),
        };
        let Some((file, size)) = opener.identify(&handle) else { return Outcome::Unmanaged };
        known.take_if(|(device, _)| *device != file.device);
        let (_, kind) = *known.get_or_insert_with(|| (file.device, FileSystem::holding(&handle)));
        match kind {
            FileSystem::Memory => Outcome::Unmanaged,
            _ => Outcome::Found { hint: Hint { file, size, pattern }, name: Some((path, kind)) },
        }
    });
    outcomes.collect()
}
