//! Carries out prefetches, and measures them.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::IoSliceMut;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use rustix::io::{Errno, ReadWriteFlags, preadv2};
use tip_ebpf::device_name;
use tip_engine::{DeviceId, Extent, Fetched, Nanos, PAGE_BYTES, Prefetch};

use super::issue::{Order, Receipt, clock};
use super::{FileSystem, Opener, Payer, Place, residency};
use crate::log::Logged;

/// Completions are reported together, unless waiting for them has taken this long.
const REPORT_AFTER: Duration = Duration::from_micros(300);

const READ_FAILED: &str = "a prefetched page cannot be read, and `dmesg` may name a failing disk";

const POLL_HELD: Duration = Duration::from_millis(5);
/// A page that a failing disk never delivers is not asked for for longer.
const MAX_HELD: Nanos = Nanos::millis(15_000);

/// A prefetch, and the way to its file if that is known.
pub(crate) type Request = (Prefetch, Option<Arc<Place>>);

/// What a device's settings mean for readahead.
#[derive(Clone, Copy)]
struct Limits {
    max_bytes: u64,
    window_pages: Option<u64>,
    /// The kernel counts the thread's reads, which tells absent pages from cached ones for free.
    counted: bool,
    read_at: Instant,
}

impl Limits {
    fn of(device: DeviceId, file: &File) -> Self {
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
    fn cached_unless_counted(&self, file: &File, extent: Extent) -> Option<u64> {
        (!self.counted).then(|| residency::count(file, extent).map_or(0, |(cached, _)| cached))
    }

    fn issue(
        &self,
        payer: &Payer,
        file: &File,
        ranges: Vec<(Range<u64>, bool)>,
        tagged: bool,
    ) -> Option<Vec<Receipt>> {
        let order = Order { ranges, max_bytes: self.max_bytes, tagged };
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

/// A request that the disk is working on.
struct Flight {
    file: Arc<File>,
    last_page: u64,
    issued: Nanos,
    outcome: Fetched,
}

impl Flight {
    /// Waiting for a page would make dm-tip promote it, so this only asks.
    fn has_landed(&self) -> bool {
        let byte = &mut [0];
        let read = preadv2(
            &*self.file,
            &mut [IoSliceMut::new(byte)],
            self.last_page,
            ReadWriteFlags::NOWAIT,
        );
        read != Err(Errno::AGAIN) || clock() - self.issued > MAX_HELD
    }
}

/// Issues `requests` in order, then waits for them. Each is passed to `report` exactly once. Those
/// for the `holding` devices are tagged.
pub(crate) fn fetch(
    opener: &Opener,
    payer: &Payer,
    requests: &[Request],
    holding: &[DeviceId],
    mut report: impl FnMut(Vec<Fetched>),
) {
    let (mut flights, mut done) = (Vec::new(), Vec::new());
    for run in requests.chunk_by(|one, other| one.0.extent.file == other.0.extent.file) {
        let (id, place) = (run[0].0.extent.file, run[0].1.as_deref());
        let Some((file, size)) = place.and_then(|place| opener.open(id, place)) else {
            done.extend(run.iter().map(|(request, _)| Fetched::new(*request, None)));
            continue;
        };
        let (limits, file) = (Limits::of(id.device, &file), Arc::new(file));
        let bytes =
            |request: &Prefetch| request.extent.bytes().start..request.extent.bytes().end.min(size);
        let ranges = run.iter().map(|(request, _)| (bytes(request), request.probe)).collect();
        let cached =
            run.iter().map(|(request, _)| limits.cached_unless_counted(&file, request.extent));
        let cached: Vec<_> = cached.collect();
        let Some(receipts) = limits.issue(payer, &file, ranges, holding.contains(&id.device))
        else {
            done.extend(run.iter().map(|(request, _)| Fetched::new(*request, None)));
            continue;
        };
        for (((request, _), receipt), cached) in run.iter().zip(receipts).zip(cached) {
            let Range { start, end } = bytes(request);
            let asked = end.saturating_sub(start).div_ceil(PAGE_BYTES);
            let pages =
                cached.map_or(asked.min(receipt.pages), |cached| asked.saturating_sub(cached));
            let outcome = Fetched {
                driver_time: receipt.processor_ns.map(Nanos),
                kernel_window: limits.window_pages,
                ..Fetched::new(*request, Some(pages))
            };
            if pages == 0 {
                done.push(outcome);
            } else {
                let (last_page, issued) =
                    ((end - 1) / PAGE_BYTES * PAGE_BYTES, Nanos(receipt.issued_ns));
                flights.push(Flight { file: Arc::clone(&file), last_page, issued, outcome });
            }
        }
    }
    let (mut held, flights): (Vec<_>, Vec<_>) = flights
        .into_iter()
        .partition(|flight: &Flight| holding.contains(&flight.outcome.request.extent.file.device));
    let mut reported = Instant::now();
    for flight in flights {
        if !done.is_empty() && reported.elapsed() >= REPORT_AFTER {
            report(std::mem::take(&mut done));
            reported = Instant::now();
        }
        done.push(land(flight));
    }
    loop {
        done.extend(held.extract_if(.., |flight| flight.has_landed()).map(land));
        if !done.is_empty() {
            report(std::mem::take(&mut done));
        }
        if held.is_empty() {
            break;
        }
        std::thread::sleep(POLL_HELD);
    }
}

/// Starts reading pages into the cache. Returns how many must come from the disk, if it could.
pub(crate) fn start_load(payer: &Payer, file: &File, extent: Extent) -> Option<u64> {
    let limits = Limits::of(extent.file.device, file);
    let cached = limits.cached_unless_counted(file, extent);
    let counted = limits.issue(payer, file, vec![(extent.bytes(), false)], false)?.first()?.pages;
    Some(cached.map_or(counted, |cached| extent.pages.saturating_sub(cached)))
}

/// Waits for them.
pub(crate) fn finish_load(file: &File, extent: Extent) {
    for offset in [extent.bytes().end - 1, extent.bytes().start] {
        file.read_at(&mut [0], offset).or_warn(READ_FAILED);
    }
}

/// Readahead gives no sign of its end, but a read of its last page waits for it.
fn land(Flight { file, last_page, issued, mut outcome }: Flight) -> Fetched {
    file.read_at(&mut [0], last_page).or_warn(READ_FAILED);
    outcome.latency = clock() - issued;
    if outcome.request.probe {
        let (mut page, start) = ([0; PAGE_BYTES as usize], Instant::now());
        outcome.hit_time =
            file.read_at(&mut page, last_page).or_warn(READ_FAILED).map(|_| start.elapsed().into());
    }
    outcome
}
