//! Stands between the command and whoever started tip, so that neither notices.

use std::io;
use std::os::unix::process::ExitStatusExt;
use std::process::{ExitCode, ExitStatus};

use nix::errno::Errno;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{self, SigHandler, SigSet, SigmaskHow, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::unistd::{Pid, getpgid, getpgrp, getsid};

/// Job control stops tip together with the command, and faults are tip's own.
const NOT_FORWARDED: [Signal; 7] = [
    Signal::SIGTSTP,
    Signal::SIGTTIN,
    Signal::SIGTTOU,
    Signal::SIGSEGV,
    Signal::SIGBUS,
    Signal::SIGILL,
    Signal::SIGFPE,
];

/// What tip changes for itself, and the command must get as it was.
#[derive(Clone, Copy)]
pub struct Inheritance {
    mask: SigSet,
    sigchld: SigHandler,
    /// The embedded controller raises this limit.
    files: (u64, u64),
}

impl Inheritance {
    /// This makes only async-signal-safe calls.
    pub fn restore(&self) -> io::Result<()> {
        // SAFETY: it installs no handler. A disposition that came through exec is either the default
        // or to ignore.
        unsafe { signal::signal(Signal::SIGCHLD, self.sigchld) }?;
        setrlimit(Resource::RLIMIT_NOFILE, self.files.0, self.files.1)?;
        Ok(self.mask.thread_set_mask()?)
    }
}

/// The signals that tip holds for the command.
pub struct Signals {
    arrivals: SignalFd,
    pub inheritance: Inheritance,
}

/// Reaps a child that has ended. `-1` is any, and without `WNOHANG` this waits.
fn reap(pid: libc::pid_t, flags: libc::c_int) -> nix::Result<Option<(Pid, ExitStatus)>> {
    let mut status = 0;
    // SAFETY: the pointer is to a local integer. nix's call fails for a real-time signal.
    let pid = Errno::result(unsafe { libc::waitpid(pid, &mut status, flags) })?;
    Ok((pid > 0).then(|| (Pid::from_raw(pid), ExitStatus::from_raw(status))))
}

impl Signals {
    /// Must come before any thread starts.
    pub fn hold() -> nix::Result<Self> {
        let mut held = SigSet::all();
        NOT_FORWARDED.into_iter().for_each(|signal| held.remove(signal));
        // SAFETY: no handler is installed. An ignored SIGCHLD would discard the exit status.
        let sigchld = unsafe { signal::signal(Signal::SIGCHLD, SigHandler::SigDfl) }?;
        let mask = held.thread_swap_mask(SigmaskHow::SIG_BLOCK)?;
        let arrivals = SignalFd::with_flags(&held, SfdFlags::SFD_CLOEXEC)?;
        let files = getrlimit(Resource::RLIMIT_NOFILE)?;
        Ok(Self { arrivals, inheritance: Inheritance { mask, sigchld, files } })
    }

    pub fn wait_for(&self, child: Pid) -> nix::Result<ExitStatus> {
        Ok(reap(child.as_raw(), 0)?.ok_or(Errno::ECHILD)?.1)
    }

    /// Forwards signals to the command until both have ended.
    pub fn forward_until_end(&self, helper: Pid, command: Pid) -> io::Result<Ending> {
        let (mut helped, mut ended) = (None, None);
        loop {
            // The command's orphans come here too.
            loop {
                match reap(-1, libc::WNOHANG) {
                    Ok(Some((pid, status))) if pid == helper => helped = Some(note_end(status)),
                    Ok(Some((pid, status))) if pid == command => ended = Some(status),
                    Ok(Some(_)) => {}
                    Ok(None) | Err(Errno::ECHILD) => break,
                    Err(error) => return Err(error.into()),
                }
            }
            // A command that could not be run has been reaped by the helper.
            let never_ran = || signal::kill(command, None) == Err(Errno::ESRCH);
            match (helped, ended) {
                (Some(helper), Some(command)) => return Ok(Ending { helper, command }),
                (Some(helper), None) if never_ran() => {
                    return Ok(Ending { helper, command: helper });
                }
                _ => self.forward_next(command)?,
            }
        }
    }

    fn forward_next(&self, command: Pid) -> io::Result<()> {
        let arrival = match self.arrivals.read_signal() {
            Ok(None) | Err(Errno::EINTR) => return Ok(()),
            Ok(Some(arrival)) => arrival,
            Err(error) => return Err(error.into()),
        };
        let number = arrival.ssi_signo as i32;
        // A terminal signals the whole group, but tells only a session's leader of a hangup.
        let hangup = number == libc::SIGHUP && getsid(None) == Ok(Pid::this());
        let has_it = arrival.ssi_code == libc::SI_KERNEL
            && !hangup
            && getpgid(Some(command)) == Ok(getpgrp());
        let from_within = [command.as_raw() as u32, std::process::id()].contains(&arrival.ssi_pid);
        if number != libc::SIGCHLD && !has_it && !from_within {
            // SAFETY: it takes only integers. The command has not been reaped, so the id is its own.
            unsafe { libc::kill(command.as_raw(), number) };
        }
        Ok(())
    }
}

fn note_end(helper: ExitStatus) -> ExitStatus {
    if helper.signal().is_some() {
        tracing::warn!("tip's helper ended with {helper}; the command is not affected");
    }
    helper
}

/// How the two processes ended.
pub struct Ending {
    pub helper: ExitStatus,
    pub command: ExitStatus,
}

/// Dies of the command's signal, or returns its exit code.
pub fn end_like(status: ExitStatus) -> ExitCode {
    // If a step fails, the exit code below still tells the signal.
    if let Some(fatal) = status.signal().and_then(|number| Signal::try_from(number).ok()) {
        let _ = setrlimit(Resource::RLIMIT_CORE, 0, 0);
        // SAFETY: no handler is installed.
        let _ = unsafe { signal::signal(fatal, SigHandler::SigDfl) };
        let _ = SigSet::from(fatal).thread_unblock();
        let _ = signal::raise(fatal);
    }
    (status.code().unwrap_or(128 + status.signal().unwrap_or(0)) as u8).into()
}
