//! Answers the copy's opens, reads and forks, and passes its hints on.

use std::ffi::{CStr, OsStr};
use std::fs::{self, File};
use std::io::{self, IoSliceMut};
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::poll::PollTimeout;
use nix::sys::uio::{RemoteIoVec, process_vm_readv};
use rustix::fs::OFlags;
use rustix::process::{Pid, PidfdFlags, PidfdGetfdFlags, pidfd_getfd, pidfd_open};
use tip_daemon::progress::Tree;

use super::files;
use super::listener::{Answer, Listener};
use super::metadata::MetadataLoader;
use super::reads::Reads;
use crate::run::{Hint, Router};

/// The most processes and threads in the copy.
const MAX_TASKS: u64 = 64;
/// Hints go out together, once there are this many or the first is this old.
const BATCH: usize = 64;
const BATCH_AGE_MS: u8 = 1;
/// The controller is asked for room once in this many hints.
const ROOM_INTERVAL: u64 = 1024;
/// An open that takes longer has waited for the disk.
const SLOW_OPEN: Duration = Duration::from_millis(1);
/// New namespaces, another parent, and escape from tracing.
const BAD_CLONE_FLAGS: u64 = 0x7e02_0080 | (libc::CLONE_PARENT | libc::CLONE_UNTRACED) as u64;

pub struct SeccompSupervisor {
    listener: Listener,
    sandbox: u32,
    router: Arc<Router>,
    /// The hints so far, which earn the copy its processor time.
    count: Arc<AtomicU64>,
    batch: Vec<Hint>,
    reads: Reads,
    metadata: Arc<MetadataLoader>,
    /// The latest caller, and a pidfd of its process.
    caller: Option<(u32, OwnedFd)>,
}

/// As many of the bytes at an address as the thread has.
fn memory(thread: u32, address: u64, length: usize) -> io::Result<Vec<u8>> {
    let (mut bytes, base) = (vec![0; length], address as usize);
    let (pid, remote) =
        (nix::unistd::Pid::from_raw(thread as i32), RemoteIoVec { base, len: length });
    let length = process_vm_readv(pid, &mut [IoSliceMut::new(&mut bytes)], &[remote])?;
    bytes.truncate(length);
    Ok(bytes)
}

fn vector_length(thread: u32, address: u64, count: u64) -> io::Result<u64> {
    let vector = memory(thread, address, count.min(1024) as usize * size_of::<libc::iovec>())?;
    let lengths = vector.as_chunks().0.iter().skip(1).step_by(2);
    Ok(lengths.map(|length| u64::from_ne_bytes(*length)).fold(0, u64::saturating_add))
}

fn process_of(thread: u32) -> Option<OwnedFd> {
    let open = |id| pidfd_open(Pid::from_raw(id)?, PidfdFlags::empty()).ok();
    open(thread as i32).or_else(|| {
        let status = fs::read_to_string(format!("/proc/{thread}/status")).ok()?;
        open(status.lines().find_map(|line| line.strip_prefix("Tgid:"))?.trim().parse().ok()?)
    })
}

impl SeccompSupervisor {
    pub fn new(
        listener: OwnedFd,
        sandbox: u32,
        router: Arc<Router>,
        count: Arc<AtomicU64>,
        threads: usize,
    ) -> Self {
        let (listener, batch) = (Listener::new(listener), Vec::new());
        let (reads, metadata) = (Reads::default(), MetadataLoader::new(threads).into());
        Self { listener, sandbox, router, count, batch, reads, metadata, caller: None }
    }

    /// Serves until the copy has ended.
    pub fn serve(mut self) {
        let (mut since, mut asked_at) = (Instant::now(), 0);
        loop {
            let idle = self.batch.is_empty();
            let timeout = if idle { PollTimeout::NONE } else { BATCH_AGE_MS.into() };
            let Ok(call) = self.listener.next(timeout) else { break };
            if idle {
                since = Instant::now();
            }
            if let Some(call) = call {
                let answer = self.decide(call.pid, call.data.nr.into(), call.data.args);
                let error =
                    |error: io::Error| Errno::from_raw(error.raw_os_error().unwrap_or(libc::EIO));
                self.listener.answer(call.id, answer.unwrap_or_else(|e| Answer::Error(error(e))));
            }
            let old = since.elapsed() >= Duration::from_millis(BATCH_AGE_MS.into());
            if self.batch.len() >= BATCH || old && !self.batch.is_empty() {
                self.router.send(std::mem::take(&mut self.batch));
                let count = self.count.load(Ordering::Relaxed);
                if count >= asked_at + ROOM_INTERVAL {
                    asked_at = count;
                    self.router.wait_for_room();
                }
            }
        }
        self.router.send(self.batch);
    }

