//! What each estimator declares its least valuable block to be worth (sections 4.7 and 5.1).

use tip_types::{DeviceId, DomainId};

use super::Cache;
use crate::blocks::{Queue, Slot};
use crate::device::Devices;
use crate::event::StreamId;
use crate::model::{Times, Value};
use crate::params::memory::FRESH_FOR;
use crate::params::memory::GUESS_SHARES;
use crate::stream::Stream;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Estimator {
    Queue(Queue),
    Stream(StreamId),
}

/// An estimator's least valuable block, at its normalised value.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Offer {
    pub value: Value,
    pub estimator: Estimator,
    pub domain: DomainId,
    pub slot: Slot,
}

/// The cache, priced by its devices' times.
#[derive(Clone, Copy)]
pub(crate) struct Valuation<'a> {
    pub cache: &'a Cache,
    pub devices: &'a Devices,
}

impl Valuation<'_> {
    /// The times that the equations use for a device, and the horizon that follows from them.
    pub fn costs(&self, domain: DomainId, device: DeviceId) -> (Times, f64) {
        self.devices.costs(device, self.cache.domains[domain].share())
    }

    /// The same for one stream. A guess holds no buffers for reuse, so it may reach further in a small cache.
    pub fn costs_for(&self, stream: &Stream, device: DeviceId) -> (Times, f64) {
        let shares = if stream.knows_reuse() { 1 } else { GUESS_SHARES };
        self.devices.costs(device, shares * self.cache.domains[stream.domain].share())
    }

    /// The oldest block that no estimator wants.
    pub fn spent_offer(&self, domain: DomainId) -> Option<Offer> {
        let slot = self.cache.blocks.oldest(domain, Queue::Spent)?;
        Some(Offer { value: Value(0.0), estimator: Estimator::Queue(Queue::Spent), domain, slot })
    }

    /// Equation 9 for a stream's entry, normalised by its rate and weighed by its accuracy.
    pub fn hinted_value(&self, stream: &Stream, device: DeviceId, entry: u64) -> Value {
        let (times, horizon) = self.costs_for(stream, device);
        let flush_cost = times.flush_cost(stream.distance(entry), horizon);
        Value::of_cost(stream.rate(self.cache.now, &times), stream.confidence.accuracy * flush_cost)
    }

    /// Equation 4 for the last of `n` LRU buffers, normalised by the rate of unhinted accesses.
    pub fn lru_value(&self, domain: DomainId, device: DeviceId, n: u64) -> Value {
        let lru = &self.cache.domains[domain].lru;
        let cost = self.devices.get(device).times().lru_cost(lru.marginal_hit_ratio(n));
        Value::of_cost(lru.rate(self.cache.now), cost)
    }

    /// The lowest value that any estimator declares. Of two worthless blocks, the older goes.
    pub fn lowest_offer(&self, domain: DomainId) -> Option<Offer> {
        let spent = self.spent_offer(domain);
        let lru = self.cache.blocks.oldest(domain, Queue::Lru).map(|slot| {
            let block = &self.cache.blocks[slot];
            let n = self.cache.blocks.queued_pages(domain, Queue::Lru)
                + self.cache.domains[domain].kernel_owned;
            let awaited = block.fresh
                && self.cache.now - block.stamp < FRESH_FOR
                && n <= self.cache.domains[domain].memory.capacity / 4;
            let value = if awaited {
                Value(f64::MAX)
            } else {
                self.lru_value(domain, block.key.file.device, n)
            };
            Offer { value, estimator: Estimator::Queue(Queue::Lru), domain, slot }
        });
        if spent.is_some() && lru.is_none() {
            return spent;
        }
        let hinted =
            self.cache.streams.iter().filter(|stream| stream.domain == domain).flat_map(|stream| {
                stream.lanes.iter().filter_map(move |lane| {
                    let farthest = *lane.tracked.last()?;
                    Some(Offer {
                        value: self.hinted_value(stream, lane.device, farthest),
                        estimator: Estimator::Stream(stream.id),
                        domain,
                        slot: stream.entry(farthest).slot,
                    })
                })
            });
        spent
            .into_iter()
            .chain(lru)
            .chain(hinted)
            .min_by_key(|offer| (offer.value, self.cache.blocks[offer.slot].stamp))
    }
}
