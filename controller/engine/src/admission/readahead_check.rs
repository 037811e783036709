//! Lets the kernel's readahead keep a stream's long runs while it is faster than prefetching could be.
//!
//! `T_disk` cannot decide that, since a device that streams is never idle enough to measure it. The
//! reader's pace can.

use tip_types::Nanos;

use crate::params::readahead_check::{SLACK, SLOW};

#[derive(Clone, Copy, Debug, Default)]
pub(crate) enum KernelReadaheadCheck {
    /// Nothing has been read, so prefetching races with nobody.
    #[default]
    Waiting,
    Running {
        at: Nanos,
        position: u64,
        slack: f64,
    },
    /// For good: with prefetching the reader's pace no longer says what the kernel's would be.
    Lost,
}

impl KernelReadaheadCheck {
    /// Notes that the reader has passed `position` pages in all.
    pub fn note(&mut self, now: Nanos, position: u64, driver: f64) {
        let slack = match *self {
            Self::Waiting if position > 0 => SLACK,
            Self::Running { at, position: before, slack } => {
                slack + position.saturating_sub(before) as f64 * SLOW * driver
                    - (now - at).seconds()
            }
            _ => return,
        };
        *self = match slack < 0.0 {
            true => Self::Lost,
            false => Self::Running { at: now, position, slack: slack.min(SLACK) },
        };
    }

    pub fn is_running(self) -> bool {
        matches!(self, Self::Running { .. })
    }
}
