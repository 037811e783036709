//! A backend's latest pages in one relation, and the links that would explain them.

use std::cell::RefCell;
use std::collections::VecDeque;

use tip_engine::Extent;

use super::index::{IndexPage, Key, KeyType};
use super::layout::find_column;
use super::relation::Relation;
use super::tuple::{Column, Tuple};
use super::walk::{Link, Page, Postgres, Row};
use crate::btree::{Bounds, Fit, Inner, Visit, fit, fit_among};
use crate::guess::Topic;
use crate::params::join::MAX_LINKS;
use crate::recent::push_newest;
use crate::view::MetadataLoader;

/// The most rows with a known key that a layout is sought from, and the places that the key may have in one.
const EXAMPLES: usize = 16;
const MAX_PLACES: usize = 8;
/// The further rows that it must fit.
const SAMPLE_ROWS: usize = 16;
/// Any bytes of many rows fit a few leaves by chance, so such a search needs this much evidence.
const SEARCH_SCORE: f64 = 6.0;
/// The most such searches that a backend may save up.
const MAX_SEARCHES: u32 = 4;
/// The leaves that tell an index's kind of key.
const TYPED_LEAVES: usize = 3;

type KeyBounds<'a> = Bounds<Key<&'a [u8]>>;

/// The columns that a backend has been found to look up. Searching for one takes a millisecond or more.
pub(super) struct Columns {
    /// Newest first, each with its index.
    known: VecDeque<(Relation, Column)>,
    /// How many more searches may be made.
    searches: u32,
}

impl Default for Columns {
    fn default() -> Self {
        Self { known: VecDeque::new(), searches: MAX_SEARCHES }
    }
}

impl Columns {
    pub fn allow_search(&mut self) {
        self.searches = MAX_SEARCHES.min(self.searches + 1);
    }
}

/// Each place in a row at which there could be a key for an index of this kind, with what it would be.
/// The two sides of a join may have integers of different sizes.
fn readings(data: &[u8], kind: KeyType) -> impl Iterator<Item = (usize, KeyType, Key<&[u8]>)> {
    let is_integer = matches!(kind, KeyType::Int4 | KeyType::Int8);
    (0..data.len()).step_by(if is_integer { 4 } else { 1 }).flat_map(move |at| {
        let kinds = match is_integer {
            true => [Some(KeyType::Int4), at.is_multiple_of(8).then_some(KeyType::Int8)],
            false => [Some(kind), None],
        };
        kinds
            .into_iter()
            .flatten()
            .filter_map(move |kind| Some((at, kind, kind.read(&data[at..])?)))
    })
}

pub(super) struct Visited<'a> {
    columns: &'a RefCell<Columns>,
    relation: Relation,
    visits: &'a VecDeque<Visit>,
    reads: Vec<Extent>,
    /// For an index: each visit's leaf if that is still cached, and what its keys may be.
    leaves: Option<(Vec<Option<Page>>, Vec<KeyType>)>,
}

