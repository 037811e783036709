//! What loading costs, and the rent at which it is worth that.

use crate::device::Device;
use crate::params::region::{DEAR_SECONDS, EARLY, HELD_UP_SECONDS, LATE, REQUESTS_PER_MISS};

/// The memory that a purchase may take, in pages.
#[derive(Clone, Copy, Debug)]
pub(super) struct Room {
    pub spare: u64,
    /// One of up to this many is small beside the cache.
    pub small: u64,
}

/// A device's costs, in seconds.
#[derive(Clone, Copy, Debug)]
pub(super) struct Prices {
    /// `T_disk`.
    pub miss: f64,
    /// Streaming one page.
    pub page: f64,
    /// What a request adds if it does not follow the one before.
    pub request: f64,
}

impl Prices {
    pub fn of_device(device: &Device) -> Self {
        let (miss, page) = (device.disk.get(), device.streaming.page_seconds());
        Self { miss, page, request: miss / REQUESTS_PER_MISS }
    }

    pub fn of(&self, pages: u64, requests: u64) -> f64 {
        pages as f64 * self.page + requests as f64 * self.request
    }

    /// The rent at which to buy. Waiting for the whole price at worst doubles a reader's waiting. A load
    /// runs beside its reader on disks that would be idle, and ends when the reader does, so a small one
    /// risks little by starting early. But the faster a device is, the more a miss is slowed by waiting
    /// behind the load, until the reader pays the whole price and more.
    pub fn threshold(&self, price: f64) -> f64 {
        let least = (HELD_UP_SECONDS / self.miss).clamp(EARLY, LATE);
        price * (price / DEAR_SECONDS).clamp(EARLY, 1.0).max(least)
    }
}
