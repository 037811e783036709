//! The scans that a backend may be in, from its latest reads.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;

use super::bitmap::Bitmap;
use super::index::{IndexPage, Order, Tid};
use super::page::{self, Content};
use super::relation::Relation;
use super::walk::{Leaves, Link, Page, Part, Postgres, Row};
use crate::btree::{Next, Outer, Start, Visit};
use crate::params::join::{ROWS_AHEAD, TRACED_ROWS, VISITS};
use crate::params::postgres::OUTER_BLOCKS;
use crate::view::MetadataLoader;

/// A larger bitmap is dense enough for `scan`, and takes more memory.
const MAX_BITMAP_ROWS: usize = 1 << 15;
const MAX_BITMAP_LEAVES: usize = 96;

/// A scan of a table from its latest run of blocks on. A backend may read some way ahead of its rows.
pub(super) fn of_table(
    format: &Postgres,
    (table, visits): (Relation, &VecDeque<Visit>),
    loader: &mut MetadataLoader,
) -> Option<Outer<Postgres>> {
    let end_of = |visit: &Visit| visit.page.saturating_add(visit.pages.into());
    let was_read =
        |block: &u32| visits.iter().any(|visit| (visit.page..end_of(visit)).contains(block));
    let end = end_of(visits.front()?);
    let start = (end.saturating_sub(OUTER_BLOCKS)..end).rev().take_while(was_read).last()?;
    let pages: Vec<_> =
        (start..end).filter_map(|block| format.page(table, block, loader).found()).collect();
    Some(of_pages(format, table, &pages, end))
}

/// A scan of a table that was cached, so that no read shows how far it is. It may be near the start.
pub(super) fn of_cached_table(
    format: &Postgres,
    table: Relation,
    loader: &mut MetadataLoader,
) -> Option<Outer<Postgres>> {
    let pages = (0..OUTER_BLOCKS).map_while(|block| format.page(table, block, loader).found());
    let pages: Vec<_> = pages.take_while(|page| page::content(page) == Content::Heap).collect();
    (!pages.is_empty()).then(|| of_pages(format, table, &pages, pages.len() as u32))
}

fn of_pages(format: &Postgres, table: Relation, pages: &[Page], end: u32) -> Outer<Postgres> {
    Outer {
        format: format.clone(),
        topic: table.topic(),
        rows: pages.iter().flat_map(Row::all_in_table).collect(),
        rest: vec![Next::Part(Part::Table(table, end))],
        start: Start::Unknown,
    }
}

/// The scans through an index's latest leaf. The rows that its entries name have a guess of their own.
pub(super) fn of_index(
    format: &Postgres,
    (index, visits): (Relation, &VecDeque<Visit>),
    loader: &mut MetadataLoader,
) -> Vec<Outer<Postgres>> {
    let leaf = visits
        .front()
        .and_then(|visit| Some((visit.page, format.page(index, visit.page, loader).found()?)));
    let Some((block, page)) = leaf else { return Vec::new() };
    let orders = [
        (Order::Forward, false),
        (Order::Backward, false),
        (Order::Reverse, false),
        (Order::Forward, true),
    ];
    let outers = orders.into_iter().filter_map(|(order, index_only)| {
        let (rows, rest) = Leaves::at(index, block, order, index_only).open(&page)?;
        let start = Start::Except(|row, _| matches!(row, Row::Entry(_)));
        Some(Outer {
            format: format.clone(),
            topic: index.topic(),
            rows,
            rest: rest.into_iter().collect(),
            start,
        })
    });
    outers.collect()
}

/// The rows of the run of leaves that ends in an index's latest, in the order of their keys.
pub(super) fn run_of_leaves(
    format: &Postgres,
    (index, visits): (Relation, &VecDeque<Visit>),
    loader: &mut MetadataLoader,
) -> Vec<Tid> {
    let (mut rows, mut next) = (Vec::new(), visits.front().map(|visit| visit.page));
    // Beyond the visits that are remembered, a leaf that is cached was probably read.
    let is_in_run = |number: usize, block| match visits.get(number) {
        Some(visit) => visit.page == block,
        None => visits.len() == VISITS,
    };
    for number in 0..MAX_BITMAP_LEAVES {
        let block = next.filter(|block| is_in_run(number, *block) && rows.len() < MAX_BITMAP_ROWS);
        let page = block.and_then(|block| format.page(index, block, loader).found());
        let Some(leaf) = page.as_deref().and_then(IndexPage::leaf) else { break };
        rows.extend(leaf.rows(Order::Reverse));
        next = leaf.left;
    }
    rows.reverse();
    rows
}

pub(super) fn of_bitmap(
    format: &Postgres,
    index: Relation,
    shared: &Rc<RefCell<Bitmap>>,
) -> Outer<Postgres> {
    let bitmap = shared.borrow();
    let (mut rows, _) = bitmap.rows(bitmap.next.saturating_sub(2 * TRACED_ROWS)..bitmap.next);
    let (place, (ahead, end)) =
        (rows.len().saturating_sub(1), bitmap.rows(bitmap.next..bitmap.next + ROWS_AHEAD));
    rows.extend(ahead);
    Outer {
        format: format.clone(),
        topic: index.topic(),
        rows: rows.into_iter().map(Row::Entry).collect(),
        rest: end.map(|end| Next::Part(Part::Bitmap(Rc::clone(shared), end))).into_iter().collect(),
        start: Start::Known(Link::Table(bitmap.heap), bitmap.heap.topic(), place),
    }
}
