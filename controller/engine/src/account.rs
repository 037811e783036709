//! What becomes of each source's prefetches.

use std::ops::{Index, IndexMut};

use crate::backoff::UserFile;
use crate::blocks::{Slot, count};
use crate::engine::Engine;
use crate::event::Read;
use crate::standing::{Caution, Waste};
use crate::units::{SourceId, StreamId};

/// One source's counts, in pages.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    /// Named by hints that came within the engine's reach.
    pub predicted: u64,
    /// Fetched from the disk.
    pub prefetched: u64,
    /// Read by a program afterwards.
    pub used: u64,
    /// Used, but the program had to wait for them.
    pub late: u64,
    /// Passed over, withdrawn or evicted before any program read them.
    pub wasted: u64,
}

/// By source.
#[derive(Debug)]
pub(crate) struct Tallies(Box<[Tally; 256]>);

impl Default for Tallies {
    fn default() -> Self {
        Self(Box::new([Tally::default(); 256]))
    }
}

impl Index<SourceId> for Tallies {
    type Output = Tally;
    fn index(&self, source: SourceId) -> &Tally {
        &self.0[usize::from(source.0)]
    }
}

impl IndexMut<SourceId> for Tallies {
    fn index_mut(&mut self, source: SourceId) -> &mut Tally {
        &mut self.0[usize::from(source.0)]
    }
}

impl Engine {
    /// What became of a source's prefetches.
    pub fn tally(&self, source: SourceId) -> Tally {
        self.tallies[source]
    }

    /// Has a stream's gains and waste count for one user and file alone.
    pub fn attribute(&mut self, id: StreamId, reader: UserFile) {
        let stream = &mut self.streams[id];
        let own = self.backoffs.acquire(self.now, (stream.source, Some(reader)));
        self.backoffs.release(std::mem::replace(&mut stream.standing, own));
    }

    /// How wary the engine is of a source's guesses that are attributed to nobody.
    pub fn caution(&self, source: SourceId) -> Caution {
        self.backoffs.caution_for(&(source, None))
    }

    /// The users and files for which a source needs more evidence than usual, or is off.
    pub fn backoffs(&self) -> impl Iterator<Item = (SourceId, UserFile, Caution)> {
        self.backoffs.raised()
    }

    /// Changes whenever those do.
    pub fn backoff_revision(&self) -> u64 {
        self.backoffs.revision
    }

    /// Whether a guess is paused or stopped, because its reader's waiting has shown no clear gain.
    pub fn is_in_doubt(&self, id: StreamId) -> bool {
        !self.streams[id].stall_check.allows_prefetching()
    }

    pub(crate) fn review_guesses(&mut self) {
        self.backoffs.age(self.now);
        for (_, stream) in &mut self.streams.0 {
            let allowed = stream.stall_check.allows_prefetching();
            stream.gate.review(allowed.then(|| self.backoffs.caution(stream.standing)));
        }
    }

    /// Has the guesses among `streams` judged by a read's wait.
    pub(crate) fn check_stalls(&mut self, streams: &[StreamId], read: &Read) {
        if !(read.missed || read.prefetched) || read.stall == Read::UNTIMED {
            return;
        }
        for id in streams {
            let stream = &mut self.streams[*id];
            if stream.gate.is_guess() {
                let drained = stream.place() >= stream.fetched_until;
                let disk = self.devices.get(read.extent.file.device).disk.get();
                let length = crate::stall_check::spell_seconds(disk);
                if stream.stall_check.note(read, drained, length, &self.baselines) {
                    self.backoffs.update(stream.standing, |standing| standing.lost(self.now));
                }
            }
        }
        if !read.prefetched {
            self.baselines.note_miss(read);
        }
    }

    pub(crate) fn take_unread(&mut self, slot: Slot, mask: u64) -> u64 {
        let block = &mut self.blocks[slot];
        let pages = count(block.unread & mask);
        block.unread &= !mask;
        if pages > 0 {
            self.domains[block.domain].unread -= pages;
        }
        pages
    }

    pub(crate) fn count_use(&mut self, slot: Slot, mask: u64, prefetched: bool, late: bool) {
        let pages = self.take_unread(slot, mask);
        if pages > 0 && prefetched {
            let block = &self.blocks[slot];
            let tally = &mut self.tallies[block.source];
            tally.used += pages;
            tally.late += if late { pages } else { 0 };
            self.backoffs.update(block.standing, |standing| standing.used(self.now, pages));
        }
    }

    pub(crate) fn count_waste(&mut self, slot: Slot, mask: u64, waste: Waste) {
        let pages = self.take_unread(slot, mask);
        if pages > 0 {
            let block = &self.blocks[slot];
            self.tallies[block.source].wasted += pages;
            self.backoffs
                .update(block.standing, |standing| standing.wasted(self.now, pages, waste));
        }
    }
}
