//! Counts of waits by their length.

use serde::{Deserialize, Serialize};

/// From a fast SSD's read to a failing disk's.
const BOUNDS: [f64; 13] =
    [1e-4, 2.5e-4, 5e-4, 1e-3, 2.5e-3, 5e-3, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0, 5.0];

/// A histogram as Prometheus has them.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(default)]
pub struct Histogram {
    /// Each bound in seconds, with how many waits were no longer.
    pub buckets: Vec<(f64, u64)>,
    /// All waits.
    pub count: u64,
    /// Their length together.
    pub sum_seconds: f64,
}

impl Default for Histogram {
    fn default() -> Self {
        Self { buckets: BOUNDS.map(|bound| (bound, 0)).into(), count: 0, sum_seconds: 0.0 }
    }
}

impl Histogram {
    pub(crate) fn add(&mut self, seconds: f64) {
        (self.count, self.sum_seconds) = (self.count + 1, self.sum_seconds + seconds);
        self.buckets.iter_mut().for_each(|(bound, count)| *count += u64::from(seconds <= *bound));
    }
}
