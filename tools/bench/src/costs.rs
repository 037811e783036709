//! What tip costs when it has nothing to give.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::time::{clock_getcpuclockid, clock_gettime};
use nix::unistd::Pid;
use tip_ebpf::{Scope, Tracer};
use tip_engine::{DeviceId, Extent, FileId, LruEstimator, Nanos, Sampling};
use tip_hint::Pattern;
use tip_rig::guest::{Guest, KERNELS};
use tip_rig::{Daemon, built, output_of, reads};

use crate::sample::Sample;
use crate::stage::Stage;
use crate::table::Table;

const FILE_BYTES: u64 = 64 << 20;
const CALLS: u32 = 20_000;
const BATCHES: u32 = 20;
/// Runs with and without the daemon take turns this many times.
const ROUNDS: usize = 9;
const IDLE: Duration = Duration::from_secs(10);

/// The median of some batches' means.
fn nanos_each(mut call: impl FnMut()) -> f64 {
    let batches = (0..BATCHES).map(|_| {
        let start = Instant::now();
        (0..CALLS).for_each(|_| call());
        start.elapsed().as_nanos() as f64 / f64::from(CALLS)
    });
    batches.collect::<Sample>().median()
}

fn cached_read(file: &File) -> f64 {
    let (mut random, mut page) = (fastrand::Rng::with_seed(1), [0; 4096]);
    nanos_each(|| drop(file.read_at(&mut page, random.u64(..FILE_BYTES / 4096) * 4096)))
}

fn cached_file(path: &Path) -> Result<File> {
    reads::write_file(path, FILE_BYTES, 1)?;
    fs::read(path)?;
    Ok(File::open(path)?)
}

fn compare(table: &mut Table, name: &str, unit: &str, [without, with]: [Vec<f64>; 2]) {
    let pairs = || without.iter().zip(&with);
    let more: Sample = pairs().map(|(without, with)| with - without).collect();
    let ratios: Sample = pairs().map(|(without, with)| with / without).collect();
    let [without, with] = [without, with].map(|times| Sample::from_iter(times).median());
    table.set(name, "Without tip", format!("{without:.0} {unit}"));
    let text = format!("{with:.0} {unit}: {:+.0}, {}", more.median(), ratios.ratios());
    table.set(name, "With tip", text);
}

fn tracing(stage: &Stage, table: &mut Table) -> Result<()> {
    let managed = cached_file(&stage.data().join("cached"))?;
    let elsewhere = cached_file(&stage.scratch("cached"))?;
    let cases: [(&str, &dyn Fn() -> f64); 3] = [
        ("A cached 4 KiB read of a managed file", &|| cached_read(&managed)),
        ("The same, on another file system", &|| cached_read(&elsewhere)),
        ("Any other system call (getppid)", &|| nanos_each(|| _ = nix::unistd::getppid())),
    ];
    let mut times = [const { [Vec::new(), Vec::new()] }; 3];
    for round in 0..2 * ROUNDS {
        let _daemon = (round % 2 == 1).then(|| Daemon::start(&stage.data(), &[])).transpose()?;
        cases.iter().zip(&mut times).for_each(|((_, time), times)| times[round % 2].push(time()));
    }
    cases.iter().zip(times).for_each(|((name, _), times)| compare(table, name, "ns", times));
    Ok(())
}

/// Prints the nanoseconds of a system call without the probes and with them, a line for each round.
pub fn system_calls_inside() -> Result<()> {
    let time = || nanos_each(|| _ = nix::unistd::getppid());
    for _ in 0..ROUNDS {
        let without = time();
        let scope = Scope::Paths { roots: &[], report_all: false };
        let _tracer = Tracer::load(scope, Sampling { block_shift: 0, threshold: 0 })?;
        println!("{without} {}", time());
    }
    Ok(())
}

/// Before Linux 6.14 the hint call needs a probe on every system call.
pub fn system_calls() -> Result<Table> {
    let mut table = Table::new("The probe on every system call: getppid", "Kernel");
    let inside = [std::env::current_exe()?.into(), "system-calls-inside".into()];
    let mut add = |name: &str, output: String| -> Result<()> {
        let pairs = output.lines().filter_map(|line| line.split_once(' '));
        let pairs =
            pairs.map(|(without, with)| Ok((without.parse::<f64>()?, with.parse::<f64>()?)));
        let times: (Vec<_>, Vec<_>) = pairs.collect::<Result<_>>()?;
        compare(&mut table, name, "ns", times.into());
        Ok(())
    };
    let forced = output_of(tip_rig::command(&inside).env("TIP_BPF_SYSCALLS", "1"))?;
    add("This machine's, with that probe forced", forced)?;
    for kernel in KERNELS {
        match Guest::new(kernel) {
            Ok(guest) => {
                add(&format!("Linux {kernel}, on an emulated processor"), guest.run(&inside)?)?;
            }
            Err(error) => eprintln!("The guest is left out: {error:#}"),
        }
    }
    Ok(table)
}

