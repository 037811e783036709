//! Workloads that tip cannot help, and must not slow down.

use std::process::Stdio;

use anyhow::{Result, ensure};
use tip_rig::{Daemon, Postgres, command, output_of};

use crate::choice::is_wanted;
use crate::defaults::files::page_reader;
use crate::inferred::reader;
use crate::race::{Case, Run, Way};
use crate::sample::{Sample, seconds};
use crate::schema::{Cluster, PLAIN_PLANS, ROWS, Sqlite, pgbench, script};
use crate::stage::Stage;
use crate::table::Table;

/// Runs with and without tip take turns for this many rounds, and until the plain ones have taken
/// this long.
const ROUNDS: usize = 3;
const SECONDS: f64 = 10.0;
/// A cached run is bound by the processor, and varies by more than tip costs it.
const CACHED_ROUNDS: usize = 21;
const PGBENCH_SCALE: &str = "-s35";

/// Statements about random keys.
fn statements(count: usize, statement: impl Fn(u64) -> String) -> String {
    let mut random = fastrand::Rng::with_seed(7);
    (0..count).map(|_| statement(2 * random.u64(1..ROWS)) + ";\n").collect()
}

/// Runs without the daemon and with it, in turns.
pub struct Turns {
    /// The median.
    pub plain_seconds: f64,
    /// Each round's speed with tip.
    speeds: Sample,
    /// The bytes read with tip over those without.
    bytes: f64,
}

impl Turns {
    /// The median and the quartiles.
    pub fn speed(&self) -> String {
        self.speeds.ratios()
    }
}

/// Goes on for at least so many rounds, and seconds of plain runs.
pub fn take_turns(
    case: &Case,
    stage: &mut Stage,
    same_output: bool,
    least: (usize, f64),
) -> Result<Turns> {
    eprint!("{}: ", case.name);
    let mut runs: [Vec<Run>; 2] = Default::default();
    while runs[0].len() < least.0 || runs[0].iter().map(|run| run.seconds).sum::<f64>() < least.1 {
        for (runs, way) in runs.iter_mut().zip([Way::Plain, Way::Daemon]) {
            runs.push(case.run_cold(stage, way)?);
        }
    }
    ensure!(
        !same_output || runs.iter().flatten().all(|run| run.output == runs[0][0].output),
        "the output differs"
    );
    let bytes = |runs: &[Run]| runs.iter().map(|run| run.bytes).sum::<u64>() as f64;
    let [plain, tip] = &runs;
    let turns = Turns {
        plain_seconds: plain.iter().map(|run| run.seconds).collect::<Sample>().median(),
        speeds: plain.iter().zip(tip).map(|(plain, tip)| plain.seconds / tip.seconds).collect(),
        bytes: bytes(tip) / bytes(plain),
    };
    eprintln!("{} plain; {} with tip", seconds(turns.plain_seconds), turns.speed());
    Ok(turns)
}

fn compare(case: &Case, stage: &mut Stage, same_output: bool, table: &mut Table) -> Result<()> {
    if !is_wanted(&case.name) {
        return Ok(());
    }
    let rounds = if case.stays_cached { CACHED_ROUNDS } else { ROUNDS };
    let turns = take_turns(case, stage, same_output, (rounds, SECONDS))?;
    table.set(&case.name, "Plain Linux", format!("{:.2} s", turns.plain_seconds));
    table.set(&case.name, "Speed with tip", turns.speed());
    let more = Some(turns.bytes).filter(|_| !case.stays_cached);
    table.set(
        &case.name,
        "Bytes read with tip",
        more.map_or("cached".into(), |ratio| format!("{ratio:.3}x")),
    );
    Ok(())
}

