//! How far a stream is believed: its measured accuracy, and the depth that it has earned.

use crate::standing::Caution;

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
        /// How many must, before anything is fetched for a source in good standing.
        patience: u32,
    },
}

impl Trust {
    /// For hints that a program discloses about itself.
    pub const DISCLOSED: Self = Self::Granted { confidence: 1.0, depth: 64 };
}

/// The most blocks that a stream prefetches ahead.
pub(crate) const MAX_DEPTH: u32 = 1 << 14;
/// The same for a guess, at first and at most.
const FIRST_GUESS_DEPTH: u32 = 8;
const MAX_GUESS_DEPTH: u32 = 1024;
/// Depth won by a granted hint that was read, and lost by one that was passed over. So depth grows
/// while more than half of the hints are right, by up to four times a round trip.
const DEPTH_STEP: u32 = 3;
/// The weight of one hint in the accuracy.
const LEARNING_RATE: f64 = 1.0 / 32.0;
/// The accuracy that lets a disclosed stream use spare disk time beyond its depth.
const RELIABLE: f64 = 0.9;
/// The evidence that a guess loses for a hint that was passed over. A database skips the blocks
/// that it has in its own cache, so a guess lives on while a third of its hints are read.
pub const SKIP_COST: f64 = 0.5;
/// After this many wrong hints in a row, each further one halves a guess's evidence.
const COLLAPSE_AFTER: u32 = 12;

/// How many blocks ahead a guess is fetched. All that is in flight is wasted when the reader stops,
/// and the gain from more depth falls off, so the best depth grows as the root of the run's length.
pub fn guess_depth(evidence: u32, patience: u32) -> u32 {
    let Some(beyond) = evidence.checked_sub(patience) else { return 0 };
    let root = (64 * u64::from(evidence)).isqrt() as u32;
    root.min(beyond.saturating_mul(2).saturating_add(FIRST_GUESS_DEPTH)).min(MAX_GUESS_DEPTH)
}

#[derive(Debug)]
pub(crate) struct Gate {
    trust: Trust,
    pub accuracy: f64,
    pub depth: u32,
    evidence: f64,
    wrong_in_a_row: u32,
}

impl Gate {
    pub fn new(trust: Trust) -> Self {
        let (accuracy, depth, evidence) = match trust {
            Trust::Granted { confidence, depth } => (confidence.clamp(0.0, 1.0), depth, 0),
            // Laplace's rule of succession.
            Trust::Guessed { evidence, .. } => {
                (1.0 - 1.0 / (f64::from(evidence) + 2.0), 0, evidence)
            }
        };
        let (depth, evidence) = (depth.min(MAX_DEPTH), evidence.into());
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
            (_, true) => self.evidence += 1.0,
            _ if self.wrong_in_a_row > COLLAPSE_AFTER => self.evidence /= 2.0,
            _ => self.evidence = (self.evidence - SKIP_COST).max(0.0),
        }
    }

    /// Sets a guess's depth from its evidence and its source's standing. `None` pauses it.
    pub fn review(&mut self, caution: Option<Caution>) {
        if let Trust::Guessed { patience, .. } = self.trust {
            let depth = |patience| guess_depth(self.evidence as u32, patience);
            self.depth = caution.and_then(|caution| caution.patience(patience)).map_or(0, depth);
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
            Trust::Guessed { .. } => self.evidence /= 2.0,
        }
    }

    pub fn is_guess(&self) -> bool {
        matches!(self.trust, Trust::Guessed { .. })
    }

    pub fn is_reliable(&self) -> bool {
        matches!(self.trust, Trust::Granted { confidence: 1.0.., .. }) && self.accuracy >= RELIABLE
    }
}
