//! Runs other programs, and waits for what they do.

use std::ffi::OsString;
use std::fmt::Debug;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nix::sys::signal::Signal;

/// The command that a list of words stands for.
pub fn command(words: &[OsString]) -> Command {
    let mut command = Command::new(&words[0]);
    command.args(&words[1..]);
    command
}

/// Starts a command that gets `signal` when this thread ends. So does any later start of it.
pub(crate) fn spawn_tied(command: &mut Command, signal: Signal) -> std::io::Result<Child> {
    // SAFETY: prctl is async-signal-safe.
    unsafe { command.pre_exec(move || Ok(nix::sys::prctl::set_pdeathsig(signal)?)) }.spawn()
}

/// The standard output of a command that must succeed.
pub fn output_of(command: &mut Command) -> Result<String> {
    let name = command.get_program().display().to_string();
    let output = command.env("LC_ALL", "C").stdin(Stdio::null()).output();
    let output = output.with_context(|| format!("cannot run {name}; `make deps` installs it"))?;
    ensure!(
        output.status.success(),
        "{name} failed: {}",
        String::from_utf8_lossy(&output.stderr).trim()
    );
    Ok(String::from_utf8_lossy(&output.stdout).into())
}

/// The output of a script, in which every command must succeed.
pub fn shell(script: &str) -> Result<String> {
    let output = output_of(Command::new("bash").args(["-euo", "pipefail", "-c", script]));
    Ok(output.with_context(|| script.to_owned())?.trim().into())
}

/// Waits for something that happens in the background. The limit only keeps a failure from hanging.
#[track_caller]
pub fn eventually<T: Debug>(mut look: impl FnMut() -> T, good: impl Fn(&T) -> bool) {
    let start = Instant::now();
    loop {
        let seen = look();
        if good(&seen) {
            return;
        }
        assert!(start.elapsed() < Duration::from_secs(45), "it stays at {seen:?}");
        std::thread::sleep(Duration::from_millis(20));
    }
}
