//! Programs whose reads tip has to work out for itself.

use anyhow::Result;
use tip_rig::reads::{self, Read};
use tip_rig::{Postgres, built};

use crate::disclosed::volume;
use crate::oracle::rehearse;
use crate::race::{Case, Row, Way};
use crate::schema::{Cluster, Sqlite, postgres_18};
use crate::stage::Stage;
use crate::table::{Table, cold_on};

const WAYS: [Way; 3] = [Way::Plain, Way::Oracle, Way::Daemon];
const RANGE: &str = "k between 1000000 and 1003999";
const JOIN: &str = "select count(*), sum(id), sum(length(pad)) from o cross join t where t.k = o.k";

fn race(mut case: Case, stage: &mut Stage, table: &mut Table) -> Result<Row> {
    rehearse(&mut case, stage)?;
    case.race(stage, &WAYS, table)
}

fn rows(filter: &str, order: &str) -> String {
    format!("select id, pad from t where {filter} order by {order}")
}

pub fn range_query() -> String {
    rows(RANGE, "k")
}

pub fn postgres() -> Result<Table> {
    let mut stage = Stage::emulated()?;
    let mut table = cold_on("First-time index scans of about 2,000 rows", &stage);
    let cluster = Cluster::load(&mut stage, &Postgres::programs()?, "postgres")?;
    let ascending = cluster.query("ascending", &[&range_query()])?;
    let mut row = race(ascending.clone(), &mut stage, &mut table)?;
    let prewarm = "do $$ begin perform pg_prewarm('t', 'read'); end $$";
    let prewarmed = cluster.query("", &[prewarm, &range_query()])?;
    row.add(&mut table, "pg_prewarm first", || prewarmed.run_cold(&mut stage, Way::Plain))?;
    for (name, query) in [
        ("descending", rows(RANGE, "k desc")),
        ("text key", rows("name between '400' and '4041'", "name")),
    ] {
        race(cluster.query(name, &[&query])?, &mut stage, &mut table)?;
    }
    let warm_up = Some(cluster.query("", &["select pg_prewarm('t_k')"])?.command);
    let name = "PostgreSQL: index in shared_buffers only (forced plan)".into();
    race(Case { name, warm_up, ..ascending }, &mut stage, &mut table)?;

    let Some(programs) = postgres_18() else { return Ok(table) };
    let cluster = Cluster::load(&mut stage, &programs, "postgres-18")?;
    let name = "PostgreSQL 18, asynchronous I/O: ascending (forced plan)".into();
    race(Case { name, ..cluster.query("", &[&range_query()])? }, &mut stage, &mut table)?;
    Ok(table)
}

pub fn sqlite() -> Result<Table> {
    let mut stage = Stage::emulated()?;
    let mut table = cold_on("First-time queries", &stage);
    let database = Sqlite::load(&mut stage)?;
    for (name, query) in [
        ("index range, 2,000 rows", range_query()),
        ("the same, descending", rows(RANGE, "k desc")),
        ("the same, with mmap_size", format!("pragma mmap_size = 2000000000; {}", range_query())),
        (
            "a tenth of a fragmented index",
            "select count(*), max(name) from t where name between '4' and '59a'".into(),
        ),
    ] {
        race(database.query(name, &query), &mut stage, &mut table)?;
    }
    Ok(table)
}

pub fn join() -> Result<Table> {
    let mut stage = Stage::emulated()?;
    let mut table = cold_on("A join of 20,000 outer rows, one in five matching", &stage);
    let cluster = Cluster::load(&mut stage, &Postgres::programs()?, "postgres")?;
    for mut case in [cluster.query("join", &[JOIN])?, Sqlite::load(&mut stage)?.query("join", JOIN)]
    {
        rehearse(&mut case, &mut stage)?;
        let mut row = case.race(&mut stage, &WAYS[..2], &mut table)?;
        row.add(&mut table, "tip, first time", || case.run_cold(&mut stage, Way::Daemon))?;
        row.add(&mut table, "tip, second time", || case.run_after(&mut stage, &case))?;
    }
    Ok(table)
}

/// `tip-reader`, reading 8 KiB at each offset of a 512 MiB file.
pub fn reader(
    stage: &Stage,
    name: &str,
    offsets: impl Iterator<Item = u64>,
) -> Result<Case<'static>> {
    let (data, list) = (volume(stage, 0)?, stage.scratch("offsets.list"));
    let all: Vec<_> =
        offsets.map(|at| Read { path: data.clone(), range: Some((at, 8192)) }).collect();
    reads::save(&list, &all)?;
    let command = vec![built("tip-reader")?.into(), list.clone().into()];
    Ok(Case { name: name.into(), command, reads: list, ..Case::default() })
}

pub fn patterns() -> Result<Table> {
    const KIB: u64 = 1024;
    let mut stage = Stage::emulated()?;
    let mut table = cold_on("2,000 reads of 8 KiB, with no hints", &stage);
    type Offset = fn(u64) -> u64;
    let patterns: [(&str, Offset); 5] = [
        ("Forward stride of 250,000 bytes", |n| n * 250_000),
        ("Backward stride", |n| (2000 - n) * 200 * KIB),
        ("Backward, with no gaps", |n| (2000 - n) * 8 * KIB),
        ("Nested strides, 40 by 50", |n| n / 50 * 12_000 * KIB + n % 50 * 136 * KIB),
        ("Five irregular steps", |n| {
            n / 5 * 1200 * KIB + [0, 712, 96, 1048, 400][n as usize % 5] * KIB
        }),
    ];
    for (name, offset) in patterns {
        reader(&stage, name, (0..2000).map(offset))?.race(&mut stage, &WAYS, &mut table)?;
    }
    Ok(table)
}

pub fn media() -> Result<Table> {
    /// Runs of a tenth of a second vary much.
    const OWN_DISK_RUNS: usize = 21;
    let mut table = Table::new("First-time range queries on faster disks, cold", "Workload");
    for stage in Stage::each_of(&["ssd", "own"]) {
        let mut stage = stage?;
        let (name, query) = (stage.describe(), range_query());
        let least_runs = if stage.rig.is_none() { OWN_DISK_RUNS } else { 0 };
        let cluster = Cluster::load(&mut stage, &Postgres::programs()?, "postgres")?;
        for case in
            [cluster.query(&name, &[&query])?, Sqlite::load(&mut stage)?.query(&name, &query)]
        {
            let row = race(Case { least_runs, ..case.clone() }, &mut stage, &mut table)?;
            if let [_, (_, oracle, _), (_, tip, _)] = row.cells[..] {
                table.set(
                    &case.name,
                    "Of the oracle's speed-up",
                    format!("{:.0}%", 100.0 * oracle / tip),
                );
            }
        }
    }
    Ok(table)
}
