//! How PostgreSQL's scans and lookups go on. Links alternate: an index's entry leads to a row, and a
//! row's key through an index to entries. A value in a TOAST table is reached in the same way.

use std::cell::RefCell;
use std::rc::Rc;

use foldhash::HashMap;
use tip_engine::Extent;

use super::bitmap::Bitmap;
use super::index::{self, IndexPage, Key, KeyType, Order, Tid};
use super::page::BLOCK_BYTES;
use super::relation::{Catalog, Relation};
use super::tuple::{self, Column, Tuple};
use crate::btree::{Format, Next};
use crate::params::postgres::OUTER_BYTES;
use crate::view::{Lookup, MetadataLoader};

/// The most upper pages of indexes that the guesses of one attempt keep.
const MAX_UPPER_PAGES: usize = 64;
/// The most further leaves in which one key is followed.
const MAX_SIBLINGS: u8 = 8;
/// A bitmap's rows are taken this many at a time, since more is known of its bounds later.
const BITMAP_ROWS: usize = 32;

pub(super) type Page = Rc<[u8]>;

#[derive(Clone)]
pub(super) enum Row {
    Entry(Tid),
    /// With its line pointer.
    Tuple(Page, u16),
    /// An item of a leaf, in a scan that takes its values from the index alone.
    Item(Page, u16),
}

impl Row {
    pub fn tuple(&self) -> Option<Tuple<'_>> {
        match self {
            Self::Entry(_) => None,
            Self::Tuple(page, slot) => Tuple::at(page, *slot),
            Self::Item(page, item) => Tuple::of_index(IndexPage::leaf(page)?.item((*item).into())?),
        }
    }

    pub fn all_in_table(page: &Page) -> impl Iterator<Item = Self> {
        let slots = (1..=tuple::slots(page)).filter(|slot| tuple::is_live(page, *slot));
        slots.map(|slot| Self::Tuple(Rc::clone(page), slot))
    }
}

#[derive(Clone)]
pub(super) enum Link {
    Table(Relation),
    Index(Relation, KeyType, Column),
}

/// A scan along an index's leaves.
#[derive(Clone, Copy)]
pub(super) struct Leaves {
    index: Relation,
    order: Order,
    /// Its rows are the leaves' own items.
    index_only: bool,
    block: u32,
    /// How many leaves it has been through, and the one at the last power of two. A ring comes back to that.
    mark: (u32, u32),
}

impl Leaves {
    pub fn at(index: Relation, block: u32, order: Order, index_only: bool) -> Self {
        Self { index, order, index_only, block, mark: (1, block) }
    }

    /// The same scan, one leaf on.
    pub fn then(self, sibling: Option<u32>) -> Option<Next<Postgres>> {
        let (block, count) =
            (sibling.filter(|block| *block != self.mark.1)?, self.mark.0.checked_add(1)?);
        let mark = (count, if count.is_power_of_two() { block } else { self.mark.1 });
        Some(Next::Part(Part::Leaves(Self { block, mark, ..self })))
    }

    /// The rows of its present leaf, and what follows them.
    pub fn open(self, page: &Page) -> Option<(Vec<Row>, Option<Next<Postgres>>)> {
        let leaf = IndexPage::leaf(page)?;
        let rows = match self.index_only {
            true => {
                (0..leaf.item_count() as u16).map(|item| Row::Item(Rc::clone(page), item)).collect()
            }
            false => leaf.rows(self.order).into_iter().map(Row::Entry).collect(),
        };
        Some((rows, self.then(if self.order == Order::Forward { leaf.right } else { leaf.left })))
    }
}

#[derive(Clone)]
pub(super) enum Part {
    /// From this block on.
    Table(Relation, u32),
    Leaves(Leaves),
    /// From the row with this number on.
    Bitmap(Rc<RefCell<Bitmap>>, usize),
}

#[derive(Clone, Default)]
pub(super) struct Descent {
    /// The block that it needs next with its level, once the root is known.
    at: Option<(u32, u32)>,
    siblings: u8,
    /// Which of its row's keys it is for.
    key: u8,
}

impl Descent {
    /// The same lookup in the next leaf.
    pub fn sideways(&self, sibling: Option<u32>) -> Option<Self> {
        let at = Some((sibling.filter(|_| self.siblings < MAX_SIBLINGS)?, 0));
        Some(Self { at, siblings: self.siblings + 1, ..*self })
    }
}

/// One backend's relations.
#[derive(Clone)]
pub(super) struct Postgres {
    catalog: Rc<RefCell<Catalog>>,
    upper: Rc<RefCell<HashMap<(Relation, u32), Page>>>,
}

impl Postgres {
    pub fn new(catalog: &Rc<RefCell<Catalog>>) -> Self {
        Self { catalog: Rc::clone(catalog), upper: Rc::default() }
    }

    pub fn extent_of(
        &self,
        relation: Relation,
        block: u32,
        loader: &mut MetadataLoader,
    ) -> Option<Extent> {
        let (file, at) =
            self.catalog.borrow_mut().find(loader.now, loader.files, relation, block)?;
        Some(Extent::holding(file, &(at..at + BLOCK_BYTES as u64)))
    }

