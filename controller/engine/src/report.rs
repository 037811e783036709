//! The engine's estimates and counts, for status and metrics.

use crate::blocks::Queue;
use crate::domain::Memory;
use crate::engine::Engine;
use crate::units::{DeviceId, DomainId, Nanos};

/// One device's model. Times are in seconds, and `None` until measured.
#[derive(Clone, Copy, Debug)]
pub struct DeviceReport {
    /// The device.
    pub device: DeviceId,
    /// `T_hit`.
    pub hit: Option<f64>,
    /// `T_driver`.
    pub driver: Option<f64>,
    /// `T_disk`.
    pub disk: Option<f64>,
    /// The horizon in force, in pages.
    pub horizon: f64,
    /// Prefetches in flight, in units of up to 64 KiB.
    pub outstanding: u32,
    /// The bound on that.
    pub limit: u32,
}

/// One domain's state, in pages.
#[derive(Clone, Copy, Debug)]
pub struct DomainReport<'a> {
    /// Its latest measurement.
    pub memory: Memory,
    /// The pages whose fate the engine decides.
    pub held_pages: u64,
    /// Unhinted accesses a second.
    pub unhinted_rate: f64,
    /// `H(n)` for those.
    pub lru: &'a crate::LruEstimator,
}

/// The state of the model. `n` and `H` are those of the first domain.
#[derive(Clone, Debug)]
pub struct Report {
    /// Open streams.
    pub streams: usize,
    /// Blocks that the engine has a record of.
    pub records: usize,
    /// Cached pages, if the engine evicts and so knows of all.
    pub resident_pages: Option<u64>,
    /// Pages that were chosen as victims and could not go yet.
    pub orphan_pages: u64,
    /// `n`: the buffers that unhinted reads have.
    pub lru_pages: u64,
    /// `H(n)`.
    pub hit_ratio: f64,
    /// `H'(n)`.
    pub marginal_hit_ratio: f64,
    /// Equation 9 for the hinted block that is cheapest to flush, in seconds per access.
    pub flush_cost: Option<f64>,
    /// The devices that have been read.
    pub devices: Vec<DeviceReport>,
}

impl Engine {
    /// The state of the model.
    pub fn report(&self) -> Report {
        let (evicts, first) = (self.config.evicts, DomainId::FIRST);
        let (lru, capacity) = (&self.domains[first].lru, self.domains[first].memory.capacity);
        let lru_pages = if evicts { self.blocks.queued_pages(first, Queue::Lru) } else { capacity };
        let domains = std::iter::successors(Some(first), |domain| self.domains.from(domain.0 + 1));
        let devices = self.devices.iter().map(|(id, device)| DeviceReport {
            device: id,
            hit: device.hit.measured(),
            driver: device.driver.measured(),
            disk: device.disk.measured(),
            horizon: self.costs(first, id).1,
            outstanding: device.outstanding,
            limit: device.limit(),
        });
        Report {
            streams: self.streams.0.len(),
            records: self.blocks.len(),
            resident_pages: evicts.then(|| self.blocks.held_pages(first)),
            orphan_pages: domains
                .map(|domain| self.blocks.queued_pages(domain, Queue::Orphan))
                .sum(),
            lru_pages,
            hit_ratio: lru.hit_ratio(lru_pages),
            marginal_hit_ratio: lru.marginal_hit_ratio(lru_pages),
            flush_cost: self.lowest_flush_cost(),
            devices: devices.collect(),
        }
    }

    /// Whether a device has had a prefetch or a load in flight at any moment since then.
    pub fn has_fetched_since(&self, device: DeviceId, since: Nanos) -> bool {
        self.devices.get(device).has_fetched_since(since)
    }

    /// How many readers have lately waited for a device at once, and at least one.
    pub fn waiting_readers(&self, device: DeviceId) -> f64 {
        self.devices.get(device).crowd.readers()
    }

    /// The pages that a device streams each second, once that has been measured.
    pub fn streaming_rate(&self, device: DeviceId) -> Option<f64> {
        self.devices.get(device).streaming.measured()
    }

    /// The seconds that a device is taken to need for each page that it streams.
    pub fn streaming_time(&self, device: DeviceId) -> f64 {
        self.devices.get(device).streaming.page_seconds()
    }

    /// The state of one domain.
    pub fn domain_report(&self, id: DomainId) -> DomainReport<'_> {
        let domain = &self.domains[id];
        DomainReport {
            memory: domain.memory,
            held_pages: self.blocks.held_pages(id),
            unhinted_rate: domain.lru.rate(self.now),
            lru: &domain.lru,
        }
    }

    fn lowest_flush_cost(&self) -> Option<f64> {
        let costs = self.streams.iter().flat_map(|stream| {
            stream.lanes.iter().filter_map(move |lane| {
                // Where the kernel evicts, the farthest block known to be cached is the last one
                // that the prefetcher dealt with.
                let end = stream.head + stream.window.len() as u64;
                let considered = lane.wanted.front().unwrap_or(&end).checked_sub(1);
                let farthest = lane.tracked.last().copied().or(considered)?;
                let (times, horizon) = self.costs(stream.domain, lane.device);
                (farthest >= stream.head)
                    .then(|| times.flush_cost(stream.distance(farthest), horizon))
            })
        });
        costs.min_by(f64::total_cmp)
    }
}
