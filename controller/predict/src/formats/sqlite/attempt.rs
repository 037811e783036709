//! One look at a connection's latest reads, for the scans and joins that explain them.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::ops::Range;
use std::rc::Rc;

use tip_engine::Nanos;

use super::infer::{self, Visit};
use super::join::Visited;
use super::page::Node;
use super::trees::{Ancestry, Database, Trees};
use super::walk::{Column, Scan, Tree};
use crate::btree::{self, Cursor, Lookups, Outer, Trail};
use crate::params::guess::ENOUGH;
use crate::params::sqlite::SURVEY_INTERVAL;
use crate::view::{Lookup, MetadataLoader};

/// The most of a connection's recent reads that one attempt looks at.
const ATTEMPT_BYTES: usize = 1 << 20;

pub(super) struct Read {
    pub bytes: Range<u64>,
    pub jump: bool,
    pub cold: bool,
    pub foreseen: bool,
}

/// Newest first. Of a sequential run, only the start is kept.
pub(super) type Reads = VecDeque<Read>;

/// What is known of a database's trees.
#[derive(Default)]
pub(super) struct Schema {
    roots: Vec<u32>,
    /// When it may next be read, and when the trees may next be surveyed.
    due: [Nanos; 2],
    /// The loads that those may make.
    pub allowance: u32,
}

pub(super) struct Attempt<'a> {
    pub database: Database,
    pub schema: &'a mut Schema,
    pub trees: &'a Rc<RefCell<Trees>>,
    /// Has no allowance.
    pub loader: MetadataLoader<'a>,
}

