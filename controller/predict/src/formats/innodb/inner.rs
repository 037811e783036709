//! A thread's latest leaves in one tree, and the bytes of other rows that would explain them.

use std::collections::VecDeque;
use std::rc::Rc;

use tip_engine::Extent;

use super::key::{Anchor, KEY_BYTES, Key, Lengths, Pieces, Row, padded, prefix, shared_length};
use super::page::Node;
use super::trees::Tree;
use super::walk::{Link, Match, Scan};
use crate::btree::{Bounds, Fit, Inner, Visit, fit_among};
use crate::guess::Topic;

/// The widths by which a secondary index may be searched, and those of a key's first piece.
const WIDTHS: [usize; 4] = [4, 8, 16, KEY_BYTES];
const PIECE_WIDTHS: [usize; 4] = [4, 8, 2, 1];
/// How far into a row a key is sought, and into an index's entry for a key in two pieces.
const MAX_ROW_BYTES: usize = 1024;
const MAX_ENTRY_BYTES: usize = 40;
/// The most places that are tried as they stand, after variable columns, and as first pieces.
const MAX_PLACES: usize = 256;
const MAX_VARIABLE_PLACES: usize = 16;
const MAX_FIRST_PIECES: usize = 2048;

/// No further place is sought once one explains this share of the leaves.
const NEARLY_ALL: f64 = 0.9;

pub(super) struct Visited<'a> {
    tree: Tree,
    topic: Topic,
    visits: &'a VecDeque<Visit>,
    reads: Vec<Extent>,
    matching: Match,
    bounds: Bounds<Key>,
    /// The latest leaf's lowest and highest key, as far as those are known.
    latest: [Vec<u8>; 2],
}

/// Whether a leaf's keys are descending, or text in a collation. A shorter key may seem out of place.
pub(super) fn is_unordered(leaf: &Node) -> bool {
    let key = |record| prefix(leaf.data(record), WIDTHS[1]);
    let width = |record| shared_length(key(record - 1), key(record));
    // Equal keys are followed by columns in any order.
    let descents = (1..leaf.len())
        .filter(|record| key(record - 1) > key(*record) && width(*record) < WIDTHS[0]);
    8 * descents.count() > leaf.len()
}

fn better(first: (Pieces, Fit), other: (Pieces, Fit)) -> (Pieces, Fit) {
    if other.1.score > first.1.score { other } else { first }
}

/// The narrowest width that tells most of an index's leaves apart.
fn width_for<'a>(leaves: impl Iterator<Item = &'a Rc<Node>> + Clone) -> Option<usize> {
    WIDTHS.into_iter().find(|width| {
        let mut all: Vec<_> =
            leaves.clone().map(|leaf| (prefix(leaf.data(0), *width), leaf.page)).collect();
        all.sort_unstable();
        all.dedup();
        4 * all.chunk_by(|one, other| one.0 == other.0).count() > 3 * all.len()
    })
}

impl<'a> Visited<'a> {
    /// `leaves` has each visit's, if that can be seen.
    pub fn new(
        (tree, topic): (Tree, Topic),
        root: &Node,
        visits: &'a VecDeque<Visit>,
        leaves: &[Option<Rc<Node>>],
    ) -> Option<Self> {
        let leaves = leaves.iter().map(|leaf| leaf.as_ref().filter(|leaf| leaf.len() > 0));
        let latest = leaves.clone().next()??;
        let lengths = (0..root.len()).map(|record| root.key(record).len());
        let (shortest, longest) = (lengths.clone().min()?, lengths.max()?);
        let (matching, width, is_exact) = match latest.is_secondary() {
            true => width_for(leaves.clone().flatten())
                .map(|width| (Match::Entries(width), width, width <= WIDTHS[1]))?,
            false => (Match::Row(longest), longest.min(KEY_BYTES), shortest == longest),
        };
        // Where keys vary in length, only the bytes up to the first that differs are sure to be theirs.
        let ends = |leaf: &Node| {
            let ends = [leaf.data(0), leaf.data(leaf.len() - 1)];
            let known =
                if is_exact { width } else { width.min(shared_length(ends[0], ends[1]) + 1) };
            ends.map(|end| prefix(end, known).to_vec())
        };
        let bounds = leaves.map(|leaf| {
            leaf.map(|leaf| ends(leaf)).map(|[low, high]| [padded(&low, 0), padded(&high, u8::MAX)])
        });
        let reads = visits.iter().map(|visit| tree.space.extent_of(visit.page)).collect();
        Some(Self {
            tree,
            topic,
            visits,
            reads,
            matching,
            bounds: Bounds::new(bounds),
            latest: ends(latest),
        })
        .filter(|visited| root.level > 0 && !visited.latest[0].is_empty())
    }

    pub fn tree(&self) -> Tree {
        self.tree
    }

