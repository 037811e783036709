//! The back end for dm-tip's buffer. A tagged direct read leaves a copy of its bytes there, for a reader
//! that goes past the page cache. The file system finds the sectors.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use foldhash::HashMap;
use tip_engine::{Extent, Fetched, PAGE_BYTES, Prefetch};

use super::open_files::OpenFiles;
use super::tag::Tag;
use super::{Backend, Completion, DryRun, Loads, Prefetches, Victims};
use crate::files::Opener;
use crate::log::Logged;
use crate::sys::aio::Aio;
use crate::sys::channel::Sender;
use crate::sys::pool::Pool;

/// These count against the machine's `fs.aio-max-nr`. Further prefetches are dropped.
const MAX_REQUESTS: u32 = 2048;
/// One waits for the reads to end. Issuing may wait too, for a file's lock or its extents.
const THREADS: usize = 4;
const IDLE_LOOK: Duration = Duration::from_millis(200);

#[derive(Default)]
struct InFlight {
    requests: HashMap<u64, (Prefetch, Instant)>,
    next_token: u64,
    /// A thread is waiting for them.
    is_awaited: bool,
}

struct Reads {
    aio: Aio,
    in_flight: Mutex<InFlight>,
    completions: Sender<Completion>,
}

pub(crate) struct Buffer {
    files: OpenFiles,
    pool: Pool,
    completions: Sender<Completion>,
    /// Set up by the first prefetch.
    reads: Option<Arc<Reads>>,
}

impl Reads {
    fn in_flight(&self) -> MutexGuard<'_, InFlight> {
        self.in_flight.lock().expect("no holder panics")
    }

    fn start(&self, file: &File, request: Prefetch) -> Option<()> {
        let mut in_flight = self.in_flight();
        in_flight.next_token += 1;
        let token = in_flight.next_token;
        in_flight.requests.insert(token, (request, Instant::now()));
        drop(in_flight);
        let started = self.aio.read(file, request.extent.bytes(), tip_dm::PREFETCH_PRIORITY, token);
        started
            .inspect_err(|_| _ = self.in_flight().requests.remove(&token))
            .or_debug("cannot start a direct read")
    }

    /// Reports the reads as they end, until there are none, unless another thread does.
    fn await_all(&self) {
        if std::mem::replace(&mut self.in_flight().is_awaited, true) {
            return;
        }
        loop {
            let mut in_flight = self.in_flight();
            in_flight.is_awaited = !in_flight.requests.is_empty();
            if !in_flight.is_awaited {
                return;
            }
            drop(in_flight);
            // Only a signal can fail it.
            let (ended, mut in_flight) =
                (self.aio.wait(IDLE_LOOK).unwrap_or_default(), self.in_flight());
            let done = ended.iter().filter_map(|ended| {
                let (request, issued) = in_flight.requests.remove(&ended.token)?;
                let pages =
                    u64::try_from(ended.result).ok().map(|bytes| bytes.div_ceil(PAGE_BYTES));
                Some(Fetched { latency: issued.elapsed().into(), ..Fetched::new(request, pages) })
            });
            let done: Vec<_> = done.collect();
            drop(in_flight);
            if !done.is_empty() {
                self.completions.send(Completion::Fetched(done));
            }
        }
    }
}

impl Buffer {
    pub fn new(opener: Opener, completions: Sender<Completion>) -> Self {
        Self {
            files: OpenFiles::direct(opener),
            pool: Pool::new("tip-direct", THREADS),
            completions,
            reads: None,
        }
    }

    fn reads(&mut self) -> Option<Arc<Reads>> {
        if self.reads.is_none() {
            let aio = Aio::new(MAX_REQUESTS).or_warn(
                "dm-tip's buffer stays empty, since AIO cannot be set up; raise fs.aio-max-nr",
            )?;
            self.reads = Some(
                Reads { aio, in_flight: Mutex::default(), completions: self.completions.clone() }
                    .into(),
            );
        }
        self.reads.clone()
    }
}

impl Backend for Buffer {
    fn prefetch(&mut self, Prefetches { requests, .. }: Prefetches) -> Vec<Completion> {
        let Some(reads) = self.reads() else {
            return vec![Completion::Fetched(
                requests.iter().map(|(request, _)| Fetched::new(*request, None)).collect(),
            )];
        };
        let files = self.files.clone();
        self.pool.run(move || {
            let mut failed = Vec::new();
            for run in requests.chunk_by(|one, other| one.0.extent.file == other.0.extent.file) {
                let id = run[0].0.extent.file;
                let file = run[0].1.as_deref().and_then(|place| files.get(id, place));
                let unstarted = run.iter().filter(|(request, _)| {
                    file.as_ref().and_then(|(file, _)| reads.start(file, *request)).is_none()
                });
                failed.extend(unstarted.map(|(request, _)| Fetched::new(*request, None)));
            }
            if !failed.is_empty() {
                reads.completions.send(Completion::Fetched(failed));
            }
            reads.await_all();
        });
        Vec::new()
    }

    /// It is too small for regions.
    fn load(&mut self, loads: Loads) -> Vec<Completion> {
        DryRun.load(loads)
    }

    /// It drops its blocks by itself.
    fn evict(&mut self, victims: Victims) -> Vec<Completion> {
        DryRun.evict(victims)
    }
}

/// Reads a file that has `O_DIRECT`, at once. The bytes wait in the buffer as a prefetch's do.
pub(crate) fn read_now(file: &File, extent: Extent) -> Option<Vec<u8>> {
    let (page, length) = (PAGE_BYTES as usize, (extent.pages * PAGE_BYTES) as usize);
    let (mut bytes, _tag) = (vec![0; length + page], Tag::apply(tip_dm::URGENT_PRIORITY));
    let start = bytes.as_ptr().align_offset(page);
    let read = file.read_at(&mut bytes[start..][..length], extent.bytes().start);
    Some(bytes[start..][..read.or_debug("a direct read has failed")?].into())
}
