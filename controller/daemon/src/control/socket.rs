//! The control socket. Anyone may ask, and only root may change anything.

use std::ffi::OsString;
use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::net::SocketAddr;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{DirBuilderExt, FileTypeExt, OpenOptionsExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use nix::errno::Errno;
use nix::fcntl::{Flock, FlockArg};
use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};
use serde_json::{Value, json};
use tip_wire::Call;

use super::request::Request;
use super::{TIMEOUT, read_request, spawn_server};
use crate::log::Logged;
use crate::status::Viewer;
use crate::sys::channel::Sender;
use crate::sys::privilege::raise;
use crate::text::printable;
use crate::watcher::Reloader;

/// Where the daemon listens unless told otherwise.
pub const DEFAULT_SOCKET: &str = "/run/tip/tip.sock";
/// A daemon that was just killed holds its lock until its threads' disk requests are issued.
const LOCK_ATTEMPTS: u32 = 200;

#[derive(Clone)]
struct Daemon {
    requests: Sender<Request>,
    reloader: Reloader,
    metrics: Option<SocketAddr>,
}

/// The right to a socket's path. The kernel takes the lock back however the daemon ends, so a
/// socket without one is stale.
pub(crate) struct SocketLock {
    path: PathBuf,
    _lock: Flock<File>,
}

impl SocketLock {
    pub fn new(path: &Path) -> Result<Self> {
        let context = || format!("cannot listen at {}", printable(path));
        let lock = Self::lock(path)
            .map_err(|error| match error.downcast_ref::<io::Error>() {
                Some(_) => anyhow::anyhow!("{error}; put that right, or choose another --socket"),
                None => error,
            })
            .with_context(context)?;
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

    pub fn serve(
        &self,
        requests: Sender<Request>,
        reloader: Reloader,
        metrics: Option<SocketAddr>,
    ) -> Result<()> {
        let (_raised, daemon) = (raise(), Daemon { requests, reloader, metrics });
        let listener = UnixListener::bind(&self.path)
            .with_context(|| format!("cannot listen at {}", printable(&self.path)))?;
        fs::set_permissions(&self.path, Permissions::from_mode(0o666))?;
        let accept = move || {
            let (connection, _) = listener.accept()?;
            let user = getsockopt(&connection, PeerCredentials)?.uid();
            Ok((connection, user))
        };
        Ok(spawn_server(accept, move |connection| answer(connection, &daemon))?)
    }
}

impl Drop for SocketLock {
    fn drop(&mut self) {
        let _raised = raise();
        fs::remove_file(&self.path).or_debug("the socket is left behind");
    }
}

fn mode_in_words(paused: bool, observes: bool) -> &'static str {
    match (paused, observes) {
        (true, _) => "the daemon is paused; it measures, and issues nothing until `tip resume`",
        (_, true) => "the daemon is not paused, but it is set to observe, and so issues nothing",
        _ => "the daemon is prefetching",
    }
}

fn carry_out(call: Call, path: PathBuf, (pid, uid): (u32, u32), daemon: &Daemon) -> Result<Value> {
    let Daemon { requests, reloader, metrics } = daemon;
    let viewer = if uid == 0 || uid == nix::unistd::geteuid().as_raw() {
        Viewer::Root
    } else {
        Viewer::User(uid)
    };
    ensure!(
        viewer == Viewer::Root || !call.changes(),
        "only root may {} the daemon; use sudo",
        call.word()
    );
    let answer = match call {
        Call::Backlog => requests.ask(|reply| Request::Backlog(pid, reply)).map(|is| json!(is)),
        Call::Remembered | Call::Warm => {
            let loader = (call == Call::Warm && viewer == Viewer::Root).then_some(pid);
            requests
                .ask(|reply| Request::Remembered { path, viewer, loader, reply })
                .map(|is| json!(is))
        }
        Call::Forget => {
            requests.ask(|reply| Request::Forget(path, viewer, reply)).map(|is| json!(is))
        }
        Call::Reload => Some(json!({ "done": reloader.reload()? })),
        Call::Pause | Call::Resume => {
            let paused = call == Call::Pause;
            let observes = requests.ask(|reply| Request::SetPaused(paused, reply));
            observes.map(|observes| json!({ "done": mode_in_words(paused, observes) }))
        }
        _ => requests.ask(|reply| Request::Status(*metrics, viewer, reply)).map(|is| json!(is)),
    };
    answer.context("the daemon is stopping, or stuck; restart it")
}

fn answer(mut caller: UnixStream, daemon: &Daemon) -> io::Result<()> {
    caller.set_read_timeout(Some(TIMEOUT))?;
    caller.set_write_timeout(Some(TIMEOUT))?;
    let peer = getsockopt(&caller, PeerCredentials)?;
    let request = read_request(&caller, |request| request.contains(&b'\n'))?;
    let call = Call::parse_about(&request)
        .or_else(|| Some((Call::parse(&request).filter(|call| !call.takes_path())?, Vec::new())))
        .with_context(|| {
            format!(
                "the requests are: {}",
                Call::ALL.iter().map(|call| call.word()).collect::<Vec<_>>().join(", ")
            )
        });
    let answer = call.and_then(|(call, path)| {
        carry_out(call, OsString::from_vec(path).into(), (peer.pid() as u32, peer.uid()), daemon)
    });
    let answer = answer.unwrap_or_else(|error| json!({ "error": format!("{error:#}") }));
    caller.write_all(format!("{answer}\n").as_bytes())
}
