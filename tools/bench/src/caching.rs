//! A loop over a file that is larger than the cache size.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::Instant;

use anyhow::{Context, Result};
use tip_hint::Pattern;
use tip_rig::{Daemon, reads};

use crate::choice::runs_in_median;
use crate::sample::Sample;
use crate::stage::Stage;
use crate::table::Table;

const CACHE_BYTES: u64 = 100 << 20;
const FILE_BYTES: u64 = CACHE_BYTES / 10 * 14;
const PASSES: u64 = 6;

/// The share of the file that each pass read from the disks, the seconds, and the MiB cached at the end.
fn passes(stage: &mut Stage, path: &Path, infers: bool, disclosed: bool) -> Result<Vec<f64>> {
    stage.cold()?;
    let off = if infers { &[] } else { Daemon::SOURCES };
    let size = CACHE_BYTES.to_string();
    let daemon = Daemon::start_without(off, &stage.data(), &["--cache-size", &size])?;
    let (file, mut buffer, start) = (File::open(path)?, vec![0; 64 << 10], Instant::now());
    if disclosed {
        tip_hint::hint(&file, &Pattern::whole_file().repeat(PASSES))?;
    }
    let mut figures = Vec::new();
    for _ in 0..PASSES {
        (0..FILE_BYTES)
            .step_by(buffer.len())
            .try_for_each(|at| file.read_exact_at(&mut buffer, at))?;
        let read = stage.rig.as_mut().context("there is a rig")?.traffic()?.bytes;
        figures.push(read as f64 / FILE_BYTES as f64);
    }
    figures.push(start.elapsed().as_secs_f64());
    figures.push((daemon.count("/cache/resident_bytes")? >> 20) as f64);
    Ok(figures)
}

pub fn measure() -> Result<Table> {
    let mut stage = Stage::emulated()?;
    let title =
        format!("Six passes over 140 MiB with `--cache-size 100M`, on {}", stage.describe());
    let mut table = Table::new(title, "Share of the file read from disk");
    let path = stage.data().join("loop");
    reads::write_file(&path, FILE_BYTES, 1)?;
    for (name, infers, disclosed) in
        [("LRU", false, false), ("Discovered", true, false), ("Disclosed", true, true)]
    {
        eprintln!("A loop: {name}");
        let runs = (0..runs_in_median(0)?.0).map(|_| passes(&mut stage, &path, infers, disclosed));
        let runs = runs.collect::<Result<Vec<_>>>()?;
        let figure = |place: u64| runs.iter().map(|run| run[place as usize]).collect::<Sample>();
        for pass in 0..PASSES {
            let share = format!("{:.0}%", 100.0 * figure(pass).median());
            table.set(name, &format!("Pass {}", pass + 1), share);
        }
        table.set(name, "Time", figure(PASSES).seconds_against(None));
        table.set(name, "Cached at the end", format!("{:.0} MiB", figure(PASSES + 1).median()));
    }
    Ok(table)
}
