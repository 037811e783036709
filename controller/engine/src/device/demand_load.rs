//! The readers that miss on a device with no hints to help them, and so suffer from its queue.
//!
//! They are kept apart because a scan begins as such a reader, and must not then yield to itself.

use tip_types::Nanos;

use crate::average::Rate;
use crate::params::demand::{QUIET, QUIET_GAPS};

const READERS: usize = 8;

#[derive(Clone, Copy, Debug)]
struct Reader {
    reader: u32,
    misses: Rate,
    last_miss: Nanos,
    gap: Nanos,
}

const VACANT: Reader = Reader { reader: 0, misses: Rate::ZERO, last_miss: Nanos(0), gap: Nanos(0) };

#[derive(Debug)]
pub(crate) struct DemandLoad([Reader; READERS]);

impl DemandLoad {
    pub const NONE: Self = Self([VACANT; READERS]);

    pub fn miss(&mut self, now: Nanos, reader: u32) {
        let own = self.0.iter().position(|one| one.reader == reader);
        let oldest = || (0..READERS).min_by_key(|index| self.0[*index].last_miss).unwrap_or(0);
        let one = &mut self.0[own.unwrap_or_else(oldest)];
        // Many readers share the records, so that their misses still add up.
        if now - one.last_miss > QUIET && own.is_none() {
            one.misses = Rate::ZERO;
        }
        one.gap = Nanos((3 * one.gap.0 + (now - one.last_miss).min(QUIET).0) / 4);
        one.misses.add(now, 1.0);
        (one.reader, one.last_miss) = (reader, now);
    }

    /// Forgets a reader that has turned out to have hints.
    pub fn exempt(&mut self, reader: u32) {
        self.0.iter_mut().filter(|one| one.reader == reader).for_each(|one| *one = VACANT);
    }

    /// Their misses a second.
    pub fn rate(&self, now: Nanos) -> f64 {
        let quiet = |one: &Reader| Nanos(QUIET_GAPS * one.gap.0).min(QUIET);
        let active = self.0.iter().filter(|one| now - one.last_miss <= quiet(one));
        active.map(|one| one.misses.per_second(now)).sum()
    }
}
