//! One look at a thread's latest pages, for the scans and lookups that explain them.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::hash::BuildHasher;
use std::rc::Rc;

use super::inner::{Visited, is_unordered};
use super::page::Node;
use super::trees::{Space, Tree, Trees};
use super::value::values;
use super::walk::Scan;
use crate::SourceKind;
use crate::access::Access;
use crate::agree::agree;
use crate::btree::{Lookups, Next, Outer, Start, Trail, Visit, propose_links};
use crate::guess::Topic;
use crate::params::guess::ENOUGH;
use crate::params::innodb::{OUTER_LEAVES, SCANNED_LEAVES};
use crate::params::join::VISITS;
use crate::source::Context;
use crate::view::MetadataLoader;

pub(super) const KIND: SourceKind = SourceKind::Innodb;
/// Stands for a file's off-page values among its indexes.
pub(super) const VALUES: u64 = 0;
/// The most rows of the leaf before an outer scan's latest that are looked at.
const MAX_EARLIER_ROWS: usize = 256;

/// A tree's latest leaves, newest first.
struct Leaves<'a> {
    tree: Tree,
    visits: &'a VecDeque<Visit>,
    /// Each visit's, if that can be seen.
    nodes: Vec<Option<Rc<Node>>>,
}

impl Leaves<'_> {
    fn latest(&self) -> Option<&Rc<Node>> {
        self.nodes.first()?.as_ref()
    }

    /// Whether two of the latest were read one after the other, in a scan that goes this way.
    fn are_scanned(&self, backward: bool) -> bool {
        let mut pairs = self.nodes.iter().zip(self.visits.iter().skip(1)).take(SCANNED_LEAVES);
        pairs.any(|(node, earlier)| {
            node.as_ref().is_some_and(|node| node.sibling(!backward) == Some(earlier.page))
        })
    }

    /// A table that is read at scattered places is the inner side, if it is any.
    fn may_be_outer(&self) -> bool {
        let is_index = self.latest().is_some_and(|leaf| leaf.is_secondary());
        is_index
            || self.visits.len() < ENOUGH as usize
            || self.are_scanned(false)
            || self.are_scanned(true)
    }
}

fn is_unexplained(visits: &VecDeque<Visit>) -> bool {
    visits.front().is_some_and(|latest| latest.is_new && latest.cold && !latest.foreseen)
}

pub(super) struct Attempt<'a, 'b> {
    pub trees: &'a Rc<RefCell<Trees>>,
    pub trail: &'a Trail<Tree>,
    pub access: &'a Access,
    pub context: &'a mut Context<'b>,
    /// For roots and parents.
    pub allowance: &'a mut u32,
}

