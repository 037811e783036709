//! Has a [helper](super::helper) in a reader's cgroup issue the prefetches for that reader.

use std::fs::File;
use std::io::{IoSlice, Read};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rustix::net::sockopt::{Timeout, set_socket_timeout};
use rustix::net::{AddressFamily, RecvFlags, SendAncillaryBuffer, SendAncillaryMessage, SendFlags};
use rustix::net::{SocketFlags, SocketType};
use tip_ebpf::{CgroupId, Tracer};

use super::helper::{COMMAND, MESSAGE_BYTES, THREADS};
use super::issue::{Order, Receipt};
use crate::log::Logged;
use crate::sys::cgroup;

const MAX_HELPERS: usize = 128;
/// A cgroup cannot be removed while a helper is in it.
const IDLE_LIFE: Duration = Duration::from_secs(2);
/// A helper that is frozen or starved is given up after this long, and the next one waits as long.
const TIMEOUT: Duration = Duration::from_secs(3);

static HELPERS: AtomicUsize = AtomicUsize::new(0);

/// Who is charged for a prefetch. `None` is this process.
pub(crate) type ChargeTarget = Option<Arc<Proxy>>;

struct Helper {
    process: Option<Child>,
    orders: OwnedFd,
}

fn socket_pair() -> rustix::io::Result<(OwnedFd, OwnedFd)> {
    rustix::net::socketpair(AddressFamily::UNIX, SocketType::SEQPACKET, SocketFlags::CLOEXEC, None)
}

/// The kernel lets a process into a cgroup past `pids.max`, and then refuses the workload's forks.
fn has_room_for_tasks(leaf: &Path) -> bool {
    leaf.ancestors().all(|folder| {
        let [most, current] =
            ["pids.max", "pids.current"].map(|name| cgroup::number(&folder.join(name)));
        most.zip(current).is_none_or(|(most, current)| current + 4 * THREADS <= most)
    })
}

impl Helper {
    fn start(leaf: &Path, tracer: &Tracer) -> Result<Self> {
        ensure!(
            HELPERS.load(Ordering::Relaxed) < MAX_HELPERS,
            "{MAX_HELPERS} cgroups have one already"
        );
        ensure!(has_room_for_tasks(leaf), "it is too near its pids.max");
        let (orders, theirs) = socket_pair()?;
        set_socket_timeout(&orders, Timeout::Send, Some(TIMEOUT))?;
        let mut command = Command::new("/proc/self/exe");
        std::os::unix::process::CommandExt::arg0(&mut command, "tip");
        command.arg(COMMAND).env_clear().current_dir("/").stdin(theirs);
        let mut process = command.stdout(Stdio::piped()).stderr(Stdio::null()).spawn()?;
        let (pid, ready) = (process.id(), process.stdout.take());
        HELPERS.fetch_add(1, Ordering::Relaxed);
        let helper = Self { process: Some(process), orders };
        ready.context("it has no output")?.read_exact(&mut [0]).context("it did not start")?;
        // The cgroup may have been delegated to its user.
        let _raised = crate::sys::privilege::raise();
        std::fs::write(leaf.join("cgroup.procs"), pid.to_string()).context("it cannot join")?;
        ensure!(tracer.adopt(pid), "too many processes are followed");
        Ok(helper)
    }

    fn ask(&self, file: &File, order: &Order) -> Result<Vec<Receipt>> {
        let (answer, theirs) = socket_pair()?;
        set_socket_timeout(&answer, Timeout::Recv, Some(TIMEOUT))?;
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(2))];
        let (passed, message) = ([file.as_fd(), theirs.as_fd()], postcard::to_stdvec(order)?);
        let mut control = SendAncillaryBuffer::new(&mut space);
        control.push(SendAncillaryMessage::ScmRights(&passed));
        rustix::net::sendmsg(
            &self.orders,
            &[IoSlice::new(&message)],
            &mut control,
            SendFlags::NOSIGNAL,
        )?;
        drop(theirs);
        let mut buffer = [0; MESSAGE_BYTES];
        let (length, _) = rustix::net::recv(&answer, &mut buffer[..], RecvFlags::empty())?;
        let receipts: Vec<_> = postcard::from_bytes(&buffer[..length]).context("it has ended")?;
        ensure!(receipts.len() == order.ranges.len(), "its answer is cut short");
        Ok(receipts)
    }
}

impl Drop for Helper {
    fn drop(&mut self) {
        let Some(mut process) = self.process.take() else { return };
        process.kill().or_warn("cannot end a helper");
        // It may be waiting for a disk.
        let reaper = std::thread::Builder::new().spawn(move || {
            process.wait().or_warn("cannot wait for a helper");
            HELPERS.fetch_sub(1, Ordering::Relaxed);
        });
        reaper.or_warn("cannot wait for a helper");
    }
}

#[derive(Default)]
struct State {
    /// With the time of its latest order.
    helper: Option<(Arc<Helper>, Instant)>,
    failed_at: Option<Instant>,
}

/// A cgroup other than this process's, with its helper while it has one.
pub(crate) struct Proxy {
    leaf: PathBuf,
    tracer: Arc<Tracer>,
    state: Mutex<State>,
}

impl Proxy {
    pub fn new(leaf: PathBuf, tracer: Arc<Tracer>) -> Self {
        Self { leaf, tracer, state: Mutex::default() }
    }

    pub fn cgroup_at(folder: &Path) -> Option<CgroupId> {
        Some(CgroupId(folder.metadata().or_debug("a cgroup has gone")?.ino() as u32))
    }

    fn helper(&self) -> Option<Arc<Helper>> {
        let mut state = self.state.lock().expect("no holder panics");
        if state.helper.is_none() && state.failed_at.is_none_or(|at| at.elapsed() >= TIMEOUT) {
            let new = Helper::start(&self.leaf, &self.tracer)
                .or_warn(format_args!("{:?} gets no prefetches, for want of a helper", self.leaf));
            state.helper = new.map(|new| (new.into(), Instant::now()));
            state.failed_at = state.helper.is_none().then(Instant::now);
        }
        let (helper, used_at) = state.helper.as_mut()?;
        *used_at = Instant::now();
        Some(Arc::clone(helper))
    }

    /// Gives nothing if no helper can serve. The reads are then left to the reader.
    pub(super) fn issue(&self, file: &File, order: &Order) -> Option<Vec<Receipt>> {
        let helper = self.helper()?;
        let receipts = helper
            .ask(file, order)
            .or_warn(format_args!("the helper in {:?} does not answer", self.leaf));
        if receipts.is_none() {
            let mut state = self.state.lock().expect("no holder panics");
            if state.helper.take_if(|(current, _)| Arc::ptr_eq(current, &helper)).is_some() {
                state.failed_at = Some(Instant::now());
            }
        }
        receipts
    }

    /// Ends the helper if it has been idle. This never waits.
    pub fn stop_if_idle(&self) {
        if let Ok(mut state) = self.state.try_lock() {
            state.helper.take_if(|(_, used_at)| used_at.elapsed() >= IDLE_LIFE);
        }
    }
}
