//! Learns a join from the pages that its reader has just read. tip has neither the query nor the schema.
//!
//! Any scan that the reader may be in is tried as the outer side. A link is a part of its rows that
//! explains the latest leaves of another tree. The rows that the link finds are tried in the same way,
//! so chains and stars of tables come out alike: as one path for each tree.

use std::collections::VecDeque;

use tip_engine::Extent;

use super::bounds::Fit;
use super::lookups::{Format, Lookups, Next, ends_elsewhere, rows_found};
use super::trail::Visit;
use crate::SourceKind;
use crate::access::Access;
use crate::guess::Topic;
use crate::params::join::*;
use crate::source::Context;
use crate::view::{FileView, MetadataLoader};

/// The most lookups that one attempt makes.
const MAX_LOOKUPS: usize = 2048;
/// The most lists of rows that it compares with the trees.
const MAX_COMPARISONS: usize = 48;

/// A tree that a reader may be making lookups in.
pub(crate) trait Inner<F: Format> {
    fn topic(&self) -> Topic;
    /// The latest reads of its leaves, newest first.
    fn visits(&self) -> &VecDeque<Visit>;
    /// Where they were.
    fn reads(&self) -> &[Extent];
    /// The links from `rows` that explain them, likeliest first.
    fn links(&self, rows: &[F::Row]) -> Vec<(F::Link, Fit)>;
}

/// A scan that may be the outer side.
pub(crate) struct Outer<F: Format> {
    pub format: F,
    pub topic: Topic,
    /// Those around the reader's place.
    pub rows: Vec<F::Row>,
    /// What comes after them.
    pub rest: Vec<Next<F>>,
    pub start: Start<F>,
}

/// What is known of an outer scan's first link.
pub(crate) enum Start<F: Format> {
    Unknown,
    /// It is not this one, or another guess follows it.
    Except(fn(&F::Row, &F::Link) -> bool),
    /// It leads to this tree, and the reader is at this row.
    Known(F::Link, Topic, usize),
}

/// The rows that a path leads to, each with the number of the outer row that it comes from.
struct Level<F: Format> {
    links: Vec<F::Link>,
    topics: Vec<Topic>,
    rows: Vec<F::Row>,
    origins: Vec<usize>,
}

/// The best path so far to one tree.
struct Path<F: Format> {
    outer: usize,
    links: Vec<F::Link>,
    fit: Fit,
    origin: usize,
    /// The last link's rows that are still to come for that outer row.
    rest: Vec<F::Row>,
}

struct Attempt<'a, F: Format, T> {
    trees: &'a [T],
    /// Has no allowance.
    loader: MetadataLoader<'a>,
    best: Vec<Option<Path<F>>>,
    lookups: std::ops::Range<usize>,
    comparisons: std::ops::Range<usize>,
}

impl<F: Format, T: Inner<F>> Attempt<'_, F, T> {
    /// Takes the rows up to `place`, and a few after it, along a link.
    fn follow(
        &mut self,
        format: &F,
        level: &Level<F>,
        (link, topic, place): (&F::Link, Topic, usize),
    ) -> Option<Level<F>> {
        let topics = [&level.topics[..], &[topic]].concat();
        let is_left = self.trees.iter().any(|tree| !topics.contains(&tree.topic()));
        (is_left && level.links.len() + 1 < MAX_LINKS).then_some(())?;
        let (mut found, end) = (VecDeque::new(), level.rows.len().min(place + 1 + ROWS_AHEAD));
        for row in (end.saturating_sub(TRACED_ROWS)..end).rev() {
            if row < place && found.len() >= 2 * TRACED_ROWS || self.lookups.next().is_none() {
                break;
            }
            let rows = rows_found(format, (&level.rows[row], link), &mut self.loader);
            rows.into_iter().rev().for_each(|one| found.push_front((one, level.origins[row])));
        }
        let (rows, origins) = found.into_iter().unzip();
        let links = level.links.iter().chain([link]).cloned().collect();
        Some(Level { links, topics, rows, origins })
    }

    /// Bounds say nothing of the pages above the leaves, which may be in another order.
    fn is_refuted(
        &mut self,
        format: &F,
        tree: &T,
        rows: &[F::Row],
        link: &F::Link,
        fit: &Fit,
    ) -> bool {
        fit.examples.iter().take(CHECKED_LOOKUPS).all(|(read, row)| {
            ends_elsewhere(format, (&rows[*row], link), tree.reads()[*read], &mut self.loader)
        })
    }

    fn explore(&mut self, (number, outer): (usize, &Outer<F>), level: &Level<F>) {
        if level.rows.is_empty() || self.comparisons.next().is_none() {
            return;
        }
        for (index, tree) in self.trees.iter().enumerate() {
            if level.topics.contains(&tree.topic()) {
                continue;
            }
            for (link, fit) in tree.links(&level.rows) {
                let place = fit.place();
                // A longer way to the same tree must explain clearly more.
                let rank = |fit: &Fit, links: usize| fit.score - links as f64;
                let known = self.best[index].as_ref().map(|path| rank(&path.fit, path.links.len()));
                let own = rank(&fit, level.links.len() + 1);
                if known.is_some_and(|known| known > own)
                    || self.is_refuted(&outer.format, tree, &level.rows, &link, &fit)
                {
                    continue;
                }
                let excepted = matches!(outer.start, Start::Except(is_it)
                    if level.links.is_empty() && is_it(&level.rows[place], &link));
                if !excepted && known.is_none_or(|known| known < own) {
                    let origin = level.origins[place];
                    let later = level.rows.iter().zip(&level.origins).skip(place + 1);
                    let rest =
                        later.take_while(|(_, of)| **of == origin).map(|(row, _)| row.clone());
                    let links = level.links.iter().chain([&link]).cloned().collect();
                    self.best[index] =
                        Some(Path { outer: number, links, fit, origin, rest: rest.collect() });
                }
                if let Some(next) = self.follow(&outer.format, level, (&link, tree.topic(), place))
                {
                    self.explore((number, outer), &next);
                }
            }
        }
    }
}

