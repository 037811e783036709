//! The reads of one index scan: the heap blocks that a leaf names, and then its sibling's.

use std::cell::RefCell;
use std::rc::Rc;

use tip_engine::Extent;

use super::page::{self, BLOCK_BYTES, Leaf};
use super::relation::{Catalog, Relation};
use crate::guess::Walk;
use crate::recent::RecentBlocks;
use crate::view::{Lookup, MetadataLoader};

/// The scan is given up after this many leaves in a row that name nothing new, as in a cycle.
const MAX_EMPTY_LEAVES: u32 = 16;

pub(super) struct Scan {
    catalog: Rc<RefCell<Catalog>>,
    index: Relation,
    heap: Relation,
    /// 0 for forward and 1 for backward.
    direction: usize,
    leaf: Rc<Leaf>,
    next: usize,
    named: RecentBlocks,
    empty_leaves: u32,
}

impl Scan {
    /// A scan that has just read the block at `place` in `leaf`.
    pub fn new(
        catalog: Rc<RefCell<Catalog>>,
        (index, heap): (Relation, Relation),
        leaf: Rc<Leaf>,
        direction: usize,
        place: usize,
    ) -> Self {
        let mut named = RecentBlocks::default();
        named.insert(leaf.blocks[direction][place]);
        Self { catalog, index, heap, direction, leaf, next: place + 1, named, empty_leaves: 0 }
    }
}

impl Walk for Scan {
    fn advance(
        &mut self,
        wanted: usize,
        loader: &mut MetadataLoader,
        reads: &mut Vec<Extent>,
    ) -> bool {
        let mut catalog = self.catalog.borrow_mut();
        while reads.len() < wanted {
            if let Some(&block) = self.leaf.blocks[self.direction].get(self.next) {
                self.next += 1;
                if self.named.insert(block)
                    && let Some((file, offset)) =
                        catalog.find(loader.now, loader.files, self.heap, block)
                {
                    reads.push(Extent::holding(file, &(offset..offset + BLOCK_BYTES as u64)));
                    self.empty_leaves = 0;
                }
                continue;
            }
            let sibling =
                self.leaf.siblings[self.direction].filter(|_| self.empty_leaves < MAX_EMPTY_LEAVES);
            let place =
                sibling.and_then(|block| catalog.find(loader.now, loader.files, self.index, block));
            let Some((file, offset)) = place else { return false };
            let mut buffer = [0; BLOCK_BYTES];
            let leaf = match loader.read(file, offset, &mut buffer, 0) {
                Lookup::Found(()) => page::leaf(&buffer),
                Lookup::Pending => return true,
                Lookup::Gone => None,
            };
            let Some(leaf) = leaf else { return false };
            (self.leaf, self.next) = (leaf.into(), 0);
            self.empty_leaves += 1;
        }
        true
    }
}
