//! Each device's measured times (section 4.9), and the bound on its outstanding prefetches.

mod demand_load;
mod streaming;
mod waiting_readers;

use std::collections::BTreeMap;

use tip_types::{DeviceId, Nanos, Read};

use crate::average::Mean;
use crate::event::{Fetched, Striping};
use crate::model::Times;
use crate::params::device::*;
use demand_load::DemandLoad;
pub(crate) use streaming::Issued;
use streaming::Streaming;
use waiting_readers::WaitingReaders;

/// Further devices share one record, so that tables and metric labels stay bounded.
const MAX_DEVICES: usize = 256;
const OVERFLOW: DeviceId = DeviceId(0);

/// How much a request of `pages` counts toward the limit.
pub(crate) fn load(pages: u64) -> u32 {
    pages.div_ceil(UNIT_PAGES) as u32
}

#[derive(Debug)]
pub(crate) struct Device {
    pub hit: Mean,
    pub driver: Mean,
    pub disk: Mean,
    /// How many requests the device serves at once.
    parallelism: Mean,
    limit: f64,
    /// The limit held a prefetch back in the last plan, so raising it could help.
    pub throttled: bool,
    pub outstanding: u32,
    last_completion: Nanos,
    next_probe: Nanos,
    /// When its prefetches began to be held back for a probe, and when that may next happen.
    draining_since: Option<Nanos>,
    next_drain: Option<Nanos>,
    pub demand: DemandLoad,
    pub waiting: WaitingReaders,
    pub streaming: Streaming,
    spare_from: Nanos,
    kernel_window: u64,
    striping: Option<Striping>,
}

/// The guesses stand only until the first request completes.
static UNMEASURED: Device = Device::new();

impl Device {
    const fn new() -> Self {
        Self {
            hit: Mean::guess(FIRST_TIMES.hit),
            driver: Mean::guess(FIRST_TIMES.driver),
            disk: Mean::guess(FIRST_TIMES.disk),
            parallelism: Mean::guess(1.0),
            limit: FIRST_LIMIT,
            throttled: false,
            outstanding: 0,
            last_completion: Nanos(0),
            next_probe: Nanos(0),
            draining_since: None,
            next_drain: None,
            demand: DemandLoad::NONE,
            waiting: WaitingReaders::NONE,
            streaming: Streaming::NEW,
            spare_from: Nanos(0),
            kernel_window: 0,
            striping: None,
        }
    }

    pub fn times(&self) -> Times {
        Times { hit: self.hit.get(), driver: self.driver.get(), disk: self.disk.get() }
    }

    pub fn limit(&self) -> u32 {
        let held = |striping: Striping| {
            HELD_PER_DISK.saturating_mul(striping.disks).clamp(HELD_PER_DISK, MAX_HELD)
        };
        self.striping.map_or(self.limit as u32, held)
    }

    pub fn set_striping(&mut self, striping: Option<Striping>) {
        self.striping = striping;
        if let Some(service) = striping.and_then(|striping| striping.service) {
            self.disk.settle(service.seconds());
        }
    }

    /// How much deeper than usual to prefetch. The busiest disk sets the reader's pace, and a longer
    /// queue there keeps it from idling and shortens its seeks.
    pub fn deepening(&self) -> f64 {
        self.striping.map_or(1.0, |striping| striping.skew.clamp(1.0, MAX_SKEW))
    }

    /// The load that a new batch may add. Waiting for a good part of the limit to come free makes
    /// batches large enough to sort.
    pub fn room(&self) -> u32 {
        let room = self.limit().saturating_sub(self.outstanding);
        if room >= self.limit() / 3 && self.draining_since.is_none() { room } else { 0 }
    }

    /// The load that keeps all of its disks busy, if their number is known. Requests fall unevenly
    /// on several disks, so those need more each than a single one does.
    pub fn saturating_load(&self) -> Option<u32> {
        self.striping.map(|striping| 2 + 4 * striping.disks.saturating_sub(1))
    }

    /// The chance that a request delays a program's own read.
    pub fn contention(&self, now: Nanos) -> f64 {
        (self.demand.rate(now) * self.disk.get() / self.parallelism.get().max(1.0)).min(1.0)
    }

    /// Whether pages that follow `run` others in a row are better left to the kernel's readahead.
    /// It stalls once a window at worst, and its large folios cost almost no `T_driver`.
    pub fn kernel_does_better(&self, run: u32) -> bool {
        let driver = self.driver.capped_at_first(SLOW_DRIVER);
        self.is_streaming(run) && self.kernel_window as f64 * driver > self.disk.get()
    }

    /// Whether the kernel's readahead has reached its full window after `run` pages in a row.
    pub fn is_streaming(&self, run: u32) -> bool {
        (1..=run.into()).contains(&self.kernel_window)
    }

    /// Whether it lets programs' own reads pass tip's.
    pub fn holds_back(&self) -> bool {
        self.striping.is_some()
    }

    /// Whether it has none of tip's requests.
    fn is_idle(&self) -> bool {
        self.outstanding == 0 && self.streaming.is_idle()
    }

    pub fn has_fetched_since(&self, since: Nanos) -> bool {
        !self.is_idle() || self.last_completion > since
    }