impl Attempt<'_> {
    fn node(&mut self, page: u32) -> Lookup<Rc<Node>> {
        self.trees.borrow_mut().node(self.database, page, &mut self.loader)
    }

    pub fn is_interior(&mut self, bytes: &Range<u64>) -> bool {
        let pages = self.database.format.pages_of(bytes);
        pages.len() == 1 && self.node(pages.start).found().is_some_and(|node| !node.is_leaf())
    }

    fn leaf(&mut self, page: u32) -> Option<Rc<Node>> {
        self.node(page).found().filter(|node| node.is_leaf())
    }

    fn visits(&mut self, reads: &Reads) -> Vec<Visit> {
        let format = self.database.format;
        let mut budget = 0..(ATTEMPT_BYTES / format.page_bytes()).clamp(32, 512);
        let visits = reads.iter().map(|read| {
            let pages = format.pages_of(&read.bytes);
            let leaves = pages.clone().zip(&mut budget).filter_map(|(page, _)| self.leaf(page));
            Visit { leaves: leaves.collect(), pages, jump: read.jump }
        });
        visits.filter(|visit| !visit.leaves.is_empty()).collect()
    }

    /// Reads the schema or, if that is fresh, looks at all the trees. Returns whether either was due.
    fn survey(&mut self) -> bool {
        let now = self.loader.now;
        let Some(stage) = self.schema.due.iter().position(|due| now >= *due) else { return false };
        self.schema.due[stage] = now + SURVEY_INTERVAL;
        let mut loader = MetadataLoader {
            allowance: &mut self.schema.allowance,
            files: self.loader.files,
            ..self.loader
        };
        self.schema.roots = [Trees::roots, Trees::survey][stage](
            &mut self.trees.borrow_mut(),
            self.database,
            &mut loader,
        );
        true
    }

    /// What is known of a leaf's ancestry, and the root if that is all of it.
    fn ancestry(&mut self, leaf: u32) -> (Ancestry, Option<u32>) {
        loop {
            let mut ancestry =
                self.trees.borrow_mut().ancestry(self.database, leaf, &mut self.loader);
            let pages = [leaf].into_iter().chain(ancestry.iter().map(|(node, _)| node.page));
            let root = pages.enumerate().find(|(_, page)| self.schema.roots.contains(page));
            if root.is_some() || !self.survey() {
                ancestry.truncate(root.map_or(usize::MAX, |(height, _)| height));
                return (ancestry, root.map(|(_, page)| page));
            }
        }
    }

    /// A scan that reads overflow pages if any of those of `leaves` were read.
    fn scan<'a>(
        &self,
        reads: &Reads,
        leaves: impl Iterator<Item = &'a Rc<Node>>,
        backward: bool,
        looks_up: bool,
    ) -> Scan {
        let was_read = |page: u32| {
            reads.iter().any(|read| self.database.format.pages_of(&read.bytes).contains(&page))
        };
        let mut cells = leaves.flat_map(|leaf| leaf.cells());
        let overflows = cells.any(|cell| cell.overflow.is_some_and(|(first, _)| was_read(first)));
        Scan {
            trees: Rc::clone(self.trees),
            database: self.database,
            backward,
            looks_up,
            overflows,
        }
    }

    /// A scan of a tree's leaves, or of an index and its rows, with its evidence.
    pub fn find_scan(&mut self, reads: &Reads) -> Option<(Cursor<Lookups<Scan>>, f64)> {
        let visits = self.visits(reads);
        let (latest, leaves) =
            (&visits.first()?.pages, visits.iter().flat_map(|visit| &visit.leaves));
        let start = |scan: Scan, entry, ancestry: Ancestry, links| {
            let rest = scan.rest(entry, &ancestry).into_iter().map(|next| (next, 0));
            Lookups::start(scan, links, rest)
        };
        if let Some(found) = infer::lookups(&visits) {
            let (above_row, root) = self.ancestry(found.row.page);
            let link =
                (Column::Reference(found.width), Tree { page: root?, height: above_row.len() });
            let (scan, (ancestry, _)) =
                (self.scan(reads, leaves, found.backward, true), self.ancestry(found.index.page));
            return Some((
                start(scan, Some((&found.index, found.entry)), ancestry, vec![link]),
                found.evidence,
            ));
        }
        let mut parents = self.trees.borrow().parents(self.database.file, latest);
        while parents.is_empty() && self.survey() {
            parents = self.trees.borrow().parents(self.database.file, latest);
        }
        let found = infer::leaves(&visits, &parents)?;
        let (scan, (ancestry, _)) =
            (self.scan(reads, leaves, found.backward, false), self.ancestry(found.leaf));
        Some((start(scan, None, ancestry, Vec::new()), found.evidence))
    }

    /// Whether a leaf's first key leads to it. That is quicker to find than its ancestry.
    fn is_in(&mut self, leaf: &Node, tree: Tree) -> bool {
        let key: Vec<_> = leaf.cell(0).iter().flat_map(|cell| cell.key()).collect();
        let below = (0..tree.height).try_fold(tree.page, |page, _| {
            let node = self.node(page).found().filter(|node| node.table == leaf.table)?;
            let (Ok(child) | Err(child)) = node.search(&key);
            node.children.get(child).copied()
        });
        below == Some(leaf.page)
    }

    /// Adds the leaves among the first `count` of `reads` to their trees. Returns whether any of
    /// those is new.
    pub fn sort_into(&mut self, trail: &mut Trail<Tree>, reads: &Reads, count: usize) -> bool {
        let mut any_new = false;
        for &Read { ref bytes, jump, cold, foreseen } in reads.iter().take(count).rev() {
            let pages = self.database.format.pages_of(bytes);
            let leaf = (pages.len() == 1 && pages.start > 1).then(|| self.leaf(pages.start));
            let Some(leaf) = leaf.flatten() else { continue };
            let known = trail.trees().map(|(tree, _)| tree).find(|tree| self.is_in(&leaf, *tree));
            let tree = known.or_else(|| {
                let (ancestry, root) = self.ancestry(leaf.page);
                Some(Tree { page: root?, height: ancestry.len() })
            });
            let visit =
                btree::Visit { page: leaf.page, pages: 1, jump, cold, foreseen, is_new: true };
            any_new |= tree.is_some_and(|tree| trail.add(tree, visit));
        }
        any_new
    }

    /// The scans that may be a join's outer side, and the trees that may be its inner ones.
    pub fn sides<'a>(
        &mut self,
        trail: &'a Trail<Tree>,
        reads: &Reads,
    ) -> (Vec<Outer<Scan>>, Vec<Visited<'a>>) {
        let (mut outers, mut inner) = (Vec::new(), Vec::new());
        let mut all = Vec::new();
        for (tree, visits) in trail.trees().filter(|_| trail.trees().count() > 1) {
            all.push((
                tree,
                visits,
                visits.iter().map(|visit| self.leaf(visit.page)).collect::<Vec<_>>(),
            ));
        }
        let scan =
            self.scan(reads, all.iter().flat_map(|(.., leaves)| leaves).flatten(), false, true);
        for (tree, visits, leaves) in all {
            let visited = Visited::new(self.database, tree, visits, leaves);
            if let Some((ancestry, Some(_))) = visited.latest().map(|leaf| self.ancestry(leaf.page))
            {
                let both = [false, true].map(|backward| Scan { backward, ..scan.clone() });
                outers
                    .extend(both.into_iter().filter_map(|scan| visited.as_outer(scan, &ancestry)));
            }
            inner.extend((visits.len() >= ENOUGH as usize).then_some(visited));
        }
        (outers, inner)
    }
}
