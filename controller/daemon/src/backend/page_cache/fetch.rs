//! Carries out prefetches, and measures them.

use std::fs::File;
use std::io::IoSliceMut;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::Instant;

use rustix::io::{Errno, ReadWriteFlags, preadv2};
use tip_engine::{Extent, Fetched, Nanos, PAGE_BYTES, Prefetch};

use super::issue::{Marks, clock};
use super::limits::Limits;
use super::proxy::ChargeTarget;
use crate::backend::Prefetches;
use crate::backend::open_files::OpenFiles;
use crate::log::Logged;
use crate::params::completion::{POLL_HELD, QUICK_GROUP, REPORT_AFTER, SORTED_FILES};
use crate::sys::filesystem::place_on_disk;

const READ_FAILED: &str = "a prefetched page cannot be read, and `dmesg` may name a failing disk";

/// A page that a failing disk never delivers is not asked for for longer.
const MAX_HELD: Nanos = Nanos::millis(15_000);

/// A request that the disk is working on.
struct InFlight {
    file: Arc<File>,
    last_page: u64,
    issued: Nanos,
    outcome: Fetched,
}

/// Waiting for a page would make dm-tip promote it, so this only asks.
pub(super) fn has_arrived(file: &File, offset: u64, issued: Nanos) -> bool {
    let read = preadv2(file, &mut [IoSliceMut::new(&mut [0])], offset, ReadWriteFlags::NOWAIT);
    read != Err(Errno::AGAIN) || clock() - issued > MAX_HELD
}

/// Readahead gives no sign of its end, but a read of a page waits for it.
pub(super) fn wait_for(file: &File, offset: u64) {
    file.read_at(&mut [0], offset).or_warn(READ_FAILED);
}

/// Issues `requests` in order, then waits for them. Each is passed to `report` exactly once.
pub(super) fn fetch(
    files: &OpenFiles,
    Prefetches { requests, charged, tagged, quick }: &Prefetches,
    mut report: impl FnMut(Vec<Fetched>),
) {
    let (mut in_flight, mut done) = (Vec::new(), Vec::new());
    let runs = requests.chunk_by(|one, other| one.0.extent.file == other.0.extent.file);
    let is_worth_sorting = !quick && runs.clone().count() >= SORTED_FILES;
    let mut runs = runs.map(|run| {
        (run, run[0].1.as_deref().and_then(|place| files.get(run[0].0.extent.file, place)))
    });
    // Small and large files lie apart, so the order of their inodes would have the disks seek to and fro.
    let mut sorted: Vec<_> =
        runs.by_ref().take(if is_worth_sorting { usize::MAX } else { 0 }).collect();
    sorted.sort_by_cached_key(|(_, opened)| {
        opened.as_ref().and_then(|(file, _)| place_on_disk(file))
    });
    for (run, opened) in sorted.into_iter().chain(runs) {
        let id = run[0].0.extent.file;
        let Some((file, size)) = opened else {
            done.extend(run.iter().map(|(request, _)| Fetched::new(*request, None)));
            continue;
        };
        let limits = Limits::of(id.device, &file);
        let bytes =
            |request: &Prefetch| request.extent.bytes().start..request.extent.bytes().end.min(size);
        let ranges = run.iter().map(|(request, _)| (bytes(request), request.probe)).collect();
        let marks = Marks { tagged: tagged.contains(&id.device), region: false };
        let Some(receipts) = limits.issue(charged, (id, &file), ranges, marks) else {
            done.extend(run.iter().map(|(request, _)| Fetched::new(*request, None)));
            continue;
        };
        for ((request, _), receipt) in run.iter().zip(receipts) {
            let (pages, end) = (receipt.pages, bytes(request).end);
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
                in_flight.push(InFlight { file: Arc::clone(&file), last_page, issued, outcome });
            }
        }
    }
    let (mut held, in_flight): (Vec<_>, Vec<_>) =
        in_flight.into_iter().partition(|request: &InFlight| {
            tagged.contains(&request.outcome.request.extent.file.device)
        });
    let mut reported = Instant::now();
    for group in in_flight.chunks(if *quick { QUICK_GROUP } else { 1 }) {
        if !done.is_empty() && reported.elapsed() >= REPORT_AFTER {
            report(std::mem::take(&mut done));
            reported = Instant::now();
        }
        let (last, earlier) = group.split_last().expect("no group is empty");
        let last = finish(last);
        done.extend(earlier.iter().map(|one| Fetched { latency: last.latency, ..one.outcome }));
        done.push(last);
    }
    loop {
        let arrived =
            |request: &mut InFlight| has_arrived(&request.file, request.last_page, request.issued);
        done.extend(held.extract_if(.., arrived).map(|request| finish(&request)));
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
pub(crate) fn start_load(charged: &ChargeTarget, file: &File, extent: Extent) -> Option<u64> {
    let limits = Limits::of(extent.file.device, file);
    let ranges = vec![(extent.bytes(), false)];
    Some(limits.issue(charged, (extent.file, file), ranges, Marks::default())?.first()?.pages)
}

/// Waits for them.
pub(crate) fn finish_load(file: &File, extent: Extent) {
    for offset in [extent.bytes().end - 1, extent.bytes().start] {
        wait_for(file, offset);
    }
}

fn finish(&InFlight { ref file, last_page, issued, mut outcome }: &InFlight) -> Fetched {
    wait_for(file, last_page);
    outcome.latency = clock() - issued;
    if outcome.request.probe {
        let (mut page, start) = ([0; PAGE_BYTES as usize], Instant::now());
        outcome.hit_time =
            file.read_at(&mut page, last_page).or_warn(READ_FAILED).map(|_| start.elapsed().into());
    }
    outcome
}
