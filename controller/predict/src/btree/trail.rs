//! A reader's latest pages in each tree, and when they are worth a look.

use std::collections::VecDeque;

use tip_engine::Nanos;

use crate::access::{Access, ReadOutcome};
use crate::params::join::*;
use crate::recent::push_newest;
use crate::source::Context;

/// One read of a table's or an index's pages.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Visit {
    pub page: u32,
    pub pages: u16,
    pub jump: bool,
    pub cold: bool,
    pub foreseen: bool,
    /// No attempt has looked at it.
    pub is_new: bool,
}

impl Visit {
    pub fn of(page: u32, pages: u16, access: &Access, context: &Context) -> Self {
        let (cold, foreseen) = (access.is_cold(), context.foreseen.is_some());
        Self { page, pages, jump: context.jump, cold, foreseen, is_new: true }
    }
}

/// The trees, and each one's visits, are newest first. An outer page's rows outlast many other reads,
/// so each tree has a list of its own.
pub(crate) struct Trail<Tree>(VecDeque<(Tree, VecDeque<Visit>)>);

impl<Tree> Default for Trail<Tree> {
    fn default() -> Self {
        Self(VecDeque::new())
    }
}

impl<Tree: Copy + Eq> Trail<Tree> {
    /// Returns whether the tree is new to it.
    pub fn add(&mut self, tree: Tree, visit: Visit) -> bool {
        let known = self.0.iter().position(|known| known.0 == tree);
        let mut visits =
            known.and_then(|at| self.0.remove(at)).map(|known| known.1).unwrap_or_default();
        push_newest(&mut visits, VISITS, visit);
        push_newest(&mut self.0, TREES, (tree, visits));
        known.is_none()
    }

    /// Ends an attempt. A tree that is not read again gets no further guess.
    pub fn mark_seen(&mut self) {
        self.0
            .iter_mut()
            .filter_map(|(_, visits)| visits.front_mut())
            .for_each(|visit| visit.is_new = false);
    }

    pub fn trees(&self) -> impl Iterator<Item = (Tree, &VecDeque<Visit>)> {
        self.0.iter().map(|(tree, visits)| (*tree, visits))
    }

    pub fn of(&self, tree: Tree) -> impl Iterator<Item = &Visit> {
        self.0.iter().find(|known| known.0 == tree).into_iter().flat_map(|known| &known.1)
    }
}

/// Pays for the looks at one reader out of its waiting, so that they take a small share of a processor
/// on any disk.
#[derive(Default)]
pub(crate) struct Attempts {
    waited: Nanos,
    count: u32,
    /// Those since the reader last did something new.
    fruitless: u32,
}

impl Attempts {
    /// Counts a miss that no guess had fetched. `next_at` is shared by all readers.
    pub fn is_due(&mut self, access: &Access, now: Nanos, next_at: &mut Nanos) -> bool {
        if let ReadOutcome::Missed(stall) = access.fate {
            self.waited = self.waited + stall;
        }
        let due = self.waited.0
            >= WAIT_PER_ATTEMPT.0 << (self.fruitless / EAGER_ATTEMPTS).min(MAX_DOUBLINGS)
            && now >= *next_at;
        if due {
            (self.waited, *next_at) = (Nanos(0), now + ATTEMPT_GAP);
            (self.count, self.fruitless) =
                (self.count.wrapping_add(1), self.fruitless.saturating_add(1));
        }
        due
    }

    /// Has the next looks come soon, because the reader has a new tree or a new guess.
    pub fn hasten(&mut self) {
        self.fruitless = 0;
    }

    pub fn count(&self) -> u32 {
        self.count
    }
}
