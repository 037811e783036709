//! How SQLite's scans and lookups go on. Every link is alike: some fields of a row or an index entry are
//! searched for in a tree.

use std::cell::RefCell;
use std::ops::Range;
use std::rc::Rc;

use smallvec::SmallVec;

use super::page::{Node, word};
use super::record::{Field, fields};
use super::trees::{Ancestry, Database, Trees};
use crate::btree::{Format, Next};
use crate::params::sqlite::CHAIN_BYTES;
use crate::view::{Lookup, MetadataLoader};

/// The most cells of an interior page that one key is followed past.
const MAX_EQUAL_CELLS: usize = 8;

/// A cell of a page.
#[derive(Clone)]
pub(super) struct Row(pub Rc<Node>, pub usize);

/// The part of a row that is looked up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Column {
    Rowid,
    Field(usize),
    /// So many fields at the end of an index's entry, which are the whole key of its row.
    Reference(usize),
}

/// A tree's root, and its height above the leaves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Tree {
    pub page: u32,
    pub height: usize,
}

pub(super) type Link = (Column, Tree);

#[derive(Clone)]
pub(super) enum Part {
    Subtree(Tree),
    Chain { page: u32, pages: u32, adjacent: bool },
}

/// What a scan does.
#[derive(Clone)]
pub(super) struct Scan {
    pub trees: Rc<RefCell<Trees>>,
    pub database: Database,
    pub backward: bool,
    /// Its rows lead to other trees, so its own leaves are not what the guess names.
    pub looks_up: bool,
    /// It reads the parts of its rows that lie in overflow pages.
    pub overflows: bool,
}

impl Row {
    /// The first field of a key, unless that is null.
    pub fn field(&self, column: Column) -> Option<Field<'_>> {
        let cell = self.0.cell(self.1)?;
        let field = match column {
            Column::Rowid => cell.rowid.map(Field::Integer),
            Column::Field(number) => fields(cell.record).nth(number),
            Column::Reference(width) => cell.reference(width)?.next(),
        };
        field.filter(|field| *field != Field::Null)
    }

    fn key(&self, column: Column) -> Option<SmallVec<[Field<'_>; 3]>> {
        match column {
            Column::Reference(width) => Some(self.0.cell(self.1)?.reference(width)?.collect()),
            _ => Some([self.field(column)?].into_iter().collect()),
        }
    }
}

impl Scan {
    /// What follows `entry` of a leaf, or else the whole leaf below `ancestry`.
    pub fn rest(&self, entry: Option<(&Rc<Node>, usize)>, ancestry: &Ancestry) -> Vec<Next<Self>> {
        let leaf = entry.map(|(leaf, entry)| (leaf, 0, 2 * entry + 1));
        let above =
            ancestry.iter().zip(1..).map(|((node, child), height)| (node, height, 2 * child));
        let mut next = Vec::new();
        for (node, height, turn) in leaf.into_iter().chain(above) {
            let rest = if self.backward { 0..turn } else { turn + 1..2 * node.cell_count() + 1 };
            self.contents(node, height, rest, &mut next);
        }
        next
    }

    /// Adds some turns of a page, in the scan's order. Even turns are its children, and odd ones its
    /// cells. An index's interior cells are entries like any other.
    fn contents(
        &self,
        node: &Rc<Node>,
        height: usize,
        turns: Range<usize>,
        next: &mut Vec<Next<Self>>,
    ) {
        let has_rows = (self.looks_up || self.overflows) && (node.is_leaf() || !node.table);
        let all = turns.filter_map(|turn| match turn % 2 {
            0 => {
                let (page, height) = (*node.children.get(turn / 2)?, height.checked_sub(1)?);
                Some(Next::Part(Part::Subtree(Tree { page, height })))
            }
            _ => has_rows.then(|| Next::Row(Row(Rc::clone(node), turn / 2))),
        });
        if self.backward { next.extend(all.rev()) } else { next.extend(all) }
    }

    /// A page, unless it does not belong at that height.
    fn node_at(&self, at: Tree, loader: &mut MetadataLoader) -> Lookup<Rc<Node>> {
        let node = self.trees.borrow_mut().node(self.database, at.page, loader);
        node.filter_map(|node| (node.is_leaf() == (at.height == 0)).then_some(node))
    }

