//! How much a device reads ahead at one call, and whether the kernel tells what it has read.

use std::collections::BTreeMap;
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use tip_ebpf::{device_id, device_name};
use tip_engine::{DeviceId, Extent, FileId, PAGE_BYTES};

use super::issue::{Marks, Order, Receipt};
use super::proxy::ChargeTarget;
use crate::files::residency;
use crate::sys::filesystem::FileSystem;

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

    /// Starts reading parts of a file, each with whether its processor time is wanted. A receipt has
    /// the pages that must come from the disk.
    pub fn issue(
        &self,
        charged: &ChargeTarget,
        (id, file): (FileId, &File),
        ranges: Vec<(Range<u64>, bool)>,
        marks: Marks,
    ) -> Option<Vec<Receipt>> {
        // Where the kernel will not say afterwards what it has read, the cache is looked at first.
        let most = |(bytes, _): &(Range<u64>, bool)| {
            let extent = Extent::holding(id, bytes);
            let look = (!self.counted && !bytes.is_empty()).then(|| residency::count(file, extent));
            let cached = look.flatten().map_or(0, |(cached, _)| cached);
            if bytes.is_empty() { 0 } else { extent.pages.saturating_sub(cached) }
        };
        let most: Vec<_> = ranges.iter().map(most).collect();
        let order = Order { ranges, max_bytes: self.max_bytes, marks };
        let mut receipts = match charged {
            Some(proxy) => proxy.issue(file, &order)?,
            None => order.issue(file),
        };
        for (receipt, most) in receipts.iter_mut().zip(most) {
            receipt.pages = if self.counted { receipt.pages.min(most) } else { most };
        }
        Some(receipts)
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

/// Starts reading some bytes of a file into this process's share of the cache, and does not wait.
pub fn read_ahead(file: &File, bytes: Range<u64>) -> std::io::Result<()> {
    let max_bytes = Limits::of(device_id(file.metadata()?.dev()), file).max_bytes;
    Order { ranges: vec![(bytes, false)], max_bytes, marks: Marks::default() }.issue(file);
    Ok(())
}
