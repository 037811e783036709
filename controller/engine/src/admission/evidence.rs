//! The score of a guess, and the depth that it earns. The predictors use it to decide when to offer a
//! guess and how much of it to work out, and the engine to decide how much of it to fetch.

use crate::params::confidence::*;

/// How many reads have agreed with a guess, less a charge for the hints that its reader passed over.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub struct Evidence(pub f64);

impl Evidence {
    /// What one read adds, which came after `skipped` hints that were not read.
    pub fn of_read(agrees: bool, skipped: usize) -> f64 {
        f64::from(u8::from(agrees)) - SKIP_COST * skipped as f64
    }

    /// Adds such a read.
    pub fn add(&mut self, agrees: bool, skipped: usize) {
        self.0 = (self.0 + Self::of_read(agrees, skipped)).max(0.0);
    }

    /// How many reads must agree in place of `usual`, on a device whose `T_disk` is `disk` seconds. A
    /// wrong guess costs its first few requests, so one that wastes little time needs little evidence.
    pub fn needed(usual: u32, disk: f64) -> u32 {
        (f64::from(usual) * (disk / DEAR_DISK_SECONDS).clamp(LEAST_EVIDENCE, 1.0)).ceil() as u32
    }

    pub(super) fn halve(&mut self) {
        self.0 /= 2.0;
    }

    /// How many blocks ahead it is fetched, if it needs `min_matches` to be fetched at all.
    pub fn depth(self, min_matches: u32) -> u32 {
        guess_depth(self.0 as u32, min_matches)
    }
}

/// How many blocks ahead a guess is fetched. All that is in flight is wasted when the reader stops,
/// and the gain from more depth falls off, so the best depth grows as the root of the run's length.
pub fn guess_depth(evidence: u32, min_matches: u32) -> u32 {
    let Some(beyond) = evidence.checked_sub(min_matches) else { return 0 };
    let root = (DEPTH_SQUARED * u64::from(evidence)).isqrt() as u32;
    root.min(beyond.saturating_mul(2).saturating_add(FIRST_GUESS_DEPTH)).min(MAX_GUESS_DEPTH)
}
