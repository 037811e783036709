//! What tip says that it saves, or would save, beside a stopwatch.

use std::process::Stdio;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use tip_rig::{Daemon, built, command};

use super::files::{dataset, page_reader};
use crate::choice::is_wanted;
use crate::choice::runs_in_median;
use crate::race::Case;
use crate::sample::Sample;
use crate::stage::Stage;
use crate::table::{Table, cold_on};

/// Runs the readers at once, and returns the sum of their times with the daemon's savings.
fn run(
    stage: &mut Stage,
    readers: &[Case],
    flags: Option<&[&str]>,
) -> Result<(f64, serde_json::Value)> {
    stage.hurry()?;
    let daemon = flags.map(|flags| Daemon::start(&stage.data(), flags)).transpose()?;
    stage.cold()?;
    let time = |case: &Case| {
        let (mut command, start) = (command(&case.command), Instant::now());
        move || {
            ensure!(command.stdout(Stdio::null()).status()?.success(), "a reader failed");
            Ok(start.elapsed().as_secs_f64())
        }
    };
    let threads: Vec<_> = readers.iter().map(time).map(std::thread::spawn).collect();
    let times = threads.into_iter().map(|thread| thread.join().expect("no thread panics"));
    let seconds = times.sum::<Result<f64>>()?;
    let status = daemon.map(|daemon| daemon.status()).transpose()?;
    Ok((seconds, status.unwrap_or_default()["savings"].clone()))
}

fn compare(stage: &mut Stage, name: &str, readers: &[Case], table: &mut Table) -> Result<()> {
    eprintln!("Estimates: {name}");
    let mut columns: [Vec<f64>; 4] = Default::default();
    for _ in 0..runs_in_median(0)?.0 {
        let (plain, _) = run(stage, readers, None)?;
        let (helped, savings) = run(stage, readers, Some(&[]))?;
        let (_, forecast) = run(stage, readers, Some(&["--observe"]))?;
        let field =
            |all: &serde_json::Value, name| all[name].as_f64().context("the status lacks a saving");
        let claimed = field(&savings, "saved_seconds")? - field(&savings, "lost_seconds")?;
        let round = [plain, plain - helped, claimed, field(&forecast, "avoidable_seconds")?];
        columns.iter_mut().zip(round).for_each(|(column, value)| column.push(value));
    }
    let [plain, gain, claimed, forecast] = columns.map(Sample::from_iter);
    table.set(name, "Plain Linux", plain.seconds_against(None));
    table.set(name, "Saved, by stopwatch", gain.signed_seconds());
    for (column, estimate) in [("By tip", claimed), ("By `--observe`", forecast)] {
        let error = (gain.median() > 0.05 * plain.median())
            .then(|| format!(" ({:+.0}%)", 100.0 * (estimate.median() / gain.median() - 1.0)));
        table.set(name, column, estimate.signed_seconds() + &error.unwrap_or_default());
    }
    Ok(())
}

pub fn measure() -> Result<Table> {
    let mut stage = Stage::emulated()?;
    let mut table = cold_on("Estimates of the readers' saved time together", &stage);
    type Offset = fn(u64, u64) -> u64;
    fn random(reader: u64, n: u64) -> u64 {
        fastrand::Rng::with_seed(reader << 32 | n).u64(..)
    }
    let kinds: [(&str, u64, u64, Offset); 3] = [
        ("Random reads of 300 MiB", 300, 1000, |reader, n| (random(reader, n) % (300 << 8)) << 12),
        ("Random reads of 3 GiB", 3072, 30, |reader, n| (random(reader, n) % (3072 << 8)) << 12),
        ("Backward strides", 3072, 600, |reader, n| {
            ((reader * 384) << 20) + (600 - n) * 600_000 / 4096 * 4096
        }),
    ];
    for (kind, mebibytes, reads, offset) in kinds {
        for count in [1, 8] {
            let name = format!("{kind}, {count} at once");
            if is_wanted(&name) {
                let reader = |one| {
                    page_reader(&mut stage, "", mebibytes, (0..reads).map(|n| offset(one, n)))
                };
                let readers = (0..count).map(reader).collect::<Result<Vec<_>>>()?;
                compare(&mut stage, &name, &readers, &mut table)?;
            }
        }
    }
    if is_wanted("A scan") {
        let file = page_reader(&mut stage, "", 3072, [].into_iter())?.data;
        let command = vec![built("tip-scanner")?.into(), file.into(), "--length=1024".into()];
        compare(&mut stage, "A scan of 1 GiB", &[Case { command, ..Case::default() }], &mut table)?;
    }
    if is_wanted("small files") {
        let shuffled = dataset(&mut stage, "")?;
        let command = ["grep", "-rca", "tip"]
            .map(Into::into)
            .into_iter()
            .chain([shuffled.data.clone().into()]);
        let walk = Case { command: command.collect(), ..Case::default() };
        compare(&mut stage, "5,000 small files, shuffled", &[shuffled], &mut table)?;
        compare(&mut stage, "5,000 small files, by `grep -r`", &[walk], &mut table)?;
    }
    Ok(table)
}
