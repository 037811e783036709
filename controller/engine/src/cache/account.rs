//! What becomes of each source's prefetches.

use std::ops::{Index, IndexMut};

use tip_types::SourceId;

/// One source's counts, in pages.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    /// Named by hints that came within the engine's reach.
    pub predicted: u64,
    /// Fetched from the disk.
    pub prefetched: u64,
    /// Read by a program afterwards.
    pub used: u64,
    /// Used, but the program had to wait for them.
    pub late: u64,
    /// Passed over, withdrawn or evicted before any program read them.
    pub wasted: u64,
}

/// By source.
#[derive(Debug)]
pub(crate) struct Tallies(Box<[Tally; 256]>);

impl Default for Tallies {
    fn default() -> Self {
        Self(Box::new([Tally::default(); 256]))
    }
}

impl Index<SourceId> for Tallies {
    type Output = Tally;
    fn index(&self, source: SourceId) -> &Tally {
        &self.0[usize::from(source.0)]
    }
}

impl IndexMut<SourceId> for Tallies {
    fn index_mut(&mut self, source: SourceId) -> &mut Tally {
        &mut self.0[usize::from(source.0)]
    }
}
