//! The control socket. A caller sends one word on a line, and gets one JSON value back.

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind, Read, Write};
use std::net::SocketAddr;
use std::os::unix::fs::{DirBuilderExt, FileTypeExt, OpenOptionsExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use nix::errno::Errno;
use nix::fcntl::{Flock, FlockArg};
use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};
use serde::de::DeserializeOwned;
use serde_json::json;

use super::{PATIENCE, read_request, spawn_server};
use crate::hints::Backlog;
use crate::mailbox::Mailbox;
use crate::status::Status;
use crate::text::printable;

/// Where the daemon listens unless told otherwise.
pub const DEFAULT_SOCKET: &str = "/run/tip/tip.sock";
const MAX_ANSWER_BYTES: u64 = 16 << 20;
/// A daemon that was just killed holds its lock until its threads' disk requests are issued.
const LOCK_ATTEMPTS: u32 = 200;

/// The right to a socket's path. The kernel takes the lock back however the daemon ends, so a
/// socket without one is stale.
pub(crate) struct Claim {
    path: PathBuf,
    _lock: Flock<File>,
}

impl Claim {
    pub fn new(path: &Path) -> Result<Self> {
        let context = || format!("cannot listen at {}", printable(path));
        let lock = Self::lock(path).with_context(context)?;
        if let Ok(old) = path.symlink_metadata() {
            ensure!(
                old.file_type().is_socket(),
                "{}: it is not a socket; choose another --socket",
                context()
            );
            ensure!(
                UnixStream::connect(path).is_err(),
                "{}: it is in use; choose another --socket",
                context()
            );
            fs::remove_file(path).with_context(context)?;
        }
        Ok(Self { path: path.into(), _lock: lock })
    }

    fn lock(path: &Path) -> Result<Flock<File>> {
        if let Some(folder) = path.parent() {
            fs::DirBuilder::new().recursive(true).mode(0o755).create(folder)?;
        }
        let mut name = path.as_os_str().to_owned();
        name.push(".lock");
        let mut options = File::options();
        options.append(true).create(true).mode(0o600);
        let mut file = options.custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK).open(name)?;
        for _ in 0..LOCK_ATTEMPTS {
            match Flock::lock(file, FlockArg::LockExclusiveNonblock) {
                Ok(lock) => return Ok(lock),
                Err((same, Errno::EWOULDBLOCK)) => file = same,
                Err((_, error)) => return Err(error.into()),
            }
            std::thread::sleep(Duration::from_millis(10));
        }
        bail!("another tip daemon is running there; stop it, or choose another --socket")
    }

    pub fn serve(&self, mailbox: Mailbox, metrics: Option<SocketAddr>) -> Result<()> {
        let listener = UnixListener::bind(&self.path)
            .with_context(|| format!("cannot listen at {}", printable(&self.path)))?;
        fs::set_permissions(&self.path, Permissions::from_mode(0o666))?;
        let accept = move || {
            let (connection, _) = listener.accept()?;
            let user = getsockopt(&connection, PeerCredentials)?.uid();
            Ok((connection, user))
        };
        Ok(spawn_server(accept, move |connection| answer(connection, &mailbox, metrics))?)
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

fn answer(
    mut caller: UnixStream,
    mailbox: &Mailbox,
    metrics: Option<SocketAddr>,
) -> io::Result<()> {
    caller.set_read_timeout(Some(PATIENCE))?;
    caller.set_write_timeout(Some(PATIENCE))?;
    let pid = getsockopt(&caller, PeerCredentials)?.pid() as u32;
    let answer = match read_request(&caller, |request| request.contains(&b'\n'))?.trim_ascii() {
        b"status" => mailbox.ask(move |controller| controller.status(metrics)).map(|s| json!(s)),
        b"backlog" => {
            mailbox.ask(move |controller| controller.hints.backlog(pid)).map(|b| json!(b))
        }
        _ => Some(json!({ "error": "the requests are `status` and `backlog`" })),
    };
    answer.map_or(Ok(()), |answer| caller.write_all(format!("{answer}\n").as_bytes()))
}

/// Asks a daemon.
#[derive(Clone, Debug)]
pub struct Client {
    /// The daemon's socket.
    pub socket: PathBuf,
    /// How long to wait for an answer.
    pub patience: Duration,
}

impl Client {
    fn ask<T: DeserializeOwned>(&self, request: &str) -> Result<T> {
        let place = printable(&self.socket);
        let exchange = || -> io::Result<Vec<u8>> {
            let mut daemon = connect(&self.socket)?;
            daemon.set_read_timeout(Some(self.patience))?;
            daemon.write_all(format!("{request}\n").as_bytes())?;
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
        serde_json::from_slice(&answer)
            .with_context(|| format!("{place} did not answer as tip does"))
    }

    /// The daemon's state.
    pub fn status(&self) -> Result<Status> {
        self.ask("status")
    }

    /// How far the daemon is with this process's hints, once it has taken all given so far.
    pub fn backlog(&self) -> Result<Backlog> {
        self.ask("backlog")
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
