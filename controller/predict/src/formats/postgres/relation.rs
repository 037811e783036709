//! Tables and indexes, which PostgreSQL cuts into files of 1 GiB: `16384`, `16384.1` and so on.

use std::ffi::OsStr;
use std::hash::BuildHasher;

use foldhash::HashMap;
use foldhash::quality::FixedState;
use tip_engine::{FileId, Nanos};

use super::page::BLOCK_BYTES;
use crate::guess::Topic;
use crate::view::FileView;

const SEGMENT_BLOCKS: u32 = (1 << 30) / BLOCK_BYTES as u32;
/// `FirstNormalObjectId`.
const FIRST_USER_NUMBER: u64 = 16384;
const MAX_FILES: usize = 4096;
/// The time before a process's descriptors are listed again, for each that it has and at least.
const LIST_INTERVAL: [Nanos; 2] = [Nanos::micros(500), Nanos::millis(25)];

/// A hash of the device, the database's folder and the file's name without its segment. Its highest bit
/// marks a catalog.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Relation(pub u64);

impl Relation {
    pub fn is_catalog(self) -> bool {
        self.0 >> 63 == 1
    }

    pub fn topic(self) -> Topic {
        Topic(self.0)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Segment {
    pub relation: Relation,
    number: u32,
}

impl Segment {
    pub fn of(files: &dyn FileView, file: FileId) -> Option<Self> {
        let path = files.path(file)?;
        let number = path.extension().and_then(|end| end.to_str()?.parse::<u16>().ok());
        let stem = if number.is_some() { path.file_stem() } else { path.file_name() };
        // The rest of the path may differ between the daemon's view and a container's.
        let name = (file.device, path.parent()?.file_name(), stem);
        let is_catalog = stem
            .and_then(|stem| stem.to_str()?.parse().ok())
            .is_some_and(|own: u64| own < FIRST_USER_NUMBER);
        let relation =
            Relation(u64::from(is_catalog) << 63 | FixedState::default().hash_one(name) >> 1);
        Some(Self { relation, number: number.unwrap_or(0).into() })
    }

    /// The number in the whole relation of the block at `offset`.
    pub fn block_at(self, offset: u64) -> Option<u32> {
        let within = u32::try_from(offset / BLOCK_BYTES as u64).ok()?;
        self.number.checked_mul(SEGMENT_BLOCKS)?.checked_add(within)
    }
}

/// The relations' files that one process has read or has open. No guess about it names any other.
pub(super) struct Catalog {
    pid: u32,
    files: HashMap<Segment, FileId>,
    /// The tables and indexes that it had open, in the order of its descriptors, each with its file's number.
    open: Vec<(Relation, u64)>,
    list_at: Nanos,
}

impl Catalog {
    pub fn new(pid: u32) -> Self {
        Self { pid, files: HashMap::default(), open: Vec::new(), list_at: Nanos(0) }
    }

    pub fn add(&mut self, segment: Segment, file: FileId) {
        if self.files.len() == MAX_FILES {
            self.files.clear();
        }
        self.files.insert(segment, file);
    }

    /// Looks at what the process has open, unless that was done just now. Returns whether it did.
    pub fn list(&mut self, now: Nanos, files: &mut dyn FileView) -> bool {
        if now < self.list_at {
            return false;
        }
        let numbered = |name: &OsStr| name.as_encoded_bytes().iter().any(u8::is_ascii_digit);
        let (open, [each, least]) = (files.open_files(self.pid, numbered), LIST_INTERVAL);
        self.list_at = now + Nanos(each.0 * open.len() as u64).max(least);
        self.open.clear();
        for file in open {
            if let Some(segment) = Segment::of(files, file) {
                self.add(segment, file);
                let number =
                    files.path(file).and_then(|path| path.file_name()?.to_str()?.parse().ok());
                self.open.extend(number.map(|number| (segment.relation, number)));
            }
        }
        true
    }

    /// Its open relations that are no catalogs, the latest first.
    pub fn user_relations(&self) -> impl Iterator<Item = Relation> {
        self.open
            .iter()
            .rev()
            .map(|(relation, _)| *relation)
            .filter(|relation| !relation.is_catalog())
    }

    /// Its open relations in the order that it opened them, and in the order that they were made.
    pub fn orders(&self) -> [Vec<Relation>; 2] {
        let mut by_number = self.open.clone();
        by_number.sort_unstable_by_key(|(_, number)| *number);
        [&self.open, &by_number].map(|open| open.iter().map(|(relation, _)| *relation).collect())
    }

    pub fn files(&self) -> impl Iterator<Item = (Segment, FileId)> {
        self.files.iter().map(|(segment, file)| (*segment, *file))
    }

    /// A block's file, and its offset there.
    pub fn find(
        &mut self,
        now: Nanos,
        files: &mut dyn FileView,
        relation: Relation,
        block: u32,
    ) -> Option<(FileId, u64)> {
        let segment = Segment { relation, number: block / SEGMENT_BLOCKS };
        if !self.files.contains_key(&segment) {
            self.list(now, files);
        }
        Some((*self.files.get(&segment)?, u64::from(block % SEGMENT_BLOCKS) * BLOCK_BYTES as u64))
    }
}
