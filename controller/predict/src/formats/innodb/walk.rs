//! How InnoDB's scans and lookups go on. A table is a tree too, so every link is alike: some bytes of a row
//! or an index's entry are searched for in a tree.

use std::cell::RefCell;
use std::ops::Range;
use std::rc::Rc;

use super::key::{Key, Pieces, Row, prefix, shared_length};
use super::page::Node;
use super::trees::{Space, Tree, Trees};
use super::value::{Value, values};
use crate::btree::{Format, Next};
use crate::view::{Lookup, MetadataLoader};

/// The most leaves, and the most rows in each, that one key leads to.
const MAX_EQUAL_LEAVES: usize = 4;
const MAX_EQUAL_ROWS: usize = 64;
/// A row of a table matches a key that it agrees with in so many bytes, or in all of a shorter one.
const MATCHING_BYTES: usize = 4;

/// How keys are compared in a tree.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Match {
    /// A table's keys are unique, and no longer than this. So what follows one does not matter.
    Row(usize),
    /// An index is searched by so many of its first bytes.
    Entries(usize),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Link {
    pub pieces: Pieces,
    pub tree: Tree,
    pub matching: Match,
}

#[derive(Clone)]
pub(super) enum Part {
    /// A leaf's rows, and those of its siblings.
    Rows(Tree, u32),
    /// The leaves below a page, and below its siblings.
    Leaves(Tree, u32),
    Values(Row),
    /// What follows one page of a value.
    Value(Space, Value),
}

/// What a scan does.
#[derive(Clone)]
pub(super) struct Scan {
    pub trees: Rc<RefCell<Trees>>,
    pub backward: bool,
    /// The file in which it reads the parts of its rows that lie in other pages.
    pub values_in: Option<Space>,
}

impl Match {
    fn children(self, node: &Node, key: &Key) -> Range<usize> {
        let width = if let Self::Entries(width) = self { width } else { key.len() };
        let (wanted, own) = (prefix(key, width), |record| prefix(node.key(record), width));
        let end = node.count_before(1, |record| own(record) <= wanted);
        let start = match self {
            Self::Row(_) => end,
            Self::Entries(_) => node.count_before(1, |record| own(record) < wanted),
        };
        let start = start.saturating_sub(1);
        start..end.min(start + MAX_EQUAL_LEAVES)
    }

    fn rows(self, leaf: &Node, key: &Key) -> Range<usize> {
        let width = match self {
            Self::Entries(width) => width,
            Self::Row(longest) => {
                let above = leaf.count_before(0, |record| leaf.data(record) < &key[..]);
                let near = above.saturating_sub(1)..leaf.len().min(above + 1);
                let shared = near.map(|record| shared_length(leaf.data(record), key)).max();
                shared.unwrap_or(0).max(MATCHING_BYTES).min(longest)
            }
        };
        let (wanted, own) = (prefix(key, width), |record| prefix(leaf.data(record), width));
        let start = leaf.count_before(0, |record| own(record) < wanted);
        start..leaf.count_before(start, |record| own(record) <= wanted).min(start + MAX_EQUAL_ROWS)
    }
}

/// A value's page is named before it is loaded, so that a guess which may load nothing yet can come true.
fn rest_of(space: Space, value: Value) -> impl Iterator<Item = Next<Scan>> {
    let later = value.goes_on().then_some(Next::Part(Part::Value(space, value)));
    [Next::Read(space.extent_of(value.page))].into_iter().chain(later)
}

impl Scan {
    /// A page's records, in the scan's order.
    pub fn records(&self, node: &Node) -> impl DoubleEndedIterator<Item = usize> + use<> {
        let (count, backward) = (node.len(), self.backward);
        (0..count).map(move |turn| if backward { count - 1 - turn } else { turn })
    }

    pub fn rows(&self, leaf: &Rc<Node>) -> impl DoubleEndedIterator<Item = Row> {
        self.records(leaf).map(|record| Row(Rc::clone(leaf), record))
    }

    pub fn rows_after(&self, tree: Tree, leaf: &Node) -> Option<Next<Self>> {
        leaf.sibling(self.backward).map(|page| Next::Part(Part::Rows(tree, page)))
    }

