//! Recognises a leaf that a backend has in `shared_buffers`, and so does not read, from two heap
//! blocks that it reads in a row.

use std::hash::BuildHasher;

use foldhash::quality::RandomState;

use super::page::Leaf;
use super::relation::Relation;
use crate::params::postgres::SPACING;

/// The slots of two tables. Filling the second, of 16 MiB, takes as long as a scan on a fast disk, so
/// the first few hundred leaves go into a small one. Beyond about 30 million rows, prints overwrite each
/// other and scans are noticed later.
const SLOTS: [usize; 2] = [1 << 16, 1 << 21];
const FIRST_PRINTS: usize = SLOTS[0] / 4;
const EMPTY: u64 = u64::MAX;

/// Where a leaf may be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct LeafCandidate {
    tag: u16,
    pub block: u32,
}

impl LeafCandidate {
    pub fn may_be_in(self, index: Relation) -> bool {
        self.tag == index.0 as u16
    }
}

/// Each slot holds 16 bits of the pair's hash, 16 of the index's, and the leaf's block.
#[derive(Default)]
pub(super) struct Fingerprints {
    tables: [Vec<u64>; 2],
    added: usize,
    hasher: RandomState,
}

impl Fingerprints {
    /// The place and check of a pair, in either order.
    fn place(&self, one: u32, other: u32) -> (usize, u64) {
        let hash = self.hasher.hash_one((one.min(other), one.max(other)));
        (hash as usize, hash >> 48)
    }

    pub fn add(&mut self, index: Relation, block: u32, leaf: &Leaf) {
        let table = usize::from(self.added >= FIRST_PRINTS);
        // Zeros would take their memory a page at a time for many minutes, which looks like a leak.
        self.tables[table].resize(SLOTS[table], EMPTY);
        for pair in leaf.blocks[0].windows(2).step_by(SPACING) {
            let (place, check) = self.place(pair[0], pair[1]);
            self.tables[table][place % SLOTS[table]] =
                check << 48 | u64::from(index.0 as u16) << 32 | u64::from(block);
            self.added = self.added.saturating_add(1);
        }
    }

    pub fn find(&self, one: u32, other: u32) -> Option<LeafCandidate> {
        let (place, check) = self.place(one, other);
        let mut prints =
            [1, 0].into_iter().filter_map(|table| self.tables[table].get(place % SLOTS[table]));
        let print = *prints.find(|print| **print != EMPTY && **print >> 48 == check)?;
        Some(LeafCandidate { tag: (print >> 32) as u16, block: print as u32 })
    }
}