fn cached_hint(stage: &Stage, table: &mut Table) -> Result<()> {
    let (path, mut times) = (stage.data().join("cached"), [Vec::new(), Vec::new()]);
    for round in 0..2 * ROUNDS {
        let mut command =
            Command::new(if round % 2 == 1 { built("tip")? } else { "sha256sum".into() });
        if round % 2 == 1 {
            command
                .args(["run", "--socket"])
                .arg(stage.scratch("no-socket"))
                .args(["--", "sha256sum"]);
        }
        let start = Instant::now();
        output_of(command.arg(&path))?;
        times[round % 2].push(start.elapsed().as_secs_f64() * 1e3);
    }
    compare(table, "sha256sum of a cached 64 MiB file, under `tip run`", "ms", times);
    Ok(())
}

fn kilobytes(path: String, field: &str) -> Result<f64> {
    let text = fs::read_to_string(path)?;
    let value = text.lines().find_map(|line| line.strip_prefix(field)?.split_whitespace().next());
    Ok(value.context("the kernel does not report it")?.parse()?)
}

/// The kernel memory of a process's eBPF maps, in MiB.
fn map_memory(pid: u32) -> Result<f64> {
    let mut maps = std::collections::BTreeMap::new();
    for descriptor in fs::read_dir(format!("/proc/{pid}/fdinfo"))? {
        let field =
            |name| kilobytes(descriptor.as_ref().ok()?.path().display().to_string(), name).ok();
        maps.extend(field("map_id:").map(|id| id as u64).zip(field("memlock:")));
    }
    Ok(maps.values().sum::<f64>() / f64::from(1 << 20))
}

fn footprint(stage: &Stage, table: &mut Table) -> Result<()> {
    let resident = |daemon: &Daemon| {
        Ok::<_, anyhow::Error>(
            kilobytes(format!("/proc/{}/status", daemon.pid()), "VmRSS:")? / 1024.0,
        )
    };
    let daemon = Daemon::start(&stage.data(), &[])?;
    let clock = clock_getcpuclockid(Pid::from_raw(daemon.pid() as i32))?;
    let before = clock_gettime(clock)?;
    std::thread::sleep(IDLE);
    let share = Duration::from(clock_gettime(clock)? - before).as_secs_f64() / IDLE.as_secs_f64();
    table.set("The idle daemon's share of a core", "With tip", format!("{:.3}%", share * 100.0));
    let (own, maps) = (resident(&daemon)?, map_memory(daemon.pid())?);
    table.set("Its memory", "With tip", format!("{own:.0} MiB resident, {maps:.0} MiB of maps"));
    drop(daemon);

    for (name, bytes) in [("10 GB", 10_000_000_000), ("1 TB", 1_000_000_000_000)] {
        let path = stage.data().join("sparse");
        File::create(&path)?.set_len(bytes)?;
        let daemon = Daemon::start(&stage.data(), &[])?;
        tip_hint::hint(File::open(&path)?, &Pattern::whole_file())?;
        std::thread::sleep(Duration::from_secs(2));
        let row = format!("Its memory with a hint for a {name} file");
        table.set(&row, "With tip", format!("{:.0} MiB resident", resident(&daemon)?));
    }
    Ok(())
}

/// What the sample behind `H(n)` takes once it is full.
fn sample(table: &mut Table) -> Result<()> {
    const PAGES: u64 = 1 << 28;
    let resident = || kilobytes("/proc/self/status".into(), "VmRSS:");
    let (before, mut sample) = (resident()?, LruEstimator::new(PAGES, 4));
    let file = FileId { device: DeviceId(1), inode: 1, generation: 0 };
    sample.access(Nanos(0), Extent { file, first: 0, pages: 8 * PAGES });
    let grown = format!("{:.0} MiB", (resident()? - before) / 1024.0);
    table.set("The sample for a 1 TiB cache, after 8 TiB of reads", "With tip", grown);
    Ok(())
}

pub fn measure() -> Result<Table> {
    let (stage, mut table) = (Stage::emulated()?, Table::new("Costs", "What"));
    sample(&mut table)?;
    eprintln!("The cost of tracing");
    tracing(&stage, &mut table)?;
    cached_hint(&stage, &mut table)?;
    eprintln!("The daemon's footprint");
    footprint(&stage, &mut table)?;
    Ok(table)
}
