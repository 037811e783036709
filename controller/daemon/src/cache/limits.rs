//! How much a device reads ahead at one call, and whether the kernel tells what it has read.

use std::collections::BTreeMap;
use std::fs::File;
use std::ops::Range;
use std::path::Path;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use tip_ebpf::device_name;
use tip_engine::{DeviceId, Extent, PAGE_BYTES};

use super::issue::{Marks, Order, Receipt};
use super::{FileSystem, Payer, residency};

/// What a device's settings mean for readahead.
#[derive(Clone, Copy)]
pub(super) struct Limits {
    max_bytes: u64,
    pub window_pages: Option<u64>,
    /// The kernel counts the thread's reads, which tells absent pages from cached ones for free.
    counted: bool,
    read_at: Instant,
}

impl Limits {
    pub fn of(device: DeviceId, file: &File) -> Self {
        const MAX_KNOWN: usize = 256;
        static KNOWN: Mutex<BTreeMap<DeviceId, Limits>> = Mutex::new(BTreeMap::new());
        let known = || KNOWN.lock().expect("no holder panics");
        let fresh = |limits: &Self| limits.read_at.elapsed() < Duration::from_secs(5);
        let limits = known().get(&device).copied().filter(fresh);
        limits.unwrap_or_else(|| {
            let limits = Self::read(device, file);
            let mut known = known();
            if known.len() == MAX_KNOWN {
                known.clear();
            }
            known.insert(device, limits);
            limits
        })
    }

    /// How many pages need no reading, where the kernel will not say so afterwards. In doubt, none.
    pub fn cached_unless_counted(&self, file: &File, extent: Extent) -> Option<u64> {
        (!self.counted).then(|| residency::count(file, extent).map_or(0, |(cached, _)| cached))
    }

    pub fn issue(
        &self,
        payer: &Payer,
        file: &File,
        ranges: Vec<(Range<u64>, bool)>,
        marks: Marks,
    ) -> Option<Vec<Receipt>> {
        let order = Order { ranges, max_bytes: self.max_bytes, marks };
        payer.as_ref().map_or_else(|| Some(order.issue(file)), |proxy| proxy.issue(file, &order))
    }

    fn read(device: DeviceId, file: &File) -> Self {
        let name = device_name(device);
        // Each kind of device has only some of these files.
        let value = |path| std::fs::read_to_string(path).ok()?.trim().parse::<u64>().ok();
        // A partition's queue is its disk's.
        let of_queue = |key| {
            let queues =
                ["queue", "../queue"].map(|queue| format!("/sys/dev/block/{name}/{queue}/{key}"));
            queues.into_iter().find_map(value)
        };
        let window = of_queue("read_ahead_kb")
            .or_else(|| value(format!("/sys/class/bdi/{name}/read_ahead_kb")));
        let kilobytes = window.max(of_queue("max_sectors_kb")).unwrap_or(128);
        Self {
            max_bytes: (kilobytes / 4).max(1) * PAGE_BYTES,
            window_pages: window.map(|kilobytes| kilobytes / 4),
            counted: FileSystem::holding(file).counts_reads(device)
                && Path::new("/proc/self/io").exists(),
            read_at: Instant::now(),
        }
    }
}
