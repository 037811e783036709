//! Stands between the command and whoever started tip, so that neither notices.

use std::ffi::OsString;
use std::io;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, Command, ExitCode, ExitStatus, Stdio};

use nix::sys::prctl;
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

/// The signals that tip holds for the command, and the state that the command is to inherit.
pub struct Signals {
    arrivals: SignalFd,
    inherited_mask: SigSet,
    inherited_sigchld: SigHandler,
    /// The embedded controller raises this limit.
    inherited_files: (u64, u64),
}

impl Signals {
    /// Must come before any thread starts.
    pub fn hold() -> nix::Result<Self> {
        let mut held = SigSet::all();
        NOT_FORWARDED.into_iter().for_each(|signal| held.remove(signal));
        // SAFETY: no handler is installed. An ignored SIGCHLD would discard the exit status.
        let inherited_sigchld = unsafe { signal::signal(Signal::SIGCHLD, SigHandler::SigDfl) }?;
        let inherited_mask = held.thread_swap_mask(SigmaskHow::SIG_BLOCK)?;
        let arrivals = SignalFd::with_flags(&held, SfdFlags::SFD_CLOEXEC)?;
        let inherited_files = getrlimit(Resource::RLIMIT_NOFILE)?;
        Ok(Self { arrivals, inherited_mask, inherited_sigchld, inherited_files })
    }

    /// Starts the command, with an empty input if tip is reading the real one.
    pub fn spawn(&self, words: &[OsString], input_taken: bool) -> io::Result<Child> {
        let mut command = Command::new(&words[0]);
        command.args(&words[1..]).stdin(if input_taken { Stdio::null() } else { Stdio::inherit() });
        let (mask, sigchld, files) =
            (self.inherited_mask, self.inherited_sigchld, self.inherited_files);
        // SAFETY: the closure makes only async-signal-safe calls, and installs no handler: a
        // disposition that came through exec is either the default or to ignore.
        unsafe {
            command.pre_exec(move || {
                // SIGKILL cannot be forwarded, so the kernel does it.
                prctl::set_pdeathsig(Signal::SIGKILL)?;
                signal::signal(Signal::SIGCHLD, sigchld)?;
                setrlimit(Resource::RLIMIT_NOFILE, files.0, files.1)?;
                Ok(mask.thread_set_mask()?)
            })
        };
        command.spawn()
    }

    /// Forwards signals until the command ends.
    pub fn wait(&self, mut child: Child) -> io::Result<ExitStatus> {
        let pid = Pid::from_raw(child.id() as i32);
        loop {
            if let Some(status) = child.try_wait()? {
                return Ok(status);
            }
            let Ok(Some(arrival)) = self.arrivals.read_signal() else { continue };
            let number = arrival.ssi_signo as i32;
            // A terminal signals the whole group, but tells only a session's leader of a hangup.
            let hangup = number == libc::SIGHUP && getsid(None) == Ok(Pid::this());
            let has_it = arrival.ssi_code == libc::SI_KERNEL
                && !hangup
                && getpgid(Some(pid)) == Ok(getpgrp());
            let from_within = [child.id(), std::process::id()].contains(&arrival.ssi_pid);
            if number != libc::SIGCHLD && !has_it && !from_within {
                // SAFETY: the child has not been reaped, so the id is still its own.
                unsafe { libc::kill(pid.as_raw(), number) };
            }
        }
    }
}

/// Dies of the command's signal, or returns its exit code.
pub fn end_like(status: ExitStatus) -> ExitCode {
    if let Some(fatal) = status.signal().and_then(|number| Signal::try_from(number).ok()) {
        let _ = setrlimit(Resource::RLIMIT_CORE, 0, 0);
        // SAFETY: no handler is installed.
        let _ = unsafe { signal::signal(fatal, SigHandler::SigDfl) };
        let _ = SigSet::from(fatal).thread_unblock();
        let _ = signal::raise(fatal);
    }
    (status.code().unwrap_or(128 + status.signal().unwrap_or(0)) as u8).into()
}
