//! Judges a guess by how long its reader waits, with prefetching and without.
//!
//! That prefetched pages were read does not show a gain: they may have broken up the kernel's
//! readahead, which would have served the reader better. So the reader's time is cut into spells of
//! equal waiting, and each is scored by the pages that it got from the disk.
//!
//! The first baseline is free, since a reader misses for a while before a guess opens. A guess that
//! clearly beats the baseline is left alone for long. Any other is paused for a short spell, which
//! gives a new baseline. One that loses to the baseline before it and the one after it is stopped.
//!
//! A pause shows nothing while other guesses go on for the same reader, as in a join. Then a guess is
//! stopped if it loses to its first baseline several times in a row.

use tip_types::{Extent, Read};

use crate::params::stall_check::*;

const READERS: usize = 256;

/// The waiting that makes up a spell with prefetching.
pub(crate) fn spell_seconds(disk: f64) -> f64 {
    (SPELL_DISK_TIMES * disk).max(MIN_SPELL_SECONDS)
}

#[derive(Clone, Copy, Debug, Default)]
struct Spell {
    pages: f64,
    seconds: f64,
    latest: Option<Extent>,
}

impl Spell {
    fn add(&mut self, read: &Read) {
        // A fault is reported with the pages around it, so faults on neighbours all look the same.
        if self.latest.replace(read.extent) != Some(read.extent) {
            self.pages += read.extent.pages as f64;
        }
        self.seconds += read.stall.seconds();
    }

    /// Pages for each second of waiting.
    fn pace(self) -> Option<f64> {
        (self.seconds > 0.0).then(|| self.pages / self.seconds)
    }
}

/// How some threads have lately fared on their own. Those that collide replace each other.
#[derive(Debug)]
pub(crate) struct Baselines(Vec<(u32, Spell)>);

impl Default for Baselines {
    fn default() -> Self {
        Self(vec![(0, Spell::default()); READERS])
    }
}

impl Baselines {
    pub fn note_miss(&mut self, read: &Read) {
        let (reader, spell) = &mut self.0[read.reader as usize % READERS];
        if std::mem::replace(reader, read.reader) != read.reader {
            *spell = Spell::default();
        } else if read.stall.0 > 0 {
            *spell = Spell { pages: spell.pages * DECAY, seconds: spell.seconds * DECAY, ..*spell };
        }
        spell.add(read);
    }

    fn of(&self, reader: u32) -> Option<f64> {
        let (owner, spell) = self.0[reader as usize % READERS];
        spell.pace().filter(|_| owner == reader)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
enum Phase {
    /// No prefetched page has been read yet.
    #[default]
    Starting,
    Prefetching,
    /// Paused after a spell of this pace, and the reader is using up what was fetched.
    Draining(f64),
    /// The same, and the reader is on its own.
    Paused(f64),
    Stopped,
}

#[derive(Debug, Default)]
pub(crate) struct StallCheck {
    phase: Phase,
    spell: Spell,
    baseline: Option<f64>,
    /// Spells since the last pause, and how many a guess that does not lose is given.
    spells: u32,
    interval: u32,
    /// Spells in a row that it has lost beside other guesses.
    losses: u32,
}

impl StallCheck {
    pub fn allows_prefetching(&self) -> bool {
        matches!(self.phase, Phase::Starting | Phase::Prefetching)
    }

    /// Hears of a read that needed the disk. `drained` says that the reader has passed all that was
    /// fetched for it, `alone` that it follows no other guess, and `length` is a spell's. Returns whether
    /// this has shown the guess to lose.
    pub fn note(
        &mut self,
        read: &Read,
        [drained, alone]: [bool; 2],
        length: f64,
        baselines: &Baselines,
    ) -> bool {
        self.spell.add(read);
        let ended = |length: f64| self.spell.pace().filter(|_| self.spell.seconds >= length);
        self.phase = match (self.phase, ended(length), ended(length / 2.0)) {
            (Phase::Starting, ..) if read.prefetched && !drained => {
                self.baseline = baselines.of(read.reader);
                Phase::Prefetching
            }
            (Phase::Prefetching, Some(pace), _) if alone => self.judge(pace),
            (Phase::Prefetching, Some(pace), _) => {
                let lost = self.baseline.is_some_and(|baseline| pace < LOSS * baseline);
                self.losses = if lost { self.losses + 1 } else { 0 };
                if self.losses == MAX_LOSSES {
                    self.phase = Phase::Stopped;
                    return true;
                }
                Phase::Prefetching
            }
            (Phase::Draining(_) | Phase::Paused(_), ..) if !alone => Phase::Prefetching,
            (Phase::Draining(pace), ..) if drained => Phase::Paused(pace),
            (Phase::Paused(with), _, Some(without)) => {
                let before = self.baseline.replace(without);
                if before.is_some_and(|before| with < LOSS * before.min(without)) {
                    self.phase = Phase::Stopped;
                    return true;
                }
                (self.spells, self.interval) = (0, (4 * self.interval).clamp(4, MAX_INTERVAL));
                Phase::Prefetching
            }
            _ => return false,
        };
        self.spell = Spell::default();
        false
    }

    fn judge(&mut self, pace: f64) -> Phase {
        self.spells += 1;
        let interval = match self.baseline.map(|baseline| pace / baseline) {
            Some(CLEAR_GAIN..) => MAX_INTERVAL,
            Some(LOSS..) => self.interval,
            _ => 0,
        };
        if self.spells < interval { Phase::Prefetching } else { Phase::Draining(pace) }
    }
}
