//! `tip run --speculate`: a confined copy of the command runs ahead, and its reads become hints.

mod files;
mod filter;
mod listener;
mod metadata;
mod reads;
pub mod sandbox;
mod supervisor;

use std::ffi::OsString;
use std::io::{self, IoSliceMut};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::{Child, Command};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::{Result, bail};
use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, recvmsg};
use rustix::process::{Signal, pidfd_send_signal};
use tip_daemon::log::Logged;
use tip_daemon::progress::Tree;
use tip_daemon::say;

use super::Router;
pub use metadata::MAX_THREADS;
use supervisor::SeccompSupervisor;

/// The copy starts once the command has read this much from disk, so a cached run has none.
const COLD_BYTES: u64 = 16 << 10;
const FIRST_LOOK: Duration = Duration::from_millis(2);
const LATER_LOOK: Duration = Duration::from_millis(20);
const JUDGING_INTERVAL: Duration = Duration::from_millis(100);
/// The memory of all the copy's processes.
const MAX_MEMORY: u64 = 1 << 30;
/// Each hint earns the copy processor time, of which it can save up a bounded amount.
const CPU_PER_HINT: Duration = Duration::from_millis(10);
const MAX_SAVED_CPU: Duration = Duration::from_secs(1);
/// A command that fetches nearly all its data itself for this many intervals has no use for the
/// hints: the copy is behind it, or on a wrong path.
const MAX_USELESS_INTERVALS: u32 = 5;
/// Until it has given this many, a copy may still be going through a slow start with the command.
const JUDGED_HINTS: u64 = 64;

/// The confined processes. Dropping this ends them, and waits until they are gone.
struct Copy {
    sandbox: Child,
    first: OwnedFd,
}

impl Copy {
    /// Returns the seccomp listener too.
    fn start(command: &[OsString], input: OwnedFd) -> Result<(Self, OwnedFd)> {
        let (near, far) = UnixStream::pair()?;
        let mut sandbox = Command::new("/proc/self/exe")
            .args([sandbox::COMMAND, "--"])
            .args(command)
            .stdin(input)
            .stdout(files::output()?)
            .stderr(OwnedFd::from(far))
            .spawn()?;
        let mut space = [std::mem::MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(2))];
        let (mut rights, mut text) = (RecvAncillaryBuffer::new(&mut space), [0; 512]);
        let flags = RecvFlags::CMSG_CLOEXEC;
        let length = recvmsg(&near, &mut [IoSliceMut::new(&mut text)], &mut rights, flags)?.bytes;
        if let Some(RecvAncillaryMessage::ScmRights(mut handles)) = rights.drain().next()
            && let Some((listener, first)) = handles.next().zip(handles.next())
        {
            return Ok((Self { sandbox, first }, listener));
        }
        sandbox.wait()?;
        bail!("{}", String::from_utf8_lossy(&text[..length]))
    }
}

impl Drop for Copy {
    fn drop(&mut self) {
        // The kernel ends a PID namespace's other processes before its first can be waited for.
        // The first may have ended already.
        let _ = pidfd_send_signal(&self.first, Signal::KILL);
        self.sandbox.wait().or_warn("cannot wait for the run-ahead copy");
    }
}

struct Watch {
    command: u32,
    threads: usize,
    router: Arc<Router>,
    end: mpsc::Receiver<()>,
}

impl Watch {
    /// Returns false once the command has ended.
    fn sleep(&self, time: Duration) -> bool {
        self.end.recv_timeout(time) == Err(RecvTimeoutError::Timeout)
    }

    fn run(&self, words: &[OsString], input: io::Result<OwnedFd>) -> Result<()> {
        let mut look = FIRST_LOOK;
        while Tree::of(self.command).reads().from_disk < COLD_BYTES {
            if !self.sleep(look) {
                return Ok(());
            }
            look = (look + look / 2).min(LATER_LOOK);
        }
        let (copy, listener) = Copy::start(words, input?)?;
        let hints = Arc::new(AtomicU64::new(0));
        let supervisor = SeccompSupervisor::new(
            listener,
            copy.sandbox.id(),
            self.router.clone(),
            hints.clone(),
            self.threads,
        );
        std::thread::Builder::new().name("tip-supervise".into()).spawn(|| supervisor.serve())?;
        self.judge(copy, &hints);
        Ok(())
    }

    /// Drops the copy if it costs too much, and its hints too if they do not help.
    fn judge(&self, copy: Copy, hints: &AtomicU64) {
        let (mut copy, mut saved, mut spent, mut paid) =
            (Some(copy), MAX_SAVED_CPU, Duration::ZERO, 0);
        let (mut before, mut useless) = (Tree::of(self.command).reads(), 0);
        while self.sleep(JUDGING_INTERVAL) {
            if let Some(usage) = copy.as_ref().map(|copy| Tree::of(copy.sandbox.id()).usage()) {
                let count = hints.load(Ordering::Relaxed);
                saved += CPU_PER_HINT * (count - paid) as u32;
                saved = saved.saturating_sub(usage.cpu.saturating_sub(spent)).min(MAX_SAVED_CPU);
                (spent, paid) = (usage.cpu, count);
                copy.take_if(|_| saved.is_zero() || usage.memory > MAX_MEMORY || usage.tasks <= 1);
            }
            let now = Tree::of(self.command).reads();
            let [all, from_disk] = [(now.all, before.all), (now.from_disk, before.from_disk)]
                .map(|(now, before)| now.saturating_sub(before));
            before = now;
            if all > 0 && paid >= JUDGED_HINTS {
                useless = if from_disk >= all - all / 10 { useless + 1 } else { 0 };
            }
            if useless == MAX_USELESS_INTERVALS {
                return self.router.withdraw();
            }
        }
    }
}

/// What must be taken before the command starts.
pub struct Prepared {
    input: io::Result<OwnedFd>,
    threads: usize,
}

/// Dropping it ends the copy, and waits until that is gone.
pub struct Speculation(Option<(mpsc::Sender<()>, JoinHandle<()>)>);

fn give_up(cause: anyhow::Error) {
    say!("running without speculation, since a copy cannot be kept from having effects: {cause:#}");
}

impl Prepared {
    /// `input_taken` says that the command gets an empty input. At most `threads` read folders ahead.
    pub fn new(input_taken: bool, threads: usize) -> Self {
        let input =
            if input_taken { io::pipe().map(|(empty, _)| empty.into()) } else { files::input() };
        Self { input, threads }
    }

    /// Watches the command, which has process id `command`.
    pub fn start(self, words: Vec<OsString>, command: u32, router: Arc<Router>) -> Speculation {
        let (stop, end) = mpsc::channel();
        let watch = Watch { command, threads: self.threads, router, end };
        let work = move || watch.run(&words, self.input).unwrap_or_else(give_up);
        let thread = std::thread::Builder::new().name("tip-speculate".into()).spawn(work);
        Speculation(thread.map_err(|error| give_up(error.into())).ok().map(|thread| (stop, thread)))
    }
}

impl Drop for Speculation {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.0.take() {
            drop(stop);
            // A panic there has ended this process.
            let _ = thread.join();
        }
    }
}
