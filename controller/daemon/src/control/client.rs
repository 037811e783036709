//! The caller's end of the control socket.

use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use serde::de::DeserializeOwned;
use serde_json::Value;
use tip_wire::Call;

use crate::hints::Backlog;
use crate::status::Status;
use crate::text::printable;
use crate::warm::Remembered;

const MAX_ANSWER_BYTES: u64 = 16 << 20;

/// Asks a daemon.
#[derive(Clone, Debug)]
pub struct Client {
    /// The daemon's socket.
    pub socket: PathBuf,
    /// How long to wait for an answer.
    pub patience: Duration,
}

impl Client {
    fn ask<T: DeserializeOwned>(&self, call: Call) -> Result<T> {
        self.send(format!("{}\n", call.word()).as_bytes())
    }

    fn send<T: DeserializeOwned>(&self, request: &[u8]) -> Result<T> {
        let place = printable(&self.socket);
        let exchange = || -> io::Result<Vec<u8>> {
            let mut daemon = connect(&self.socket)?;
            daemon.set_read_timeout(Some(self.patience))?;
            daemon.write_all(request)?;
            let mut answer = Vec::new();
            daemon.take(MAX_ANSWER_BYTES).read_to_end(&mut answer)?;
            Ok(answer)
        };
        let answer = exchange().map_err(|error| match error.kind() {
            ErrorKind::NotFound | ErrorKind::ConnectionRefused => anyhow!(
                "no daemon is listening at {place}; start `tip daemon PATH`, or name its --socket"
            ),
            ErrorKind::WouldBlock => anyhow!("the daemon at {place} does not answer; restart it"),
            _ => anyhow!("cannot ask the daemon at {place}: {error}"),
        })?;
        let foreign = || format!("{place} did not answer as tip does");
        let answer: Value = serde_json::from_slice(&answer).with_context(foreign)?;
        if let Some(error) = answer["error"].as_str() {
            bail!("{}", printable(error));
        }
        serde_json::from_value(answer).with_context(foreign)
    }

    /// The daemon's state.
    pub fn status(&self) -> Result<Status> {
        self.ask(Call::Status)
    }

    /// How far the daemon is with this process's hints, once it has taken all given so far.
    pub fn backlog(&self) -> Result<Backlog> {
        self.ask(Call::Backlog)
    }

    /// The caller's pages that were in use under a whole path, or for root everyone's. `to_load` says
    /// that this process is about to load them.
    pub fn remembered(&self, path: &Path, to_load: bool) -> Result<Remembered> {
        let call = if to_load { Call::Warm } else { Call::Remembered };
        self.send(&call.about(path.as_os_str().as_bytes()))
    }

    /// Has those forgotten, and returns in how many files they were.
    pub fn forget(&self, path: &Path) -> Result<u64> {
        self.send(&Call::Forget.about(path.as_os_str().as_bytes()))
    }

    /// Changes the daemon, and returns a sentence about the outcome.
    pub fn change(&self, call: Call) -> Result<String> {
        Ok(printable(self.ask::<Value>(call)?["done"].as_str().unwrap_or_default()))
    }
}

/// Fails at once, where a plain connect would wait for a stopped daemon to empty its queue.
fn connect(path: &Path) -> io::Result<UnixStream> {
    use nix::sys::socket::{AddressFamily, SockFlag, SockType, UnixAddr, connect, socket};
    let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
    let stream = UnixStream::from(socket(AddressFamily::Unix, SockType::Stream, flags, None)?);
    connect(std::os::fd::AsRawFd::as_raw_fd(&stream), &UnixAddr::new(path)?)?;
    stream.set_nonblocking(false)?;
    Ok(stream)
}