    /// Whether the first `width` of some bytes could begin a key in the latest leaf.
    fn may_begin(&self, bytes: &[u8], width: usize) -> bool {
        let [low, high] = self.latest.each_ref().map(|end| prefix(end, width));
        bytes.first().is_some_and(|first| Some(first) >= low.first() && Some(first) <= high.first())
            && prefix(bytes, low.len()) >= low
            && prefix(bytes, high.len()) <= high
    }

    /// The places in a row at which such bytes lie, last first. Most are ruled out by one comparison of words.
    fn places(&self, data: &[u8], width: usize) -> impl Iterator<Item = usize> {
        let word = |end: usize, filler| {
            let mut bytes = [filler; 8];
            bytes
                .iter_mut()
                .zip(prefix(&self.latest[end], width))
                .for_each(|(to, from)| *to = *from);
            u64::from_be_bytes(bytes)
        };
        let (words, mut here) = (word(0, 0)..=word(1, u8::MAX), 0_u64);
        let bytes = prefix(data, MAX_ROW_BYTES).iter().enumerate().rev();
        bytes.filter_map(move |(at, byte)| {
            here = here >> 8 | u64::from(*byte) << 56;
            (words.contains(&here) && self.may_begin(&data[at..], width)).then_some(at)
        })
    }

    /// Whether a key of the latest leaf may come from this other one.
    pub fn may_come_from(&self, leaf: &Node) -> bool {
        (0..leaf.len()).any(|record| self.places(leaf.data(record), KEY_BYTES).next().is_some())
    }

    /// The best of some candidates, each with the row to try if it is only one. Of equals, the first wins.
    fn best(
        &self,
        rows: &[Row],
        candidates: impl Iterator<Item = (Pieces, Option<usize>)>,
    ) -> Option<(Pieces, Fit)> {
        let (jumps, mut tried) =
            (Vec::from_iter(self.visits.iter().map(|visit| visit.jump)), Vec::new());
        let fits = candidates.filter_map(|candidate @ (pieces, only)| {
            (!tried.contains(&candidate)).then(|| tried.push(candidate))?;
            let key = |row: usize| rows[row].key(pieces);
            let in_latest = |row| {
                only.map_or_else(
                    || key(row).is_some_and(|key| self.may_begin(&key, KEY_BYTES)),
                    |only| row == only,
                )
            };
            Some((
                pieces,
                fit_among(rows.len(), &jumps, in_latest, |row| {
                    Some(self.bounds.reads_holding(&key(row)?))
                })?,
            ))
        });
        fits.reduce(better)
    }

    fn in_two_pieces(&self, rows: &[Row]) -> Option<(Pieces, Fit)> {
        // A key of 4 bytes is taken to be one integer.
        (matches!(self.matching, Match::Row(5..)) && rows.first()?.0.is_secondary())
            .then_some(())?;
        let widths = PIECE_WIDTHS.into_iter().filter(|width| *width < self.latest[0].len());
        let firsts = widths.flat_map(|width| {
            let places = rows.iter().flat_map(move |row| {
                self.places(prefix(row.data(), MAX_ENTRY_BYTES), width)
                    .map(move |at| (row, at, width))
            });
            places.take(MAX_FIRST_PIECES)
        });
        let candidates = firsts.flat_map(|(row, first, width)| {
            let pieces =
                move |second| Pieces(Anchor::Start(first), Some((width, Anchor::Start(second))));
            let seconds = (0..row.data().len().min(MAX_ENTRY_BYTES)).filter(move |second| {
                row.key(pieces(*second)).is_some_and(|key| self.may_begin(&key, KEY_BYTES))
            });
            seconds.flat_map(move |second| {
                row.anchors(first).flat_map(move |one| {
                    row.anchors(second).map(move |other| (Pieces(one, Some((width, other))), None))
                })
            })
        });
        self.best(rows, candidates.take(MAX_PLACES))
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
        let places = rows.iter().enumerate().flat_map(|(number, row)| {
            self.places(row.data(), KEY_BYTES).map(move |at| (number, row, at))
        });
        let places: Vec<_> = places.take(MAX_PLACES).collect();
        let fixed = places
            .iter()
            .flat_map(|(_, row, at)| row.anchors(*at))
            .map(|anchor| (Pieces(anchor, None), None));
        let variable = places.iter().take(MAX_VARIABLE_PLACES).flat_map(|&(number, row, at)| {
            let anchors = Lengths::all().filter_map(move |lengths| {
                Some(Anchor::After(lengths, at.checked_sub(lengths.sum(row)?)?))
            });
            anchors.map(move |anchor| (Pieces(anchor, None), Some(number)))
        });
        let mut best = self.best(rows, fixed);
        if best.as_ref().is_none_or(|(_, fit)| fit.score < NEARLY_ALL * self.visits.len() as f64) {
            let other = if places.is_empty() {
                self.in_two_pieces(rows)
            } else {
                self.best(rows, variable)
            };
            best = best.into_iter().chain(other).reduce(better);
        }
        best.map(|(pieces, fit)| (Link { pieces, tree: self.tree, matching: self.matching }, fit))
            .into_iter()
            .collect()
    }
}
