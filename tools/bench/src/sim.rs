//! The simulator: on public traces, on Suneja's patterns, and against the emulated array.

use std::fs::File;
use std::io::BufWriter;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Instant;

use anyhow::{Context, Result};
use serde_json::Value;
use tip_rig::{Sharing, built, output_of, reads};
use tip_trace::{Read, Record, Writer};

use crate::choice::runs_in_median;
use crate::disclosed::volume;
use crate::race::{Case, Way};
use crate::sample::Sample;
use crate::stage::Stage;
use crate::table::Table;

const POLICIES: &str = "tip,lru,belady,tip1,no-holds,excl-cache,fix-thresh,adapt-win,p-adapt-win";
/// Files, formats, and cache sizes from a small part of the data to most of it.
const PUBLIC: [(&str, &str, &str); 8] = [
    ("ps.trace.gz", "blocks", "100,350,1000,2000"),
    ("gli.trace.gz", "blocks", "250,500,1000,2000"),
    ("multi2.trace.gz", "blocks", "200,600,1800,3000"),
    ("cs.trace.gz", "blocks", "100,300,600,1000"),
    ("sprite.trace.gz", "blocks", "100,300,600,1000"),
    ("loop.trace.gz", "blocks", "100,500,900,1100"),
    ("P3.lis.zst", "arc", "16384,131072"),
    ("cloudPhysicsIO.csv.gz", "cloudphysics", "4096,32768,131072"),
];

fn simulate(trace: &Path, options: &str) -> Result<Vec<Value>> {
    let mut command = Command::new(built("tip")?);
    let lines = output_of(command.arg("sim").arg(trace).arg("--json").args(options.split(' ')))?;
    Ok(lines.lines().map(serde_json::from_str).collect::<Result<_, _>>()?)
}

fn number(run: &Value, field: &str) -> f64 {
    run[field].as_f64().unwrap_or(f64::NAN)
}

fn span(ratios: impl Iterator<Item = f64> + Clone) -> String {
    let (least, most) = (ratios.clone().fold(f64::MAX, f64::min), ratios.fold(0.0, f64::max));
    format!("{least:.2}x to {most:.2}x")
}

fn compare(table: &mut Table, name: &str, trace: &Path, format: &str, caches: &str) -> Result<()> {
    eprintln!("The simulator: {name}");
    let options = format!("--format {format} --cache-blocks {caches} --disks 1,4,10");
    let runs = simulate(trace, &format!("{options} --policy {POLICIES}"))?;
    let settings = runs.chunks(POLICIES.split(',').count());
    let over = |field, others: &[Value], tip: &Value| {
        number(tip, field) / others.iter().map(|run| number(run, field)).fold(f64::MAX, f64::min)
    };
    table.set(name, "Caches, in blocks", caches.replace(',', ", "));
    let reads = settings.clone().map(|runs| over("disk_reads", &runs[2..3], &runs[0]));
    table.set(name, "Reads over Belady's", span(reads));
    for (column, end) in [("Time over LRU's", 2), ("Over the best other's", usize::MAX)] {
        let times = settings
            .clone()
            .map(|runs| over("elapsed_seconds", &runs[1..end.min(runs.len())], &runs[0]));
        table.set(name, column, span(times));
    }
    Ok(())
}

/// Four processes that compute for 1 ms between reads.
fn write_pattern(path: &Path, sharing: Sharing) -> Result<()> {
    let mut out = Writer::new(BufWriter::new(File::create(path)?))?;
    out.write(&Record::File { number: 0, path: Vec::new() })?;
    let all: Vec<_> = (0..4).map(|rank| sharing.reads(rank, 4, 1_600_000_000, 8000)).collect();
    for turn in 0..all[0].len() {
        for (thread, reads) in (0..).zip(&all) {
            let (offset, bytes) = (reads[turn].start, reads[turn].end - reads[turn].start);
            let read = Read { thread, offset, bytes, compute_ns: 1_000_000, ..Read::default() };
            out.write(&Record::Read(read))?;
        }
    }
    Ok(out.finish().map(drop)?)
}

