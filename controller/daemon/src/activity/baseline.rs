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

    pub fn each(&self) -> Option<f64> {
        (self.weight >= LEAST.into()).then(|| self.seconds / self.weight)
    }
}

#[derive(Clone, Copy, Default)]
pub(super) struct Baseline {
    /// For a read that does not follow the one before. The first few have the longest seeks.
    pub miss: Cost<6, 8>,
    /// For a page of one that does.
    pub page: Cost<16, 4096>,
}
