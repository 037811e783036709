//! Recognises a leaf that a backend has in `shared_buffers`, and so does not read, from two heap
//! blocks that it reads in a row.

use std::hash::BuildHasher;

use foldhash::quality::RandomState;

use super::page::Leaf;
use super::relation::Relation;
use crate::params::postgres::SPACING;

/// 16 MiB. Beyond about 30 million rows, prints overwrite each other and scans are noticed later.
const SLOTS: usize = 1 << 21;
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
    slots: Vec<u64>,
    hasher: RandomState,
}

impl Fingerprints {
    /// The slot and check of a pair, in either order.
    fn place(&self, one: u32, other: u32) -> (usize, u64) {
        let hash = self.hasher.hash_one((one.min(other), one.max(other)));
        (hash as usize % SLOTS, hash >> 48)
    }

    pub fn add(&mut self, index: Relation, block: u32, leaf: &Leaf) {
        if self.slots.is_empty() {
            // Zeros would take their memory a page at a time for many minutes, which looks like a leak.
            self.slots = vec![EMPTY; SLOTS];
        }
        for pair in leaf.blocks[0].windows(2).step_by(SPACING) {
            let (slot, check) = self.place(pair[0], pair[1]);
            self.slots[slot] = check << 48 | u64::from(index.0 as u16) << 32 | u64::from(block);
        }
    }

    pub fn find(&self, one: u32, other: u32) -> Option<LeafCandidate> {
        let (slot, check) = self.place(one, other);
        let print =
            *self.slots.get(slot).filter(|print| **print != EMPTY && **print >> 48 == check)?;
        Some(LeafCandidate { tag: (print >> 32) as u16, block: print as u32 })
    }
}
