//! The names of devices, files, memory domains and sources.

/// A disk or array with timings of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DeviceId(pub u32);

/// A file. File systems tend to lay files out in inode order, so this also sorts requests.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FileId {
    /// Where the file is stored.
    pub device: DeviceId,
    /// Its number there.
    pub inode: u64,
    /// Tells it from an earlier file that had the same number.
    pub generation: u32,
}

/// A part of memory whose page cache has a size of its own, such as a container's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DomainId(pub u8);

impl DomainId {
    /// The one that every engine starts with.
    pub const FIRST: Self = Self(0);
}

/// Where a stream's hints come from. Prefetches are tallied by source.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct SourceId(pub u8);
