//! Runs a command beside a helper, so that nothing that befalls the helper reaches the command.
//!
//! ```text
//! supervisor ──▶ helper ──▶ command
//! ```
//!
//! The helper does tip's work. It must be the command's parent, since hints and tracing pass down
//! to descendants. The supervisor is the process that the user started. It has one thread and
//! allocates next to nothing. It forwards signals, inherits the command when the helper ends in any
//! way, and ends as the command does.

mod signals;
pub mod tasks;

use std::ffi::OsString;
use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode, Stdio};

use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::prctl;
use nix::unistd::{ForkResult, Pid, fork};
use rustix::process::{PidfdFlags, Signal, pidfd_open, pidfd_send_signal};
use tip_daemon::log::{self, Logged};
use tip_daemon::say;
use tip_daemon::text::printable;

use signals::{Ending, Inheritance, Signals, end_like};

/// The command to run.
#[derive(Clone, Copy)]
pub struct Wrapped<'a> {
    pub words: &'a [OsString],
    /// tip is reading standard input, so the command gets an empty one.
    pub input_taken: bool,
    /// The helper makes something that the user wants, so its failure fails a command that succeeds.
    pub needs_helper: bool,
}

/// The helper's means to start the command.
pub struct Launcher<'a> {
    wrapped: Wrapped<'a>,
    inheritance: Inheritance,
    supervisor: UnixStream,
}

/// The started command. The helper never reaps it, so its status is there for the supervisor.
pub struct Running {
    pub pid: u32,
    handle: OwnedFd,
    supervisor: UnixStream,
}

/// Says why the command did not start, and gives the exit status that a shell would.
fn not_started(words: &[OsString], error: &io::Error) -> ExitCode {
    say!("cannot run {}: {error}", printable(&words[0]));
    if error.kind() == ErrorKind::NotFound { 127 } else { 126 }.into()
}

impl Wrapped<'_> {
    fn command(self) -> Command {
        let mut command = Command::new(&self.words[0]);
        let input = if self.input_taken { Stdio::null() } else { Stdio::inherit() };
        command.args(&self.words[1..]).stdin(input);
        command
    }

    /// Becomes the command, with no helper. It returns only if that fails.
    pub fn exec(self) -> ExitCode {
        not_started(self.words, &self.command().exec())
    }

    /// Runs `helper` in a process of its own, and ends as the command that it starts does. If it
    /// starts none, its exit status stands. Call this before any thread starts.
    pub fn supervise(self, helper: impl FnOnce(Launcher) -> Result<ExitCode>) -> Result<ExitCode> {
        let (signals, (near, far)) = (Signals::hold()?, UnixStream::pair()?);
        prctl::set_child_subreaper(true)?;
        // SAFETY: this process has one thread.
        let helper = match unsafe { fork() } {
            Ok(ForkResult::Child) => {
                drop(near);
                log::exit_on_panic();
                let inheritance = signals.inheritance;
                return helper(Launcher { wrapped: self, inheritance, supervisor: far });
            }
            Ok(ForkResult::Parent { child }) => child,
            Err(error) => return self.go_on_alone(&signals, &error.to_string()),
        };
        drop(far);
        let Some(command) = read_pid(&near)? else {
            let status = signals.wait_for(helper)?;
            return match status.code().filter(|code| *code != log::PANICKED) {
                Some(code) => Ok((code as u8).into()),
                None => self.go_on_alone(&signals, &format!("its helper ended with {status}")),
            };
        };
        let Ending { helper, command } = signals.forward_until_end(helper, command)?;
        let spoiled = self.needs_helper && command.success() && !helper.success();
        Ok(if spoiled { ExitCode::FAILURE } else { end_like(command) })
    }

    fn go_on_alone(self, signals: &Signals, cause: &str) -> Result<ExitCode> {
        tracing::warn!("the command runs without tip, since {cause}");
        prctl::set_child_subreaper(false)?;
        let (mut command, inheritance) = (self.command(), signals.inheritance);
        // SAFETY: `restore` makes only async-signal-safe calls.
        unsafe { command.pre_exec(move || inheritance.restore()) };
        Ok(not_started(self.words, &command.exec()))
    }
}

/// The command's process id, which it sends before it runs, or nothing if the helper ends first.
fn read_pid(mut helper: &UnixStream) -> io::Result<Option<Pid>> {
    let mut bytes = [0; 4];
    match helper.read_exact(&mut bytes) {
        Err(error) if error.kind() == ErrorKind::UnexpectedEof => Ok(None),
        other => other.map(|()| Some(Pid::from_raw(i32::from_ne_bytes(bytes)))),
    }
}

impl Launcher<'_> {
    /// Starts the command. If it cannot, this says why, and gives the status to exit with.
    pub fn start(self) -> Result<Result<Running, ExitCode>> {
        let Self { wrapped, inheritance, supervisor } = self;
        let (mut command, socket) = (wrapped.command(), supervisor.as_raw_fd());
        // SAFETY: the closure makes only async-signal-safe calls, and the socket outlives the spawn.
        unsafe {
            command.pre_exec(move || {
                nix::unistd::write(
                    BorrowedFd::borrow_raw(socket),
                    &std::process::id().to_ne_bytes(),
                )?;
                inheritance.restore()
            })
        };
        let child = match command.spawn() {
            Ok(child) => child,
            Err(error) => return Ok(Err(not_started(wrapped.words, &error))),
        };
        // If memory runs out, the helper is the one to go.
        let score = std::fs::File::options().write(true).open("/proc/self/oom_score_adj");
        score.and_then(|mut score| score.write_all(b"1000")).or_debug("cannot set the OOM score");
        let handle = pidfd_open(rustix::process::Pid::from_child(&child), PidfdFlags::empty());
        Ok(Ok(Running {
            pid: child.id(),
            handle: handle.context("cannot watch the command")?,
            supervisor,
        }))
    }
}

impl Running {
    /// Whether the command has ended, after waiting for that up to `timeout`. A supervisor that was
    /// killed could not forward the signal, so this does.
    pub fn has_ended(&self, timeout: PollTimeout) -> Result<bool> {
        let mut watched = [self.handle.as_fd(), self.supervisor.as_fd()]
            .map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        match poll(&mut watched, timeout) {
            Ok(0) | Err(Errno::EINTR) => return Ok(false),
            other => other?,
        };
        if watched[0].any() != Some(true) {
            pidfd_send_signal(&self.handle, Signal::KILL)?;
        }
        Ok(true)
    }
}
