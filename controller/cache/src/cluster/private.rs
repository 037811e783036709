//! A memcached of the mount's own, for trying the cache on one machine.

use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use rustix::process::{Signal, set_parent_process_death_signal};
use tempfile::TempDir;

use super::address::Address;

const START_TIMEOUT: Duration = Duration::from_secs(10);

/// It ends when this is dropped, or with the thread that has started it.
pub struct PrivateServer {
    child: Child,
    folder: TempDir,
}

impl PrivateServer {
    pub fn start(bytes: u64) -> Result<Self> {
        let folder = tempfile::Builder::new()
            .prefix("tip-cache.")
            .permissions(std::fs::Permissions::from_mode(0o700))
            .tempdir()
            .context("cannot make a folder for memcached's socket; set TMPDIR")?;
        let (socket, mut command) = (folder.path().join("socket"), Command::new("memcached"));
        command.arg("-s").arg(&socket).args(["-m", &(bytes >> 20).to_string()]);
        // It refuses to run as root unless told to, and a change of user would cancel the signal below.
        command.args(["-u", "root"]).stdin(Stdio::null()).process_group(0);
        // SAFETY: the closure makes one system call, and allocates nothing.
        unsafe { command.pre_exec(|| Ok(set_parent_process_death_signal(Some(Signal::KILL))?)) };
        let child =
            command.spawn().context("cannot start memcached; install it, or give --servers")?;
        let (mut server, start) = (Self { child, folder }, Instant::now());
        while UnixStream::connect(&socket).is_err() {
            if let Some(status) = server.child.try_wait()? {
                bail!("memcached has ended at its start, with {status}");
            }
            ensure!(start.elapsed() < START_TIMEOUT, "memcached does not answer; give --servers");
            std::thread::sleep(Duration::from_millis(5));
        }
        Ok(server)
    }

    pub fn address(&self) -> Address {
        Address::Unix(self.folder.path().join("socket"))
    }
}

impl Drop for PrivateServer {
    fn drop(&mut self) {
        // It fails only if the server has ended.
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}
