//! A thread that waits for folders and inodes. If it does so in a folder's order, the next ones are looked
//! up, which brings them into the kernel's caches. Nothing shows it using those, so it gets more only when
//! it has caught up.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use super::budget::Budget;
use super::position::Position;
use super::walk::{Frontier, Tree, Use};
use crate::SourceKind;
use crate::access::PathWait;
use crate::btree::Cursor;
use crate::guess::Walk;
use crate::params::directory::*;
use crate::source::Context;
use crate::view::MetadataLoader;

struct Ahead {
    cursor: Cursor<Tree>,
    frontier: Rc<RefCell<Frontier>>,
    /// The lookups that it may still start, and all that it has been granted.
    allowance: u32,
    granted: u32,
}

pub(super) struct Walker {
    pid: u32,
    pub uid: u32,
    /// By its lookups, and by its listings. A program may sort the folders that it enters, but not the
    /// names that it looks up.
    positions: [Position; 2],
    /// Which of them has a wait that no walk had expected.
    pub unexpected: Option<usize>,
    ahead: Option<Ahead>,
}

impl Walker {
    pub fn new(&PathWait { pid, uid, .. }: &PathWait) -> Self {
        Self { pid, uid, positions: Default::default(), unexpected: None, ahead: None }
    }

    pub fn hear(&mut self, wait: &PathWait) {
        let (which, path) = (usize::from(wait.is_listing), Arc::clone(&wait.path));
        match self.ahead.as_mut().filter(|ahead| ahead.frontier.borrow().has(&wait.path)) {
            Some(Ahead { allowance, granted, .. }) => {
                // It gets as many more as it has been through.
                let more = (*granted - *allowance).min(MAX_LOOKUPS).saturating_sub(*allowance);
                (*allowance, *granted) = (*allowance + more, granted.saturating_add(more));
                self.positions[which].follow(path);
            }
            None => {
                self.positions[which].add(path);
                self.unexpected = Some(which);
            }
        }
    }

    /// Starts a walk if its latest waits call for one.
    pub fn review(&mut self, budget: &mut Budget, context: &mut Context) -> Option<()> {
        let (now, uid, position) = (context.now, self.uid, &mut self.positions[self.unexpected?]);
        context.files.act_for(self.pid);
        let is_waiting =
            position.score(false, &mut |folder| budget.list(now, context.files, uid, folder));
        self.unexpected.take_if(|_| !is_waiting)?;
        // A walk that is under way may be only a moment behind these waits.
        let (evidence, is_idle) =
            (position.best().1, self.ahead.as_ref().is_none_or(|ahead| ahead.allowance == 0));
        (evidence >= MIN_WAITS && is_idle).then_some(())?;
        *budget = Budget::default();
        let (frontier, allowance) = (
            Rc::default(),
            FIRST_LOOKUPS_PER_WAIT.saturating_mul(evidence as u32).min(MAX_LOOKUPS),
        );
        let cursor = Tree::rest(position, uid, Use::Inode(Rc::clone(&frontier)), true)?;
        self.ahead = Some(Ahead { cursor, frontier, allowance, granted: allowance });
        Some(())
    }

    pub fn advance(&mut self, context: &mut Context) {
        self.ahead.take_if(|Ahead { cursor, allowance, .. }| {
            context.files.act_for(self.pid);
            let (now, kind) = (context.now, SourceKind::Directory);
            let mut loader = MetadataLoader { now, files: context.files, kind, allowance };
            !cursor.advance(LOOKUPS_AT_ONCE, &mut loader, &mut Vec::new())
        });
    }
}
