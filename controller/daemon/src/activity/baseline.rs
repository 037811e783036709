//! What reads cost while tip fetches nothing. That takes in the disks' queues and the kernel's readahead.

/// A mean over about the latest `MEMORY` of weight, which counts from `LEAST` on.
#[derive(Clone, Copy, Default)]
pub(super) struct Cost<const LEAST: u32, const MEMORY: u32> {
    seconds: f64,
    weight: f64,
}

impl<const LEAST: u32, const MEMORY: u32> Cost<LEAST, MEMORY> {
    pub fn add(&mut self, seconds: f64, weight: f64) {
        let kept = (f64::from(MEMORY) / (self.weight + weight)).min(1.0);
        *self = Self {
            seconds: (self.seconds + seconds) * kept,
            weight: (self.weight + weight) * kept,
        };
    }

    fn is_full(&self) -> bool {
        self.weight > f64::from(MEMORY) - 0.5
    }

    pub fn each(&self) -> Option<f64> {
        (self.weight >= LEAST.into()).then(|| self.seconds / self.weight)
    }
}

#[derive(Clone, Copy, Default)]
pub(super) struct Baseline {
    /// For a read that does not follow the one before.
    misses: Cost<6, 32>,
    /// The same for the first few, which have the longest seeks and count only until there are others.
    first_misses: Cost<6, 8>,
    /// For a page of a read that does follow.
    pub page: Cost<16, 4096>,
}

impl Baseline {
    pub fn add_miss(&mut self, seconds: f64) {
        if self.first_misses.is_full() {
            self.misses.add(seconds, 1.0);
        }
        self.first_misses.add(seconds, 1.0);
    }

    pub fn miss(&self) -> Option<f64> {
        self.misses.each().or(self.first_misses.each())
    }
}
