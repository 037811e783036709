//! Follows SQLite's scans: along a tree's leaves, from an index's entries to their rows, down overflow
//! chains, and from rows to the trees that they are joined with.
//!
//! Only the main file is parsed. A page with a newer version in the write-ahead log can make some
//! guesses wrong, and the engine deals with those like any others.

mod attempt;
mod infer;
mod join;
pub mod page;
pub mod record;
mod trees;
mod walk;

use std::cell::RefCell;
use std::rc::Rc;

use tip_engine::{FileId, Nanos};

use crate::SourceKind;
use crate::access::Access;
use crate::btree::{Attempts, Inner, Trail, propose_links};
use crate::params::join::VISITS;
use crate::params::reader::READER_IDLE;
use crate::params::sqlite::*;
use crate::recent::{Active, MAX_READERS, push_newest};
use crate::source::{About, Context, Source};
use crate::view::{Lookup, MetadataLoader};
use attempt::{Attempt, Read, Reads, Schema};
use page::{Format, HEADER_BYTES};
use trees::{Database, Trees};
use walk::Tree;

pub(crate) const ABOUT: About =
    About::of::<Sqlite>("sqlite", "follows its B-trees, and fetches the rows ahead of it");

const RECENT_READS: usize = 64;
const MAX_LOADS: u32 = 8;

#[derive(Default)]
struct Connection {
    reads: Reads,
    /// How many of them are not in the trail yet.
    unsorted: usize,
    trail: Trail<Tree>,
    unexplained: u32,
    joins: Attempts,
}

#[derive(Default)]
struct File {
    schema: Schema,
    misses: u32,
    /// It is no database, and is not worth another look before this.
    foreign_until: Nanos,
}

#[derive(Default)]
pub(crate) struct Sqlite {
    connections: Active<(u32, FileId), Connection, MAX_READERS>,
    files: Active<FileId, File, MAX_READERS>,
    trees: Rc<RefCell<Trees>>,
    /// When a scan may next be looked for, and a join.
    scan_at: Nanos,
    join_at: Nanos,
}

impl Source for Sqlite {
    fn observe(&mut self, access: &Access, context: &mut Context) {
        let now = context.now;
        let connection =
            self.connections.touch(now, (access.pid, access.file), Connection::default);
        if context.jump || connection.reads.front().is_none_or(|latest| latest.jump) {
            let read = Read {
                bytes: access.bytes.clone(),
                jump: context.jump && !access.was_read_ahead(),
                cold: access.is_cold(),
                foreseen: context.foreseen.is_some(),
            };
            push_newest(&mut connection.reads, RECENT_READS, read);
            connection.unsorted = RECENT_READS.min(connection.unsorted + 1);
        }
        if !context.needs_guess(SourceKind::Sqlite, access) {
            return;
        }
        connection.unexplained = connection.unexplained.wrapping_add(1);
        let File { schema, misses, foreign_until } =
            self.files.touch(now, access.file, File::default);
        *misses = (*misses + 1) % MISSES_PER_LOAD;
        schema.allowance = (schema.allowance + u32::from(*misses == 0)).min(MAX_LOADS);
        if now < *foreign_until {
            return;
        }
        let may_scan = match connection.unexplained {
            misses @ ..=EAGER_MISSES => misses % 4 == 0,
            misses => misses % 20 == 0 && now >= self.scan_at,
        };
        let may_join = connection.joins.is_due(access, now, &mut self.join_at);
        if !may_scan && !may_join {
            return;
        }

        let (mut header, kind) = ([0; HEADER_BYTES], SourceKind::Sqlite);
        let mut loader =
            MetadataLoader { now, files: context.files, kind, allowance: &mut schema.allowance };
        if loader.read(access.file, 0, &mut header, 0) == Lookup::Pending {
            return;
        }
        let Some(format) = Format::parse(&header) else {
            return *foreign_until = now + READER_IDLE;
        };
        let mut attempt = Attempt {
            database: Database { file: access.file, format },
            schema,
            trees: &self.trees,
            loader: MetadataLoader { now, files: context.files, kind, allowance: &mut 0 },
        };
        // No guess names interior pages, so a miss on one is no sign of a new scan.
        if attempt.is_interior(&access.bytes) {
            return connection.unexplained = connection.unexplained.wrapping_sub(1);
        }
        let Connection { reads, unsorted, trail, unexplained, joins } = connection;
        let scan = may_scan.then(|| {
            self.scan_at = now + PAUSE;
            attempt.find_scan(reads)
        });
        let sides = may_join.then(|| {
            if attempt.sort_into(trail, reads, std::mem::take(unsorted)) {
                joins.hasten();
            }
            attempt.sides(trail, reads)
        });
        if let Some((scan, evidence)) = scan.flatten() {
            *unexplained = 0;
            context.propose(kind, access, evidence, scan);
        }
        if let Some((outers, mut trees)) = sides {
            let unordered: Vec<_> = trees.extract_if(.., |tree| tree.is_unordered()).collect();
            if unordered.iter().any(|tree| tree.visits().len() == VISITS) {
                context.files.note_unordered(access.uid, access.file);
            }
            if propose_links(&outers, &trees, (kind, access), context) {
                joins.hasten();
            }
            trail.mark_seen();
        }
    }

    fn tidy(&mut self, context: &mut Context) {
        self.connections.expire(context.now, READER_IDLE);
    }
}
