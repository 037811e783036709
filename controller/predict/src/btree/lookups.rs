//! A scan whose rows lead along a chain of links. Each link is a lookup that finds the next one's rows:
//! from an index's entry to its row, or from a row's column into another tree.
//!
//! Only the pages at the end of the chain are named. Those on the way are loaded, and each link before
//! the last has a guess of its own, so that a filter between two links holds back only the later one.

use tip_engine::Extent;

use super::cursor::{Cursor, Step, Unfold};
use crate::view::{Lookup, MetadataLoader};

/// The most steps of one lookup that [`rows_found`] takes.
const MAX_SEARCH_STEPS: usize = 32;

/// How one kind of database is scanned and searched. No method adds to `next` and then waits.
pub(crate) trait Format: Clone + 'static {
    /// A row or an index entry.
    type Row: Clone;
    /// Which part of a row is looked up, and where.
    type Link: Clone;
    /// Some of what a scan has still to go through.
    type Part: Clone;
    /// How far a lookup is. The default is its start.
    type Descent: Clone + Default;

    /// Adds what a part consists of.
    fn scan(
        &self,
        part: &Self::Part,
        loader: &mut MetadataLoader,
        next: &mut Vec<Next<Self>>,
    ) -> Lookup<()>;

    /// Roughly how many reads a part stands for.
    fn weight(&self, part: &Self::Part) -> usize;

    /// Adds the read of the leaf that a row leads to, and if `wants_rows` what is found there. It leaves
    /// `descent` where it has to wait.
    fn search(
        &self,
        lookup: (&Self::Row, &Self::Link),
        descent: &mut Self::Descent,
        wants_rows: bool,
        loader: &mut MetadataLoader,
        next: &mut Vec<Next<Self>>,
    ) -> Lookup<()>;

    /// Whether the reader reads the parts of its rows that lie in other pages.
    fn reads_overflow(&self) -> bool {
        false
    }

    /// That part of a row.
    fn overflow(&self, _row: &Self::Row) -> Option<Self::Part> {
        None
    }
}

/// What a part or a lookup comes to.
#[derive(Clone)]
pub(crate) enum Next<F: Format> {
    Read(Extent),
    Row(F::Row),
    Part(F::Part),
    /// The same lookup goes on elsewhere.
    Search(F::Descent),
}

pub(crate) enum Task<F: Format> {
    Part(F::Part),
    Search { row: F::Row, link: usize, descent: F::Descent },
}

pub(crate) struct Lookups<F: Format> {
    format: F,
    links: Vec<F::Link>,
    /// Empty between calls, and kept to save allocating it.
    next: Vec<Next<F>>,
}

impl<F: Format> Lookups<F> {
    /// Goes through `rest`, each with how many of the links lie behind it.
    pub fn start(
        format: F,
        links: Vec<F::Link>,
        rest: impl IntoIterator<Item = (Next<F>, usize)>,
    ) -> Cursor<Self> {
        let lookups = Self { format, links, next: Vec::new() };
        let steps: Vec<_> =
            rest.into_iter().filter_map(|(next, link)| lookups.step(next, link)).collect();
        Cursor::new(lookups, steps)
    }

    fn step(&self, next: Next<F>, link: usize) -> Option<Step<Task<F>>> {
        Some(Step::Task(match next {
            Next::Read(read) => return Some(Step::Read(read)),
            Next::Row(row) if link < self.links.len() => {
                Task::Search { row, link, descent: F::Descent::default() }
            }
            Next::Row(row) => Task::Part(self.format.overflow(&row)?),
            Next::Part(part) => Task::Part(part),
            Next::Search(_) => return None,
        }))
    }
}

impl<F: Format> Unfold for Lookups<F> {
    type Task = Task<F>;

    fn unfold(
        &mut self,
        task: &mut Task<F>,
        loader: &mut MetadataLoader,
        steps: &mut Vec<Step<Task<F>>>,
    ) -> Lookup<()> {
        let mut next = std::mem::take(&mut self.next);
        let outcome = match task {
            Task::Part(part) => {
                let outcome = self.format.scan(part, loader, &mut next);
                steps.extend(next.drain(..).filter_map(|next| self.step(next, 0)));
                outcome
            }
            Task::Search { row, link, descent } => {
                let (link, is_last) = (*link, *link + 1 == self.links.len());
                let (lookup, wants_rows) =
                    ((&*row, &self.links[link]), !is_last || self.format.reads_overflow());
                let outcome = self.format.search(lookup, descent, wants_rows, loader, &mut next);
                steps.extend(next.drain(..).filter_map(|next| match next {
                    Next::Read(_) if !is_last => None,
                    Next::Search(descent) => {
                        Some(Step::Task(Task::Search { row: row.clone(), link, descent }))
                    }
                    other => self.step(other, link + 1),
                }));
                outcome
            }
        };
        self.next = next;
        outcome
    }

    fn weight(&self, task: &Task<F>) -> usize {
        match task {
            Task::Part(part) => self.format.weight(part),
            Task::Search { .. } => 1,
        }
    }
}

/// The rows that a lookup finds in cached pages, in order.
pub(super) fn rows_found<F: Format>(
    format: &F,
    lookup: (&F::Row, &F::Link),
    loader: &mut MetadataLoader,
) -> Vec<F::Row> {
    let (mut rows, mut rest) = (Vec::new(), vec![Next::Search(F::Descent::default())]);
    let (mut next, mut steps) = (Vec::new(), 0..MAX_SEARCH_STEPS);
    while let Some(one) = rest.pop() {
        match one {
            Next::Row(row) => rows.push(row),
            Next::Search(mut descent) if steps.next().is_some() => {
                format.search(lookup, &mut descent, true, loader, &mut next);
                rest.extend(next.drain(..).rev());
            }
            _ => {}
        }
    }
    rows
}

/// Whether a lookup is known to end in other leaves than `leaf`.
pub(super) fn ends_elsewhere<F: Format>(
    format: &F,
    lookup: (&F::Row, &F::Link),
    leaf: Extent,
    loader: &mut MetadataLoader,
) -> bool {
    let mut next = Vec::new();
    let outcome = format.search(lookup, &mut F::Descent::default(), false, loader, &mut next);
    let may_end_there = |next: &Next<F>| !matches!(next, Next::Read(read) if *read != leaf);
    outcome != Lookup::Pending && !next.iter().any(may_end_there)
}
