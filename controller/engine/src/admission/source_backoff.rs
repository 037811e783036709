//! What a source's past prefetches for one user and file say about its next guesses there.
//!
//! Pages that are used earn a source credit, and wasted ones cost it. Each time the credit runs
//! out, its guesses need twice the evidence. That shuts out the short runs, whose ends cause the
//! waste, and at last everything. Time undoes it a step at a time, so the first retry is the safest.

use tip_types::Nanos;

use crate::params::backoff::*;

/// Why a prefetched page was not read.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Waste {
    /// The reader went past it, and is gaining from the pages around it.
    Skipped,
    /// The reader never got that far.
    Abandoned,
}

/// How many times the evidence that a source's guesses need has been doubled.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct BackoffLevel(u8);

impl BackoffLevel {
    /// The evidence that a guess needs in place of `usual`, or `None` if the source is off.
    pub fn min_matches(self, usual: u32) -> Option<u32> {
        (self.0 < OFF).then(|| usual.saturating_mul(1 << self.0))
    }

    /// Another name for [`Self::min_matches`].
    pub fn patience(self, usual: u32) -> Option<u32> {
        self.min_matches(usual)
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct SourceBackoff {
    pub level: BackoffLevel,
    credit: f64,
    changed_at: Nanos,
}

impl Default for SourceBackoff {
    fn default() -> Self {
        Self { level: BackoffLevel(0), credit: FIRST_CREDIT, changed_at: Nanos(0) }
    }
}

impl SourceBackoff {
    pub fn used(&mut self, now: Nanos, pages: u64) {
        self.credit = (self.credit + pages as f64).min(MAX_CREDIT);
        if self.level.0 > 0 && self.credit >= 2.0 * STEP_CREDIT {
            (self.level.0, self.changed_at) = (self.level.0 - 1, now);
            self.credit -= STEP_CREDIT;
        }
    }

    pub fn wasted(&mut self, now: Nanos, pages: u64, waste: Waste) {
        let price = match waste {
            Waste::Skipped => crate::params::confidence::SKIP_COST,
            Waste::Abandoned => ABANDONED_COST,
        };
        self.credit -= price * pages as f64;
        if self.credit < 0.0 {
            self.credit = 0.0;
            if self.level.0 == 0 || now - self.changed_at >= STEP_GAP {
                (self.level.0, self.changed_at) = ((self.level.0 + 1).min(OFF), now);
            }
        }
    }

    /// Switches the source off, because its reader waited longer with it than without.
    pub fn lost(&mut self, now: Nanos) {
        *self = Self { level: BackoffLevel(OFF), credit: 0.0, changed_at: now };
    }

    pub fn age(&mut self, now: Nanos) {
        while self.level.0 > 0 && now - self.changed_at >= STEP_BACK_AFTER {
            self.level.0 -= 1;
            self.changed_at = self.changed_at + STEP_BACK_AFTER;
            self.credit = self.credit.max(FIRST_CREDIT / 2.0);
        }
    }
}
