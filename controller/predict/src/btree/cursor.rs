//! What a scan has still to read is a list of steps, in order. A task unfolds into other steps once its
//! page is cached. Many wait for their pages at once, and the reads leave from the front.

use std::collections::VecDeque;

use tip_engine::Extent;

use crate::guess::Walk;
use crate::recent::RecentBlocks;
use crate::view::{Lookup, MetadataLoader};

const MAX_STEPS_AT_ONCE: usize = 1 << 14;
/// The walk is given up after this many steps that find no new page.
const MAX_EMPTY_STEPS: usize = 1 << 18;
/// It is also given up if it holds this many.
const MAX_HELD_STEPS: usize = 1 << 17;
/// No task unfolds behind a waiting one while there are this many.
const MAX_TASKS: usize = 1 << 14;

pub(crate) enum Step<T> {
    Read(Extent),
    Task(T),
}

/// What a kind of scan does with its tasks.
pub(crate) trait Unfold {
    type Task;

    /// Adds the steps that a task turns into, unless it has to wait. One with a damaged page is gone.
    fn unfold(
        &mut self,
        task: &mut Self::Task,
        loader: &mut MetadataLoader,
        steps: &mut Vec<Step<Self::Task>>,
    ) -> Lookup<()>;

    /// Roughly how many reads a waiting task stands for.
    fn weight(&self, task: &Self::Task) -> usize;
}

pub(crate) struct Cursor<U: Unfold> {
    scan: U,
    steps: VecDeque<Step<U::Task>>,
    named: RecentBlocks,
    empty_steps: usize,
}

impl<U: Unfold> Cursor<U> {
    pub fn new(scan: U, steps: impl IntoIterator<Item = Step<U::Task>>) -> Self {
        let (steps, named) = (steps.into_iter().collect(), RecentBlocks::default());
        Self { scan, steps, named, empty_steps: 0 }
    }

    /// Leaves out pages that the reader has just read.
    pub fn without(mut self, reads: impl IntoIterator<Item = Extent>) -> Self {
        reads.into_iter().for_each(|read| self.named.insert(read));
        self
    }
}

impl<U: Unfold> Walk for Cursor<U> {
    fn advance(
        &mut self,
        wanted: usize,
        loader: &mut MetadataLoader,
        reads: &mut Vec<Extent>,
    ) -> bool {
        let (mut waiting, mut unfolded, mut weight) = (Vec::new(), Vec::new(), 0_usize);
        for _ in 0..MAX_STEPS_AT_ONCE {
            let room = weight < wanted
                && (waiting.is_empty() || waiting.len() + self.steps.len() < MAX_TASKS);
            match room.then(|| self.steps.pop_front()).flatten() {
                None => break,
                Some(Step::Read(read)) if !self.named.is_new(read) => {}
                Some(Step::Read(read)) if waiting.is_empty() => {
                    self.named.insert(read);
                    reads.push(read);
                    (weight, self.empty_steps) = (weight + 1, 0);
                }
                Some(read @ Step::Read(_)) => {
                    weight += 1;
                    waiting.push(read);
                }
                Some(Step::Task(mut task)) => {
                    if self.scan.unfold(&mut task, loader, &mut unfolded) == Lookup::Pending {
                        weight = weight.saturating_add(self.scan.weight(&task));
                        waiting.push(Step::Task(task));
                    } else {
                        self.empty_steps += 1 + unfolded.len();
                        unfolded.drain(..).rev().for_each(|step| self.steps.push_front(step));
                    }
                }
            }
            if self.empty_steps > MAX_EMPTY_STEPS || self.steps.len() > MAX_HELD_STEPS {
                return false;
            }
        }
        waiting.into_iter().rev().for_each(|step| self.steps.push_front(step));
        !self.steps.is_empty()
    }
}
