//! A stream of hints, given to both levels.

use tip_engine::{Hint, Nanos, SourceId, StreamId, Trust};

use super::level::Level;

/// Disclosed hints.
pub const HINTS: SourceId = SourceId(0);

/// Its id in each level.
#[derive(Clone, Copy, PartialEq)]
pub struct Stream(pub [StreamId; 2]);

impl Stream {
    pub fn open(
        levels: &mut [Level; 2],
        now: Nanos,
        source: SourceId,
        trust: Trust,
    ) -> Option<Self> {
        // The levels have the same streams, so they have room for another alike.
        let [first, second] =
            levels.each_mut().map(|level| level.engine.open_stream(now, source, trust).ok());
        Some(Self([first?, second?]))
    }

    /// Returns whether the first level has taken it.
    pub fn disclose(self, [first, second]: &mut [Level; 2], now: Nanos, hint: Hint) -> bool {
        // Without it, the blocks come from the cluster only when they are read.
        let _ = second.engine.disclose(now, self.0[1], hint.clone());
        first.engine.disclose(now, self.0[0], hint).is_ok()
    }

    pub fn close(self, levels: &mut [Level; 2]) {
        levels.iter_mut().zip(self.0).for_each(|(level, id)| level.engine.close_stream(id));
    }
}