fn public_traces() -> impl Iterator<Item = (&'static str, PathBuf, &'static str, &'static str)> {
    let folder = std::env::var_os("TIP_TRACES").map(PathBuf::from);
    PUBLIC.into_iter().filter_map(move |(file, format, caches)| {
        let path = folder.as_ref().map(|folder| folder.join(file)).filter(|path| path.exists());
        let left_out = || eprintln!("{file} is left out: TIP_TRACES does not name its folder");
        path.is_none().then(left_out);
        Some((file.split('.').next()?, path?, format, caches))
    })
}

pub fn policies() -> Result<Table> {
    let mut table = Table::new("The `tip` policy, on 1, 4 and 10 modelled disks", "Trace");
    for (name, path, format, caches) in public_traces() {
        compare(&mut table, name, &path, format, caches)?;
    }
    let folder = tempfile::tempdir()?;
    for (sharing, name) in Sharing::ALL {
        write_pattern(&folder.path().join("trace"), sharing)?;
        compare(&mut table, name, &folder.path().join("trace"), "tip", "1024,8192,20000")?;
    }
    Ok(table)
}

pub fn sampling() -> Result<Table> {
    let mut table = Table::new("The sampled H(n), and the speed of a replay", "Trace");
    for (name, path, format, _) in public_traces().filter(|(_, _, format, _)| *format != "blocks") {
        eprintln!("The simulator's sample: {name}");
        let sizes: Vec<_> = (1..=16).map(|step| (step << 16).to_string()).collect();
        let options =
            format!("--format {format} --policy lru --estimate --cache-blocks {}", sizes.join(","));
        let error =
            |run: &Value| (number(run, "hit_ratio") - number(run, "estimated_hit_ratio")).abs();
        let worst = simulate(&path, &options)?.iter().map(error).fold(0.0, f64::max);
        table.set(name, "Worst error, at 16 sizes", format!("{:.1} points", 100.0 * worst));
        for policy in ["lru", "belady", "tip"] {
            let options = format!("--format {format} --cache-blocks 32768 --policy {policy}");
            let replay = |_| {
                let start = Instant::now();
                let accesses = number(&simulate(&path, &options)?[0], "accesses");
                Ok(accesses / start.elapsed().as_secs_f64() / 1e6)
            };
            let millions = (0..5).map(replay).collect::<Result<Sample>>()?.in_units("million/s");
            table.set(name, &format!("`{policy}`"), millions);
        }
    }
    Ok(table)
}

pub fn prediction() -> Result<Table> {
    let mut stage = Stage::emulated()?;
    let mut table = Table::new("The speed-up of 2,000 recorded reads, once disclosed", "Array");
    let (data, list, trace) = (volume(&stage, 0)?, stage.scratch("list"), stage.scratch("trace"));
    reads::save(&list, &reads::shuffled(&data, 8192, 4)?.take(2000).collect::<Vec<_>>())?;
    let command = vec![built("tip-reader")?.into(), list.clone().into()];
    let mut record = Command::new(built("tip")?);
    output_of(
        record.arg("trace").arg(stage.data()).arg("-o").arg(&trace).arg("--").args(&command),
    )?;
    let case = Case { command, hints: Some(list), ..Case::default() };
    for disks in [1, 4, 8] {
        stage.disks = disks;
        eprintln!("A prediction: {}", stage.describe());
        let round = |_| {
            let plain = case.run_cold(&mut stage, Way::Plain)?.seconds;
            Ok(plain / case.run_cold(&mut stage, Way::TipRun)?.seconds)
        };
        let measured = (0..runs_in_median(0)?.0).map(round).collect::<Result<Sample>>()?;
        let times = "--t-disk 2.4 --t-seek 3.2 --t-hit 0.002 --t-driver 0.02";
        let shape =
            format!("--disks {disks} --stroke {}M --cache-size 1G --plain-disks", 512 / disks);
        let runs = simulate(&trace, &format!("{times} {shape} --policy lru,tip"))?;
        let time =
            |run: usize| runs.get(run).map(|run| number(run, "elapsed_seconds")).context("no run");
        let predicted = time(0)? / time(1)?;
        table.set(&stage.describe(), "Measured", measured.ratios());
        let error = 100.0 * (predicted / measured.median() - 1.0);
        table.set(&stage.describe(), "Predicted", format!("{predicted:.2}x ({error:+.0}%)"));
    }
    Ok(table)
}
