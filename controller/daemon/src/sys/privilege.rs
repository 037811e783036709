//! The daemon's capabilities after start-up. It keeps the few that opening other users' files takes,
//! and a thread has those in effect only while it opens or examines a file.

use std::io;
use std::marker::PhantomData;
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::thread::{CapabilitySet, CapabilitySets, capabilities, set_capabilities};

use crate::log::Logged;

/// `docs/security.md` says what each is for.
const KEPT: CapabilitySet = CapabilitySet::DAC_READ_SEARCH
    .union(CapabilitySet::DAC_OVERRIDE)
    .union(CapabilitySet::FOWNER)
    .union(CapabilitySet::SYS_PTRACE)
    .union(CapabilitySet::SETUID)
    .union(CapabilitySet::SETGID);

const RAISING: &str = "other users' files go unhelped, since capabilities cannot be raised";

static CONFINED: AtomicBool = AtomicBool::new(false);

/// Capabilities belong to a thread, and pass to those that it starts.
fn keep_only(kept: CapabilitySet) -> io::Result<()> {
    rustix::thread::set_no_new_privs(true)?;
    let (none, permitted) = (CapabilitySet::empty(), capabilities(None)?.permitted & kept);
    CONFINED.store(true, Ordering::Relaxed);
    Ok(set_capabilities(None, CapabilitySets { effective: none, permitted, inheritable: none })?)
}

/// Drops all that the daemon does not need from this thread. Returns the names of those it lacks.
pub(crate) fn confine() -> io::Result<Vec<&'static str>> {
    let missing = KEPT - capabilities(None)?.permitted;
    keep_only(KEPT)?;
    Ok(missing.iter_names().map(|(name, _)| name).collect())
}

/// Keeps only what device mapper asks even for its statistics, and that only if the kernel has it.
pub(crate) fn confine_to_mapper() -> io::Result<()> {
    let present = std::path::Path::new("/sys/class/misc/device-mapper").exists();
    keep_only(if present { CapabilitySet::SYS_ADMIN } else { CapabilitySet::empty() })
}

/// Drops them all from a thread that needs none. If that fails, they are still not in effect.
pub(crate) fn drop_all_or_warn() {
    drop_all().or_warn("a thread cannot give up its capabilities");
}

/// Drops them all for good.
pub(crate) fn drop_all() -> io::Result<()> {
    keep_only(CapabilitySet::empty())
}

/// The thread's capabilities are in effect until this is dropped.
#[must_use]
pub(crate) struct Raised(Option<CapabilitySets>, PhantomData<*const ()>);

pub(crate) fn raise() -> Raised {
    let before =
        CONFINED.load(Ordering::Relaxed).then(|| capabilities(None).or_warn(RAISING)).flatten();
    let raised = |sets: &CapabilitySets| {
        let all = CapabilitySets { effective: sets.permitted, ..*sets };
        sets.effective != sets.permitted && set_capabilities(None, all).or_warn(RAISING).is_some()
    };
    Raised(before.filter(raised), PhantomData)
}

impl Drop for Raised {
    fn drop(&mut self) {
        if let Some(before) = self.0 {
            set_capabilities(None, before).expect("a thread can lower its capabilities");
        }
    }
}
