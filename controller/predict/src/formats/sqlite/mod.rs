//! Follows SQLite's scans: along a tree's leaves, from an index's entries to their rows, and down
//! overflow chains.
//!
//! Only the main file is parsed. A page with a newer version in the write-ahead log can make some
//! guesses wrong, and the engine deals with those like any others.

mod infer;
pub mod page;
pub mod record;
mod trees;
mod walk;

use std::cell::RefCell;
use std::collections::VecDeque;
use std::ops::Range;
use std::rc::Rc;

use tip_engine::{FileId, Nanos};

use crate::Kind;
use crate::access::Access;
use crate::params::reader::READER_IDLE;
use crate::params::sqlite::*;
use crate::recent::{Active, MAX_READERS, push_newest};
use crate::source::{About, Context, Source};
use crate::view::{Lookup, MetadataLoader};
use infer::Visit;
use page::{Format, HEADER_BYTES};
use trees::{Ancestry, Database, Trees};
use walk::{Scan, ScanPlan, Table};

pub(crate) const ABOUT: About =
    About::of::<Sqlite>("sqlite", "follows its B-trees, and fetches the rows ahead of it");

const RECENT_READS: usize = 64;
/// The most of a connection's recent reads that one attempt looks at.
const ATTEMPT_BYTES: usize = 1 << 20;
const MAX_LOADS: u32 = 8;

#[derive(Default)]
struct Connection {
    /// Newest first, each with whether it was a jump. Of a sequential run, only the start is kept.
    reads: VecDeque<(Range<u64>, bool)>,
    unexplained: u32,
}

#[derive(Default)]
struct File {
    roots: Vec<u32>,
    /// When the schema may next be read, and when the trees may next be surveyed.
    due: [Nanos; 2],
    misses: u32,
    allowance: u32,
    /// It is no database, and is not worth another look before this.
    foreign_until: Nanos,
}

#[derive(Default)]
pub(crate) struct Sqlite {
    connections: Active<(u32, FileId), Connection, MAX_READERS>,
    files: Active<FileId, File, MAX_READERS>,
    trees: Rc<RefCell<Trees>>,
    attempt_at: Nanos,
}

/// One look for a scan that explains a connection's reads.
struct Attempt<'a> {
    database: Database,
    file: &'a mut File,
    trees: &'a mut Trees,
    /// Has no allowance.
    loader: MetadataLoader<'a>,
}

