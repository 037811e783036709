//! How many readers wait for a device at once.

use tip_types::Nanos;

use crate::params::demand::{SHORTEST_SPAN, WINDOW};

#[derive(Clone, Copy, Debug)]
pub(crate) struct WaitingReaders {
    from: Nanos,
    /// The time that this window's waits span. The first of them began before it.
    span: (Nanos, Nanos),
    waited: f64,
    /// The seconds waited in each second of the window before.
    before: f64,
}

impl WaitingReaders {
    pub const NONE: Self =
        Self { from: Nanos(0), span: (Nanos(0), Nanos(0)), waited: 0.0, before: 0.0 };

    pub fn note(&mut self, now: Nanos, stall: Nanos) {
        if now - self.from >= WINDOW {
            let before = self.waited / (now - self.from).seconds();
            *self = Self { from: now, span: (now, now), waited: 0.0, before };
        }
        self.span = (self.span.0.min(now - stall), now);
        self.waited += stall.seconds();
    }

    /// At least one.
    pub fn readers(&self) -> f64 {
        let span = (self.span.1 - self.span.0).max(SHORTEST_SPAN);
        self.before.max(self.waited / span.seconds()).max(1.0)
    }
}
