//! Finds the files that hints name by path. This waits for the disk, so it runs in a pool.

use std::os::fd::OwnedFd;
use std::path::Path;

use rustix::fs::{Mode, OFlags, ResolveFlags};
use tip_ebpf::Credentials;
use tip_engine::Hint;

use super::client::{Outcome, PendingHint, Target};
use crate::files::Opener;
use crate::log::Logged;
use crate::sys::filesystem::FileSystem;
use crate::sys::identity::{FsCredGuard, readable};

const HANDLE: OFlags = OFlags::PATH.union(OFlags::CLOEXEC);

/// Opens paths as a process would: from its root folder, with its permissions.
struct CallerResolver<'a> {
    root: OwnedFd,
    caller: &'a Credentials,
    _guard: FsCredGuard,
}

impl<'a> CallerResolver<'a> {
    fn new(pid: u32, caller: &'a Credentials) -> Option<Self> {
        let root = rustix::fs::open(format!("/proc/{pid}/root"), HANDLE, Mode::empty());
        let root = root.or_debug(format_args!("cannot reach the root folder of process {pid}"))?;
        let guard = FsCredGuard::of(caller).or_warn("cannot take a hinting process's identity")?;
        Some(Self { root, caller, _guard: guard })
    }

    /// A failure is counted as unreadable.
    fn open(&self, path: &Path) -> Option<OwnedFd> {
        readable(&self.root, path, ResolveFlags::IN_ROOT | ResolveFlags::NO_MAGICLINKS)
    }
}

/// Gives an outcome for each hint of process `pid`, in order.
pub(super) fn resolve(opener: &Opener, pid: u32, hints: Vec<PendingHint>) -> Vec<Outcome> {
    let _raised = crate::sys::privilege::raise();
    let mut resolver: Option<CallerResolver> = None;
    let handles = hints.iter().map(|pending| {
        let Target::Path { path, caller } = &pending.target else { return None };
        resolver.take_if(|resolver| Some(resolver.caller) != caller.as_deref());
        let Some(caller) = caller else {
            return rustix::fs::open(path, HANDLE, Mode::empty()).ok();
        };
        if resolver.is_none() {
            resolver = CallerResolver::new(pid, caller);
        }
        resolver.as_ref()?.open(path)
    });
    let handles: Vec<_> = handles.collect();
    drop(resolver);

    let mut known = None;
    let outcomes =
        hints.into_iter().zip(handles).map(|(PendingHint { target, pattern }, handle)| {
            let (path, handle) = match (target, handle) {
                (Target::Open { file, size }, _) => {
                    return Outcome::Found { hint: Hint { file, size, pattern }, name: None };
                }
                (Target::Path { path, .. }, None) => return Outcome::Unreadable(path),
                (Target::Path { path, .. }, Some(handle)) => (path, handle),
            };
            let Some((file, size)) = opener.identify(&handle) else { return Outcome::Unmanaged };
            known.take_if(|(device, _)| *device != file.device);
            let (_, kind) =
                *known.get_or_insert_with(|| (file.device, FileSystem::holding(&handle)));
            match kind {
                FileSystem::Memory => Outcome::Unmanaged,
                _ => {
                    Outcome::Found { hint: Hint { file, size, pattern }, name: Some((path, kind)) }
                }
            }
        });
    outcomes.collect()
}