impl Attempt<'_> {
    fn is_interior(&mut self, bytes: &Range<u64>) -> bool {
        let pages = self.database.format.pages_of(bytes);
        pages.len() == 1
            && matches!(
                self.trees.node(self.database, pages.start, &mut self.loader),
                Lookup::Found(node) if !node.is_leaf()
            )
    }

    fn visits(&mut self, connection: &Connection) -> Vec<Visit> {
        let format = self.database.format;
        let mut budget = 0..(ATTEMPT_BYTES / format.page_bytes()).clamp(32, 512);
        let visits = connection.reads.iter().map(|(bytes, jump)| {
            let pages = format.pages_of(bytes);
            let nodes = pages
                .clone()
                .zip(&mut budget)
                .map(|(page, _)| self.trees.node(self.database, page, &mut self.loader));
            let leaves = nodes.filter_map(|node| match node {
                Lookup::Found(node) => Some(node).filter(|node| node.is_leaf()),
                _ => None,
            });
            Visit { pages, leaves: leaves.collect(), jump: *jump }
        });
        visits.filter(|visit| !visit.leaves.is_empty()).collect()
    }

    /// Reads the schema or, if that is fresh, looks at all the trees. Returns whether either was due.
    fn survey(&mut self) -> bool {
        let now = self.loader.now;
        let Some(stage) = self.file.due.iter().position(|due| now >= *due) else { return false };
        self.file.due[stage] = now + SURVEY_INTERVAL;
        let mut loader = MetadataLoader {
            allowance: &mut self.file.allowance,
            files: self.loader.files,
            ..self.loader
        };
        self.file.roots =
            [Trees::roots, Trees::survey][stage](self.trees, self.database, &mut loader);
        true
    }

    /// What is known of a leaf's ancestry, and the root if that is all of it.
    fn ancestry(&mut self, leaf: u32) -> (Ancestry, Option<u32>) {
        loop {
            let mut ancestry = self.trees.ancestry(self.database, leaf, &mut self.loader);
            let pages = [leaf].into_iter().chain(ancestry.iter().map(|(node, _)| node.page));
            let root = pages.enumerate().find(|(_, page)| self.file.roots.contains(page));
            if root.is_some() || !self.survey() {
                ancestry.truncate(root.map_or(usize::MAX, |(height, _)| height));
                return (ancestry, root.map(|(_, page)| page));
            }
        }
    }

    fn infer(&mut self, connection: &Connection, trees: Rc<RefCell<Trees>>) -> Option<(Scan, f64)> {
        let visits = self.visits(connection);
        let latest = &visits.first()?.pages;
        let format = self.database.format;
        let was_read = |page: u32| {
            connection.reads.iter().any(|(bytes, _)| format.pages_of(bytes).contains(&page))
        };
        let overflows = || {
            let mut cells =
                visits.iter().flat_map(|visit| &visit.leaves).flat_map(|leaf| leaf.cells());
            cells.any(|cell| cell.overflow.is_some_and(|(first, _)| was_read(first)))
        };
        if let Some(found) = infer::lookups(&visits) {
            let (above_row, root) = self.ancestry(found.row.page);
            let table = Table { root: root?, height: above_row.len(), width: found.width };
            let plan = ScanPlan {
                backward: found.backward,
                looks_up: Some(table),
                overflows: overflows(),
            };
            let (ancestry, _) = self.ancestry(found.index.page);
            let entry = Some((found.index, found.entry));
            return Some((Scan::new(trees, self.database, plan, entry, &ancestry), found.evidence));
        }
        let mut parents = self.trees.parents(self.database.file, latest);
        while parents.is_empty() && self.survey() {
            parents = self.trees.parents(self.database.file, latest);
        }
        let found = infer::leaves(&visits, &parents)?;
        let plan = ScanPlan { backward: found.backward, looks_up: None, overflows: overflows() };
        let (ancestry, _) = self.ancestry(found.leaf);
        Some((Scan::new(trees, self.database, plan, None, &ancestry), found.evidence))
    }
}

impl Source for Sqlite {
    fn observe(&mut self, access: &Access, context: &mut Context) {
        let now = context.now;
        let connection =
            self.connections.touch(now, (access.pid, access.file), Connection::default);
        if context.jump || connection.reads.front().is_none_or(|(_, jump)| *jump) {
            let jump = context.jump && !access.was_read_ahead();
            push_newest(&mut connection.reads, RECENT_READS, (access.bytes.clone(), jump));
        }
        if !context.needs_guess(Kind::Sqlite, access) {
            return;
        }
        connection.unexplained = connection.unexplained.wrapping_add(1);
        let file = self.files.touch(now, access.file, File::default);
        file.misses = (file.misses + 1) % MISSES_PER_LOAD;
        file.allowance = (file.allowance + u32::from(file.misses == 0)).min(MAX_LOADS);
        let due = match connection.unexplained {
            misses @ ..=EAGER_MISSES => misses % 4 == 0,
            misses => misses % 20 == 0 && now >= self.attempt_at,
        };
        if !due || now < file.foreign_until {
            return;
        }

        let (mut header, kind) = ([0; HEADER_BYTES], Kind::Sqlite);
        let mut loader =
            MetadataLoader { now, files: context.files, kind, allowance: &mut file.allowance };
        if loader.read(access.file, 0, &mut header, 0) == Lookup::Pending {
            return;
        }
        let Some(format) = Format::parse(&header) else {
            return file.foreign_until = now + READER_IDLE;
        };
        let mut trees = self.trees.borrow_mut();
        let mut attempt = Attempt {
            database: Database { file: access.file, format },
            file,
            trees: &mut trees,
            loader: MetadataLoader { now, files: context.files, kind, allowance: &mut 0 },
        };
        // No guess names interior pages, so a miss on one is no sign of a new scan.
        if attempt.is_interior(&access.bytes) {
            return connection.unexplained = connection.unexplained.wrapping_sub(1);
        }
        self.attempt_at = now + PAUSE;
        let found = attempt.infer(connection, Rc::clone(&self.trees));
        drop(trees);
        if let Some((scan, evidence)) = found {
            connection.unexplained = 0;
            context.propose(kind, access, evidence, scan);
        }
    }

    fn tidy(&mut self, context: &mut Context) {
        self.connections.expire(context.now, READER_IDLE);
    }
}
