//! A cap on how fast prefetches read from the disks.

use tip_types::Nanos;

use crate::params::rate_cap::BURST_SECONDS;

/// A token bucket, in pages. One request may overdraw it.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct TokenBucket {
    rate: Option<f64>,
    pages: f64,
    filled_at: Nanos,
}

impl TokenBucket {
    /// Sets the pages for each second, or lifts the cap.
    pub fn set_rate(&mut self, now: Nanos, rate: Option<f64>) {
        if self.rate != rate {
            *self = Self { rate, pages: 0.0, filled_at: now };
        }
    }

    pub fn refill(&mut self, now: Nanos) {
        let Some(rate) = self.rate else { return };
        let seconds = (now - std::mem::replace(&mut self.filled_at, now)).seconds();
        self.pages = (self.pages + rate * seconds).min(rate * BURST_SECONDS);
    }

    /// A negative amount is a refund.
    pub fn spend(&mut self, pages: f64) {
        if self.rate.is_some() {
            self.pages -= pages;
        }
    }

    pub fn is_empty(&self) -> bool {
        self.pages < 0.0
    }
}
