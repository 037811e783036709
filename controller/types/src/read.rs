//! What the probes say of a read.

use crate::extent::Extent;
use crate::ids::DomainId;
use crate::time::Nanos;

/// A program read from the cache.
#[derive(Clone, Copy, Debug)]
pub struct Read {
    /// Tells the thread from others.
    pub reader: u32,
    /// The memory that it runs in.
    pub domain: DomainId,
    /// What it read.
    pub extent: Extent,
    /// Whether the program itself had to fetch some of it.
    pub missed: bool,
    /// Whether a prefetch had fetched some of it, and this is the first use.
    pub prefetched: bool,
    /// How long the program waited for the data, or [`Self::UNTIMED`].
    pub stall: Nanos,
}

impl Read {
    /// The stall of a read that waited for an unknown time. It counts as a wait, but measures nothing.
    pub const UNTIMED: Nanos = Nanos(1);
}

/// A file's size, in pages.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FileSize {
    /// Its length.
    pub pages: u64,
    /// The same without its holes.
    pub data_pages: u64,
    /// What is cached, or on its way.
    pub cached_pages: u64,
}

impl FileSize {
    /// What loading all of it would read.
    pub fn missing(&self) -> u64 {
        self.data_pages.min(self.pages).saturating_sub(self.cached_pages)
    }
}
