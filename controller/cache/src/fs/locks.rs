//! Takes programs' locks on SOURCE, so that they hold against other nodes and direct users of it.
//!
//! Each owner of byte-range locks gets a descriptor of its own, with open-file-description locks. No thread
//! sleeps in SOURCE for a lock, since any number may be waiting: one thread tries again for all of them.
//! As on NFS, taking a lock brings the cached data up to date.

use std::fs::File;
use std::io;
use std::sync::Arc;
use std::time::Instant;

use foldhash::HashMap;
use fuser::{Errno, ReplyEmpty, RequestId};
use nix::fcntl::{FcntlArg, fcntl};
use parking_lot::{Condvar, Mutex};
use rustix::fs::{FlockOperation, OFlags};

use super::revalidator::Revalidator;
use crate::caller::{Caller, OWN};
use crate::params::fs::{LOCK_POLL, MAX_LOCK_WAITERS};
use crate::source::reopen;
use crate::tree::Handle;

/// The last byte of a lock that has no end.
const NO_END: u64 = i64::MAX as u64;

#[derive(Clone, Copy, PartialEq)]
pub struct Lock {
    /// `F_RDLCK`, `F_WRLCK` or `F_UNLCK`.
    pub kind: i32,
    /// The first byte and the last, or `None` for `flock`.
    pub bytes: Option<[u64; 2]>,
    pub owner: u64,
    pub pid: u32,
}

#[derive(Clone)]
struct Owner {
    id: u64,
    pid: u32,
    /// The handle that it first locked through.
    handle: u64,
    file: Arc<File>,
}

struct Waiter {
    request: RequestId,
    handle: Arc<Handle>,
    lock: Lock,
    /// A close reaches this process only after it has returned, so even a caller who would not wait does
    /// for a moment.
    deadline: Option<Instant>,
    reply: ReplyEmpty,
}

pub struct Locks {
    /// By node. The limit on open files bounds them.
    owners: Mutex<HashMap<u64, Vec<Owner>>>,
    waiters: Mutex<Vec<Waiter>>,
    changed: Condvar,
    revalidator: Revalidator,
}

impl Lock {
    fn raw(&self) -> libc::flock {
        let [first, last] = self.bytes.unwrap_or([0, NO_END]);
        let l_len = if last >= NO_END { 0 } else { last.saturating_sub(first) as i64 + 1 };
        libc::flock {
            l_type: self.kind as _,
            l_whence: libc::SEEK_SET as _,
            l_start: first as _,
            l_len,
            l_pid: 0,
        }
    }

    /// The first lock that is in its way, other than those of `file`.
    fn conflict(&self, file: &File) -> io::Result<Self> {
        let mut raw = self.raw();
        fcntl(file, FcntlArg::F_OFD_GETLK(&mut raw))?;
        let last = if raw.l_len == 0 { NO_END } else { (raw.l_start + (raw.l_len - 1)) as u64 };
        Ok(Self {
            kind: raw.l_type.into(),
            bytes: Some([raw.l_start as u64, last]),
            owner: 0,
            pid: raw.l_pid.max(0) as u32,
        })
    }
}

/// A descriptor that takes both kinds of lock if it can, since its owner may have the file open twice.
fn own_descriptor(handle: &Handle) -> io::Result<File> {
    let (file, opener) = (&handle.open.file, &handle.open.opener);
    let least = rustix::fs::fcntl_getfl(file)? & (OFlags::RWMODE | OFlags::APPEND);
    let open = |who: &Arc<Caller>, flags| who.act(|| reopen(file, flags));
    open(opener, OFlags::RDWR).or_else(|_| open(opener, least)).or_else(|_| open(&OWN, least))
}

impl Locks {
    pub fn start(revalidator: Revalidator) -> io::Result<Arc<Self>> {
        let (owners, waiters, changed) = Default::default();
        let locks = Arc::new(Self { owners, waiters, changed, revalidator });
        let own = Arc::clone(&locks);
        std::thread::Builder::new().name("tip-locks".into()).spawn(move || own.serve_waiters())?;
        Ok(locks)
    }

    fn file_of(&self, handle: &Handle, owner: u64) -> Option<Arc<File>> {
        let owners = self.owners.lock();
        owners
            .get(&handle.node.id)?
            .iter()
            .find(|one| one.id == owner)
            .map(|one| Arc::clone(&one.file))
    }

