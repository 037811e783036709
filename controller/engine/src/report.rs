//! The engine's estimates and counts, for status and metrics.

use crate::blocks::Queue;
use crate::engine::Engine;
use crate::units::DeviceId;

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

/// The state of the model.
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
        let evicts = self.config.evicts;
        let lru_pages =
            if evicts { self.blocks.queued_pages(Queue::Lru) } else { self.config.capacity };
        let devices = self.devices.iter().map(|(id, device)| DeviceReport {
            device: id,
            hit: device.hit.measured(),
            driver: device.driver.measured(),
            disk: device.disk.measured(),
            horizon: self.costs(id).1,
            outstanding: device.outstanding,
            limit: device.limit(),
        });
        Report {
            streams: self.streams.0.len(),
            records: self.blocks.len(),
            resident_pages: evicts.then(|| self.blocks.resident_pages()),
            orphan_pages: self.blocks.queued_pages(Queue::Orphan),
            lru_pages,
            hit_ratio: self.lru.hit_ratio(lru_pages),
            marginal_hit_ratio: self.lru.marginal_hit_ratio(lru_pages),
            flush_cost: self.lowest_flush_cost(),
            devices: devices.collect(),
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
                let (times, horizon) = self.costs(lane.device);
                (farthest >= stream.head)
                    .then(|| times.flush_cost(stream.distance(farthest), horizon))
            })
        });
        costs.min_by(f64::total_cmp)
    }
}