    fn read(&self, page: u32) -> Next<Self> {
        Next::Read(self.database.extent_of(page))
    }

    /// Each page of a chain begins with the number of the next.
    fn chain(
        &self,
        (page, pages, adjacent): (u32, u32, bool),
        loader: &mut MetadataLoader,
    ) -> Lookup<Option<Part>> {
        if pages <= 1 {
            return Lookup::Found(None);
        }
        let (bytes, mut link) = (self.database.format.bytes_of(page), [0; 4]);
        let size = bytes.end - bytes.start;
        let run = if adjacent { (size * u64::from(pages)).min(CHAIN_BYTES) } else { size };
        loader.read(self.database.file, bytes.start, &mut link, run - 4).map(|()| {
            let next = word(&link, 0).filter(|next| *next > 1)?;
            Some(Part::Chain { page: next, pages: pages - 1, adjacent: next - 1 == page })
        })
    }
}

impl Format for Scan {
    type Row = Row;
    type Link = Link;
    type Part = Part;
    type Descent = Option<Tree>;

    fn scan(
        &self,
        part: &Part,
        loader: &mut MetadataLoader,
        next: &mut Vec<Next<Self>>,
    ) -> Lookup<()> {
        match *part {
            Part::Chain { page, pages, adjacent } => self
                .chain((page, pages, adjacent), loader)
                .map(|rest| next.extend([self.read(page)].into_iter().chain(rest.map(Next::Part)))),
            Part::Subtree(Tree { page, height: 0 }) if !self.overflows && !self.looks_up => {
                next.push(self.read(page));
                Lookup::Found(())
            }
            Part::Subtree(at) => self.node_at(at, loader).map(|node| {
                next.extend((node.is_leaf() && !self.looks_up).then(|| self.read(at.page)));
                self.contents(&node, at.height, 0..2 * node.cell_count() + 1, next);
            }),
        }
    }

    fn weight(&self, part: &Part) -> usize {
        match part {
            Part::Subtree(Tree { height: 1.., .. }) => usize::MAX,
            Part::Subtree(_) if self.looks_up => 64,
            Part::Subtree(_) => 4,
            Part::Chain { pages, .. } => (*pages as usize).min(8),
        }
    }

    fn search(
        &self,
        (row, &(column, tree)): (&Row, &Link),
        descent: &mut Option<Tree>,
        wants_rows: bool,
        loader: &mut MetadataLoader,
        next: &mut Vec<Next<Self>>,
    ) -> Lookup<()> {
        let (at, mut key) = (descent.get_or_insert(tree), None);
        while at.height > 0 || wants_rows {
            let node = match self.node_at(*at, loader) {
                Lookup::Found(node) => node,
                other => return other.map(drop),
            };
            let Some(key) = key.get_or_insert_with(|| row.key(column)) else { return Lookup::Gone };
            let is_unique = node.table || matches!(column, Column::Reference(_));
            let equal = match node.search(key) {
                Ok(cell) if is_unique => cell..cell + 1,
                Ok(cell) => node.equal_cells(cell, &key[0]),
                Err(cell) => cell..cell,
            };
            let row = |cell| Next::Row(Row(Rc::clone(&node), cell));
            if node.is_leaf() {
                next.extend([self.read(at.page)].into_iter().chain(equal.map(row)));
                return Lookup::Found(());
            }
            let child = |number: usize| Tree { page: node.children[number], height: at.height - 1 };
            // Without rowids, interior pages hold rows too, and equal ones may lie on both sides of them.
            if !node.table && !equal.is_empty() {
                let below = |number| (!is_unique).then(|| Next::Search(Some(child(number))));
                next.extend(below(equal.start));
                for cell in equal.take(MAX_EQUAL_CELLS) {
                    next.extend([row(cell)].into_iter().chain(below(cell + 1)));
                }
                return Lookup::Found(());
            }
            *at = child(equal.start);
        }
        next.push(self.read(at.page));
        Lookup::Found(())
    }

    fn reads_overflow(&self) -> bool {
        self.overflows
    }

    fn overflow(&self, Row(node, cell): &Row) -> Option<Part> {
        let (page, pages) = node.cell(*cell).filter(|_| self.overflows)?.overflow?;
        Some(Part::Chain { page, pages, adjacent: false })
    }
}