/// Whether a tree's reads have use for a new guess.
fn wants_guess(visits: &VecDeque<Visit>, has_guess: bool) -> bool {
    let mut latest = visits.iter().take(LOST_AFTER);
    visits.front().is_some_and(|latest| latest.is_new)
        && match has_guess {
            true => latest.all(|visit| visit.cold && !visit.foreseen),
            false => latest.any(|visit| visit.cold),
        }
}

/// Proposes a guess for each of `trees` that a path from one of `outers` explains. Returns whether
/// there is any.
pub(crate) fn propose_links<F: Format, T: Inner<F>>(
    outers: &[Outer<F>],
    trees: &[T],
    (kind, access): (SourceKind, &Access),
    context: &mut Context,
) -> bool {
    let is_left = |tree: &T, files: &dyn FileView| files.will_be_loaded(tree.reads()[0].file);
    if trees.iter().all(|tree| is_left(tree, context.files)) {
        return false;
    }
    let loader = MetadataLoader { now: context.now, files: context.files, kind, allowance: &mut 0 };
    let (best, lookups, comparisons) =
        (trees.iter().map(|_| None).collect(), 0..MAX_LOOKUPS, 0..MAX_COMPARISONS);
    let mut attempt = Attempt { trees, loader, best, lookups, comparisons };
    for (number, outer) in outers.iter().enumerate() {
        let (rows, origins) = (outer.rows.clone(), (0..outer.rows.len()).collect());
        let level = Level { links: Vec::new(), topics: vec![outer.topic], rows, origins };
        let level = match &outer.start {
            Start::Known(link, topic, place) => {
                attempt.follow(&outer.format, &level, (link, *topic, *place))
            }
            _ => Some(level),
        };
        level.inspect(|level| attempt.explore((number, outer), level));
    }
    let mut proposed = false;
    for (tree, path) in trees.iter().zip(attempt.best) {
        let has_guess = context.guesses.has(access.pid, tree.topic());
        let Some(path) =
            path.filter(|_| wants_guess(tree.visits(), has_guess) && !is_left(tree, context.files))
        else {
            continue;
        };
        let Outer { format, rows, rest, .. } = &outers[path.outer];
        let last = path.links.len() - 1;
        let later =
            rows[path.origin + 1..].iter().cloned().map(Next::Row).chain(rest.iter().cloned());
        let rest = path.rest.into_iter().map(|row| (Next::Row(row), last));
        let cursor =
            Lookups::start(format.clone(), path.links, rest.chain(later.map(|next| (next, 0))));
        let access = Access { file: tree.reads()[0].file, ..access.clone() };
        let cursor = cursor.without(tree.reads().iter().copied());
        context.propose_for(tree.topic(), kind, &access, path.fit.evidence, cursor);
        proposed = true;
    }
    proposed
}
