//! Index scans: the heap blocks that a leaf names, and then its sibling's. No key is looked at.

use std::borrow::Cow;
use std::collections::VecDeque;

use super::index::{Order, Tid};
use super::page::Leaf;
use super::relation::Relation;
use super::walk::{Leaves, Link, Postgres, Row};
use crate::agree::agree;
use crate::btree::{Cursor, Lookups, Next, Visit};
use crate::params::postgres::LEAVES;

/// A leaf that a backend has been through.
pub(super) struct KnownLeaf {
    pub index: Relation,
    pub block: u32,
    pub leaf: Leaf,
}

/// A scan that is within a leaf.
pub(super) struct Position {
    pub heap: Relation,
    pub order: Order,
    /// The number of the first block that it has not read, and how many the leaf names.
    pub next: usize,
    pub count: usize,
    pub evidence: f64,
}

impl KnownLeaf {
    pub fn blocks(&self, order: Order) -> Cow<'_, [u32]> {
        match order {
            Order::Forward => self.leaf.blocks[0][..].into(),
            Order::Backward => self.leaf.blocks[1][..].into(),
            Order::Reverse => self.leaf.blocks[0].iter().rev().copied().collect(),
        }
    }

    pub fn sibling(&self, order: Order) -> Option<u32> {
        self.leaf.siblings[usize::from(order != Order::Forward)]
    }

    /// The scans that a table's latest reads agree with. Within a posting list several orders do, and
    /// only later reads can tell.
    pub fn positions(&self, (heap, visits): (Relation, &VecDeque<Visit>)) -> Vec<Position> {
        // This compiles to vector instructions, and rules out nearly every leaf.
        if visits.front().is_none_or(|latest| !self.leaf.blocks[0].contains(&latest.page)) {
            return Vec::new();
        }
        let jumps: Vec<_> = visits.iter().map(|visit| visit.jump).collect();
        let has_lists = self.blocks(Order::Reverse) != self.blocks(Order::Backward);
        let orders = [Order::Forward, Order::Backward]
            .into_iter()
            .chain(has_lists.then_some(Order::Reverse));
        let positions = orders.filter_map(|order| {
            let named = self.blocks(order);
            let found =
                agree(0..named.len(), &jumps, |read, entry| visits[read].page == named[entry])?;
            Some(Position {
                heap,
                order,
                next: found.place + 1,
                count: named.len(),
                evidence: found.evidence,
            })
        });
        positions.collect()
    }

    /// The rest of the leaf, and if the scan `goes_on` the leaves after it.
    pub fn rest(
        &self,
        format: Postgres,
        at: &Position,
        goes_on: bool,
    ) -> Cursor<Lookups<Postgres>> {
        let blocks = self.blocks(at.order);
        let rows = blocks.iter().skip(at.next).map(|block| Next::Row(Row::Entry(Tid(*block, 0))));
        let sibling = self.sibling(at.order).filter(|_| goes_on);
        let rest = rows.chain(Leaves::at(self.index, self.block, at.order, false).then(sibling));
        Lookups::start(format, vec![Link::Table(at.heap)], rest.map(|next| (next, 0)))
    }
}

/// A backend's latest leaves, newest first.
#[derive(Default)]
pub(super) struct KnownLeaves(pub VecDeque<KnownLeaf>);

impl KnownLeaves {
    /// The lookups of a join do not push out its outer leaf.
    pub fn keep(&mut self, new: KnownLeaf) {
        self.0.retain(|known| (known.index, known.block) != (new.index, new.block));
        if self.0.len() == LEAVES {
            let repeats = |at: usize| {
                self.0.iter().take(at).chain([&new]).any(|newer| newer.index == self.0[at].index)
            };
            let oldest = (0..LEAVES).rfind(|at| repeats(*at));
            self.0.remove(oldest.unwrap_or(LEAVES - 1));
        }
        self.0.push_front(new);
    }
}
