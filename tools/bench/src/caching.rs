//! A loop over a file that is larger than the cache size.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::time::Instant;

use anyhow::{Context, Result};
use tip_hint::Pattern;
use tip_rig::{Daemon, reads};

use crate::stage::Stage;
use crate::table::Table;

const CACHE_BYTES: u64 = 100 << 20;
const FILE_BYTES: u64 = CACHE_BYTES / 10 * 14;
const PASSES: u64 = 6;

pub fn measure() -> Result<Table> {
    let mut stage = Stage::emulated()?;
    let title =
        format!("Six passes over 140 MiB with `--cache-size 100M`, on {}", stage.describe());
    let mut table = Table::new(title, "Share of the file read from disk");
    let path = stage.data().join("loop");
    reads::write_file(&path, FILE_BYTES, 1)?;
    let size = CACHE_BYTES.to_string();
    for (name, infers, disclosed) in
        [("LRU", false, false), ("Discovered", true, false), ("Disclosed", true, true)]
    {
        eprintln!("A loop: {name}");
        stage.cold()?;
        let off = if infers { &[] } else { Daemon::SOURCES };
        let daemon = Daemon::start_without(off, &stage.data(), &["--cache-size", &size])?;
        let (file, mut buffer, start) = (File::open(&path)?, vec![0; 64 << 10], Instant::now());
        if disclosed {
            tip_hint::hint(&file, &Pattern::whole_file().repeat(PASSES))?;
        }
        for pass in 1..=PASSES {
            (0..FILE_BYTES)
                .step_by(buffer.len())
                .try_for_each(|at| file.read_exact_at(&mut buffer, at))?;
            let read = stage.rig.as_mut().context("there is a rig")?.traffic()?.bytes;
            table.set(
                name,
                &format!("Pass {pass}"),
                format!("{:.0}%", 100.0 * read as f64 / FILE_BYTES as f64),
            );
        }
        table.set(name, "Time", format!("{:.2} s", start.elapsed().as_secs_f64()));
        let resident = daemon.count("/cache/resident_bytes")?;
        table.set(name, "Cached at the end", format!("{} MiB", resident >> 20));
    }
    Ok(table)
}
