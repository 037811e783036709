//! Follows PostgreSQL's B-tree index scans.
//!
//! A leaf names heap blocks, but not their table, nor whether or in which direction a backend will
//! read them. All that is taken from the reads that follow.

mod fingerprint;
pub mod page;
mod relation;
mod scan;
mod survey;

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;

use tip_engine::{FileId, Nanos};

use crate::Kind;
use crate::access::{Access, ReadOutcome};
use crate::agree::agree;
use crate::params::postgres::*;
use crate::params::reader::READER_IDLE;
use crate::recent::{Active, MAX_READERS, push_newest};
use crate::source::{About, Context, Source};
use crate::view::{Lookup, MetadataLoader};
use fingerprint::{Fingerprints, LeafCandidate};
use page::{BLOCK_BYTES, Content, Leaf};
use relation::{Catalog, Relation, Segment};
use scan::Scan;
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

struct Backend {
    catalog: Rc<RefCell<Catalog>>,
    /// Newest first, each with its index and its block there.
    leaves: VecDeque<(Relation, u32, Rc<Leaf>)>,
    /// Newest first, each with whether it was a jump.
    heap_blocks: VecDeque<(Relation, u32, bool)>,
    /// The latest leaf that its reads pointed to, and whether they did so twice.
    candidate: Option<(LeafCandidate, bool)>,
    unexplained: u32,
    /// The table for which its open files were last looked at, and when.
    surveyed: Option<(Relation, Nanos)>,
}

impl Backend {
    fn new(pid: u32) -> Self {
        Self {
            catalog: Rc::new(Catalog::new(pid).into()),
            leaves: VecDeque::new(),
            heap_blocks: VecDeque::new(),
            candidate: None,
            unexplained: 0,
            surveyed: None,
        }
    }

    fn keep(&mut self, index: Relation, block: u32, leaf: Leaf) {
        self.leaves.retain(|known| (known.0, known.1) != (index, block));
        push_newest(&mut self.leaves, LEAVES, (index, block, leaf.into()));
    }

    /// Gets the leaf that the candidate points to. One chance match is not worth a read from the disk.
    fn fetch_candidate(&mut self, context: &mut Context) -> Option<()> {
        let (candidate, confirmed) = self.candidate?;
        let is_it = |index: Relation, block| candidate.may_be_in(index) && block == candidate.block;
        if self.leaves.iter().any(|(index, block, _)| is_it(*index, *block)) {
            return None;
        }
        let (now, mut catalog) = (context.now, self.catalog.borrow_mut());
        let index = |catalog: &Catalog| {
            catalog
                .files()
                .map(|(segment, _)| segment.relation)
                .find(|index| candidate.may_be_in(*index))
        };
        if index(&catalog).is_none() {
            catalog.list(now, context.files);
        }
        let found = index(&catalog).and_then(|index| {
            Some((index, catalog.find(now, context.files, index, candidate.block)?))
        });
        drop(catalog);
        let Some((index, (file, offset))) = found else { return self.candidate.take().map(drop) };
        let (mut buffer, allowance) = ([0; BLOCK_BYTES], &mut u32::from(confirmed));
        let mut loader =
            MetadataLoader { now, files: context.files, kind: Kind::Postgres, allowance };
        if loader.read(file, offset, &mut buffer, 0) == Lookup::Pending {
            self.candidate = Some((candidate, false));
        } else {
            self.candidate = None;
            self.keep(index, candidate.block, page::leaf(&buffer)?);
        }
        Some(())
    }

    /// Proposes the scans that the latest reads of `heap` agree with. Returns whether there are any.
    fn propose(&self, heap: Relation, access: &Access, context: &mut Context) -> bool {
        let recent = self.heap_blocks.iter().filter(|read| read.0 == heap);
        let (blocks, jumps): (Vec<u32>, Vec<bool>) = recent.map(|read| (read.1, read.2)).unzip();
        self.leaves.iter().any(|(index, _, leaf)| {
            // Within a posting list both directions agree, and only later reads can tell.
            let scans = leaf.blocks.iter().enumerate().filter_map(|(direction, named)| {
                // This compiles to vector instructions, and rules out nearly every leaf.
                named.contains(blocks.first()?).then_some(())?;
                let found =
                    agree(0..named.len(), &jumps, |read, entry| blocks[read] == named[entry])?;
                let (catalog, leaf) = (Rc::clone(&self.catalog), Rc::clone(leaf));
                let scan = Scan::new(catalog, (*index, heap), leaf, direction, found.place);
                context.propose(Kind::Postgres, access, found.evidence, scan);
                Some(())
            });
            scans.count() > 0
        })
    }
}

#[derive(Default)]
pub(crate) struct Postgres {
    files: Active<FileId, Option<File>, 16384>,
    backends: Active<u32, Backend, MAX_READERS>,
    /// Each process's latest hits on files whose names have not come, newest first.
    nameless: Active<u32, VecDeque<Access>, MAX_READERS>,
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
        let mut buffer = [0; BLOCK_BYTES];
        for offset in access.bytes.clone().step_by(BLOCK_BYTES) {
            if context.files.peek(access.file, offset, &mut buffer)
                && let Some((block, leaf)) = segment.block_at(offset).zip(page::leaf(&buffer))
            {
                self.prints.add(segment.relation, block, &leaf);
                self.backend(context.now, access).keep(segment.relation, block, leaf);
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
        let backend = self.backend(now, access);
        let earlier = backend.heap_blocks.iter().find(|read| read.0 == heap).map(|read| read.1);
        push_newest(&mut backend.heap_blocks, HEAP_BLOCKS, (heap, block, context.jump));
        if !context.needs_guess(Kind::Postgres, access) {
            return None;
        }
        let listed = self.name_hits(access, context);
        let backend = self.backends.touch(now, access.pid, || Backend::new(access.pid));
        if let Some(candidate) = self.prints.find(earlier?, block) {
            backend.candidate =
                Some((candidate, backend.candidate.is_some_and(|(last, _)| last == candidate)));
        }
        backend.fetch_candidate(context);
        let explained = backend.propose(heap, access, context);
        backend.unexplained = if explained { 0 } else { backend.unexplained.saturating_add(1) };
        if let (ReadOutcome::Missed(stall), SURVEY_AFTER..) = (access.fate, backend.unexplained) {
            let mut catalog = backend.catalog.borrow_mut();
            let done =
                backend.surveyed.is_some_and(|(of, at)| of == heap && now - at < SURVEY_INTERVAL);
            if !done && (listed || catalog.list(now, context.files)) {
                backend.surveyed = Some((heap, now));
                for (segment, file) in catalog.files() {
                    let known = self.files.get(&file).copied().flatten();
                    if known.is_none_or(|known| known.content == Content::Btree) {
                        self.survey.add(now, segment, file);
                    }
                }
            }
            self.survey.work(now, stall, context.files, &mut self.prints);
        }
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
    }

    fn tidy(&mut self, context: &mut Context) {
        self.backends.expire(context.now, READER_IDLE);
        self.nameless.expire(context.now, READER_IDLE);
    }
}
