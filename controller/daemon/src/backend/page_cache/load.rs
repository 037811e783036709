//! Carries out the loads of regions. One thread starts all of a device's loads, since requests from
//! several would reach its disks out of order and make them seek. Another waits for them.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;

use foldhash::HashMap;
use rustix::fs::{SeekFrom, seek};
use rustix::io::Errno;
use tip_engine::{DeviceId, Extent, Nanos};

use super::fetch::{has_arrived, wait_for};
use super::issue::{Marks, clock};
use super::limits::Limits;
use crate::backend::open_files::OpenFiles;
use crate::backend::{Completion, Loads};
use crate::params::completion::{CHECKED_EVERY, POLL_HELD};
use crate::sys::channel::Sender;
use crate::sys::pool::Pool;

/// Each btrfs subvolume is a device. Past this many, the threads of all start afresh.
const MAX_DEVICES: usize = 64;
/// The most ranges in one order to a helper, and so the most between one load's holes.
const MAX_RANGES: usize = 128;

#[derive(Default)]
pub(super) struct Loader {
    /// The threads that start each device's loads, and that wait for them.
    devices: HashMap<DeviceId, [Pool; 2]>,
}

/// The parts of some bytes that are not holes. Reading a hole would fill the cache with zeros.
pub fn data_in(file: &File, bytes: Range<u64>, is_sparse: bool) -> Vec<Range<u64>> {
    let (mut parts, mut at) = (Vec::new(), bytes.start);
    while at < bytes.end && parts.len() < MAX_RANGES {
        let start = match seek(file, SeekFrom::Data(at)) {
            Err(Errno::NXIO) => break,
            // A file system that cannot tell has no holes.
            found => found.unwrap_or(at),
        };
        // The search for a hole goes on to the end of a file that has none.
        let hole = is_sparse.then(|| seek(file, SeekFrom::Hole(start)).ok()).flatten();
        at = hole.filter(|hole| *hole > start).map_or(bytes.end, |hole| hole.min(bytes.end));
        parts.extend((start < at).then_some(start..at));
    }
    parts
}

/// Whether a file has fewer blocks than its length needs.
pub fn is_sparse(file: &File) -> bool {
    file.metadata().is_ok_and(|status| status.blocks() * 512 < status.len())
}

/// A load that the disks are working on.
struct InFlight {
    file: Arc<File>,
    parts: Vec<Range<u64>>,
    pages: u64,
    issued: Nanos,
}

/// A batch's file.
struct Opened {
    file: Arc<File>,
    size: u64,
    is_sparse: bool,
    limits: Limits,
}

impl Opened {
    fn start(&self, extent: Extent, batch: &Loads) -> Option<InFlight> {
        let Self { file, size, is_sparse, limits } = self;
        let parts = data_in(file, extent.bytes().start..extent.bytes().end.min(*size), *is_sparse);
        let ranges = parts.iter().map(|part| (part.clone(), false)).collect();
        let marks = Marks { tagged: batch.tagged, region: true };
        let receipts = limits.issue(&batch.charged, (extent.file, file), ranges, marks)?;
        let pages = receipts.iter().map(|receipt| receipt.pages).sum();
        Some(InFlight { file: Arc::clone(file), parts, pages, issued: clock() })
    }
}

impl InFlight {
    fn finish(self, held: bool) -> u64 {
        let parts = self.parts.into_iter().filter(|_| self.pages > 0);
        for offset in parts.flat_map(|part| part.rev().step_by(CHECKED_EVERY as usize)) {
            while held && !has_arrived(&self.file, offset, self.issued) {
                std::thread::sleep(POLL_HELD);
            }
            wait_for(&self.file, offset);
        }
        self.pages
    }
}

impl Loader {
    pub fn start(&mut self, files: OpenFiles, batch: Loads, completions: Sender<Completion>) {
        let id = batch.loads[0].extent.file;
        if self.devices.len() == MAX_DEVICES && !self.devices.contains_key(&id.device) {
            self.devices.clear();
        }
        let pools = || ["tip-stream", "tip-wait"].map(|name| Pool::new(name, 1));
        let [starter, waiter] = self.devices.entry(id.device).or_insert_with(pools).clone();
        starter.run(move || {
            let opened = batch.place.as_deref().and_then(|place| files.get(id, place));
            let opened = opened.map(|(file, size)| {
                let (is_sparse, limits) = (is_sparse(&file), Limits::of(id.device, &file));
                Opened { file, size, is_sparse, limits }
            });
            for &load in &batch.loads {
                let request = opened.as_ref().and_then(|opened| opened.start(load.extent, &batch));
                let (completions, held) = (completions.clone(), batch.tagged);
                waiter.run(move || {
                    completions.send(Completion::Loaded(
                        load,
                        request.map(|request| request.finish(held)),
                    ));
                });
            }
        });
    }
}
