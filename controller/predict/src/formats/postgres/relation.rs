//! Tables and indexes, which PostgreSQL cuts into files of 1 GiB: `16384`, `16384.1` and so on.

use std::ffi::OsStr;
use std::hash::BuildHasher;

use foldhash::HashMap;
use foldhash::quality::FixedState;
use tip_engine::{FileId, Nanos};

use super::page::BLOCK_BYTES;
use crate::view::FileView;

const SEGMENT_BLOCKS: u32 = (1 << 30) / BLOCK_BYTES as u32;
const MAX_FILES: usize = 4096;
/// A process's descriptors are listed at most this often.
const LIST_INTERVAL: Nanos = Nanos::millis(250);

/// A hash of the device, the database's folder and the file's name without its segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Relation(pub u64);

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
        let relation = Relation(FixedState::default().hash_one(name));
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
    list_at: Nanos,
}

impl Catalog {
    pub fn new(pid: u32) -> Self {
        Self { pid, files: HashMap::default(), list_at: Nanos(0) }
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
        self.list_at = now + LIST_INTERVAL;
        let numbered = |name: &OsStr| name.as_encoded_bytes().iter().any(u8::is_ascii_digit);
        for file in files.open_files(self.pid, numbered) {
            if let Some(segment) = Segment::of(files, file) {
                self.add(segment, file);
            }
        }
        true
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
