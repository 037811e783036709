//! Follows InnoDB, in MariaDB and MySQL: from a secondary index to the rows, along a table's leaves, to
//! off-page values, and through joins. A server runs each query in one thread.
//!
//! Looking at a page that was read with `O_DIRECT` takes a read of its own. So that is done only for a
//! query that has missed for a while, and is paid for out of a credit that each user's reads earn.

mod attempt;
mod inner;
mod key;
mod page;
mod trees;
mod value;
mod walk;

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;

use tip_engine::{FileId, Nanos};

use crate::access::{Access, ReadOutcome};
use crate::btree::{Attempts, Trail, Visit};
use crate::params::innodb::*;
use crate::params::reader::READER_IDLE;
use crate::recent::{Active, MAX_READERS};
use crate::source::{About, Context, Source};
use crate::view::{FileView, Lookup, MetadataLoader};
use attempt::{Attempt, KIND, VALUES};
use page::{Content, HEADER_BYTES, PAGE_SIZES};
use trees::{Space, Tree, Trees};

pub(crate) const ABOUT: About = About {
    by_thread: true,
    ..About::of::<Innodb>("innodb", "follows its B-trees, and fetches the rows ahead of it")
};

const MAX_UNSORTED: usize = 64;

#[derive(Default)]
struct Session {
    /// The reads that are not in the trail yet, oldest first.
    unsorted: VecDeque<(Space, Visit)>,
    trail: Trail<Tree>,
    /// How many have been moved there since the last attempt.
    sorted: u32,
    attempts: Attempts,
    /// Its direct reads since it last paused, and the misses among them since it was last granted looks.
    reads: usize,
    misses: u32,
    /// The loads that it may still have, and whether it has been granted any since it last paused.
    looks: u32,
    has_looked: bool,
}

#[derive(Default)]
pub(crate) struct Innodb {
    /// Whether each file's name is one of InnoDB's.
    names: Active<FileId, Option<bool>, 16384>,
    sessions: Active<(u32, u32), Session, MAX_READERS>,
    /// What each user has spent, in loads, and not yet earned back.
    debts: Active<u32, f64, 256>,
    trees: Rc<RefCell<Trees>>,
    attempt_at: Nanos,
}

fn has_innodb_name(files: &dyn FileView, file: FileId) -> Option<bool> {
    let path = files.path(file)?;
    let name = path.file_name()?.as_encoded_bytes();
    Some(name.ends_with(b".ibd") || name.starts_with(b"ibdata"))
}

impl Session {
    /// Counts a direct read.
    fn note_direct(&mut self, after_pause: bool, is_unserved: bool, credit: u32) {
        if after_pause {
            (self.reads, self.misses, self.looks, self.has_looked) = (0, 0, 0, false);
        }
        self.reads += 1;
        self.misses += u32::from(is_unserved);
        let due = if self.has_looked { LOOK_AGAIN_AFTER } else { LOOK_AFTER };
        if self.looks == 0 && self.misses >= due && credit >= LOOKS / 2 {
            (self.misses, self.looks, self.has_looked) = (0, LOOKS, true);
        }
    }

    /// Whether its looks call for an attempt. A guess that is not fetched at once could load nothing, and
    /// so would seldom come true.
    fn has_seen_enough(&self) -> bool {
        let is_long = self.trail.trees().any(|(_, visits)| visits.len() > LOOK_AFTER as usize);
        self.sorted >= LOOKS_PER_ATTEMPT && (is_long || self.looks < LOOKS / 4)
    }

    /// Starts loading the pages of the query's reads that nothing has explained.
    fn look(&mut self, loader: &mut MetadataLoader) {
        let recent = self.unsorted.iter().rev().take(self.reads + READS_BEFORE_PAUSE).rev();
        for (space, visit) in recent.filter(|(_, visit)| !visit.foreseen) {
            space.read(visit.page, &mut [0; HEADER_BYTES], loader);
        }
    }

