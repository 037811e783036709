//! Takes the fingerprints of leaves that were cached before the daemon could see them being read.
//!
//! It looks in the page cache first, and takes only a share of the time that backends spend waiting. An
//! index that is in `shared_buffers` alone is loaded, once a backend has waited as long as that takes.

use std::collections::VecDeque;

use tip_engine::{FileId, Nanos};

use super::fingerprint::Fingerprints;
use super::page::{self, BLOCK_BYTES, Content};
use super::relation::{Relation, Segment};
use crate::SourceKind;
use crate::params::postgres::*;
use crate::recent::Active;
use crate::view::FileView;

const MAX_QUEUED: usize = 256;
const AGAIN_AFTER: Nanos = Nanos::millis(300_000);
const LOAD_AGAIN_AFTER: Nanos = Nanos::millis(3_600_000);
const CHUNK_BYTES: u64 = 1 << 20;
const MAX_LEAVES_AT_ONCE: i64 = 512;
/// The most of one backend's indexes that wait to be loaded.
const MAX_CANDIDATES: usize = 16;

/// A backend's misses in tables that no leaf explains.
#[derive(Default)]
pub(super) struct Unexplained {
    misses: u32,
    /// Those that pay for loads, since it last read a leaf, and their time less what has been spent.
    in_a_row: u32,
    waited: Nanos,
    /// The table for which its open files were last looked at, and when.
    surveyed: Option<(Relation, Nanos)>,
    /// Those that may be its indexes, by their sizes, the smallest last.
    candidates: Vec<(u64, Segment, FileId)>,
}

impl Unexplained {
    /// Counts a miss, with its wait if that pays for loads. Returns whether there have been enough for a survey.
    pub fn add(&mut self, paying: Option<Nanos>) -> bool {
        self.misses = self.misses.saturating_add(1);
        if let Some(stall) = paying {
            (self.in_a_row, self.waited) = (self.in_a_row.saturating_add(1), self.waited + stall);
        }
        self.misses >= SURVEY_AFTER
    }

    /// A leaf has explained the latest miss.
    pub fn clear(&mut self) {
        self.misses = 0;
        self.read_leaf();
    }

    pub fn read_leaf(&mut self) {
        (self.in_a_row, self.waited) = (0, Nanos(0));
    }

    pub fn has_surveyed(&self, now: Nanos, heap: Relation) -> bool {
        self.surveyed.is_some_and(|(of, at)| of == heap && now - at < SURVEY_INTERVAL)
    }
}

struct Surveyed {
    segment: Segment,
    file: FileId,
    /// How far it has been looked at.
    start: u64,
    /// How far it has been loaded, if it is to be.
    loaded: Option<u64>,
}

#[derive(Default)]
pub(super) struct Survey {
    queue: VecDeque<Surveyed>,
    /// When each file may next be looked at, and loaded.
    due: Active<FileId, [Nanos; 2], 4096>,
    /// Leaves that have been paid for.
    credit: i64,
    paid_at: Nanos,
}

impl Survey {
    /// Takes the open files that may be indexes of a table, of which `table` is one file.
    pub fn add(
        &mut self,
        now: Nanos,
        files: &mut dyn FileView,
        (heap, table): (Relation, FileId),
        indexes: impl Iterator<Item = (Segment, FileId)>,
        backend: &mut Unexplained,
    ) {
        // An index has a TID for nearly each of its table's blocks.
        let least = files.size(table).unwrap_or(0) / BLOCK_BYTES as u64 * page::TID_BYTES as u64;
        (backend.surveyed, backend.candidates) = (Some((heap, now)), Vec::new());
        for (segment, file) in indexes.take(MAX_QUEUED) {
            let [due, load_due] = self.due.touch(now, file, Default::default);
            if now >= *load_due {
                let size = files.size(file).filter(|size| *size > least);
                backend.candidates.extend(size.map(|size| (size, segment, file)));
            }
            if now >= *due && self.queue.len() < MAX_QUEUED {
                *due = now + AGAIN_AFTER;
                self.queue.push_back(Surveyed { segment, file, start: 0, loaded: None });
            }
        }
        backend.candidates.sort_unstable_by_key(|(size, ..)| *size);
        backend.candidates.truncate(MAX_CANDIDATES);
        backend.candidates.reverse();
    }

