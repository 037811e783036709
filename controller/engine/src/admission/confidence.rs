//! How far a stream is believed: its measured accuracy, and the depth that it has earned.

use super::evidence::Evidence;
use super::source_backoff::BackoffLevel;
use crate::params::confidence::*;

/// What a stream is granted before any of its hints has been checked.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Trust {
    /// Someone has vouched for the hints.
    Granted {
        /// The chance, from 0 to 1, that a hint is right.
        confidence: f64,
        /// How many blocks may be prefetched on that alone.
        depth: u32,
    },
    /// The hints are inferred, and nobody knows where the reader will stop.
    Guessed {
        /// How many reads have agreed with the guess so far.
        evidence: u32,
        /// How many must, before anything is fetched for a source that is not backed off.
        patience: u32,
    },
}

impl Trust {
    /// For hints that a program discloses about itself.
    pub const DISCLOSED: Self = Self::Granted { confidence: 1.0, depth: DISCLOSED_DEPTH };
}

#[derive(Debug)]
pub(crate) struct Confidence {
    trust: Trust,
    pub accuracy: f64,
    pub depth: u32,
    evidence: Evidence,
    wrong_in_a_row: u32,
}

impl Confidence {
    pub fn new(trust: Trust) -> Self {
        let (accuracy, depth, evidence) = match trust {
            Trust::Granted { confidence, depth } => (confidence.clamp(0.0, 1.0), depth, 0),
            // Laplace's rule of succession.
            Trust::Guessed { evidence, .. } => {
                (1.0 - 1.0 / (f64::from(evidence) + 2.0), 0, evidence)
            }
        };
        let (depth, evidence) = (depth.min(MAX_DEPTH), Evidence(evidence.into()));
        Self { trust, accuracy, depth, evidence, wrong_in_a_row: 0 }
    }

    /// Records whether a hint came true. Hints are judged whether or not they were prefetched, so
    /// a stream that has been shut out earns its way back at no cost in disk time.
    pub fn judge(&mut self, right: bool) {
        self.accuracy += (f64::from(u8::from(right)) - self.accuracy) * LEARNING_RATE;
        self.wrong_in_a_row = if right { 0 } else { self.wrong_in_a_row.saturating_add(1) };
        match (self.trust, right) {
            (Trust::Granted { .. }, true) => self.depth = (self.depth + DEPTH_STEP).min(MAX_DEPTH),
            (Trust::Granted { depth, .. }, false) => {
                self.depth = self.depth.saturating_sub(DEPTH_STEP).max(depth / 4);
            }
            (_, true) => self.evidence.add(true, 0),
            _ if self.wrong_in_a_row > COLLAPSE_AFTER => self.evidence.halve(),
            _ => self.evidence.add(false, 1),
        }
    }

    /// Sets a guess's depth from its evidence and its source's back-off. `None` pauses it.
    pub fn review(&mut self, level: Option<BackoffLevel>) {
        if let Trust::Guessed { patience, .. } = self.trust {
            let needed = level.and_then(|level| level.min_matches(patience));
            self.depth = needed.map_or(0, |needed| self.evidence.depth(needed));
        }
    }

    /// The first entry that is too deep for a reader at `place`. For a guess this moves in steps,
    /// which makes batches large enough to sort.
    pub fn reach(&self, place: u64, deepening: f64) -> u64 {
        let step = if self.is_guess() { (self.depth / 4).next_power_of_two().into() } else { 1 };
        (place + (f64::from(self.depth) * deepening) as u64) / step * step
    }

    /// Lowers the depth, because a prefetched page was reclaimed before its use.
    pub fn overreached(&mut self) {
        match self.trust {
            Trust::Granted { depth, .. } => self.depth = (self.depth / 2).max(depth / 4),
            Trust::Guessed { .. } => self.evidence.halve(),
        }
    }

    pub fn is_guess(&self) -> bool {
        matches!(self.trust, Trust::Guessed { .. })
    }

    pub fn is_reliable(&self) -> bool {
        matches!(self.trust, Trust::Granted { confidence: 1.0.., .. }) && self.accuracy >= RELIABLE
    }
}
