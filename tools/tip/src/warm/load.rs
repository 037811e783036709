//! Reads parts of files into the page cache, with the caller's permissions and in its cgroup.

use std::collections::{BTreeSet, VecDeque};
use std::fs::File;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::rc::Rc;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};
use rustix::fs::{Mode, OFlags};
use tip_daemon::text::printable;
use tip_daemon::warm::{data_in, is_sparse, read_ahead};

/// Each is waited for at its end, so it should not span a whole array.
const REQUEST_BYTES: u64 = 256 << 10;
/// So many requests are in flight. More would keep other readers waiting for longer.
const IN_FLIGHT: usize = 48;
/// So many parts of about the same heat are read in the order of their places.
const SORTED: usize = 4096;

/// Some bytes of a file.
pub struct Part {
    pub path: Rc<Path>,
    pub bytes: Range<u64>,
}

#[derive(Default)]
pub struct Outcome {
    pub bytes: u64,
    pub files: usize,
    /// The bytes that there was no room for.
    pub left_out: u64,
    pub failed: bool,
}

/// Whatever has taken a remembered file's place is not opened for reading unless it is a file.
fn open(path: &Path) -> io::Result<File> {
    let flags = OFlags::PATH | OFlags::CLOEXEC;
    let resolve = rustix::fs::ResolveFlags::NO_SYMLINKS;
    let handle =
        File::from(rustix::fs::openat2(rustix::fs::CWD, path, flags, Mode::empty(), resolve)?);
    if !handle.metadata()?.is_file() {
        return Err(ErrorKind::NotFound.into());
    }
    tip_daemon::warm::reopen(&handle).ok_or_else(|| ErrorKind::PermissionDenied.into())
}

struct Loader {
    flights: VecDeque<(Rc<File>, Range<u64>)>,
    bar: ProgressBar,
    bytes: u64,
    /// In bytes a second, with when it allows the next request.
    max_rate: Option<(u64, Instant)>,
}

impl Loader {
    fn keep_to_the_rate(&mut self, bytes: u64) {
        if let Some((rate, due)) = &mut self.max_rate {
            let now = Instant::now();
            std::thread::sleep(due.saturating_duration_since(now));
            *due = now.max(*due) + Duration::from_secs_f64(bytes as f64 / (*rate).max(1) as f64);
        }
    }

    fn land_all_but(&mut self, count: usize) -> io::Result<()> {
        for (file, bytes) in self.flights.drain(..self.flights.len().saturating_sub(count)) {
            file.read_at(&mut [0], bytes.end - 1)?;
            self.bytes += bytes.end - bytes.start;
        }
        Ok(())
    }

    fn load(&mut self, parts: &[Part]) -> io::Result<()> {
        let file = Rc::new(open(&parts[0].path)?);
        let (sparse, size) = (is_sparse(&file), file.metadata()?.len());
        for Part { bytes, .. } in parts {
            for start in bytes.clone().step_by(REQUEST_BYTES as usize) {
                let end = bytes.end.min(start + REQUEST_BYTES);
                for data in data_in(&file, start..end.min(size), sparse) {
                    self.keep_to_the_rate(data.end - data.start);
                    read_ahead(&file, data.clone())?;
                    self.flights.push_back((Rc::clone(&file), data));
                }
                self.land_all_but(IN_FLIGHT)?;
                self.bar.inc(end - start);
            }
        }
        Ok(())
    }
}

/// Loads the first `room` bytes of `parts`, and at most `max_rate` a second.
pub fn all(mut parts: Vec<Part>, mut room: u64, max_rate: Option<u64>) -> Outcome {
    let mut outcome = Outcome::default();
    for Part { bytes, .. } in &mut parts {
        let taken = room.min(bytes.end - bytes.start);
        outcome.left_out += bytes.end - bytes.start - taken;
        (bytes.end, room) = (bytes.start + taken, room - taken);
    }
    parts.retain(|part| !part.bytes.is_empty());
    let bar = ProgressBar::new(parts.iter().map(|part| part.bytes.end - part.bytes.start).sum());
    let style = ProgressStyle::with_template(
        "{wide_bar} {bytes} of {total_bytes}, {bytes_per_sec}, {eta} left",
    );
    bar.set_style(style.expect("the template is valid"));
    let max_rate = max_rate.map(|rate| (rate, Instant::now()));
    let mut loader = Loader { flights: VecDeque::new(), bar, bytes: 0, max_rate };
    let mut loaded = BTreeSet::new();
    for batch in parts.chunks_mut(SORTED) {
        // Whole files are in the order of their inodes already.
        if batch.iter().any(|part| part.bytes.start > 0) {
            batch.sort_by(|one, other| {
                (&one.path, one.bytes.start).cmp(&(&other.path, other.bytes.start))
            });
        }
        for parts in batch.chunk_by(|one, other| one.path == other.path) {
            match loader.load(parts) {
                Ok(()) => _ = loaded.insert(Rc::clone(&parts[0].path)),
                // It has been deleted since it was in use.
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                Err(error) => {
                    let path = printable(&*parts[0].path);
                    loader.bar.suspend(|| tracing::warn!("cannot load {path}: {error}"));
                    outcome.failed = true;
                }
            }
        }
    }
    if let Err(error) = loader.land_all_but(0) {
        loader.bar.suspend(|| tracing::warn!("cannot load the last pages: {error}"));
        outcome.failed = true;
    }
    loader.bar.finish_and_clear();
    Outcome { bytes: loader.bytes, files: loaded.len(), ..outcome }
}
