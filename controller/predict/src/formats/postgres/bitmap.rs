//! A bitmap scan reads a run of leaves, and then the rows that they name in the order of their blocks.
//!
//! Its range of keys begins and ends somewhere within the outermost leaves. Each block that it reads or
//! passes over narrows that down.

use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;

use tip_engine::Evidence;

use super::index::Tid;
use super::relation::Relation;
use crate::btree::Visit;
use crate::params::guess::ENOUGH;
use crate::params::postgres::{DENSE_GAP_BLOCKS, DENSE_ROWS};

pub(super) struct Bitmap {
    pub heap: Relation,
    /// In the order of their blocks, each with its rank in the order of the keys.
    rows: Vec<(Tid, u32)>,
    /// The first that the scan has not come to.
    pub next: usize,
    /// The lowest and highest rank that it is known to want.
    wanted: Option<(u32, u32)>,
    /// Ranks outside those that it has passed over.
    passed: BTreeSet<u32>,
}

/// Whether a table's latest reads mostly went forward. Several processes may have made them.
pub(super) fn is_ascending(visits: &VecDeque<Visit>) -> bool {
    let latest = visits.iter().take(2 * ENOUGH as usize).map(|visit| visit.page);
    let pairs = latest.clone().zip(latest.clone().skip(1));
    let backward = pairs.filter(|(later, earlier)| later <= earlier).count();
    latest.len() >= ENOUGH as usize && 4 * backward < latest.len()
}

impl Bitmap {
    /// `tids` are in the order of their keys. Returns the evidence too.
    pub fn fitting(heap: Relation, tids: &[Tid], visits: &VecDeque<Visit>) -> Option<(Self, f64)> {
        let mut rows: Vec<_> = tids.iter().copied().zip(0..).collect();
        rows.sort_unstable();
        let mut bitmap = Self { heap, rows, next: 0, wanted: None, passed: BTreeSet::new() };
        let own = visits.iter().take_while(|visit| !bitmap.in_block(visit.page).is_empty());
        let mut own: Vec<_> = own.collect();
        own.sort_unstable_by_key(|visit| visit.page);
        let first = bitmap.in_block(own.first()?.page).start;
        bitmap.next = first;
        own.iter().for_each(|visit| bitmap.note(visit));
        let (mut blocks, _) = bitmap.rows(first..bitmap.next);
        blocks.dedup_by_key(|tid| tid.0);
        let read: usize = own.iter().map(|visit| usize::from(visit.pages)).sum();
        let charge = Evidence::of_read(false, blocks.len().saturating_sub(read));
        let jumps = own.iter().filter(|visit| visit.jump).count();
        (own.len() as f64 + charge >= ENOUGH).then_some((bitmap, (jumps as f64 + charge).max(0.0)))
    }

    /// Whether another is the same scan, at the same place.
    pub fn is_at(&self, other: &Self) -> bool {
        (self.heap, self.next) == (other.heap, other.next) && self.rows == other.rows
    }

    /// Whether its blocks lie so close that streaming across the gaps may be faster, and that has not had
    /// its chance yet.
    pub fn may_be_streamed(&self) -> bool {
        let (read, _) = self.rows(0..self.next);
        let span = read.last().zip(read.first()).map_or(0, |(last, first)| last.0 - first.0);
        read.len() < DENSE_ROWS && (span as usize) < read.len() * DENSE_GAP_BLOCKS
    }

    fn in_block(&self, block: u32) -> Range<usize> {
        self.rows.partition_point(|(tid, _)| tid.0 < block)
            ..self.rows.partition_point(|(tid, _)| tid.0 <= block)
    }

    /// Hears of a read of its table.
    pub fn note(&mut self, visit: &Visit) {
        for block in visit.page..visit.page.saturating_add(visit.pages.into()) {
            let own = self.in_block(block);
            if own.is_empty() || own.start < self.next {
                continue;
            }
            // Of several rows in a block, any may be the one that is wanted.
            if let [(_, rank)] = self.rows[own.clone()] {
                let (low, high) = self.wanted.unwrap_or((rank, rank));
                self.wanted = Some((low.min(rank), high.max(rank)));
            }
            let is_outside =
                |rank: &u32| self.wanted.is_none_or(|(low, high)| !(low..=high).contains(rank));
            self.passed
                .extend(self.rows[self.next..own.start].iter().map(|row| row.1).filter(is_outside));
            self.next = own.end;
        }
    }

    /// Those of some rows that the scan may want, and the number of the next row if there is one.
    pub fn rows(&self, numbers: Range<usize>) -> (Vec<Tid>, Option<usize>) {
        let (low, high) = self.wanted.unwrap_or((0, u32::MAX));
        let low = self.passed.range(..low).next_back().map_or(0, |rank| rank + 1);
        let high = self.passed.range(high..).next().copied().unwrap_or(u32::MAX);
        let rows = self.rows.iter().take(numbers.end).skip(numbers.start);
        let rows = rows.filter(|(_, rank)| (low..high).contains(rank)).map(|(tid, _)| *tid);
        (rows.collect(), Some(numbers.end).filter(|end| *end < self.rows.len()))
    }
}
