//! What the loading of a region does to a reader that gains nothing from it.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::process::Stdio;
use std::time::Instant;

use anyhow::{Context, Result};
use tip_rig::command;

use super::files::page_reader;
use crate::sample::Sample;
use crate::stage::Stage;
use crate::table::{Table, cold_on};

const ROUNDS: u64 = 5;
/// The neighbour has done this many reads when the other reader starts.
const HEAD_START: usize = 20;
/// Its reads are timed while the other runs, but no more than these.
const TIMED: usize = 400;

pub fn measure() -> Result<Table> {
    let mut stage = Stage::emulated()?;
    let mut table = cold_on("Random reads of 3 GiB, beside 3,000 of a 300 MiB file", &stage);
    let mut random = fastrand::Rng::with_seed(4);
    let other = page_reader(&mut stage, "", 300, (0..3000).map(|_| random.u64(..300 << 8) << 12))?;
    let large = page_reader(&mut stage, "", 3072, [].into_iter())?.data;
    let mut plain_p99 = None;
    for (row, with_tip) in [("Plain Linux", false), ("tip daemon", true)] {
        let (mut waits, mut others) = (Vec::new(), Vec::new());
        for _ in 0..ROUNDS {
            stage.cold()?;
            let _daemon = with_tip.then(|| other.daemon(&stage, &[])).transpose()?;
            let file = File::open(&large)?;
            let mut read = || {
                let start = Instant::now();
                file.read_exact_at(&mut [0; 4096], random.u64(..3072 << 8) << 12)?;
                anyhow::Ok(start.elapsed().as_secs_f64() * 1e3)
            };
            (0..HEAD_START).try_for_each(|_| read().map(drop))?;
            let (start, mut timed) = (Instant::now(), 0);
            let mut reader = command(&other.command).stdout(Stdio::null()).spawn()?;
            while reader.try_wait()?.is_none() && timed < TIMED {
                waits.push(read()?);
                timed += 1;
            }
            reader.wait()?.success().then_some(()).context("the reader failed")?;
            others.push(start.elapsed().as_secs_f64());
        }
        let waits = Sample::from_iter(waits);
        let ratio = waits.p99() / *plain_p99.get_or_insert(waits.p99());
        table.set(row, "Median", format!("{:.1} ms", waits.median()));
        table.set(row, "p99", format!("{:.1} ms ({ratio:.2}x)", waits.p99()));
        table.set(row, "The other reader", Sample::from_iter(others).seconds_against(None));
    }
    Ok(table)
}
