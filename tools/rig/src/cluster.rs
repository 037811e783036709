//! Three memcached servers with a key, and mounts of the cooperative cache that stand for nodes.

use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::io::Write;
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use nix::mount::{MntFlags, umount2};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::{NamedTempFile, TempDir};

use crate::built;
use crate::memcached::Memcached;
use crate::process::spawn_tied;

/// The servers and their key.
pub struct Cluster {
    /// The servers.
    pub servers: [Memcached; 3],
    /// The key.
    pub key: NamedTempFile,
}

/// A running `tip cache mount`. It is unmounted when this is dropped, or when the starting thread ends.
pub struct CacheMount {
    process: Child,
    command: Command,
    home: TempDir,
}

impl Cluster {
    /// `flags` go to each server.
    pub fn start(flags: &[&str]) -> Result<Self> {
        let mut key = NamedTempFile::new()?;
        key.write_all(&std::array::from_fn::<_, 32, _>(|_| fastrand::u8(..)))?;
        Ok(Self {
            servers: [Memcached::start(flags)?, Memcached::start(flags)?, Memcached::start(flags)?],
            key,
        })
    }

    /// Another node.
    pub fn mount(&self, source: &Path, flags: &[&str]) -> Result<CacheMount> {
        let servers = self.servers.each_ref().map(Memcached::address).join(",");
        let key = self.key.path().to_str().context("its path is text")?;
        CacheMount::start(source, &[&["--servers", &servers, "--key-file", key], flags].concat())
    }
}

impl CacheMount {
    /// Mounts `source` at a folder of its own, and waits until it serves.
    pub fn start(source: &Path, flags: &[&str]) -> Result<Self> {
        let home = tempfile::Builder::new().prefix("tip-mount.").tempdir()?;
        fs::set_permissions(&home, Permissions::from_mode(0o755))?;
        fs::create_dir(home.path().join("mount"))?;
        let mut command = Command::new(built("tip")?);
        command
            .args(["cache", "mount", "--metrics", "127.0.0.1:0"])
            .arg(source)
            .arg(home.path().join("mount"));
        command
            .args(flags)
            .env("TMPDIR", home.path())
            .stderr(File::create(home.path().join("log"))?);
        let mut mount = Self { process: spawn_tied(&mut command, Signal::SIGTERM)?, command, home };
        mount.wait_until_ready()?;
        Ok(mount)
    }

    fn wait_until_ready(&mut self) -> Result<()> {
        while self.metrics_address().is_err() {
            if self.process.try_wait()?.is_some() {
                bail!("{}", self.log().trim().trim_start_matches("tip: "));
            }
            std::thread::sleep(Duration::from_millis(5));
        }
        Ok(())
    }

    /// The mount point.
    pub fn path(&self) -> PathBuf {
        self.home.path().join("mount")
    }

    /// A path within it.
    pub fn join(&self, name: impl AsRef<OsStr>) -> PathBuf {
        self.path().join(name.as_ref())
    }

    /// Its process id.
    pub fn pid(&self) -> u32 {
        self.process.id()
    }

    /// What it has printed.
    pub fn log(&self) -> String {
        fs::read_to_string(self.home.path().join("log")).unwrap_or_default()
    }

    /// Where it serves its metrics.
    pub fn metrics_address(&self) -> Result<String> {
        let log = self.log();
        let address =
            log.split_once("metrics at http://").and_then(|(_, rest)| rest.split_once('/'));
        Ok(address.context("it serves no metrics")?.0.into())
    }

    /// Its metrics, in Prometheus's text format.
    pub fn metrics(&self) -> Result<String> {
        let mut server = TcpStream::connect(self.metrics_address()?)?;
        server.write_all(b"GET /metrics HTTP/1.1\r\nHost: tip\r\n\r\n")?;
        Ok(std::io::read_to_string(server)?
            .split_once("\r\n\r\n")
            .context("the answer has no body")?
            .1
            .into())
    }

    /// The sum of the series that start with `tip_cluster_` and then `start`.
    pub fn count(&self, start: &str) -> Result<u64> {
        let (metrics, start) = (self.metrics()?, format!("tip_cluster_{start}"));
        let values = metrics
            .lines()
            .filter(|line| line.starts_with(&start))
            .filter_map(|line| line.rsplit(' ').next()?.parse().ok());
        Ok(values
            .reduce(|sum: f64, next| sum + next)
            .with_context(|| format!("there is no {start}"))? as u64)
    }

    /// Sends a signal, and waits for it to end.
    pub fn stop(&mut self, signal: Signal) -> Result<ExitStatus> {
        if self.process.try_wait()?.is_none() {
            kill(Pid::from_raw(self.pid() as i32), signal)?;
        }
        Ok(self.process.wait()?)
    }

    /// Starts a stopped mount again, with the same command.
    pub fn start_again(&mut self) -> Result<()> {
        self.process = self.command.stderr(File::create(self.home.path().join("log"))?).spawn()?;
        self.wait_until_ready()
    }
}

impl Drop for CacheMount {
    fn drop(&mut self) {
        let _ = self.stop(Signal::SIGTERM);
        let _ = umount2(&self.path(), MntFlags::MNT_DETACH);
        // It outlives a panic in one of its threads, which no test may overlook.
        assert!(std::thread::panicking() || !self.log().contains("panicked"), "{}", self.log());
    }
}