    /// Moves the oldest read to the trail, unless there is none or its page is on its way.
    fn sort_oldest(
        &mut self,
        uid: u32,
        trees: &RefCell<Trees>,
        context: &mut Context,
    ) -> Option<()> {
        let loader = &mut MetadataLoader {
            now: context.now,
            files: context.files,
            kind: KIND,
            allowance: &mut 0,
        };
        let (&(space, visit), mut header) = (self.unsorted.front()?, [0; HEADER_BYTES]);
        let is_seen = space.read(visit.page, &mut header, loader) == Lookup::Found(());
        (is_seen || !loader.files.is_loading(space.file, space.bytes_of(visit.page).start))
            .then_some(())?;
        self.unsorted.pop_front();
        self.sorted = self.sorted.saturating_add(is_seen.into());
        let mut add =
            |index| self.trail.add(Tree { space, index }, visit).then(|| self.attempts.hasten());
        match page::content(&header, visit.page).filter(|_| is_seen) {
            Some(Content::Tree { index, level: 0, .. }) => _ = add(index),
            Some(Content::Value) => _ = add(VALUES),
            Some(Content::Tree { index, level, .. }) => {
                _ = trees.borrow_mut().node(Tree { space, index }, (visit.page, level), loader);
            }
            Some(Content::Opaque) => loader.files.note_opaque(uid, space.file),
            None => {}
        }
        Some(())
    }
}

impl Source for Innodb {
    fn observe(&mut self, access: &Access, context: &mut Context) {
        let (now, page_bytes) = (context.now, access.bytes.end - access.bytes.start);
        let is_page = page_bytes.is_power_of_two()
            && PAGE_SIZES.contains(&page_bytes)
            && access.bytes.start.is_multiple_of(page_bytes);
        let Some(page) = u32::try_from(access.bytes.start / page_bytes).ok().filter(|_| is_page)
        else {
            return;
        };
        let name = self.names.touch(now, access.file, || None);
        *name = name.or_else(|| has_innodb_name(context.files, access.file));
        if *name != Some(true) {
            return;
        }
        let session = self.sessions.touch(now, (access.pid, context.thread.id), Session::default);
        if session.unsorted.len() == MAX_UNSORTED
            && session.sort_oldest(access.uid, &self.trees, context).is_none()
        {
            session.unsorted.pop_front();
        }
        session.unsorted.push_back((
            Space { file: access.file, page_bytes },
            Visit::of(page, 1, access, context),
        ));
        let debt = self.debts.touch(now, access.uid, || 0.0);
        *debt = match access.fate {
            ReadOutcome::Missed(_) => *debt - 1.0 / MISSES_PER_LOAD,
            ReadOutcome::Prefetched => *debt - 1.0 / PREFETCH_HITS_PER_LOAD,
            ReadOutcome::Hit => *debt,
        }
        .max(0.0);
        let (credit, is_direct) = ((MAX_DEBT - *debt) as u32, context.files.is_direct(access.file));
        let is_unserved = context.needs_guess(KIND, access);
        if is_direct {
            session.note_direct(context.thread.after_pause, is_unserved, credit);
        }
        let granted = if is_direct { session.looks.min(credit) } else { credit };
        if !is_unserved || is_direct && granted == 0 {
            return;
        }
        let mut allowance = granted;
        if is_direct {
            session.look(&mut MetadataLoader {
                now,
                files: context.files,
                kind: KIND,
                allowance: &mut allowance,
            });
        }
        let is_due = is_direct || session.attempts.is_due(access, now, &mut self.attempt_at);
        while is_due && session.sort_oldest(access.uid, &self.trees, context).is_some() {}
        if is_due && (!is_direct || session.has_seen_enough()) {
            let (trees, trail) = (&self.trees, &session.trail);
            if (Attempt { trees, trail, access, context, allowance: &mut allowance }).run() {
                session.attempts.hasten();
                // The looks trail the reader, and would soon make the new guess seem lost.
                if is_direct && context.guesses.is_open_for_thread(access.pid, context.thread.id) {
                    (session.misses, session.looks) = (0, 0);
                }
            }
            session.trail.mark_seen();
            session.sorted = 0;
        }
        session.looks = session.looks.saturating_sub((granted - allowance).max(1));
        *debt += f64::from(granted - allowance);
    }

    fn tidy(&mut self, context: &mut Context) {
        self.sessions.expire(context.now, READER_IDLE);
        self.names.expire(context.now, READER_IDLE);
        self.debts.expire(context.now, READER_IDLE);
    }
}
