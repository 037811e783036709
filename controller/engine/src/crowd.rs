//! How many readers wait for a device at once.

use crate::units::Nanos;

/// Waits are reported in batches, so they are added up over this long.
const WINDOW: Nanos = Nanos::millis(100);

#[derive(Clone, Copy, Debug)]
pub(crate) struct Crowd {
    from: Nanos,
    waited: f64,
    /// The seconds waited in each second of the window before.
    before: f64,
}

impl Crowd {
    pub const NONE: Self = Self { from: Nanos(0), waited: 0.0, before: 0.0 };

    pub fn note(&mut self, now: Nanos, stall: Nanos) {
        if now - self.from >= WINDOW {
            *self =
                Self { from: now, waited: 0.0, before: self.waited / (now - self.from).seconds() };
        }
        self.waited += stall.seconds();
    }

    /// At least one.
    pub fn readers(&self) -> f64 {
        self.before.max(self.waited / WINDOW.seconds()).max(1.0)
    }
}