pub fn measure() -> Result<Table> {
    let mut stage = Stage::emulated()?;
    let mut table = Table::new(format!("Doing no harm, on {}", stage.describe()), "Workload");
    let cluster = Cluster::load(&mut stage, &Postgres::programs()?, "postgres")?;
    let database = Sqlite::load(&mut stage)?;
    for (name, text) in [
        ("point lookups", statements(400, |k| format!("select pad from t where k = {k}"))),
        (
            "LIMIT 10",
            statements(80, |k| format!("select pad from t where k >= {k} order by k limit 10")),
        ),
        (
            "index-only scans",
            statements(200, |k| format!("select sum(k) from t where k between {k} and {k} + 4000")),
        ),
        ("a sequential scan", "select sum(length(pad)) from t;".into()),
    ] {
        let case = match name.contains("sequential") {
            true => cluster.unforced(name, &[&text])?,
            false => cluster.script(&stage, name, &text)?,
        };
        compare(&case, &mut stage, true, &mut table)?;
        compare(&database.script(&stage, name, &text)?, &mut stage, true, &mut table)?;
    }
    let mapped = "pragma mmap_size = 2000000000; select sum(length(pad)) from t;";
    compare(
        &database.script(&stage, "a mapped sequential scan", mapped)?,
        &mut stage,
        true,
        &mut table,
    )?;
    let mut random = fastrand::Rng::with_seed(8);
    let offsets = (0..1000).map(|_| random.u64(..1 << 16) * 8192);
    compare(&reader(&stage, "Uniform random reads", offsets)?, &mut stage, true, &mut table)?;

    for (name, mebibytes, count, cache_size) in [
        ("300 random reads of 3 GiB", 3072, 300, None),
        ("Uniform reads of ten times the cache", 640, 2000, Some("64M")),
    ] {
        if is_wanted(name) {
            let offsets = (0..count).map(|_| random.u64(..mebibytes << 8) << 12);
            let case = Case { cache_size, ..page_reader(&mut stage, name, mebibytes, offsets)? };
            compare(&case, &mut stage, true, &mut table)?;
        }
    }

    let load = cluster.case("", pgbench(&cluster, &["-iq", PGBENCH_SCALE])?);
    load.prepare(&mut stage)?;
    output_of(&mut command(&load.command))?;
    let everything = "select pg_prewarm('pgbench_accounts', 'read'), pg_prewarm('pgbench_accounts_pkey', 'read')";
    let cached = Case {
        warm_up: Some(cluster.query("", &[everything])?.command),
        stays_cached: true,
        ..cluster.case(
            "pgbench -S, cached",
            pgbench(&cluster, &["-nS", "-c2", "-t30000", "--random-seed=1"])?,
        )
    };
    compare(&cached, &mut stage, false, &mut table)?;
    let busy = pgbench(&cluster, &["-n", "-c32", "-t60", "--random-seed=1"])?;
    compare(&cluster.case("read-write pgbench, 32 clients", busy), &mut stage, false, &mut table)?;
    Ok(table)
}

/// The latency of point lookups while another backend scans.
pub fn neighbours() -> Result<Table> {
    let mut stage = Stage::emulated()?;
    let mut table = Table::new(
        format!("400 point lookups in PostgreSQL, cold, on {}", stage.describe()),
        "Beside",
    );
    let cluster = Cluster::load(&mut stage, &Postgres::programs()?, "postgres")?;
    let text =
        format!("\\timing on\n{}", statements(400, |k| format!("select id from t where k = {k}")));
    let mut lookups = cluster.case("", cluster.0.borrow().psql(&[PLAIN_PLANS])?);
    lookups.command.extend(["-f".into(), script(&stage, &text)?.into()]);
    let scan = cluster.query("", &["select sum(length(pad)) from t where k < 200000"])?;
    for (name, scans, way) in [
        ("Nothing", false, Way::Plain),
        ("A scan", true, Way::Plain),
        ("A scan, with tip", true, Way::Daemon),
    ] {
        eprintln!("Point lookups beside: {name}");
        let _daemon =
            (way == Way::Daemon).then(|| Daemon::start(&stage.data(), &[])).transpose()?;
        lookups.prepare(&mut stage)?;
        stage.slow_down()?;
        let scanner = scans
            .then(|| command(&scan.command).stdout(Stdio::null()).stderr(Stdio::null()).spawn())
            .transpose()?;
        let output = output_of(&mut command(&lookups.command))?;
        lookups.finish(&mut stage)?;
        scanner.map(|mut scanner| scanner.wait()).transpose()?;
        let times = output
            .lines()
            .filter_map(|line| line.strip_prefix("Time: ")?.split(' ').next()?.parse().ok());
        let times: Sample = times.collect();
        for (column, time) in [("Median", times.median()), ("p99", times.p99())] {
            table.set(name, column, format!("{time:.1} ms"));
        }
    }
    Ok(table)
}
