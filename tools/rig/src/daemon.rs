//! A `tip daemon` with a socket of its own, driven through the command line.

use std::fs::{self, File, Permissions};
use std::io::Write;
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;
use tempfile::TempDir;
use tip_predict::SourceKind;

use crate::built;
use crate::process::spawn_tied;

/// A running daemon. It is killed when this is dropped, or when the starting thread ends.
pub struct Daemon {
    process: Child,
    command: Command,
    home: TempDir,
    config: Option<tempfile::NamedTempFile>,
}

impl Daemon {
    /// The sources that load regions.
    pub const LOADS: &[&str] = &["region", "scan", "warm"];
    /// Every source. Without them a daemon only enforces its cache size, as a memory limit would.
    pub const SOURCES: &[&str] = &{
        const GUESSES: usize = SourceKind::ALL.len();
        let (mut names, mut next) = (["hints"; GUESSES + Self::LOADS.len() + 1], 0);
        while next < names.len() - 1 {
            names[next] = if next < GUESSES {
                SourceKind::ALL[next].name()
            } else {
                Self::LOADS[next - GUESSES]
            };
            next += 1;
        }
        names
    };

    /// Starts a daemon that manages `path`, and waits until it is tracing.
    pub fn start(path: &Path, flags: &[&str]) -> Result<Self> {
        Self::start_with(&[], path, flags)
    }

    /// The same, with some sources switched off.
    pub fn start_without(sources: &[&str], path: &Path, flags: &[&str]) -> Result<Self> {
        let mut config = tempfile::NamedTempFile::new()?;
        sources.iter().try_for_each(|name| writeln!(config, "sources.{name} = false"))?;
        let name = config.path().to_str().context("its path is text")?;
        let mut daemon = Self::start(path, &[flags, &["--config", name]].concat())?;
        daemon.config = Some(config);
        Ok(daemon)
    }

    /// The same, with these environment variables.
    pub fn start_with(environment: &[(&str, &str)], path: &Path, flags: &[&str]) -> Result<Self> {
        let home = tempfile::Builder::new().prefix("tip-daemon.").tempdir()?;
        fs::set_permissions(&home, Permissions::from_mode(0o755))?;
        let mut command = Command::new(built("tip")?);
        command.arg("daemon").arg(path).args(["--metrics", "127.0.0.1:0"]).args(flags);
        command.envs(environment.iter().copied()).arg("--socket").arg(home.path().join("socket"));
        command.arg("--history").arg(home.path().join("history"));
        command.stderr(File::create(home.path().join("log"))?);
        let mut daemon = Self {
            process: spawn_tied(&mut command, Signal::SIGKILL)?,
            command,
            home,
            config: None,
        };
        daemon.wait_until_ready()?;
        Ok(daemon)
    }

    fn wait_until_ready(&mut self) -> Result<()> {
        while self.status().is_err() {
            if self.process.try_wait()?.is_some() {
                bail!("{}", self.log().trim().trim_start_matches("tip: "));
            }
            std::thread::sleep(Duration::from_millis(20));
        }
        Ok(())
    }

    /// Sends a signal.
    pub fn signal(&self, signal: Signal) -> Result<()> {
        Ok(kill(Pid::from_raw(self.pid() as i32), signal)?)
    }

    /// Its answer to an HTTP request.
    pub fn http(&self, request: &str) -> Result<String> {
        let mut server = TcpStream::connect(self.metrics_address()?)?;
        server.write_all(request.as_bytes())?;
        Ok(std::io::read_to_string(server)?)
    }

    /// Where it serves its metrics.
    pub fn metrics_address(&self) -> Result<String> {
        Ok(self.status()?["metrics_address"].as_str().context("it serves no metrics")?.into())
    }

    /// Its metrics, in Prometheus's text format.
    pub fn metrics(&self) -> Result<String> {
        let answer = self.http("GET /metrics HTTP/1.1\r\nHost: tip\r\n\r\n")?;
        Ok(answer.split_once("\r\n\r\n").context("the answer has no body")?.1.into())
    }

    /// Sends a signal, and waits for the daemon to end.
    pub fn stop(&mut self, signal: Signal) -> Result<ExitStatus> {
        self.signal(signal)?;
        Ok(self.process.wait()?)
    }

    /// Starts a stopped daemon again, with the same command.
    pub fn start_again(&mut self) -> Result<()> {
        self.process = self.command.spawn()?;
        self.wait_until_ready()
    }

    /// Its process id.
    pub fn pid(&self) -> u32 {
        self.process.id()
    }

    /// Its control socket.
    pub fn socket(&self) -> PathBuf {
        self.home.path().join("socket")
    }

    /// The file in which it keeps what it learns.
    pub fn history(&self) -> PathBuf {
        self.home.path().join("history")
    }

    /// One of a source's counts, such as `used_bytes`.
    pub fn tally(&self, source: &str, field: &str) -> Result<u64> {
        let status = self.status()?;
        let mut sources = status["sources"].as_array().into_iter().flatten();
        let count = sources.find(|one| one["name"] == source).and_then(|one| one[field].as_u64());
        count.with_context(|| format!("the status has no {field} for {source}"))
    }

    /// What it has printed.
    pub fn log(&self) -> String {
        fs::read_to_string(self.home.path().join("log")).unwrap_or_default()
    }

    /// The output of `tip status --json`.
    pub fn status(&self) -> Result<Value> {
        let mut command = Command::new(built("tip")?);
        let output = command.args(["status", "--json", "--socket"]).arg(self.socket()).output()?;
        ensure!(
            output.status.success(),
            "{}{}",
            String::from_utf8_lossy(&output.stderr),
            self.log()
        );
        Ok(serde_json::from_slice(&output.stdout)?)
    }

    /// One count from the status, by a JSON pointer such as `/reads/hit_bytes`.
    pub fn count(&self, pointer: &str) -> Result<u64> {
        let count = self.status()?.pointer(pointer).and_then(Value::as_u64);
        count.with_context(|| format!("the status has no count at {pointer}"))
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
