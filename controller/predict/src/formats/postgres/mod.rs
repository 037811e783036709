//! Follows PostgreSQL's B-trees: index scans, bitmap scans, joins, TOAST and partitions.
//!
//! A leaf names heap blocks, but not their table, nor whether or in which order a backend will read
//! them. All that is taken from the reads that follow.

mod backend;
mod bitmap;
mod fingerprint;
mod index;
mod inner;
mod layout;
mod outer;
pub mod page;
mod partitions;
mod relation;
mod scan;
mod survey;
mod tuple;
mod walk;

use std::collections::VecDeque;

use tip_engine::{FileId, Nanos};

use crate::SourceKind;
use crate::access::{Access, ReadOutcome};
use crate::btree::Visit;
use crate::params::postgres::LEAVES;
use crate::params::reader::READER_IDLE;
use crate::recent::{Active, MAX_READERS, push_newest};
use crate::source::{About, Context, Source};
use backend::{Backend, Relations};
use fingerprint::Fingerprints;
use page::{BLOCK_BYTES, Content};
use relation::Segment;
use scan::KnownLeaf;
use survey::Survey;

pub(crate) const ABOUT: About =
    About::of::<Postgres>("postgresql", "follows its B-trees, and fetches the rows ahead of it");

const BLOCK: u64 = BLOCK_BYTES as u64;
/// PostgreSQL reads at most this many blocks with one call.
const MAX_READ_BLOCKS: u64 = 128;
/// A file that is not PostgreSQL's is looked at again after this long. The page may have been new.
const RECHECK_AFTER: Nanos = Nanos::millis(10_000);

#[derive(Clone, Copy)]
struct File {
    segment: Segment,
    content: Content,
    checked_at: Nanos,
}

#[derive(Default)]
pub(crate) struct Postgres {
    files: Active<FileId, Option<File>, 16384>,
    backends: Active<u32, Backend, MAX_READERS>,
    /// Each process's latest hits on files whose names have not come, newest first.
    nameless: Active<u32, VecDeque<Access>, MAX_READERS>,
    /// For each user, the tables that processes may have read for others.
    read_for_others: Active<u32, Relations, 64>,
    attempt_at: Nanos,
    prints: Fingerprints,
    survey: Survey,
}

impl Postgres {
    fn recognise(&mut self, access: &Access, context: &mut Context) -> Option<File> {
        let now = context.now;
        let known = self.files.touch(now, access.file, || None);
        known.take_if(|file| {
            file.content == Content::Other && now - file.checked_at > RECHECK_AFTER
        });
        if known.is_none() {
            let Some(segment) = Segment::of(context.files, access.file) else {
                push_newest(
                    self.nameless.touch(now, access.pid, VecDeque::new),
                    LEAVES,
                    access.clone(),
                );
                return None;
            };
            let mut buffer = [0; BLOCK_BYTES];
            // A page that has left the cache already says nothing about its file.
            context.files.peek(access.file, access.bytes.start, &mut buffer).then_some(())?;
            *known = Some(File { segment, content: page::content(&buffer), checked_at: now });
        }
        known.filter(|file| file.content != Content::Other)
    }

    fn backend(&mut self, now: Nanos, access: &Access) -> &mut Backend {
        self.backends.touch(now, access.pid, || Backend::new(access.pid))
    }

    fn read_index(&mut self, segment: Segment, access: &Access, context: &mut Context) {
        let (index, mut buffer) = (segment.relation, [0; BLOCK_BYTES]);
        for offset in access.bytes.clone().step_by(BLOCK_BYTES) {
            if context.files.peek(access.file, offset, &mut buffer)
                && let Some((block, leaf)) = segment.block_at(offset).zip(page::leaf(&buffer))
            {
                self.prints.add(index, block, &leaf);
                let backend = self.backend(context.now, access);
                backend.unexplained.read_leaf();
                backend.read_leaf(
                    KnownLeaf { index, block, leaf },
                    Visit::of(block, 1, access, context),
                );
            }
        }
    }