impl<'a> Attempt<'a, '_> {
    fn topic(&self, tree: Tree) -> Topic {
        Topic(foldhash::fast::FixedState::default().hash_one((self.context.thread.id, tree)))
    }

    fn with_trees<T>(
        &mut self,
        may_load: bool,
        work: impl FnOnce(&mut Trees, &mut MetadataLoader) -> T,
    ) -> T {
        let allowance = if may_load { &mut *self.allowance } else { &mut 0 };
        let mut loader = MetadataLoader {
            now: self.context.now,
            files: self.context.files,
            kind: KIND,
            allowance,
        };
        work(&mut self.trees.borrow_mut(), &mut loader)
    }

    /// The file in which off-page values are being read along with the latest rows.
    fn values_in(&self) -> Option<Space> {
        let mut trees = self.trail.trees();
        trees
            .find(|(tree, visits)| tree.index == VALUES && visits[0].is_new)
            .map(|(tree, _)| tree.space)
    }

    fn scan(&self, backward: bool) -> Scan {
        Scan { trees: Rc::clone(self.trees), backward, values_in: self.values_in() }
    }

    fn propose(
        &mut self,
        tree: Tree,
        evidence: f64,
        scan: Scan,
        rest: impl Iterator<Item = Next<Scan>>,
    ) {
        let (access, rest) =
            (Access { file: tree.space.file, ..self.access.clone() }, rest.map(|next| (next, 0)));
        self.context.propose_for(
            self.topic(tree),
            KIND,
            &access,
            evidence,
            Lookups::start(scan, Vec::new(), rest),
        );
    }

    /// A scan's leaves may lie anywhere, but their parent lists them.
    fn propose_leaves(&mut self, leaves: &Leaves, backward: bool) -> Option<()> {
        (is_unexplained(leaves.visits) && leaves.are_scanned(backward)).then_some(())?;
        let (tree, latest) = (leaves.tree, leaves.latest()?);
        let (parent, place) =
            self.with_trees(true, |trees, loader| trees.parent(tree, latest, loader))?;
        let scan = Scan { values_in: None, ..self.scan(backward) };
        let children: Vec<_> = scan.records(&parent).map(|record| parent.child(record)).collect();
        let jumps: Vec<_> = leaves.visits.iter().map(|visit| visit.jump).collect();
        let place = if backward { children.len() - 1 - place } else { place };
        let found = agree([place], &jumps, |read, child| {
            children[child] == Some(leaves.visits[read].page)
        })?;
        self.propose(tree, found.evidence, scan.clone(), scan.leaves(tree, &parent, place + 1));
        Some(())
    }

    /// A scan that reads its rows' off-page values has many reads for each leaf.
    fn propose_values(&mut self, leaves: &Leaves, backward: bool) -> Option<()> {
        let (tree, scan) = (Tree { index: VALUES, ..leaves.tree }, self.scan(backward));
        let leaf = leaves
            .latest()
            .filter(|leaf| scan.values_in == Some(tree.space) && !leaf.is_secondary())?;
        let rows: Vec<_> = scan.rows(leaf).collect();
        let firsts = rows
            .iter()
            .enumerate()
            .flat_map(|(number, row)| values(leaf, row.1).map(move |value| (value.page, number)));
        let firsts: Vec<_> = firsts.collect();
        let visits =
            self.trail.of(tree).filter(|visit| firsts.iter().any(|(page, _)| *page == visit.page));
        let visits: VecDeque<_> = visits.copied().collect();
        visits.front().filter(|latest| latest.cold && !latest.foreseen)?;
        let jumps: Vec<_> = visits.iter().map(|visit| visit.jump).collect();
        let found =
            agree(0..firsts.len(), &jumps, |read, value| firsts[value].0 == visits[read].page)?;
        let later = rows[firsts[found.place].1 + 1..].iter().cloned().map(Next::Row);
        self.propose(
            tree,
            found.evidence,
            scan.clone(),
            later.chain(scan.rows_after(leaves.tree, leaf)),
        );
        Some(())
    }

    fn inner(&mut self, leaves: &Leaves<'a>) -> Option<Visited<'a>> {
        let &Leaves { tree, visits, ref nodes } = leaves;
        (visits.len() >= ENOUGH as usize).then_some(())?;
        if is_unordered(leaves.latest()?) {
            return (visits.len() == VISITS)
                .then(|| self.context.files.note_unordered(self.access.uid, tree.space.file))
                .and(None);
        }
        let root = self.with_trees(true, |trees, loader| trees.root(tree, loader)).found()?;
        Visited::new((tree, self.topic(tree)), &root, visits, nodes)
    }

    /// The planner reads leaves all over a range before the scan does, so the latest need not be the scan's.
    fn outers(&self, leaves: &Leaves, inner: &[Visited], outers: &mut Vec<Outer<Scan>>) {
        let all = || leaves.nodes.iter().flatten();
        let has_key = |leaf: &&Rc<Node>| {
            inner.iter().any(|inner| inner.tree() != leaves.tree && inner.may_come_from(leaf))
        };
        let mut likely: Vec<_> = all().filter(has_key).take(OUTER_LEAVES).collect();
        if likely.is_empty() {
            // A key in two pieces does not show. The planner begins where the scan will.
            likely.extend(all().next().into_iter().chain(all().skip(1).last()));
        }
        for (leaf, backward) in likely.into_iter().flat_map(|leaf| [(leaf, false), (leaf, true)]) {
            let format = self.scan(backward);
            let earlier = leaves
                .nodes
                .iter()
                .flatten()
                .find(|other| leaf.sibling(!backward) == Some(other.page));
            let mut rows: Vec<_> = earlier
                .into_iter()
                .flat_map(|earlier| format.rows(earlier).rev().take(MAX_EARLIER_ROWS))
                .collect();
            rows.reverse();
            rows.extend(format.rows(leaf));
            let (topic, rest) = (
                self.topic(leaves.tree),
                format.rows_after(leaves.tree, leaf).into_iter().collect(),
            );
            outers.push(Outer { format, topic, rows, rest, start: Start::Unknown });
        }
    }

    /// Returns whether it has proposed anything.
    pub fn run(mut self) -> bool {
        let trees: Vec<_> = self.trail.trees().filter(|(tree, _)| tree.index != VALUES).collect();
        let depth = if trees.len() > 1 { VISITS } else { SCANNED_LEAVES };
        let all = trees.into_iter().map(|(tree, visits)| {
            let nodes = visits.iter().take(depth).map(|visit| {
                self.with_trees(false, |trees, loader| trees.node(tree, (visit.page, 0), loader))
                    .found()
            });
            Leaves { tree, visits, nodes: nodes.collect() }
        });
        let (all, mut proposed) = (Vec::from_iter(all), false);
        for (leaves, backward) in all.iter().flat_map(|leaves| [(leaves, false), (leaves, true)]) {
            proposed |= self
                .propose_values(leaves, backward)
                .or_else(|| self.propose_leaves(leaves, backward))
                .is_some();
        }
        if all.len() < 2 {
            return proposed;
        }
        let (inner, mut outers) =
            (Vec::from_iter(all.iter().filter_map(|leaves| self.inner(leaves))), Vec::new());
        let has_inner = |leaves: &Leaves| inner.iter().any(|inner| inner.tree() != leaves.tree);
        for leaves in all.iter().filter(|leaves| leaves.may_be_outer() && has_inner(leaves)) {
            self.outers(leaves, &inner, &mut outers);
        }
        propose_links(&outers, &inner, (KIND, self.access), self.context) || proposed
    }
}