    fn attempt(&self, handle: &Handle, lock: Lock) -> io::Result<()> {
        if lock.bytes.is_none() {
            let operation = match lock.kind {
                libc::F_RDLCK => FlockOperation::NonBlockingLockShared,
                libc::F_WRLCK => FlockOperation::NonBlockingLockExclusive,
                _ => FlockOperation::Unlock,
            };
            return Ok(rustix::fs::flock(&handle.open.file, operation)?);
        }
        if lock.kind != libc::F_UNLCK && self.file_of(handle, lock.owner).is_none() {
            let new = Owner {
                id: lock.owner,
                pid: lock.pid,
                handle: handle.number,
                file: own_descriptor(handle)?.into(),
            };
            // If two threads come here together, both go on with the first one's.
            self.owners.lock().entry(handle.node.id).or_default().push(new);
        }
        let file = self.file_of(handle, lock.owner);
        file.map_or(Ok(()), |file| Ok(fcntl(&file, FcntlArg::F_OFD_SETLK(&lock.raw())).map(drop)?))
    }

    /// Answers a waiter, or gives it back.
    fn serve(&self, waiter: Waiter) -> Option<Waiter> {
        let may_wait = waiter.deadline.is_none_or(|deadline| Instant::now() < deadline);
        match self.attempt(&waiter.handle, waiter.lock) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock && may_wait => {
                return Some(waiter);
            }
            Err(error) => waiter.reply.error(error.into()),
            Ok(()) if waiter.lock.kind == libc::F_UNLCK => waiter.reply.ok(),
            Ok(()) => self.revalidator.run(waiter.handle, Some(waiter.reply)),
        }
        None
    }

    fn serve_waiters(&self) {
        let mut waiters = self.waiters.lock();
        loop {
            self.changed.wait_while(&mut waiters, |waiters| waiters.is_empty());
            self.changed.wait_for(&mut waiters, LOCK_POLL);
            *waiters = std::mem::take(&mut *waiters)
                .into_iter()
                .filter_map(|one| self.serve(one))
                .collect();
        }
    }

    pub fn set(
        &self,
        request: RequestId,
        handle: Arc<Handle>,
        lock: Lock,
        waits: bool,
        reply: ReplyEmpty,
    ) {
        let deadline = (!waits).then(|| Instant::now() + LOCK_POLL);
        if let Some(waiter) = self.serve(Waiter { request, handle, lock, deadline, reply }) {
            match &mut *self.waiters.lock() {
                waiters if waiters.len() < MAX_LOCK_WAITERS => waiters.push(waiter),
                _ => waiter.reply.error(Errno::ENOLCK),
            }
        }
        self.changed.notify_one();
    }

    /// The first lock that is in the way of one. Its process is known only if that uses this mount, or SOURCE.
    pub fn test(&self, handle: &Handle, lock: Lock) -> io::Result<Lock> {
        let own = self.file_of(handle, lock.owner);
        let found = lock.conflict(own.as_ref().unwrap_or(&handle.open.file))?;
        let owners = self.owners.lock().get(&handle.node.id).cloned().unwrap_or_default();
        let holds = |one: &&Owner| {
            found.pid == 0 && lock.conflict(&one.file).is_ok_and(|seen| seen != found)
        };
        Ok(Lock { pid: owners.iter().find(holds).map_or(found.pid, |one| one.pid), ..found })
    }

    pub fn interrupt(&self, request: RequestId) {
        let mut waiters = self.waiters.lock();
        waiters
            .extract_if(.., |one| one.request == request && one.deadline.is_none())
            .for_each(|one| one.reply.error(Errno::EINTR));
    }

    /// Ends the byte-range locks of an owner who has closed a descriptor, or else those of a handle.
    pub fn close(&self, handle: &Handle, owner: Option<u64>) {
        let mut all = self.owners.lock();
        let Some(owners) = all.get_mut(&handle.node.id) else { return };
        let is_ended =
            |one: &mut Owner| owner.map_or(one.handle == handle.number, |id| one.id == id);
        let ended: Vec<_> = owners.extract_if(.., is_ended).collect();
        owners.is_empty().then(|| all.remove(&handle.node.id));
        drop((all, ended));
        self.changed.notify_one();
    }

    /// Ends all that a handle holds. A prefetch may keep its descriptor open a little longer.
    pub fn release(&self, handle: &Handle, has_flock: bool) {
        if has_flock {
            // Closing will do it, if this cannot.
            let _ = rustix::fs::flock(&handle.open.file, FlockOperation::Unlock);
            self.changed.notify_one();
        }
        self.close(handle, None);
    }
}
