//! What loading costs, and the rent at which it is worth that.

/// So many separate requests take as long as one miss, since they are sorted and share the disks.
const REQUESTS_PER_MISS: f64 = 16.0;
/// A cheap region is bought at this share of its price. Less gains sooner, and more often loads for
/// a reader that is about to stop.
pub(super) const EARLY: f64 = 1.0 / 3.0;
/// A region that takes this many seconds to load waits for its whole price.
const DEAR_SECONDS: f64 = 2.0;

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
    pub fn new(miss: f64, page: f64) -> Self {
        Self { miss, page, request: miss / REQUESTS_PER_MISS }
    }

    pub fn of(&self, pages: u64, requests: u64) -> f64 {
        pages as f64 * self.page + requests as f64 * self.request
    }
}

/// The rent at which to buy. Waiting for the whole price at worst doubles a reader's waiting. A load
/// runs beside its reader on disks that would be idle, and ends when the reader does, so a small one
/// risks little by starting early.
pub(super) fn threshold(price: f64) -> f64 {
    price * (price / DEAR_SECONDS).clamp(EARLY, 1.0)
}