    /// If it has to be loaded, `more` bytes after it are loaded too.
    fn page_and(
        &self,
        relation: Relation,
        block: u32,
        more: u64,
        loader: &mut MetadataLoader,
    ) -> Lookup<Page> {
        let Some(extent) = self.extent_of(relation, block, loader) else { return Lookup::Gone };
        let mut buffer = [0; BLOCK_BYTES];
        loader.read(extent.file, extent.bytes().start, &mut buffer, more).map(|()| buffer.into())
    }

    pub fn page(
        &self,
        relation: Relation,
        block: u32,
        loader: &mut MetadataLoader,
    ) -> Lookup<Page> {
        self.page_and(relation, block, 0, loader)
    }

    fn upper_page(&self, index: Relation, block: u32, loader: &mut MetadataLoader) -> Lookup<Page> {
        let mut upper = self.upper.borrow_mut();
        if let Some(page) = upper.get(&(index, block)) {
            return Lookup::Found(Rc::clone(page));
        }
        if upper.len() == MAX_UPPER_PAGES {
            upper.clear();
        }
        self.page(index, block, loader)
            .map(|page| Rc::clone(upper.entry((index, block)).or_insert(page)))
    }

    /// Goes down an index to the block of a key's leaf, and leaves `descent` where it has to wait.
    pub fn descend(
        &self,
        (index, kind, key): (Relation, KeyType, Key<&[u8]>),
        descent: &mut Descent,
        loader: &mut MetadataLoader,
    ) -> Lookup<u32> {
        loop {
            let next = match descent.at {
                Some((leaf, 0)) => return Lookup::Found(leaf),
                None => self.upper_page(index, 0, loader).filter_map(|meta| index::root(&meta)),
                Some((block, level)) => self.upper_page(index, block, loader).filter_map(|page| {
                    let page = IndexPage::parse(&page).filter(|page| page.level == level)?;
                    Some((page.child(kind, key)?, level - 1))
                }),
            };
            match next {
                Lookup::Found(next) => descent.at = Some(next),
                other => return other.map(|(block, _)| block),
            }
        }
    }
}

impl Format for Postgres {
    type Row = Row;
    type Link = Link;
    type Part = Part;
    type Descent = Descent;

    fn scan(
        &self,
        part: &Part,
        loader: &mut MetadataLoader,
        next: &mut Vec<Next<Self>>,
    ) -> Lookup<()> {
        match part {
            &Part::Table(table, block) => {
                self.page_and(table, block, OUTER_BYTES, loader).map(|page| {
                    next.extend(Row::all_in_table(&page).map(Next::Row));
                    next.extend(
                        block.checked_add(1).map(|block| Next::Part(Part::Table(table, block))),
                    );
                })
            }
            Part::Leaves(leaves) => {
                self.page(leaves.index, leaves.block, loader).filter_map(|page| {
                    let (rows, rest) = leaves.open(&page)?;
                    next.extend(rows.into_iter().map(Next::Row).chain(rest));
                    Some(())
                })
            }
            Part::Bitmap(bitmap, from) => {
                let (rows, end) = bitmap.borrow().rows(*from..from + BITMAP_ROWS);
                next.extend(rows.into_iter().map(|tid| Next::Row(Row::Entry(tid))));
                next.extend(end.map(|end| Next::Part(Part::Bitmap(Rc::clone(bitmap), end))));
                Lookup::Found(())
            }
        }
    }

    fn weight(&self, _: &Part) -> usize {
        usize::MAX
    }

    fn search(
        &self,
        (row, link): (&Row, &Link),
        descent: &mut Descent,
        wants_rows: bool,
        loader: &mut MetadataLoader,
        next: &mut Vec<Next<Self>>,
    ) -> Lookup<()> {
        match (row, link) {
            (&Row::Entry(Tid(block, slot)), &Link::Table(table)) if wants_rows => {
                self.page(table, block, loader).map(|page| {
                    let slot = tuple::redirected(&page, slot);
                    next.push(Next::Row(Row::Tuple(page, slot)));
                })
            }
            (&Row::Entry(Tid(block, _)), &Link::Table(table)) => {
                next.extend(self.extent_of(table, block, loader).map(Next::Read));
                Lookup::Found(())
            }
            (_, &Link::Index(index, kind, ref column)) => {
                let key_of = |number: u8| column.key(row.tuple()?, number.into());
                let Some(key) = key_of(descent.key) else { return Lookup::Gone };
                let found = self.descend((index, kind, key), descent, loader).and_then(|block| {
                    if !wants_rows {
                        next.extend(self.extent_of(index, block, loader).map(Next::Read));
                        return Lookup::Found(());
                    }
                    self.page(index, block, loader).filter_map(|page| {
                        let (rows, sibling) = IndexPage::leaf(&page)?.between(kind, [key, key]);
                        next.extend(rows.into_iter().map(|tid| Next::Row(Row::Entry(tid))));
                        next.extend(descent.sideways(sibling).map(Next::Search));
                        Some(())
                    })
                });
                let key = descent.key + 1;
                if found != Lookup::Pending && descent.siblings == 0 && key_of(key).is_some() {
                    next.push(Next::Search(Descent { key, ..Descent::default() }));
                }
                found
            }
            _ => Lookup::Gone,
        }
    }
}
