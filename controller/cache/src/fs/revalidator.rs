//! Brings the kernel's pages of open files up to date. That waits for requests, so it has its own threads.

use std::sync::Arc;

use foldhash::HashSet;
use fuser::ReplyEmpty;
use parking_lot::Mutex;
use tip_daemon::pool::Pool;

use crate::params::fs::REVALIDATING_THREADS;
use crate::tree::{Handle, Tree};

#[derive(Clone)]
pub struct Revalidator {
    tree: Arc<Tree>,
    pool: Pool,
    /// The handles that have a job which nobody waits for, and which has not begun.
    queued: Arc<Mutex<HashSet<u64>>>,
}

impl Revalidator {
    pub fn new(tree: Arc<Tree>) -> Self {
        Self {
            tree,
            pool: Pool::new("tip-revalidate", REVALIDATING_THREADS),
            queued: Arc::default(),
        }
    }

    /// Sends `reply` once it is done.
    pub fn run(&self, handle: Arc<Handle>, reply: Option<ReplyEmpty>) {
        if reply.is_some() || self.queued.lock().insert(handle.number) {
            let (tree, queued) = (Arc::clone(&self.tree), Arc::clone(&self.queued));
            self.pool.run(move || {
                reply.is_none().then(|| queued.lock().remove(&handle.number));
                tree.revalidate(&handle);
                reply.into_iter().for_each(ReplyEmpty::ok);
            });
        }
    }
}
