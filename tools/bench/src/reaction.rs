//! How long after a miss tip first prefetches.
//!
//! A reader takes a stride through a new file, and after each miss watches the count of the bytes that
//! the daemon has asked the disk for. So the time runs from the return of the miss that completes the
//! evidence to the submission of the first prefetch, and every thread on the way starts asleep.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use tip_rig::{Daemon, reads};

use crate::sample::Sample;
use crate::stage::Stage;
use crate::table::Table;

const TRIALS: u64 = 200;
const STRIDE_BYTES: u64 = 64 << 10;
const MAX_MISSES: u64 = 32;
/// A miss that nothing has followed after this long was not the last.
const WAIT: Duration = Duration::from_millis(25);

fn bytes_asked(counters: &File) -> Result<u64> {
    let mut text = [0; 512];
    let length = counters.read_at(&mut text, 0)?;
    let mut lines = str::from_utf8(&text[..length])?.lines();
    let count = lines.find_map(|line| line.strip_prefix("read_bytes: "));
    Ok(count.context("the kernel does not count reads")?.parse()?)
}

/// The misses before the first prefetch, and the microseconds from the last of them.
fn trial(file: &File, counters: &File) -> Result<(f64, f64)> {
    let before = bytes_asked(counters)?;
    for miss in 1..=MAX_MISSES {
        file.read_exact_at(&mut [0; 4096], miss * STRIDE_BYTES)?;
        let start = Instant::now();
        while start.elapsed() < WAIT {
            if bytes_asked(counters)? > before {
                return Ok((miss as f64, start.elapsed().as_secs_f64() * 1e6));
            }
        }
    }
    bail!("nothing was prefetched")
}

pub fn measure() -> Result<Table> {
    let stage = Stage::own_disk()?;
    let path = |trial: u64| stage.data().join(trial.to_string());
    (0..TRIALS).try_for_each(|n| reads::write_file(&path(n), 2 * MAX_MISSES * STRIDE_BYTES, n))?;
    // Nothing else may read the disk for the daemon.
    let off = [Daemon::LOADS, &["history", "sqlite"]].concat();
    let daemon = Daemon::start_without(&off, &stage.data(), &[])?;
    let counters = File::open(format!("/proc/{}/io", daemon.pid()))?;
    let trials = (0..TRIALS).map(|n| {
        std::thread::sleep(WAIT);
        trial(&File::open(path(n))?, &counters)
    });
    let (misses, micros): (Vec<_>, Vec<_>) = trials.collect::<Result<_>>()?;
    let [misses, micros] = [misses, micros].map(Sample::from_iter);
    let title = format!("From a miss to its first prefetch, on {}", stage.describe());
    let (mut table, row) = (Table::new(title, "Workload"), format!("{TRIALS} strided readers"));
    table.set(&row, "Misses before it", format!("{:.0}", misses.median()));
    table.set(&row, "Median", format!("{:.0} µs", micros.median()));
    table.set(&row, "p99", format!("{:.0} µs", micros.p99()));
    Ok(table)
}
