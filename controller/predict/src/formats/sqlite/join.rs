//! A connection's latest leaves in each tree, as the two sides of a join.

use std::cmp::Ordering;
use std::collections::VecDeque;
use std::rc::Rc;

use tip_engine::Extent;

use super::page::Node;
use super::record::{Field, fields};
use super::trees::{Ancestry, Database};
use super::walk::{Column, Link, Row, Scan, Tree};
use crate::btree::{Bounds, Fit, Inner, Outer, Start, Visit, fit};
use crate::guess::Topic;

/// The most rows of a scan's latest leaves that are looked at, beside those of the last.
const MAX_OUTER_ROWS: usize = 256;

struct Key<'a>(Field<'a>);

impl Ord for Key<'_> {
    fn cmp(&self, other: &Self) -> Ordering {
        self.0.compare(&other.0)
    }
}

impl PartialOrd for Key<'_> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Key<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Key<'_> {}

fn keys(leaf: &Node) -> impl DoubleEndedIterator<Item = Key<'_>> {
    leaf.cells().filter_map(|cell| cell.key().next()).map(Key)
}

pub(super) struct Visited<'a> {
    tree: Tree,
    topic: Topic,
    visits: &'a VecDeque<Visit>,
    reads: Vec<Extent>,
    /// Each visit's, if that is still cached.
    leaves: Vec<Option<Rc<Node>>>,
}

impl<'a> Visited<'a> {
    pub fn new(
        database: Database,
        tree: Tree,
        visits: &'a VecDeque<Visit>,
        leaves: Vec<Option<Rc<Node>>>,
    ) -> Self {
        let reads = visits.iter().map(|visit| database.extent_of(visit.page)).collect();
        Self { tree, topic: database.topic(tree.page), visits, reads, leaves }
    }

    pub fn latest(&self) -> Option<&Rc<Node>> {
        self.leaves.first()?.as_ref()
    }

    /// Whether its keys are descending, or in a collation that tip does not know.
    pub fn is_unordered(&self) -> bool {
        self.latest().is_some_and(|leaf| !leaf.table && !keys(leaf).is_sorted())
    }

    /// The scan that is in its latest leaf, which lies below `ancestry`.
    pub fn as_outer(&self, format: Scan, ancestry: &Ancestry) -> Option<Outer<Scan>> {
        let siblings = ancestry.first().map_or(&[][..], |(parent, child)| match format.backward {
            false => &parent.children[..*child],
            true => &parent.children[child + 1..],
        });
        let before = (0..siblings.len())
            .map(|back| siblings[if format.backward { back } else { siblings.len() - 1 - back }]);
        let before =
            before.map_while(|page| self.leaves.iter().flatten().find(|leaf| leaf.page == page));
        let mut rows = Vec::new();
        for leaf in [self.latest()?].into_iter().chain(before) {
            let cells = (0..leaf.cell_count()).map(|cell| Row(Rc::clone(leaf), cell));
            if format.backward {
                rows.extend(cells);
            } else {
                rows.extend(cells.rev());
            }
            if rows.len() >= self.latest()?.cell_count() + MAX_OUTER_ROWS {
                break;
            }
        }
        rows.reverse();
        // The way from an index's entries to their own rows has a guess of its own.
        let start = Start::Except(|Row(node, cell): &Row, (column, _): &Link| {
            let count = node.cell(*cell).map_or(0, |cell| fields(cell.record).count());
            !node.table && count > 1 && *column == Column::Field(count - 1)
        });
        Some(Outer { rest: format.rest(None, ancestry), format, topic: self.topic, rows, start })
    }
}

impl Inner<Scan> for Visited<'_> {
    fn topic(&self) -> Topic {
        self.topic
    }

    fn visits(&self) -> &VecDeque<Visit> {
        self.visits
    }

    fn reads(&self) -> &[Extent] {
        &self.reads
    }

    fn links(&self, rows: &[Row]) -> Vec<(Link, Fit)> {
        let leaves = self.leaves.iter().map(|leaf| leaf.as_deref());
        let bounds =
            Bounds::new(leaves.map(|leaf| Some([keys(leaf?).next()?, keys(leaf?).next_back()?])));
        let jumps: Vec<_> = self.visits.iter().map(|visit| visit.jump).collect();
        // The reads that hold each row's rowid, and then each of its fields.
        let mut columns = Vec::<Vec<_>>::new();
        for (row, cell) in rows
            .iter()
            .enumerate()
            .filter_map(|(row, Row(node, cell))| Some((row, node.cell(*cell)?)))
        {
            let rowid = cell.rowid.map_or(Field::Null, Field::Integer);
            for (number, field) in [rowid].into_iter().chain(fields(cell.record)).enumerate() {
                columns.resize_with(columns.len().max(number + 1), || vec![None; rows.len()]);
                columns[number][row] =
                    (field != Field::Null).then(|| bounds.reads_holding(&Key(field)));
            }
        }
        let fits = columns
            .iter()
            .enumerate()
            .filter_map(|(number, rows)| Some((number, fit(rows.len(), &jumps, |row| rows[row])?)));
        let best = fits.max_by(|one, other| one.1.score.total_cmp(&other.1.score));
        let column = |number: usize| number.checked_sub(1).map_or(Column::Rowid, Column::Field);
        best.map(|(number, fit)| ((column(number), self.tree), fit)).into_iter().collect()
    }
}
