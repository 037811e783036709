//! How far a stream is believed: its measured accuracy, and the depth that it has earned.

/// What a stream is granted before any of its hints has been checked.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Trust {
    /// The chance, from 0 to 1, that a hint is right.
    pub confidence: f64,
    /// How many blocks may be prefetched on that alone.
    pub depth: u32,
}

impl Trust {
    /// For hints that a program discloses about itself.
    pub const DISCLOSED: Self = Self { confidence: 1.0, depth: 64 };
}

/// The most blocks that a stream prefetches ahead.
pub(crate) const MAX_DEPTH: u32 = 1 << 14;
/// Depth won by a hint that was read, and lost by one that was passed over. So depth grows while
/// more than half of the hints are right, by up to four times a round trip.
const DEPTH_STEP: u32 = 3;
/// The weight of one hint in the accuracy.
const LEARNING_RATE: f64 = 1.0 / 32.0;
/// The accuracy that lets a disclosed stream use spare disk time beyond its depth.
const RELIABLE: f64 = 0.9;

#[derive(Debug)]
pub(crate) struct Gate {
    trust: Trust,
    pub accuracy: f64,
    pub depth: u32,
}

impl Gate {
    pub fn new(trust: Trust) -> Self {
        let accuracy = trust.confidence.clamp(0.0, 1.0);
        Self { trust, accuracy, depth: trust.depth.min(MAX_DEPTH) }
    }

    /// Records whether a hint came true. Hints are judged whether or not they were prefetched, so
    /// a stream that has been shut out earns its way back at no cost in disk time.
    pub fn judge(&mut self, right: bool) {
        self.accuracy += (f64::from(u8::from(right)) - self.accuracy) * LEARNING_RATE;
        self.depth = if right {
            (self.depth + DEPTH_STEP).min(MAX_DEPTH)
        } else {
            self.depth.saturating_sub(DEPTH_STEP).max(self.trust.depth / 4)
        };
    }

    /// Halves the depth, because a prefetched page was reclaimed before its use.
    pub fn overreached(&mut self) {
        self.depth = (self.depth / 2).max(self.trust.depth / 4);
    }

    pub fn is_reliable(&self) -> bool {
        self.trust.confidence >= 1.0 && self.accuracy >= RELIABLE
    }
}