    fn decide(&mut self, thread: u32, call: i64, [a, b, c, d, ..]: [u64; 6]) -> io::Result<Answer> {
        let offset = (d as i64 >= 0).then_some(d);
        match call {
            libc::SYS_openat => self.open(thread, a as i32, b, c),
            libc::SYS_read => self.read(thread, a, None, c),
            libc::SYS_pread64 => self.read(thread, a, offset, c),
            libc::SYS_readv => self.read(thread, a, None, vector_length(thread, b, c)?),
            libc::SYS_preadv | libc::SYS_preadv2 => {
                self.read(thread, a, offset, vector_length(thread, b, c)?)
            }
            libc::SYS_pwrite64 => Ok(Answer::Value(c)),
            libc::SYS_clone if a & BAD_CLONE_FLAGS == 0 => self.fork(),
            #[cfg(target_arch = "x86_64")]
            libc::SYS_fork | libc::SYS_vfork => self.fork(),
            #[cfg(target_arch = "x86_64")]
            libc::SYS_open => self.open(thread, libc::AT_FDCWD, a, b),
            #[cfg(target_arch = "x86_64")]
            libc::SYS_creat => {
                self.open(thread, libc::AT_FDCWD, a, (libc::O_CREAT | libc::O_WRONLY) as u64)
            }
            _ => Err(Errno::EPERM.into()),
        }
    }

    fn fork(&self) -> io::Result<Answer> {
        let room = Tree::of(self.sandbox).usage().tasks <= MAX_TASKS;
        if room { Ok(Answer::Proceed) } else { Err(Errno::EAGAIN.into()) }
    }

    fn open(&mut self, thread: u32, folder: i32, path: u64, flags: u64) -> io::Result<Answer> {
        let path = memory(thread, path, libc::PATH_MAX as usize)?;
        let path = CStr::from_bytes_until_nul(&path).map_err(|_| Errno::ENAMETOOLONG)?;
        let path = Path::new(OsStr::from_bytes(path.to_bytes()));
        let (flags, start) = (OFlags::from_bits_retain(flags as u32), Instant::now());
        let file = files::open_for(thread, folder, path, flags)?;
        let near = if file.metadata()?.is_dir() {
            file.try_clone().ok()
        } else if start.elapsed() > SLOW_OPEN && path.components().count() > 1 {
            // A list of files tends to go on in the folders beside this one.
            let above = path.with_file_name("..");
            files::open_for(thread, folder, &above, OFlags::DIRECTORY).ok()
        } else {
            None
        };
        near.into_iter().for_each(|folder| self.metadata.send(folder));
        Ok(Answer::File(file.into(), flags.contains(OFlags::CLOEXEC)))
    }

    /// The thread's own open file, with the same offset.
    fn borrow(&mut self, thread: u32, fd: i32) -> Option<File> {
        let get = |process: &OwnedFd| pidfd_getfd(process, fd, PidfdGetfdFlags::empty()).ok();
        let known = self.caller.as_ref().filter(|(latest, _)| *latest == thread);
        let file = known.and_then(|(_, process)| get(process));
        file.or_else(|| get(&self.caller.insert((thread, process_of(thread)?)).1)).map(File::from)
    }

    fn read(&mut self, thread: u32, fd: u64, at: Option<u64>, length: u64) -> io::Result<Answer> {
        // Standard input tells a program what to do.
        let file = (fd as i32 > 0).then(|| self.borrow(thread, fd as i32)).flatten();
        let hint = file.map(|file| self.reads.replace(&file, at, length)).transpose()?.flatten();
        let Some((path, pattern)) = hint else { return Ok(Answer::Proceed) };
        let read = pattern.ranges[0];
        self.count.fetch_add(1, Ordering::Relaxed);
        match self.batch.last_mut().filter(|(last, _)| *last == path) {
            Some((_, last)) => match last.ranges.last_mut() {
                Some(range) if range.offset + range.length == read.offset => {
                    range.length += read.length;
                }
                _ => last.ranges.push(read),
            },
            None => self.batch.push((path, pattern)),
        }
        Ok(Answer::Value(read.length))
    }
}
