//! Averages that forget.

use tip_types::Nanos;

use crate::params::average::*;

/// Events a second, over roughly the last [`RATE_SECONDS`].
#[derive(Clone, Copy, Debug)]
pub(crate) struct Rate {
    count: f64,
    at: Nanos,
}

impl Rate {
    pub const ZERO: Self = Self { count: 0.0, at: Nanos(0) };

    /// Decay over less than this is not worth an exponential.
    const STEP: Nanos = Nanos::millis(10);

    pub fn add(&mut self, now: Nanos, events: f64) {
        if now - self.at >= Self::STEP {
            *self = Self { count: self.count_at(now), at: now };
        }
        self.count += events;
    }

    pub fn per_second(&self, now: Nanos) -> f64 {
        self.count_at(now) / RATE_SECONDS
    }

    fn count_at(&self, now: Nanos) -> f64 {
        let age = now - self.at;
        if age < Self::STEP {
            return self.count;
        }
        self.count * (-age.seconds() / RATE_SECONDS).exp()
    }
}

/// The mean of recent samples, which starts as a guess that the first sample replaces.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Mean {
    value: f64,
    samples: u32,
    outliers_in_a_row: u32,
}

impl Mean {
    pub const fn guess(value: f64) -> Self {
        Self { value, samples: 0, outliers_in_a_row: 0 }
    }

    pub fn add(&mut self, sample: f64) {
        let outlier = sample > self.value * OUTLIER;
        self.outliers_in_a_row = if outlier { self.outliers_in_a_row + 1 } else { 0 };
        if self.outliers_in_a_row == CHANGED_AFTER {
            (self.samples, self.outliers_in_a_row) = (0, 0);
        }
        let sample = if self.samples == 0 { sample } else { sample.min(self.value * OUTLIER) };
        self.samples = (self.samples + 1).min(MEAN_SAMPLES);
        self.value += (sample.max(1e-9) - self.value) / f64::from(self.samples);
    }

    /// Takes a mean that was measured elsewhere.
    pub fn settle(&mut self, value: f64) {
        *self = Self { samples: MEAN_SAMPLES, ..Self::guess(value.max(1e-9)) };
    }

    pub fn get(&self) -> f64 {
        self.value
    }

    /// The mean, but no more than `most` while one slow sample could still decide it.
    pub fn capped_at_first(&self, most: f64) -> f64 {
        if self.samples < FEW_SAMPLES { self.value.min(most) } else { self.value }
    }

    pub fn measured(&self) -> Option<f64> {
        (self.samples > 0).then_some(self.value)
    }
}
