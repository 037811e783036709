//! The engine's estimates and counts, for status and metrics.

use tip_types::{DeviceId, DomainId};

use crate::blocks::Queue;
use crate::cache::Cache;
use crate::cache::valuation::Valuation;
use crate::estimator::LruEstimator;
use crate::event::Memory;
use crate::resources::Resources;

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
    /// The pages that the engine owns: it decides when they go.
    pub held_pages: u64,
    /// Unhinted accesses a second.
    pub unhinted_rate: f64,
    /// `H(n)` for those.
    pub lru: &'a LruEstimator,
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

impl Report {
    pub(crate) fn of(resources: &Resources) -> Self {
        let (Resources { cache, eviction, devices, .. }, first) = (resources, DomainId::FIRST);
        let lru = &cache.domains[first].lru;
        let (resident_pages, lru_pages) = eviction.resident_and_lru(cache, first);
        let devices = devices.iter().map(|(id, device)| DeviceReport {
            device: id,
            hit: device.hit.measured(),
            driver: device.driver.measured(),
            disk: device.disk.measured(),
            horizon: resources.valuation().costs(first, id).1,
            outstanding: device.outstanding,
            limit: device.limit(),
        });
        let orphans = |domain| cache.blocks.queued_pages(domain, Queue::Orphan);
        Self {
            streams: cache.streams.0.len(),
            records: cache.blocks.len(),
            resident_pages,
            orphan_pages: cache.domains.ids().map(orphans).sum(),
            lru_pages,
            hit_ratio: lru.hit_ratio(lru_pages),
            marginal_hit_ratio: lru.marginal_hit_ratio(lru_pages),
            flush_cost: lowest_flush_cost(resources.valuation()),
            devices: devices.collect(),
        }
    }
}

impl<'a> DomainReport<'a> {
    pub(crate) fn of(cache: &'a Cache, id: DomainId) -> Self {
        let domain = &cache.domains[id];
        Self {
            memory: domain.memory,
            held_pages: cache.blocks.owned_pages(id),
            unhinted_rate: domain.lru.rate(cache.now),
            lru: &domain.lru,
        }
    }
}

fn lowest_flush_cost(valuation: Valuation) -> Option<f64> {
    let costs = valuation.cache.streams.iter().flat_map(|stream| {
        stream.lanes.iter().filter_map(move |lane| {
            // Where the kernel evicts, the farthest block known to be cached is the last one
            // that the prefetcher dealt with.
            let end = stream.head + stream.window.len() as u64;
            let considered = lane.wanted.front().unwrap_or(&end).checked_sub(1);
            let farthest = lane.tracked.last().copied().or(considered)?;
            let (times, horizon) = valuation.costs_for(stream, lane.device);
            (farthest >= stream.head).then(|| times.flush_cost(stream.distance(farthest), horizon))
        })
    });
    costs.min_by(f64::total_cmp)
}
