//! The readers that miss on a device with no hints to help them, and so suffer from its queue.
//!
//! They are kept apart because a scan begins as such a reader, and must not then yield to itself.

use crate::rate::Rate;
use crate::units::Nanos;

const READERS: usize = 8;
/// A reader is taken to have finished after this many of its usual gaps without a miss, or this long.
const QUIET_GAPS: u64 = 8;
const QUIET: Nanos = Nanos::millis(250);

#[derive(Clone, Copy, Debug)]
struct Rival {
    reader: u32,
    misses: Rate,
    last_miss: Nanos,
    gap: Nanos,
}

const NOBODY: Rival = Rival { reader: 0, misses: Rate::ZERO, last_miss: Nanos(0), gap: Nanos(0) };

#[derive(Debug)]
pub(crate) struct Rivals([Rival; READERS]);

impl Rivals {
    pub const NONE: Self = Self([NOBODY; READERS]);

    pub fn miss(&mut self, now: Nanos, reader: u32) {
        let own = self.0.iter().position(|rival| rival.reader == reader);
        let oldest = || (0..READERS).min_by_key(|index| self.0[*index].last_miss).unwrap_or(0);
        let rival = &mut self.0[own.unwrap_or_else(oldest)];
        // A crowd shares the records, so that its misses still add up.
        if now - rival.last_miss > QUIET && own.is_none() {
            rival.misses = Rate::ZERO;
        }
        rival.gap = Nanos((3 * rival.gap.0 + (now - rival.last_miss).min(QUIET).0) / 4);
        rival.misses.add(now, 1.0);
        (rival.reader, rival.last_miss) = (reader, now);
    }

    /// Forgets a reader that has turned out to have hints.
    pub fn excuse(&mut self, reader: u32) {
        self.0.iter_mut().filter(|rival| rival.reader == reader).for_each(|rival| *rival = NOBODY);
    }

    /// Their misses a second.
    pub fn rate(&self, now: Nanos) -> f64 {
        let quiet = |rival: &Rival| Nanos(QUIET_GAPS * rival.gap.0).min(QUIET);
        let active = self.0.iter().filter(|rival| now - rival.last_miss <= quiet(rival));
        active.map(|rival| rival.misses.per_second(now)).sum()
    }
}