    /// The leaves that follow the first `passed` of a page's children.
    pub fn leaves(
        &self,
        tree: Tree,
        parent: &Node,
        passed: usize,
    ) -> impl Iterator<Item = Next<Self>> {
        let children = self.records(parent).skip(passed).filter_map(|record| parent.child(record));
        let later = parent.sibling(self.backward).map(|page| Next::Part(Part::Leaves(tree, page)));
        children.map(move |page| Next::Read(tree.space.extent_of(page))).chain(later)
    }

    fn node(&self, tree: Tree, at: (u32, u16), loader: &mut MetadataLoader) -> Lookup<Rc<Node>> {
        self.trees.borrow_mut().node(tree, at, loader)
    }
}

impl Format for Scan {
    type Row = Row;
    type Link = Link;
    type Part = Part;
    /// A page and its level.
    type Descent = Option<(u32, u16)>;

    fn scan(
        &self,
        part: &Part,
        loader: &mut MetadataLoader,
        next: &mut Vec<Next<Self>>,
    ) -> Lookup<()> {
        match *part {
            Part::Rows(tree, page) => self.node(tree, (page, 0), loader).map(|leaf| {
                next.extend(self.rows(&leaf).map(Next::Row).chain(self.rows_after(tree, &leaf)));
            }),
            Part::Leaves(tree, page) => self
                .node(tree, (page, 1), loader)
                .map(|parent| next.extend(self.leaves(tree, &parent, 0))),
            Part::Values(Row(ref leaf, record)) => {
                let all = self
                    .values_in
                    .into_iter()
                    .flat_map(|space| values(leaf, record).map(move |value| (space, value)));
                next.extend(all.flat_map(|(space, value)| rest_of(space, value)));
                Lookup::Found(())
            }
            Part::Value(space, value) => space.page(value.page, loader).map(|bytes| {
                let mut pages = Vec::new();
                let rest = value.follow(&bytes, &mut pages);
                next.extend(pages.into_iter().map(|page| Next::Read(space.extent_of(page))));
                next.extend(rest.into_iter().flat_map(|rest| rest_of(space, rest)));
            }),
        }
    }

    fn weight(&self, part: &Part) -> usize {
        match part {
            Part::Rows(..) | Part::Leaves(..) => usize::MAX,
            Part::Values(_) => 1,
            Part::Value(_, value) => value.pages.min(8),
        }
    }

    fn search(
        &self,
        (row, &Link { pieces, tree, matching }): (&Row, &Link),
        descent: &mut Option<(u32, u16)>,
        wants_rows: bool,
        loader: &mut MetadataLoader,
        next: &mut Vec<Next<Self>>,
    ) -> Lookup<()> {
        let Some(key) = row.key(pieces) else { return Lookup::Gone };
        loop {
            let node = match *descent {
                Some((page, 0)) if !wants_rows => {
                    next.push(Next::Read(tree.space.extent_of(page)));
                    return Lookup::Found(());
                }
                Some(at) => self.node(tree, at, loader),
                None => self.trees.borrow_mut().root(tree, loader),
            };
            let Lookup::Found(node) = node else { return node.map(drop) };
            if node.level == 0 {
                let rows = matching.rows(&node, &key);
                // The leaf has been loaded, and short rows' leaves are mostly in the buffer pool. Named, they
                // would seem to be wrong guesses.
                let leads_to_values = self.values_in == Some(tree.space)
                    && !loader.files.is_direct(tree.space.file)
                    && rows.clone().any(|record| values(&node, record).next().is_some());
                next.extend(
                    (!leads_to_values).then(|| Next::Read(tree.space.extent_of(node.page))),
                );
                next.extend(rows.map(|record| Next::Row(Row(Rc::clone(&node), record))));
                return Lookup::Found(());
            }
            let children = matching.children(&node, &key);
            let mut below =
                children.clone().filter_map(|record| Some((node.child(record)?, node.level - 1)));
            match below.clone().next() {
                Some(only) if children.len() == 1 => *descent = Some(only),
                _ => {
                    next.extend(below.by_ref().map(|at| Next::Search(Some(at))));
                    return Lookup::Found(());
                }
            }
        }
    }

    fn reads_overflow(&self) -> bool {
        self.values_in.is_some()
    }

    fn overflow(&self, row: &Row) -> Option<Part> {
        (self.values_in.is_some() && !row.0.is_secondary()).then(|| Part::Values(row.clone()))
    }
}
