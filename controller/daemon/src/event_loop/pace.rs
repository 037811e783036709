//! How long the loop sleeps. Each waking takes a processor from the programs that tip is to help.

use tip_engine::{Nanos, Read};

/// How often the ring is read while hints or guesses are being followed.
const BUSY_POLL_MS: u16 = 1;
/// The same while events only feed the estimates.
const SLOW_POLL_MS: u16 = 20;
const IDLE_POLL_MS: u16 = 1000;
/// While nothing is being followed, a reader may miss this often between two polls.
const MISSES_PER_POLL: u64 = 4;
/// Each run of this many rounds with nothing to follow adds a millisecond to the shortest poll.
const ROUNDS_PER_MS: u16 = 16;
/// A ring that holds this much wakes the loop early.
const WAKE_BYTES: u64 = 1 << 19;
/// The same while guesses are shallow enough for a fast reader to use them up within a poll.
const GUESSING_WAKE_BYTES: u64 = 4 << 10;

/// How long the loop may take to hear of a read that it is following.
pub(super) const REACTION: Nanos = Nanos::millis(BUSY_POLL_MS as u64);

/// What one turn of the loop found.
#[derive(Default)]
pub(super) struct Round {
    /// The ring had events.
    pub heard: bool,
    /// There is more to do at once.
    pub unfinished: bool,
    /// Prefetches wait for the cap on their rate.
    pub rationed: bool,
    /// Hits matter too, because programs have hints or the engine evicts.
    pub following: bool,
    pub guessing: bool,
}

/// How long to sleep, and what should cut that short, where that has changed.
pub(super) struct Sleep {
    pub millis: u16,
    /// A ring that holds this much.
    pub wake_bytes: Option<u64>,
    /// This many reads that wait for the disk.
    pub wake_stalls: Option<u64>,
}

#[derive(Default)]
pub(super) struct Pace {
    /// This round had a read that needed the disk.
    cold: bool,
    /// Its reads that waited, and how long they did in all.
    stalls: u64,
    stalled: Nanos,
    /// The next event wakes the loop.
    armed: bool,
    /// Rounds with stalls since the loop was last idle, or following something. One without halves it.
    fruitless: u16,
}

impl Pace {
    pub fn hear(&mut self, read: &Read) {
        self.cold |= read.missed || read.prefetched;
        self.stalls += u64::from(read.stall > Nanos(0));
        self.stalled = self.stalled + read.stall;
    }

    pub fn after(&mut self, round: Round) -> Sleep {
        let Self { cold, stalls, stalled, armed, fruitless } =
            std::mem::replace(self, Self { armed: !round.heard, ..Self::default() });
        let guessing = cold && round.guessing;
        let sleep = |millis, wake_bytes| Sleep { millis, wake_bytes, wake_stalls: None };
        let mut sleep = if !round.heard && armed {
            sleep(IDLE_POLL_MS, None)
        } else if !round.heard {
            self.fruitless = fruitless;
            // An event may come just before the ring is armed, so look once more.
            sleep(BUSY_POLL_MS, Some(0))
        } else if guessing || round.following {
            sleep(BUSY_POLL_MS, Some(if guessing { GUESSING_WAKE_BYTES } else { WAKE_BYTES }))
        } else if let Some(nanos) = stalled.0.saturating_mul(MISSES_PER_POLL).checked_div(stalls) {
            self.fruitless = fruitless.saturating_add(1);
            let shortest = (BUSY_POLL_MS + fruitless / ROUNDS_PER_MS).min(SLOW_POLL_MS / 2);
            let millis = (nanos / 1_000_000).clamp(shortest.into(), SLOW_POLL_MS.into());
            sleep(millis as u16, Some(WAKE_BYTES))
        } else {
            self.fruitless = fruitless / 2;
            // A scan that began now could miss hundreds of times on a fast disk before the next poll.
            Sleep { wake_stalls: Some(MISSES_PER_POLL), ..sleep(SLOW_POLL_MS, Some(WAKE_BYTES)) }
        };
        if round.unfinished {
            sleep.millis = 0;
        } else if round.rationed {
            sleep.millis = sleep.millis.min(SLOW_POLL_MS);
        }
        sleep
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A round with events but nothing to follow, in which `stalls` reads waited 50 µs each.
    fn round(pace: &mut Pace, stalls: u64) -> (u16, Option<u64>) {
        (pace.stalls, pace.stalled) = (stalls, Nanos(stalls * 50_000));
        let sleep = pace.after(Round { heard: true, ..Round::default() });
        (sleep.millis, sleep.wake_stalls)
    }

    #[test]
    fn misses_that_lead_nowhere_are_heard_less_often_until_they_pause() {
        let mut pace = Pace::default();
        assert_eq!(round(&mut pace, 20), (BUSY_POLL_MS, None));
        for _ in 0..1000 {
            round(&mut pace, 20);
        }
        assert_eq!(round(&mut pace, 20), (SLOW_POLL_MS / 2, None));
        for _ in 0..16 {
            assert_eq!(round(&mut pace, 0), (SLOW_POLL_MS, Some(MISSES_PER_POLL)));
        }
        assert_eq!(round(&mut pace, 20), (BUSY_POLL_MS, None));
    }
}
