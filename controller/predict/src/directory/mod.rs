//! Follows walks through trees of folders, as `tar`, `grep -r`, `rsync`, `du` and `git status` make them.

mod budget;
mod position;
mod reader;
mod walk;
mod walker;

use crate::access::{Access, PathWait};
use crate::params::reader::READER_IDLE;
use crate::recent::Active;
use crate::source::{About, Context, Source};
use budget::Budget;
use reader::Reader;
use walker::Walker;

pub(crate) const ABOUT: About = About::of::<Directory>(
    "directory",
    "follows its walk, and fetches the folders and files ahead of it",
);

const MAX_WALKERS: usize = 256;

#[derive(Default)]
pub(crate) struct Directory {
    /// By process, by thread and by user.
    readers: Active<u32, Reader, MAX_WALKERS>,
    walkers: Active<u32, Walker, MAX_WALKERS>,
    budgets: Active<u32, Budget, MAX_WALKERS>,
}

impl Source for Directory {
    fn observe(&mut self, access: &Access, context: &mut Context) {
        // Readers within large files would crowd out the others.
        if access.bytes.start > 0 && self.readers.get(&access.pid).is_none() {
            return;
        }
        let reader = self.readers.touch(context.now, access.pid, Reader::default);
        if reader.hear(access, context) {
            reader.propose(
                self.budgets.touch(context.now, access.uid, Budget::default),
                access,
                context,
            );
        }
    }

    fn observe_wait(&mut self, wait: &PathWait, context: &mut Context) {
        self.walkers.touch(context.now, wait.thread, || Walker::new(wait)).hear(wait);
    }

    fn advance(&mut self, context: &mut Context) {
        for walker in self.walkers.values_mut() {
            if walker.unexpected.is_some() {
                walker
                    .review(self.budgets.touch(context.now, walker.uid, Budget::default), context);
            }
            walker.advance(context);
        }
    }

    fn tidy(&mut self, context: &mut Context) {
        self.readers.expire(context.now, READER_IDLE);
        self.walkers.expire(context.now, READER_IDLE);
        self.budgets.expire(context.now, READER_IDLE);
    }
}