    pub fn end_load(&mut self, now: Nanos, load: Issued, pages: u64) {
        self.streaming.complete(now, load, pages);
        self.last_completion = if pages > 0 { now } else { self.last_completion };
    }

    pub fn has_spare_time(&self, now: Nanos) -> bool {
        self.holds_back() || now >= self.spare_from
    }

    /// Counts a request as outstanding, and says whether it can serve to measure `T_disk`.
    pub fn issue(&mut self, now: Nanos, pages: u64) -> bool {
        let probe = self.is_idle() && now >= self.next_probe;
        if probe {
            self.next_probe = now + PROBE_INTERVAL;
        }
        self.outstanding += load(pages);
        probe
    }

    /// Only a request to an idle device measures `T_disk`, and a long stream may never leave it idle.
    fn drain_if_unmeasured(&mut self, now: Nanos) {
        if let Some(since) = self.draining_since {
            if self.outstanding == 0 || now - since > MAX_DRAIN {
                (self.draining_since, self.next_drain) = (None, None);
            }
        } else if self.disk.measured().is_none() && self.striping.is_none() && self.outstanding > 0
        {
            let due = *self.next_drain.get_or_insert(now + DRAIN_INTERVAL);
            self.draining_since = (now >= due).then_some(now);
        }
    }

    fn complete(&mut self, now: Nanos, fetched: &Fetched, reaction: Nanos) {
        let (load, queued) = (load(fetched.request.extent.pages), self.outstanding);
        self.outstanding = queued.saturating_sub(load);
        self.drain_if_unmeasured(now);
        self.kernel_window = fetched.kernel_window.unwrap_or(self.kernel_window);
        if let Some(time) = fetched.hit_time {
            self.hit.add(time.seconds());
        }
        let Some(pages @ 1..) = fetched.pages else { return };
        self.last_completion = now;
        if let Some(time) = fetched.driver_time {
            self.driver.add(time.seconds() / pages as f64);
        }
        if self.striping.is_some() {
            return;
        }
        let latency = fetched.latency.seconds().max(1e-9);
        if fetched.request.probe {
            self.disk.add(latency);
        } else if self.throttled {
            // Little's law gives the throughput, and each disk contributes 1 / T_disk of it.
            self.parallelism.add(f64::from(queued) * (self.disk.get() / latency).min(1.0));
        }
        let shared = self.demand.rate(now) >= SHARED_MISS_RATE;
        // A fast device needs enough queued to last until the driver next acts.
        let target = match shared {
            true => self.disk.get() * QUEUE_SHARED,
            false => (self.disk.get() + reaction.seconds() / 4.0) * QUEUE_ALONE,
        };
        if latency > target {
            self.limit = (self.limit - f64::from(load) / 2.0).max(MIN_LIMIT);
        } else if self.throttled {
            self.limit = (self.limit + f64::from(load)).min(MAX_LIMIT);
        }
    }

    /// Learns from a read that needed the disk.
    pub fn read(&mut self, now: Nanos, read: &Read, hinted: bool) {
        if read.stall > Nanos(0) {
            self.waiting.note(now, read.stall);
        }
        if hinted && read.prefetched {
            self.demand.exempt(read.reader);
        }
        if !read.missed || read.stall <= Read::UNTIMED {
            return;
        }
        if !hinted {
            self.demand.miss(now, read.reader);
            self.spare_from = now + SPARE_AFTER;
        }
        // A wait behind prefetches is not service time: the horizon would feed on itself.
        if !self.has_fetched_since(now - read.stall) && read.extent.pages <= UNIT_PAGES {
            self.disk.add(read.stall.seconds());
        }
    }
}

#[derive(Debug)]
pub(crate) struct Devices {
    all: BTreeMap<DeviceId, Device>,
    /// How long the driver takes to tell of a read.
    reaction: Nanos,
}

impl Devices {
    pub fn new(reaction: Nanos) -> Self {
        Self { all: BTreeMap::new(), reaction }
    }

    /// The times that the equations use for a device, and the horizon that follows from them for a
    /// stream that may reach `share` pages ahead.
    pub fn costs(&self, id: DeviceId, share: u64) -> (Times, f64) {
        let device = self.get(id);
        let mut times = device.times();
        times.disk = times.disk * device.deepening() + self.reaction.seconds();
        (times, times.horizon().min(share as f64).max(1.0))
    }

    pub fn complete(&mut self, now: Nanos, fetched: &Fetched) {
        let reaction = self.reaction;
        self.get_mut(fetched.request.extent.file.device).complete(now, fetched, reaction);
    }

    /// The record that stands for a device.
    pub fn key(&self, id: DeviceId) -> DeviceId {
        if self.all.len() < MAX_DEVICES || self.all.contains_key(&id) { id } else { OVERFLOW }
    }

    pub fn get(&self, id: DeviceId) -> &Device {
        self.all.get(&self.key(id)).unwrap_or(&UNMEASURED)
    }

    pub fn get_mut(&mut self, id: DeviceId) -> &mut Device {
        self.all.entry(self.key(id)).or_insert_with(Device::new)
    }

    pub fn iter(&self) -> impl Iterator<Item = (DeviceId, &Device)> {
        self.all.iter().map(|(id, device)| (*id, device))
    }

    pub fn values_mut(&mut self) -> impl Iterator<Item = &mut Device> {
        self.all.values_mut()
    }
}
