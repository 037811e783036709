//! Prefetches for the mount, with the daemon's engine and sources.
//!
//! There are two levels, each with an engine of its own: from SOURCE into the cluster, and from the cluster
//! into this node's buffer. Both get every stream of hints and guesses, and each measures its own `T_disk`, so
//! each finds its own horizon. Both load ahead of scans, and only the first loads regions. Nodes share their prefetching through the
//! servers' leases: a block that another node has or is fetching is passed over.
//!
//! No read waits for any of this. If its thread falls behind or ends, there is only less prefetching.

mod controller;
mod files;
mod folders;
mod hints;
mod level;
mod listener;
mod message;
mod streams;

use std::sync::Arc;
use std::sync::mpsc::{self, SyncSender};

use anyhow::Result;
use parking_lot::Mutex;
use tip_engine::DeviceId;
use tip_predict::PathWait;

use crate::blocks::Blocks;
use crate::caller::Caller;
use crate::params::prefetch::MAX_MESSAGES;
use crate::tree::Tree;
use controller::Controller;
pub use controller::Progress;
use message::Message;
pub use message::ReadReport;

#[derive(Clone)]
pub struct Prefetcher {
    messages: SyncSender<Message>,
    progress: Arc<Mutex<Progress>>,
}

impl Prefetcher {
    pub fn start(blocks: Arc<Blocks>, tree: Arc<Tree>) -> Result<Self> {
        let ((messages, inbox), progress) = (mpsc::sync_channel(MAX_MESSAGES), Arc::default());
        let (sender, shared) = (messages.clone(), Arc::clone(&progress));
        let run = move || Controller::new(blocks, tree, &sender).run(&inbox, &shared);
        std::thread::Builder::new().name("tip-prefetch".into()).spawn(run)?;
        Ok(Self { messages, progress })
    }

    /// Starts taking hints for the files of the mount that has this device.
    pub fn take_hints(&self, device: DeviceId, tree: Arc<Tree>) -> Result<()> {
        listener::start(device, tree, self.messages.clone())
    }

    pub fn hear_read(&self, report: ReadReport) {
        let _ = self.messages.try_send(Message::Read(report));
    }

    pub fn hear_wait(&self, caller: &Arc<Caller>, wait: PathWait) {
        let _ = self.messages.try_send(Message::Wait(Arc::clone(caller), wait));
    }

    pub fn progress(&self) -> Progress {
        self.progress.lock().clone()
    }
}
