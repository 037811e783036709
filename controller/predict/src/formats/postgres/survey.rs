//! Takes the fingerprints of leaves that were cached before the daemon could see them being read.
//! It uses the page cache only, and only a share of the time that backends spend waiting.

use std::collections::VecDeque;

use tip_engine::{FileId, Nanos};

use super::fingerprint::Fingerprints;
use super::page::{self, BLOCK_BYTES, Content};
use super::relation::Segment;
use crate::params::postgres::WAIT_PER_LEAF;
use crate::recent::Active;
use crate::view::FileView;

const MAX_QUEUED: usize = 256;
const AGAIN_AFTER: Nanos = Nanos::millis(300_000);
const CHUNK_BYTES: u64 = 1 << 20;
const MAX_LEAVES_AT_ONCE: i64 = 512;

#[derive(Default)]
pub(super) struct Survey {
    /// Files, and how far each has been looked at.
    queue: VecDeque<(Segment, FileId, u64)>,
    due: Active<FileId, Nanos, 4096>,
    /// Leaves that have been paid for.
    credit: i64,
    paid_at: Nanos,
}

impl Survey {
    pub fn add(&mut self, now: Nanos, segment: Segment, file: FileId) {
        let due = self.due.touch(now, file, Nanos::default);
        if now >= *due && self.queue.len() < MAX_QUEUED {
            *due = now + AGAIN_AFTER;
            self.queue.push_back((segment, file, 0));
        }
    }

    /// Does as much as a backend's wait of `stall` pays for. The files take turns.
    pub fn work(
        &mut self,
        now: Nanos,
        stall: Nanos,
        files: &mut dyn FileView,
        prints: &mut Fingerprints,
    ) {
        let waited = stall.min(now - std::mem::replace(&mut self.paid_at, now));
        self.credit = (self.credit + (waited.0 / WAIT_PER_LEAF.0) as i64).min(MAX_LEAVES_AT_ONCE);
        while self.credit > 0
            && let Some((segment, file, start)) = self.queue.pop_front()
        {
            self.credit -= 1;
            let (end, mut buffer) = (start + CHUNK_BYTES, [0; BLOCK_BYTES]);
            let mut goes_on = files.size(file).is_some_and(|size| end < size);
            let blocks = files.cached(file, start..end).into_iter().flat_map(|run| {
                (run.start.next_multiple_of(BLOCK_BYTES as u64)..run.end).step_by(BLOCK_BYTES)
            });
            for offset in blocks {
                self.credit -= 1;
                if !files.peek(file, offset, &mut buffer) {
                    continue;
                }
                if page::content(&buffer) != Content::Btree && buffer.iter().any(|byte| *byte != 0)
                {
                    goes_on = false;
                    break;
                }
                if let Some((block, leaf)) = segment.block_at(offset).zip(page::leaf(&buffer)) {
                    prints.add(segment.relation, block, &leaf);
                }
            }
            self.queue.extend(goes_on.then_some((segment, file, end)));
        }
    }
}
