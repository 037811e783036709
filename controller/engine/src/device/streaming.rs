//! How fast a device streams, and how much of a load it may have at once.

use tip_types::{Extent, Nanos};

use crate::params::streaming::*;

const WAITERS: usize = 32;

/// A load in flight.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Issued {
    /// What it takes of the window, in pages.
    weight: u64,
    /// It follows the load before on the disk.
    follows: bool,
}

#[derive(Clone, Copy, Debug)]
struct Waiter {
    thread: u32,
    /// Since it last read something that has been bought.
    waits: u32,
    at: Nanos,
}

#[derive(Debug)]
pub(crate) struct Streaming {
    pages: f64,
    seconds: f64,
    /// The weight of the loads in flight.
    in_flight: u64,
    window: u64,
    /// A batch has begun, and has not filled the window yet.
    filling: bool,
    /// When the latest load ended, if it left the device with enough to do.
    saturated_at: Option<Nanos>,
    latest: Option<Extent>,
    waiters: [Waiter; WAITERS],
}

impl Streaming {
    pub const NEW: Self = Self {
        pages: FIRST_PAGES,
        seconds: FIRST_PAGES * FIRST_PAGE_SECONDS,
        in_flight: 0,
        window: 0,
        filling: true,
        saturated_at: None,
        latest: None,
        waiters: [Waiter { thread: 0, waits: 0, at: Nanos(0) }; WAITERS],
    };

    pub fn page_seconds(&self) -> f64 {
        self.seconds / self.pages
    }

    /// Pages a second.
    pub fn measured(&self) -> Option<f64> {
        (self.pages > FIRST_PAGES).then(|| self.pages / self.seconds)
    }

    pub fn is_idle(&self) -> bool {
        self.in_flight == 0
    }

    /// Notes that a thread has waited for something that no load will bring.
    pub fn note_wait(&mut self, now: Nanos, thread: u32) {
        let waiters = &mut self.waiters;
        let own = waiters.iter().position(|waiter| waiter.thread == thread);
        let oldest = || (0..WAITERS).min_by_key(|index| waiters[*index].at).unwrap_or(0);
        let waiter = &mut waiters[own.unwrap_or_else(oldest)];
        let before =
            if own.is_some() && now - waiter.at < NEIGHBOUR_QUIET { waiter.waits } else { 0 };
        *waiter = Waiter { thread, waits: before.saturating_add(1), at: now };
    }

    /// Notes that a thread gains from the loads.
    pub fn exempt(&mut self, thread: u32) {
        self.waiters.iter_mut().filter(|one| one.thread == thread).for_each(|one| one.waits = 0);
    }

    /// Whether another load may start. A device that `holds_back` prefetches yields by itself.
    pub fn has_room(&mut self, now: Nanos, disk: f64, holds_back: bool) -> bool {
        let is_neighbour =
            |one: &Waiter| one.waits >= NEIGHBOUR_WAITS && now - one.at < NEIGHBOUR_QUIET;
        self.window = match !holds_back && self.waiters.iter().any(is_neighbour) {
            true => SHARED_WINDOW_PAGES,
            false => (((WINDOW_DISK_TIMES * disk + WINDOW_SECONDS) / self.page_seconds()) as u64)
                .clamp(WINDOW_PAGES.0, WINDOW_PAGES.1),
        };
        let limit = if self.filling { self.window } else { self.window * 3 / 4 };
        self.filling = self.in_flight < limit;
        self.filling
    }

    /// Counts a load as in flight. A seek weighs `request_pages`.
    pub fn issue(&mut self, extent: Extent, request_pages: u64) -> Issued {
        let before = self.latest.replace(extent);
        let follows =
            before.is_some_and(|one| one.file == extent.file && one.end() == extent.first);
        let weight = extent.pages + if follows { 0 } else { request_pages };
        self.in_flight += weight;
        Issued { weight, follows: weight == extent.pages }
    }

    /// `pages` of it came from the disk. Only a full window of large loads measures the rate.
    pub fn complete(&mut self, now: Nanos, load: Issued, pages: u64) {
        self.in_flight -= load.weight;
        // It followed the load before, and the disks had to deliver most of it.
        let streamed = load.follows && pages >= MEASURED_PAGES;
        let saturated = self.window > SHARED_WINDOW_PAGES && 2 * self.in_flight >= self.window;
        let since =
            std::mem::replace(&mut self.saturated_at, (streamed && saturated).then_some(now));
        if let Some(since) = since.filter(|_| streamed) {
            let kept = 1.0 - pages as f64 / MEMORY_PAGES;
            self.pages = self.pages * kept + pages as f64;
            self.seconds = self.seconds * kept + (now - since).seconds();
        }
    }
}
