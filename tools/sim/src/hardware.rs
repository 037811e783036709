//! The cache size, the disks and the timings that are modelled.

use tip_engine::Nanos;

/// The largest cache.
pub const MAX_BLOCKS: u64 = 1 << 40;

/// The most disks.
pub const MAX_DISKS: i64 = 1024;

/// What is modelled.
#[derive(Clone, Copy, Debug)]
pub struct Hardware {
    /// The cache's size.
    pub cache_blocks: u64,
    /// The number of disks.
    pub disks: u32,
    /// The stripe unit. Neighbours within one that are fetched together make one request.
    pub stripe_blocks: u64,
    /// The distance on one disk at which a seek takes longest.
    pub stroke_blocks: u64,
    /// `T_disk`, for a request.
    pub disk: Nanos,
    /// What the longest seek adds.
    pub seek: Nanos,
    /// `T_hit`, for a block.
    pub hit: Nanos,
    /// `T_driver`, for a request.
    pub driver: Nanos,
    /// Nothing overtakes anything at a disk, as on an array without dm-tip.
    pub plain: bool,
}

impl Hardware {
    /// The timings of Patterson et al.
    pub fn of_the_paper(cache_blocks: u64, disks: u32, stripe_blocks: u64) -> Self {
        let (disk, hit, driver) = (Nanos::millis(15), Nanos::micros(250), Nanos::micros(600));
        Self {
            cache_blocks,
            disks,
            stripe_blocks,
            stroke_blocks: 1,
            disk,
            seek: Nanos(0),
            hit,
            driver,
            plain: false,
        }
    }
}
