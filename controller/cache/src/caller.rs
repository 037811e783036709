//! Has a thread act on SOURCE as the program that it serves, so that SOURCE decides what is allowed.
//!
//! A thread keeps an identity until it takes the next. So whatever opens or changes anything must take
//! one first.

use std::cell::{OnceCell, RefCell};
use std::io;
use std::sync::{Arc, LazyLock};
use std::time::Instant;

use hashlink::LruCache;
use nix::sched::{CloneFlags, unshare};
use nix::unistd::{Gid, Uid, getgroups, setfsgid, setfsuid};
use parking_lot::Mutex;
use rustix::fs::Mode;
use rustix::thread::{CapabilitySet, CapabilitySets, capabilities, set_capabilities};
use tip_ebpf::{Credentials, in_first_user_namespace};

use crate::params::fs::{CALLERS_FOR, MAX_CALLERS};

#[derive(Debug)]
pub struct Caller {
    /// The process, or 0 if that is unknown.
    pub pid: u32,
    pub credentials: Credentials,
}

/// Only root can serve other users. Another user's mount is closed to them by the kernel.
pub static IS_ROOT: LazyLock<bool> = LazyLock::new(|| Uid::effective().is_root());

/// The first use must come from a thread that has taken no identity.
pub static OWN: LazyLock<Arc<Caller>> = LazyLock::new(|| {
    let groups = getgroups().unwrap_or_default().into_iter().map(Gid::as_raw).collect();
    let (uid, gid) = (Uid::effective().as_raw(), Gid::effective().as_raw());
    Caller { pid: 0, credentials: Credentials { uid, gid, groups, capabilities: u64::MAX } }.into()
});

thread_local! {
    static TAKEN: RefCell<Option<Arc<Caller>>> = const { RefCell::new(None) };
    static HAS_OWN_UMASK: OnceCell<bool> = const { OnceCell::new() };
}

fn switch_to(to: &Credentials) -> io::Result<()> {
    let sets = capabilities(None)?;
    set_capabilities(None, CapabilitySets { effective: sets.permitted, ..sets })?;
    let groups: Vec<_> = to.groups.iter().map(|id| rustix::thread::Gid::from_raw(*id)).collect();
    // A user namespace may forbid the call, even where it would change nothing.
    if !getgroups()?.into_iter().map(Gid::as_raw).eq(to.groups.iter().copied()) {
        rustix::thread::set_thread_groups(&groups)?;
    }
    // These report no error, only the value before, so each is made twice.
    let (uid, gid) = (to.uid.into(), to.gid.into());
    if [setfsgid(gid), setfsgid(gid)][1] != gid || [setfsuid(uid), setfsuid(uid)][1] != uid {
        return Err(io::Error::from_raw_os_error(libc::EPERM));
    }
    let effective = CapabilitySet::from_bits_truncate(to.capabilities) & sets.permitted;
    Ok(set_capabilities(None, CapabilitySets { effective, ..sets })?)
}

impl Caller {
    /// Gives this thread the caller's permissions.
    pub fn assume(self: &Arc<Self>) -> io::Result<()> {
        TAKEN.with_borrow_mut(|taken| {
            if *IS_ROOT && taken.as_ref().is_none_or(|now| now.credentials != self.credentials) {
                *taken = None;
                switch_to(&self.credentials)?;
                *taken = Some(Arc::clone(self));
            }
            Ok(())
        })
    }

    /// The same for some work only.
    pub fn act<T>(self: &Arc<Self>, work: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        let before = TAKEN.with_borrow(Clone::clone);
        let outcome = self.assume().and_then(|()| work());
        before.map_or(Ok(()), |before| before.assume()).and(outcome)
    }

    /// A request gives only the thread, its user and its group. `status` is that thread's, from `/proc`.
    fn from_status(status: &str, uid: u32, gid: u32, is_global: bool) -> Option<Self> {
        // The kernel escapes the line ends in a process's name.
        let field = |name| status.lines().find_map(|line| line.strip_prefix(name));
        let ids = |name| -> Option<Vec<u32>> {
            field(name)?.split_whitespace().map(|id| id.parse().ok()).collect()
        };
        let users = ids("Uid:").filter(|users| users.contains(&uid))?;
        let capabilities = match (is_global, users.last() == Some(&uid)) {
            (true, true) => u64::from_str_radix(field("CapEff:")?.trim(), 16).ok()?,
            // `access` looks a path up as the real user.
            (true, false) if uid == 0 => u64::MAX,
            _ => 0,
        };
        let credentials = Credentials { uid, gid, groups: ids("Groups:")?, capabilities };
        Some(Self { pid: *ids("Tgid:")?.first()?, credentials })
    }

    fn look_up(thread: u32, uid: u32, gid: u32) -> Self {
        let found = OWN.act(|| {
            let status = std::fs::read(format!("/proc/{thread}/status"))?;
            let is_global = in_first_user_namespace(thread) || !in_first_user_namespace("self");
            Ok(Self::from_status(&String::from_utf8_lossy(&status), uid, gid, is_global))
        });
        // The kernel has checked the request against the caller's true permissions already.
        let capabilities = if uid == 0 { u64::MAX } else { 0 };
        let credentials = Credentials { uid, gid, groups: Vec::new(), capabilities };
        found.ok().flatten().unwrap_or(Self { pid: thread, credentials })
    }
}

pub fn parent_of(pid: u32) -> Option<u32> {
    let status = std::fs::read(format!("/proc/{pid}/status")).ok()?;
    String::from_utf8_lossy(&status)
        .lines()
        .find_map(|line| line.strip_prefix("PPid:"))?
        .trim()
        .parse()
        .ok()
}

/// The mode to create a file with. SOURCE applies the umask if it can, since a default ACL overrides it.
pub fn with_umask(mode: u32, umask: u32) -> Mode {
    let is_own =
        HAS_OWN_UMASK.with(|own| *own.get_or_init(|| unshare(CloneFlags::CLONE_FS).is_ok()));
    rustix::process::umask(Mode::from_raw_mode(if is_own { umask } else { 0 }));
    Mode::from_raw_mode(if is_own { mode } else { mode & !umask })
}

/// A thread, its user and its group.
type Request = [u32; 3];

/// The threads that have lately made requests.
pub struct Callers(Mutex<LruCache<Request, (Instant, Arc<Caller>)>>);

impl Default for Callers {
    fn default() -> Self {
        Self(Mutex::new(LruCache::new(MAX_CALLERS)))
    }
}

impl Callers {
    pub fn of(&self, request @ [thread, uid, gid]: Request) -> Arc<Caller> {
        let known = self.0.lock().get(&request).cloned();
        if let Some((_, caller)) = known.filter(|(since, _)| since.elapsed() < CALLERS_FOR) {
            return caller;
        }
        let caller = Arc::new(Caller::look_up(thread, uid, gid));
        self.0.lock().insert(request, (Instant::now(), Arc::clone(&caller)));
        caller
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_thread_has_only_what_its_own_user_has() {
        let status = "Name:\tx\\nUid:\t0\nTgid:\t9\nUid:\t5\t6\t6\t6\nGroups:\t7 8 \nCapEff:\t02\n";
        let found = |uid, is_global| {
            let caller = Caller::from_status(status, uid, 1, is_global)?;
            Some((caller.pid, caller.credentials.groups, caller.credentials.capabilities))
        };
        assert_eq!(found(6, true), Some((9, vec![7, 8], 2)));
        assert_eq!(found(6, false), Some((9, vec![7, 8], 0)));
        assert_eq!(found(5, true), Some((9, vec![7, 8], 0)));
        assert_eq!(found(0, true), None);
    }
}
