//! What tip would save, while it issues nothing.
//!
//! A read that would have been fetched would not have waited. But the fetches take the disks' time, and
//! readers that wait for little else would wait for that. So each is a debt, which the saving pays first.

use std::collections::BTreeMap;

use tip_engine::{DeviceId, Extent, Load, LoadSource, Nanos};

use super::baseline::Cost;
use super::shadow::Shadow;
use crate::params::estimates::{DISTURBANCE, USUAL_DISKS};

const MAX_DISKS: f64 = 64.0;
/// A debt is worked off while nobody waits. Reads are heard of in batches, at most this many seconds late.
const DELAY: f64 = 0.1;
const MAX_DEVICES: usize = 256;

/// A read from the disk.
pub(super) struct Waited {
    pub extent: Extent,
    pub stall: f64,
    pub scattered: bool,
    /// Its device's readers that wait at once, and its disks if they are known.
    pub readers: f64,
    pub members: usize,
}

#[derive(Default)]
struct Device {
    read_at: Nanos,
    /// How many readers wait at once.
    readers: f64,
    /// A scattered miss's wait: lately, with one reader, and with several. How many those were.
    latest: Cost<1, 32>,
    alone: Cost<32, 256>,
    crowded: Cost<64, 256>,
    crowd: Cost<64, 256>,
    members: usize,
    /// In seconds of one reader's waiting.
    debt: f64,
    /// The waiting that has been heard of, beyond the time that has passed.
    early: f64,
    /// The latest load if it was for a scan, with the time to stream a page.
    scan: Option<(Extent, f64)>,
}

impl Device {
    fn note(&mut self, now: Nanos, read: &Waited) {
        (self.readers, self.members) = (read.readers, read.members);
        let passed = (now - std::mem::replace(&mut self.read_at, now)).seconds();
        let quiet = passed - read.stall / self.readers() - self.early;
        (self.debt, self.early) =
            ((self.debt - quiet.max(0.0)).max(0.0), (-quiet).clamp(0.0, DELAY));
        if !read.scattered || read.stall == 0.0 {
            return;
        }
        self.latest.add(read.stall, 1.0);
        if read.readers < 1.1 {
            self.alone.add(read.stall, 1.0);
        } else if read.readers >= 2.0 {
            self.crowded.add(read.stall, 1.0);
            self.crowd.add(read.readers, 1.0);
        }
    }

    fn readers(&self) -> f64 {
        self.readers.max(1.0)
    }

    /// With `n` readers on `d` disks, a miss waits `1 + (n - 1) / d` times as long as with one.
    fn disks(&self) -> f64 {
        let shown = || {
            let slower = self.crowded.each()? / self.alone.each()? - 1.0;
            Some(((self.crowd.each()? - 1.0) / slower.max(1e-3)).clamp(1.0, MAX_DISKS))
        };
        if self.members > 1 { self.members as f64 } else { shown().unwrap_or(USUAL_DISKS) }
    }

    /// The part of the debt that a read would wait for. A scan does not wait for what lies ahead.
    fn due(&self, read: Extent) -> f64 {
        let scan = self.scan.filter(|(latest, _)| latest.file == read.file);
        let ahead =
            scan.map(|(latest, each)| latest.end().saturating_sub(read.end()) as f64 * each);
        (self.debt - ahead.unwrap_or(0.0)).max(0.0)
    }

    /// The time for which one scattered request occupies the whole device.
    fn request_seconds(&self) -> f64 {
        self.latest.each().unwrap_or(0.0) / (self.disks() + self.readers() - 1.0)
    }
}

#[derive(Default)]
pub(super) struct Forecast {
    prefetched: Shadow,
    pub loaded: Shadow,
    devices: BTreeMap<DeviceId, Device>,
}

impl Forecast {
    fn device(&mut self, id: DeviceId) -> &mut Device {
        if self.devices.len() == MAX_DEVICES && !self.devices.contains_key(&id) {
            self.devices.clear();
        }
        self.devices.entry(id).or_default()
    }

    pub fn prefetch(&mut self, extent: Extent) {
        // With several guesses at the same pages, only the first would reach the disks.
        if !self.prefetched.has_any(extent) && !self.loaded.has_any(extent) {
            let device = self.device(extent.file.device);
            device.debt += device.request_seconds();
        }
        self.prefetched.add(extent);
    }

    pub fn load(&mut self, &Load { extent, source, .. }: &Load, page_seconds: f64) {
        self.loaded.add(extent);
        let device = self.device(extent.file.device);
        let slowed = 1.0 + DISTURBANCE * (device.readers() - 1.0) / device.disks();
        device.debt += extent.pages as f64 * page_seconds * slowed;
        device.scan = (source == LoadSource::Scan).then_some((extent, page_seconds));
    }

    /// Returns the seconds that tip would save.
    pub fn read(&mut self, now: Nanos, read: &Waited) -> f64 {
        let Waited { extent, stall, scattered, .. } = *read;
        // The kernel reads ahead of the others as well as a guess would.
        let served = self.prefetched.take(extent) & scattered | self.loaded.take(extent);
        let device = self.device(extent.file.device);
        device.note(now, read);
        let paid = if served { device.due(extent).min(stall / device.readers()) } else { 0.0 };
        device.debt -= paid;
        if served { stall - paid * device.readers() } else { 0.0 }
    }
}
