//! What the socket and the metrics ask of the event loop.

use std::net::SocketAddr;
use std::path::PathBuf;

use crate::hints::Backlog;
use crate::status::{Status, Viewer};
use crate::sys::channel::Reply;
use crate::warm::Remembered;

pub(crate) enum Request {
    /// With the address of the metrics.
    Status(Option<SocketAddr>, Viewer, Reply<Status>),
    /// Of this process's hints.
    Backlog(u32, Reply<Backlog>),
    Remembered {
        path: PathBuf,
        viewer: Viewer,
        /// The process that is about to load them, whose reads are no sign of what programs want.
        loader: Option<u32>,
        reply: Reply<Remembered>,
    },
    /// Answered with the number of files.
    Forget(PathBuf, Viewer, Reply<usize>),
    /// Answered with whether the daemon is set to observe.
    SetPaused(bool, Reply<bool>),
}