    fn read_heap(
        &mut self,
        segment: Segment,
        access: &Access,
        context: &mut Context,
    ) -> Option<()> {
        let (now, heap, block) =
            (context.now, segment.relation, segment.block_at(access.bytes.start)?);
        let blocks = (access.bytes.end - access.bytes.start) / BLOCK;
        let visit = Visit::of(block, blocks as u16, access, context);
        let needs_guess = context.needs_guess(SourceKind::Postgres, access);
        let listed = needs_guess && self.name_hits(access, context);
        let backend = self.backends.touch(now, access.pid, || Backend::new(access.pid));
        let earlier = backend.trail.of((heap, Content::Heap)).next().map(|visit| visit.page);
        backend.read_heap(heap, visit, access, context);
        if backend.may_read_for_others() {
            self.read_for_others
                .touch(now, access.uid, Relations::default)
                .add((heap, Content::Heap), visit);
        }
        let ReadOutcome::Missed(stall) = access.fate else { return None };
        backend.fetch_leaf(self.prints.find(earlier.filter(|_| needs_guess)?, block), context);
        if backend.propose_scans(access, context) {
            backend.unexplained.clear();
            return None;
        }
        // No leaf would explain a bitmap scan's reads, so they pay for no load.
        let paying = (!backend.reads_in_block_order()).then_some(stall);
        let Backend { catalog, unexplained, .. } = backend;
        unexplained.add(paying).then_some(())?;
        let mut catalog = catalog.borrow_mut();
        if !unexplained.has_surveyed(now, heap) && (listed || catalog.list(now, context.files)) {
            let indexes = catalog.files().filter(|(_, file)| {
                self.files
                    .get(file)
                    .copied()
                    .flatten()
                    .is_none_or(|known| known.content == Content::Btree)
            });
            self.survey.add(now, context.files, (heap, access.file), indexes, unexplained);
        }
        self.survey.buy(now, context.files, unexplained);
        self.survey.work(now, stall, context.files, &mut self.prints);
        Some(())
    }

    /// Looks at a backend's hits on files that nobody has missed on, which may be its indexes.
    /// Returns whether it listed the backend's open files for that.
    fn name_hits(&mut self, miss: &Access, context: &mut Context) -> bool {
        let now = context.now;
        let hits = std::mem::take(self.nameless.touch(now, miss.pid, VecDeque::new));
        let listed = !hits.is_empty()
            && self.backend(now, miss).catalog.borrow_mut().list(now, context.files);
        for hit in hits.iter().rev() {
            if let Some(File { segment, content: Content::Btree, .. }) =
                self.recognise(hit, context)
            {
                self.read_index(segment, hit, context);
            }
        }
        if listed {
            // What has no name even now was closed, and will get none.
            self.nameless.touch(now, miss.pid, VecDeque::new).clear();
        }
        listed
    }
}

impl Source for Postgres {
    fn observe(&mut self, access: &Access, context: &mut Context) {
        let (start, end) = (access.bytes.start, access.bytes.end);
        if access.vague || (start | end) % BLOCK != 0 || end - start > MAX_READ_BLOCKS * BLOCK {
            return;
        }
        let Some(File { segment, content, .. }) = self.recognise(access, context) else { return };
        self.backend(context.now, access).catalog.borrow_mut().add(segment, access.file);
        match content {
            Content::Btree => self.read_index(segment, access, context),
            _ => _ = self.read_heap(segment, access, context),
        }
        let backend = self.backends.touch(context.now, access.pid, || Backend::new(access.pid));
        // A short scan that has been foreseen may be part of something longer.
        if context.is_unserved(SourceKind::Postgres, access)
            && backend.attempts.is_due(access, context.now, &mut self.attempt_at)
        {
            backend.attempt(self.read_for_others.get(&access.uid), access, context);
        }
    }

    fn tidy(&mut self, context: &mut Context) {
        self.backends.expire(context.now, READER_IDLE);
        self.read_for_others.expire(context.now, READER_IDLE);
        self.nameless.expire(context.now, READER_IDLE);
    }
}
