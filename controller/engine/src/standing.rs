//! What a source's past prefetches for one user and file say about its next guesses there.
//!
//! Pages that are used earn a source credit, and wasted ones cost it. Each time the credit runs
//! out, its guesses need twice the evidence. That shuts out the short runs, whose ends cause the
//! waste, and at last everything. Time undoes it a step at a time, so the first retry is the safest.

use crate::units::Nanos;

/// In pages.
const FIRST_CREDIT: f64 = 128.0;
const MAX_CREDIT: f64 = 8192.0;
/// The credit that buys a step back.
const PARDON: f64 = 2048.0;
const OFF: u8 = 8;
const STEP_BACK_AFTER: Nanos = Nanos::millis(30_000);
/// The end of one stream wastes many pages at once, and counts as one offence.
const OFFENCE_GAP: Nanos = Nanos::millis(50);

/// Why a prefetched page was not read.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Waste {
    /// The reader went past it, and is gaining from the pages around it.
    Skipped,
    /// The reader never got that far.
    Abandoned,
}

/// How wary the engine is of a source.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Caution(u8);

impl Caution {
    /// The evidence that a guess needs in place of `usual`, or `None` if the source is off.
    pub fn patience(self, usual: u32) -> Option<u32> {
        (self.0 < OFF).then(|| usual.saturating_mul(1 << self.0))
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Standing {
    pub caution: Caution,
    credit: f64,
    changed_at: Nanos,
}

impl Default for Standing {
    fn default() -> Self {
        Self { caution: Caution(0), credit: FIRST_CREDIT, changed_at: Nanos(0) }
    }
}

impl Standing {
    pub fn used(&mut self, now: Nanos, pages: u64) {
        self.credit = (self.credit + pages as f64).min(MAX_CREDIT);
        if self.caution.0 > 0 && self.credit >= 2.0 * PARDON {
            (self.caution.0, self.changed_at) = (self.caution.0 - 1, now);
            self.credit -= PARDON;
        }
    }

    pub fn wasted(&mut self, now: Nanos, pages: u64, waste: Waste) {
        let price = match waste {
            Waste::Skipped => crate::gate::SKIP_COST,
            Waste::Abandoned => 2.0,
        };
        self.credit -= price * pages as f64;
        if self.credit < 0.0 {
            self.credit = 0.0;
            if self.caution.0 == 0 || now - self.changed_at >= OFFENCE_GAP {
                (self.caution.0, self.changed_at) = ((self.caution.0 + 1).min(OFF), now);
            }
        }
    }

    /// Switches the source off, because its reader waited longer with it than without.
    pub fn lost(&mut self, now: Nanos) {
        *self = Self { caution: Caution(OFF), credit: 0.0, changed_at: now };
    }

    pub fn age(&mut self, now: Nanos) {
        while self.caution.0 > 0 && now - self.changed_at >= STEP_BACK_AFTER {
            self.caution.0 -= 1;
            self.changed_at = self.changed_at + STEP_BACK_AFTER;
            self.credit = self.credit.max(FIRST_CREDIT / 2.0);
        }
    }
}