impl<'a> Visited<'a> {
    pub fn new(
        (format, columns): (&Postgres, &'a RefCell<Columns>),
        (relation, is_index): (Relation, bool),
        visits: &'a VecDeque<Visit>,
        loader: &mut MetadataLoader,
    ) -> Option<Self> {
        let reads = visits.iter().map(|visit| format.extent_of(relation, visit.page, loader));
        let reads = reads.collect::<Option<_>>()?;
        let leaves = is_index.then(|| {
            let pages: Vec<_> = visits
                .iter()
                .map(|visit| format.page(relation, visit.page, loader).found())
                .collect();
            let leaves = pages.iter().flatten().filter_map(|page| IndexPage::leaf(page));
            let kinds = leaves.take(TYPED_LEAVES).map(|leaf| leaf.key_types().collect::<Vec<_>>());
            let kinds = kinds
                .reduce(|all, own| own.into_iter().filter(|kind| all.contains(kind)).collect());
            // With no leaf to look at, nothing speaks against any kind.
            (pages, kinds.unwrap_or(vec![KeyType::Int4]))
        });
        Some(Self { columns, relation, visits, reads, leaves })
    }

    /// Whether it is an index with keys in an order that tip does not know.
    pub fn is_unordered(&self) -> bool {
        self.leaves.as_ref().is_some_and(|(_, kinds)| kinds.is_empty())
    }

    fn jumps(&self) -> Vec<bool> {
        self.visits.iter().map(|visit| visit.jump).collect()
    }

    fn fit<T>(&self, rows: &[T], reads_holding: impl Fn(&T) -> Option<u32>) -> Option<Fit> {
        fit(rows.len(), &self.jumps(), |row| reads_holding(&rows[row]))
    }

    fn fit_column(
        &self,
        rows: &[Option<Tuple>],
        column: &Column,
        bounds: &KeyBounds,
    ) -> Option<Fit> {
        self.fit(rows, |row| {
            let keys = (0..).map_while(|number| column.key((*row)?, number));
            keys.map(|key| bounds.reads_holding(&key)).reduce(|all, own| all | own)
        })
    }

    /// The column whose values lie within the bounds. Any bytes of a row may be a key until it is found.
    fn key_column(
        &self,
        rows: &[Option<Tuple>],
        kind: KeyType,
        bounds: &KeyBounds,
    ) -> Option<(Column, Fit)> {
        let (latest, keys) = (bounds.latest()?, |row: usize| {
            rows[row].map(|row| readings(row.data, kind).map(|(.., key)| key))
        });
        let Fit { examples, score, .. } = fit_among(
            rows.len(),
            &self.jumps(),
            |row| keys(row).is_some_and(|mut keys| keys.any(|key| latest.contains(&&key))),
            |row| Some(keys(row)?.fold(0, |all, key| all | bounds.reads_holding(&key))),
        )?;
        let fitting = |column: Column| {
            let fit = self.fit_column(rows, &column, bounds)?;
            Some((column, fit))
        };
        let mut columns = self.columns.borrow_mut();
        let mut known = columns
            .known
            .iter()
            .filter(|known| known.0 == self.relation)
            .filter_map(|known| fitting(known.1.clone()));
        if let Some(known) = known.find(|(_, fit)| fit.score >= score - 1.0) {
            return Some(known);
        }
        columns.searches = columns.searches.checked_sub(1).filter(|_| score >= SEARCH_SCORE)?;
        let others = rows.iter().step_by(rows.len().div_ceil(SAMPLE_ROWS)).flatten().copied();
        let examples: Vec<_> = examples
            .iter()
            .take(EXAMPLES)
            .filter_map(|(read, row)| Some((*read, rows[*row]?)))
            .collect();
        let tuples: Vec<_> = examples.iter().map(|(_, tuple)| *tuple).chain(others).collect();
        let places = examples.iter().map(|(read, tuple)| {
            let fits = readings(tuple.data, kind)
                .filter(|(.., key)| bounds.reads_holding(key) >> read & 1 == 1);
            fits.map(|(at, kind, _)| (at, kind)).take(MAX_PLACES).collect()
        });
        let found = fitting(find_column(&tuples, &places.collect::<Vec<_>>())?)?;
        push_newest(&mut columns.known, MAX_LINKS, (self.relation, found.0.clone()));
        Some(found)
    }

    fn links_to_index(
        &self,
        rows: &[Row],
        pages: &[Option<Page>],
        kind: KeyType,
    ) -> Vec<(Link, Fit)> {
        let bounds =
            Bounds::new(pages.iter().map(|page| IndexPage::leaf(page.as_ref()?)?.bounds(kind)));
        let rows: Vec<_> = rows.iter().map(Row::tuple).collect();
        let link = |column: Column| {
            let fit = self.fit_column(&rows, &column, &bounds)?;
            Some((Link::Index(self.relation, kind, column), fit))
        };
        // A row's values lie side by side in the index, so only the table shows which of them are read.
        let values = rows.iter().flatten().map(|row| row.toast_ids().count()).max().unwrap_or(0);
        let toast = (0..values).map(Column::Toast).chain((values > 1).then_some(Column::AllToast));
        let toast: Vec<_> = toast.filter_map(link).collect();
        match toast.is_empty() {
            true => {
                let found = self.key_column(&rows, kind, &bounds);
                found
                    .map(|(column, fit)| (Link::Index(self.relation, kind, column), fit))
                    .into_iter()
                    .collect()
            }
            false => toast,
        }
    }
}

impl Inner<Postgres> for Visited<'_> {
    fn topic(&self) -> Topic {
        self.relation.topic()
    }

    fn visits(&self) -> &VecDeque<Visit> {
        self.visits
    }

    fn reads(&self) -> &[Extent] {
        &self.reads
    }

    fn links(&self, rows: &[Row]) -> Vec<(Link, Fit)> {
        match (rows.first(), &self.leaves) {
            (Some(Row::Entry(_)), None) => {
                let bounds = Bounds::new(self.visits.iter().map(|visit| Some([visit.page; 2])));
                let fit = self.fit(rows, |row| match row {
                    Row::Entry(tid) => Some(bounds.reads_holding(&tid.0)),
                    _ => None,
                });
                fit.map(|fit| (Link::Table(self.relation), fit)).into_iter().collect()
            }
            (Some(Row::Tuple(..) | Row::Item(..)), Some((pages, kinds))) => {
                kinds.iter().flat_map(|kind| self.links_to_index(rows, pages, *kind)).collect()
            }
            _ => Vec::new(),
        }
    }
}
