//! Where in its hints a reader is.
//!
//! Each read that matches an entry is a vote for the reader's place. The window moves up to the
//! lowest of the last few votes, so one chance match far ahead changes nothing, and parallel
//! readers are followed at the pace of the slowest.

use tip_types::FileId;

use crate::params::follow::VOTES;

#[derive(Debug, Default)]
pub(crate) struct Progress {
    votes: [u64; VOTES],
    turn: usize,
    /// Where the latest read ended, and whether it was hinted.
    pub last_page: Option<(FileId, u64)>,
    pub last_hinted: bool,
    pub has_matched: bool,
    /// Entries before this one are not owned against the stream.
    pub joined_at: u64,
    /// Reads since the last one that matched, and how many of them went to the disk.
    pub strays: u32,
    pub stray_misses: u32,
    /// Bytes reported by a driver that cannot trace, that do not yet add up to the first entry.
    pub unplaced_bytes: u64,
}

impl Progress {
    /// The entry that the latest hinted read matched.
    pub fn latest(&self) -> u64 {
        self.votes[self.turn]
    }

    /// The entries before this one have been left behind.
    pub fn passed(&self) -> u64 {
        self.votes.into_iter().min().unwrap_or(0)
    }

    /// Notes a read that matched an entry.
    pub fn vote(&mut self, entry: u64, is_guess: bool) {
        if !std::mem::replace(&mut self.has_matched, true) && is_guess {
            // The reader went on while the guess was being made.
            (self.votes, self.joined_at) = ([entry; VOTES], entry);
        }
        if self.latest() != entry {
            self.turn = (self.turn + 1) % VOTES;
            self.votes[self.turn] = entry;
        }
    }
}
