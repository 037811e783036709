//! The process that shuts a copy of the command in, and starts it.
//!
//! Its standard error is a socket to `tip run`. It sends the seccomp listener and a pidfd of the
//! copy there, or the reason why it cannot.

use std::ffi::OsString;
use std::fs;
use std::io::{self, IoSlice};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode};

use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::sched::{CloneFlags, unshare};
use nix::sys::prctl;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::socket::{ControlMessage, MsgFlags, sendmsg};
use nix::unistd::{ForkResult, fork, getegid, geteuid, setsid};
use rustix::process::{PidfdFlags, getpid, pidfd_open};

use super::{MAX_MEMORY, filter};

/// The hidden subcommand.
pub const COMMAND: &str = "run-ahead";

fn isolate() -> Result<()> {
    let spaces = CloneFlags::CLONE_NEWNS | CloneFlags::CLONE_NEWPID | CloneFlags::CLONE_NEWIPC;
    let (user, group) = (geteuid(), getegid());
    if unshare(spaces).is_err() {
        unshare(spaces | CloneFlags::CLONE_NEWUSER).context("this user cannot make namespaces")?;
        fs::write("/proc/self/setgroups", "deny")
            .and_then(|()| fs::write("/proc/self/uid_map", format!("{user} {user} 1")))
            .and_then(|()| fs::write("/proc/self/gid_map", format!("{group} {group} 1")))
            .context("this user cannot use a user namespace")?;
    }
    // Read-only mounts also keep access times as they are. As slaves, they follow unmounts.
    let attributes: [u64; 4] = [libc::MOUNT_ATTR_RDONLY, 0, libc::MS_SLAVE, 0];
    // SAFETY: the path is a C string, and the array has the layout of `mount_attr`.
    Errno::result(unsafe {
        let (call, size) = (libc::SYS_mount_setattr, size_of_val(&attributes));
        libc::syscall(call, libc::AT_FDCWD, c"/".as_ptr(), libc::AT_RECURSIVE, &attributes, size)
    })
    .context("the mounts cannot be made read-only")?;
    Ok(())
}

fn install(mut program: Vec<libc::sock_filter>, flags: libc::c_ulong) -> Result<i32> {
    let program = libc::sock_fprog { len: program.len() as u16, filter: program.as_mut_ptr() };
    // SAFETY: the kernel copies the program, which outlives the call.
    let result =
        unsafe { libc::syscall(libc::SYS_seccomp, libc::SECCOMP_SET_MODE_FILTER, flags, &program) };
    Ok(Errno::result(result).context("seccomp refuses the filter")? as i32)
}

/// Turns this process, the first of the PID namespace, into the copy.
fn become_copy(command: &[OsString]) -> Result<ExitCode> {
    prctl::set_pdeathsig(Signal::SIGKILL)?;
    setsid()?;
    // A limit of 1 also stops a core dump that would go to a pipe.
    setrlimit(Resource::RLIMIT_CORE, 1, 1).context("core dumps cannot be ruled out")?;
    let memory = getrlimit(Resource::RLIMIT_DATA)?.0.min(MAX_MEMORY);
    setrlimit(Resource::RLIMIT_DATA, memory, memory)?;
    SigSet::empty().thread_set_mask()?;
    prctl::set_no_new_privs()?;
    let this = pidfd_open(getpid(), PidfdFlags::empty())?;
    let listener = install(filter::mediation(), libc::SECCOMP_FILTER_FLAG_NEW_LISTENER)?;
    // SAFETY: seccomp has just made the descriptor.
    let listener = unsafe { OwnedFd::from_raw_fd(listener) };
    let handles = [listener.as_raw_fd(), this.as_raw_fd()];
    let rights = [ControlMessage::ScmRights(&handles)];
    sendmsg::<()>(2, &[IoSlice::new(b"\n")], &rights, MsgFlags::empty(), None)?;
    drop((listener, this));
    nix::unistd::dup2_stderr(io::stdout())?;
    install(filter::confinement(), 0)?;
    Err(Command::new(&command[0]).args(&command[1..]).exec().into())
}

fn run(command: &[OsString]) -> Result<ExitCode> {
    // SAFETY: nothing in this process owns a descriptor yet; they are all inherited.
    Errno::result(unsafe { libc::syscall(libc::SYS_close_range, 3, u32::MAX, 0) })?;
    // The copy is the first to go when memory runs out, and it takes only idle processors.
    fs::write("/proc/self/oom_score_adj", "1000").context("/proc is not mounted")?;
    rustix::process::setpriority_process(None, 19)?;
    isolate()?;
    prctl::set_pdeathsig(Signal::SIGKILL)?;
    // SAFETY: this process has one thread.
    match unsafe { fork() }? {
        ForkResult::Child => become_copy(command),
        ForkResult::Parent { child } => {
            nix::unistd::dup2_stderr(io::stdout())?;
            nix::sys::wait::waitpid(child, None)?;
            Ok(ExitCode::SUCCESS)
        }
    }
}

pub fn main(command: &[OsString]) -> ExitCode {
    run(command).unwrap_or_else(|error| {
        // If `tip run` has gone, nobody is left to tell.
        let _ = io::Write::write_all(&mut io::stderr(), format!("{error:#}").as_bytes());
        ExitCode::FAILURE
    })
}
