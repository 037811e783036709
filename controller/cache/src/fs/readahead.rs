//! Fetches the head of a file from the cluster at its first read, if the reader has got that far in its last file.
//!
//! The kernel's readahead starts small in each file, and takes several round trips to reach its full size.
//! Those are over before the engine could act on the first.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use hashlink::LruCache;
use parking_lot::Mutex;
use tip_daemon::pool::Pool;

use crate::blocks::Blocks;
use crate::params::fs::MAX_CALLERS;
use crate::params::readahead::{HEAD_BYTES, MAX_RUNS, RUN_BLOCKS};
use crate::source::Snapshot;

pub struct Readahead {
    blocks: Arc<Blocks>,
    pool: Pool,
    runs: Arc<AtomicUsize>,
    /// The threads that have found the end of a head in the cluster since they last began a file.
    readers: Mutex<LruCache<u32, ()>>,
}

fn head_of(snapshot: &Snapshot) -> Range<u64> {
    snapshot.blocks(&(0..HEAD_BYTES))
}

impl Readahead {
    pub fn new(blocks: Arc<Blocks>) -> Self {
        let (pool, readers) = (Pool::new("tip-readahead", MAX_RUNS), LruCache::new(MAX_CALLERS));
        Self { blocks, pool, runs: Arc::default(), readers: readers.into() }
    }

    /// Hears of blocks that a thread is about to be served.
    pub fn before_read(&self, thread: u32, snapshot: &Arc<Snapshot>, read: &Range<u64>) {
        let rest = read.end..head_of(snapshot).end;
        if read.contains(&0) && !rest.is_empty() && self.readers.lock().remove(&thread).is_some() {
            for start in rest.clone().step_by(RUN_BLOCKS) {
                self.fetch(snapshot, start..rest.end.min(start + RUN_BLOCKS as u64));
            }
        }
    }

    /// Hears of blocks that a thread has got without SOURCE.
    pub fn after_hit(&self, thread: u32, snapshot: &Snapshot, read: &Range<u64>) {
        let head = head_of(snapshot);
        if read.start > 0 && read.start < head.end && head.end <= read.end {
            self.readers.lock().insert(thread, ());
        }
    }

    fn fetch(&self, snapshot: &Arc<Snapshot>, numbers: Range<u64>) {
        let one_more = |runs| (runs < MAX_RUNS).then_some(runs + 1);
        if self.runs.fetch_update(Relaxed, Relaxed, one_more).is_ok() {
            let (blocks, runs) = (Arc::clone(&self.blocks), Arc::clone(&self.runs));
            let snapshot = Arc::clone(snapshot);
            self.pool.run(move || {
                blocks.transfer(&snapshot).prefetch_from_cluster(numbers);
                runs.fetch_sub(1, Relaxed);
            });
        }
    }
}