    /// Has a backend's smallest index loaded, if its waiting pays for that.
    pub fn buy(
        &mut self,
        now: Nanos,
        files: &dyn FileView,
        backend: &mut Unexplained,
    ) -> Option<()> {
        let is_idle = self.queue.front().is_none_or(|first| first.loaded.is_none());
        (is_idle && backend.in_a_row >= LOAD_AFTER).then_some(())?;
        let price = |size: u64| Nanos(LOAD_WAIT.0 + size / LOAD_BYTES_PER_NANO);
        let (size, segment, file) =
            backend.candidates.pop_if(|(size, ..)| backend.waited >= price(*size))?;
        let due = &mut self.due.touch(now, file, Default::default)[1];
        (now >= *due && size <= files.spare_bytes() / 2).then_some(())?;
        (*due, backend.waited) = (now + LOAD_AGAIN_AFTER, backend.waited - price(size));
        self.queue.retain(|queued| queued.file != file);
        self.queue.truncate(MAX_QUEUED - 1);
        self.queue.push_front(Surveyed { segment, file, start: 0, loaded: Some(0) });
        Some(())
    }

    /// Does as much as a backend's wait of `stall` pays for. The files take turns, but one that is being
    /// loaded goes first.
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
            && let Some(mut next) = self.queue.pop_front()
        {
            self.credit -= 1;
            let size = files.size(next.file).unwrap_or(0);
            if next.is_loading(size, files) {
                return self.queue.push_front(next);
            }
            // The first block shows whether a file is an index at all.
            let end = if next.start == 0 { BLOCK_BYTES as u64 } else { end_of_chunk(next.start) };
            if self.look(&next, end, files, prints) && end < size {
                next.start = end;
                if next.loaded.is_some() {
                    self.queue.push_front(next);
                } else {
                    self.queue.push_back(next);
                }
            }
        }
    }

    /// Returns false if the file is no index.
    fn look(
        &mut self,
        at: &Surveyed,
        end: u64,
        files: &mut dyn FileView,
        prints: &mut Fingerprints,
    ) -> bool {
        let mut buffer = [0; BLOCK_BYTES];
        let blocks = files.cached(at.file, at.start..end).into_iter().flat_map(|run| {
            (run.start.next_multiple_of(BLOCK_BYTES as u64)..run.end).step_by(BLOCK_BYTES)
        });
        for offset in blocks {
            self.credit -= 1;
            if !files.peek(at.file, offset, &mut buffer) {
                continue;
            }
            if page::content(&buffer) != Content::Btree && buffer.iter().any(|byte| *byte != 0) {
                return false;
            }
            if let Some((block, leaf)) = at.segment.block_at(offset).zip(page::leaf(&buffer)) {
                prints.add(at.segment.relation, block, &leaf);
            }
        }
        true
    }
}

fn end_of_chunk(start: u64) -> u64 {
    (start + 1).next_multiple_of(CHUNK_BYTES)
}

impl Surveyed {
    /// Keeps loads going ahead of the look. Returns whether that has to wait for one.
    fn is_loading(&mut self, size: u64, files: &mut dyn FileView) -> bool {
        let Some(loaded) = &mut self.loaded else { return false };
        let until = if self.start == 0 {
            BLOCK_BYTES as u64
        } else {
            size.min(self.start + LOAD_AHEAD_BYTES)
        };
        while *loaded < until {
            let end = if *loaded == 0 { until } else { end_of_chunk(*loaded).min(size) };
            // A load is refused while the daemon issues nothing, and then only what is cached is seen.
            files.load_for(SourceKind::Postgres, self.file, *loaded..end);
            *loaded = end;
        }
        files.is_loading(self.file, self.start)
    }
}
