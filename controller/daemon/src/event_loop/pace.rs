//! When the loop wakes. The probes wake it for what cannot wait, and a timer collects the rest. Each
//! waking takes a processor from the programs that tip is to help.
//!
//! | While | The probes wake it | The timer does after |
//! |---|---|---|
//! | Nothing happens | At the first event | 1 s |
//! | Readers miss, and nothing is being followed | At each miss, and more seldom the longer that leads nowhere | 20 ms |
//! | A guess is being followed | After a few stalls, or a few dozen reads | 1 ms |
//! | Hints, a scan or a fixed cache size are | At each stall of a reader that has hints | 1 ms |

use tip_engine::{Nanos, Read};

use crate::params::pace::*;

/// What one turn of the loop found.
#[derive(Default)]
pub(super) struct Round {
    /// The ring had events.
    pub heard: bool,
    /// There is more to do at once.
    pub unfinished: bool,
    /// Prefetches wait for the cap on their rate.
    pub rate_capped: bool,
    /// Hits matter too, because programs have hints or the engine evicts.
    pub following: bool,
    pub guessing: bool,
}

/// How long to sleep, and what cuts that short.
pub(super) struct Sleep {
    pub millis: u16,
    /// A ring that holds this much.
    pub wake_bytes: u64,
    /// This many reads that wait for the disk, unless it is 0.
    pub wake_stalls: u64,
}

#[derive(Default)]
pub(super) struct Pace {
    /// This round had a read that needed the disk, and one that waited for it.
    cold: bool,
    stalled: bool,
    /// The round before had no event, so the next one wakes the loop.
    armed: bool,
    /// Rounds with stalls since the loop was last idle, or following something. One without halves it.
    fruitless: u16,
}

impl Pace {
    pub fn hear(&mut self, read: &Read) {
        self.cold |= read.missed || read.prefetched;
        self.stalled |= read.stall > Nanos(0);
    }

    /// Hears of a wait for a folder or an inode.
    pub fn hear_stall(&mut self) {
        self.stalled = true;
    }

    pub fn after(&mut self, round: Round) -> Sleep {
        let Self { cold, stalled, armed, fruitless } =
            std::mem::replace(self, Self { armed: !round.heard, ..Self::default() });
        let (mut millis, wake_bytes, wake_stalls) = if !round.heard && armed {
            (IDLE_POLL_MS, 0, 0)
        } else if !round.heard {
            self.fruitless = fruitless;
            // An event may come just before the ring is armed, so look once more.
            (BUSY_POLL_MS, 0, 0)
        } else if cold && round.guessing {
            (BUSY_POLL_MS, GUESSING_WAKE_BYTES, GUESSING_WAKE_STALLS)
        } else if round.following {
            (BUSY_POLL_MS, WAKE_BYTES, 0)
        } else {
            let most = MAX_WAKE_STALLS.ilog2() as u16 * ROUNDS_PER_DOUBLING;
            self.fruitless = if stalled { (fruitless + 1).min(most) } else { fruitless / 2 };
            (SLOW_POLL_MS, WAKE_BYTES, 1 << (self.fruitless / ROUNDS_PER_DOUBLING))
        };
        if round.unfinished {
            millis = 0;
        } else if round.rate_capped {
            millis = millis.min(SLOW_POLL_MS);
        }
        Sleep { millis, wake_bytes, wake_stalls }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The stalls that wake the loop after a round with events but nothing to follow.
    fn round(pace: &mut Pace, stalled: bool) -> u64 {
        pace.stalled = stalled;
        pace.after(Round { heard: true, ..Round::default() }).wake_stalls
    }

    #[test]
    fn misses_that_lead_nowhere_are_heard_less_often_until_they_pause() {
        let mut pace = Pace::default();
        assert_eq!(round(&mut pace, true), 1);
        for _ in 0..1000 {
            round(&mut pace, true);
        }
        assert_eq!(round(&mut pace, true), MAX_WAKE_STALLS);
        for _ in 0..4 {
            round(&mut pace, false);
        }
        assert_eq!(round(&mut pace, true), 1);
    }
}
