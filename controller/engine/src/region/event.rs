//! What the estimator of regions hears, asks and commands.

use tip_types::{DeviceId, DomainId, Extent, FileId, FileSize, Read, SourceId};

use crate::device::Issued;

/// Why a region is loaded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum LoadSource {
    /// Scattered misses there have cost enough.
    Region,
    /// It lies ahead of a reader that moves forward.
    Scan,
    /// It was in use before, and its reader has returned.
    Warm,
}

impl LoadSource {
    /// All of them.
    pub const ALL: &[Self] = &[Self::Region, Self::Scan, Self::Warm];

    /// Its name in the configuration, the status and the metrics.
    pub fn name(self) -> &'static str {
        match self {
            Self::Region => "region",
            Self::Scan => "scan",
            Self::Warm => "warm",
        }
    }

    /// Its number in the tallies. The lower ones are left to sources of hints.
    pub fn id(self) -> SourceId {
        SourceId(64 + self as u8)
    }

    pub(super) fn index(self) -> usize {
        self as usize
    }
}

/// Who reads. The engine hands `pid` and `cgroup` back with its commands, and makes nothing of them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Reader {
    /// The user.
    pub uid: u32,
    /// The process.
    pub pid: u32,
    /// What is charged for its memory.
    pub cgroup: u32,
    /// The pages that are free there, or that the kernel has seen no reuse of.
    pub spare_pages: u64,
}

/// The first read of pages that came from the disk.
#[derive(Clone, Copy, Debug)]
pub struct ColdRead {
    /// The read.
    pub read: Read,
    /// Who did it.
    pub reader: Reader,
    /// Its file's size, if that is known.
    pub size: Option<FileSize>,
    /// A [`Load`] had fetched them.
    pub loaded: bool,
    /// A burst of hints had named them. The disks are idle between bursts, so its wait counts in full.
    pub in_burst: bool,
}

impl ColdRead {
    /// Whether a guess, which keeps the disks busy, had fetched them.
    pub(super) fn was_guessed(&self) -> bool {
        !(self.read.missed || self.loaded || self.in_burst)
    }
}

/// Tells a folder from others.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct FolderId(pub u64);

/// One user's view of a folder and those below it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct TreeKey {
    pub uid: u32,
    pub device: DeviceId,
    pub folder: FolderId,
    /// How many levels of folders it takes in below its own.
    pub level: u8,
}

/// What the engine has made of a read, and what it wants to know.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Response {
    /// Why its pages were loaded, if they were.
    pub source: Option<LoadSource>,
    /// The read is part of a long scan, and so says little about what is in use.
    pub in_scan: bool,
    /// If that scan is being loaded for, the seconds that the read would have waited without.
    pub unaided_seconds: Option<f64>,
    /// Which pages of the file did this user have in use before? There need be no answer.
    pub wants_working_set: bool,
    /// What do these folders hold? Each must be answered.
    pub folders: Vec<ListFolder>,
}

/// A request for the files of a tree that a reader may read.
#[derive(Clone, Copy, Debug)]
pub struct ListFolder {
    /// A file in it.
    pub file: FileId,
    /// Its top is so many levels above that file's folder, and it is as deep.
    pub level: u8,
    /// With more entries than this it is not worth listing.
    pub max_files: usize,
    /// Larger files are left out.
    pub max_pages: u64,
    /// Whose permissions count.
    pub reader: Reader,
    pub(super) tree: TreeKey,
    pub(super) domain: DomainId,
}

/// A file of a tree that is not wholly cached.
#[derive(Clone, Copy, Debug)]
pub struct ListedFile {
    /// The file.
    pub file: FileId,
    /// Its length.
    pub pages: u64,
    /// On the disk it begins where the one before it in the list ends.
    pub follows: bool,
}

/// A command to read pages into the cache, but for holes. Each must be answered. A device's loads
/// must be started in their order, so that its disks need not seek.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Load {
    /// What to read.
    pub extent: Extent,
    /// Why.
    pub source: LoadSource,
    /// For whom.
    pub reader: Reader,
    pub(super) issued: Issued,
    pub(super) of_tree: bool,
}

/// What the engine makes of one user's misses in one file.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Outlook {
    /// It is loading there, or will go on when the reader does.
    Loading(LoadSource),
    /// All of the file is cached.
    Cached,
    /// The reader moves forward, and streaming would be no faster.
    InOrder,
    /// The reader keeps to one direction, in steps that no scan follows.
    MovingOn,
    /// The misses have not cost enough yet.
    Renting {
        /// The seconds that they have lately cost.
        rent: f64,
        /// The rent at which the file is loaded.
        threshold: f64,
    },
    /// The misses are spread over more than memory has room for.
    NoRoom {
        /// The pages that would have to be loaded.
        needed: u64,
        /// Those that could be.
        room: u64,
    },
}
