//! All that other threads can send to the event loop.

use std::path::PathBuf;
use std::sync::Arc;

use tip_ebpf::Tracer;
use tip_engine::{Pattern, Sampling};

use super::upkeep::Census;
use crate::backend::Completion;
use crate::control::request::Request;
use crate::sys::channel::Reply;
use crate::{arrays, hints, inference, regions, warm, watcher};

pub(crate) enum Message {
    /// A back end has finished some commands.
    Completed(Completion),
    /// Hinted paths have been opened.
    Resolved(hints::Resolved),
    /// The predictors have advice.
    Guessed(inference::Update),
    /// A folder has been listed.
    Listed(regions::Listing),
    /// Cached pages have turned out to be in use.
    InUse(warm::Found),
    /// Cached pages have been counted.
    Census(Census),
    /// The disks have been looked at.
    Disks(arrays::Look),
    /// The configuration or the mounts have changed.
    Changed(watcher::Change),
    /// From the socket or the metrics.
    Request(Request),
    /// From `tip run`.
    Command(Command),
    /// Answered as long as the loop turns.
    Ping(Reply<()>),
    Stop,
}

/// What `tip run` tells its own controller.
pub(crate) enum Command {
    Disclose(Vec<(PathBuf, Pattern)>),
    Cancel,
    /// Its command has read so many more bytes, which counts unless they are traced.
    Advance(u64, Reply<RunState>),
    Inspect(Reply<RunState>),
    Attach(Arc<Tracer>, Reply<anyhow::Result<()>>),
}

/// How far that controller is.
pub(crate) struct RunState {
    pub traced: bool,
    /// Some hints have not reached the engine.
    pub opening: bool,
    /// Hints are left that tracing could judge.
    pub worth_tracing: bool,
    /// They are too large for memory.
    pub too_large: bool,
    pub prefetched_pages: u64,
    /// What a tracer must be told: the sample, and the most pages that can be cached.
    pub sampling: Sampling,
    pub limit_pages: u64,
}
