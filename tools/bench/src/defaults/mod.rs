//! Programs with their default settings and their own plans, beside what an admin could do without tip.

pub mod estimates;
pub mod files;
pub mod neighbour;
pub mod plans;
pub mod stores;
pub mod tpch;

use std::path::PathBuf;

use anyhow::Result;

use crate::choice::is_wanted;
use crate::race::{Case, Row, Way};
use crate::schema::Cluster;
use crate::stage::Stage;
use crate::table::Table;

pub const WAYS: [Way; 5] =
    [Way::Plain, Way::Daemon, Way::Cached, Way::Vmtouch, Way::LargeReadahead];
const TUNED: &str = "effective_io_concurrency=32";

/// A table for each kind of disk.
pub fn on_each(measure: impl Fn(&mut Stage) -> Result<Table>) -> Result<()> {
    Stage::each().try_for_each(|stage| measure(&mut stage?).map(|table| println!("\n{table}")))
}

/// PostgreSQL as Debian has it, and version 18 if `TIP_POSTGRES_18_BIN` names its programs.
pub struct Clusters {
    pub usual: Cluster,
    newest: Option<Cluster>,
}

impl Clusters {
    /// `load` fills a new cluster, which is running.
    pub fn create(
        stage: &mut Stage,
        name: &str,
        load: impl Fn(&Cluster) -> Result<()>,
    ) -> Result<Self> {
        let mut create = |programs: PathBuf, folder: &str| {
            let cluster = Cluster::create(stage, &programs, folder)?;
            load(&cluster)?;
            cluster.0.borrow_mut().stop()?;
            anyhow::Ok(cluster)
        };
        let wanted = crate::choice::is_chosen("TIP_BENCH_COLUMNS", "Version 18");
        let newest = wanted.then(crate::schema::postgres_18).flatten();
        Ok(Self {
            usual: create(tip_rig::Postgres::programs()?, name)?,
            newest: newest.map(|programs| create(programs, &format!("{name}-18"))).transpose()?,
        })
    }

    /// Adds a row with the usual ways, and those that only PostgreSQL has.
    pub fn race(
        &self,
        stage: &mut Stage,
        table: &mut Table,
        case_for: impl for<'a> Fn(&'a Cluster) -> Result<Case<'a>>,
    ) -> Result<Option<Row>> {
        let case = case_for(&self.usual)?;
        if !is_wanted(&case.name) {
            return Ok(None);
        }
        let mut row = case.race(stage, &WAYS, table)?;
        self.usual.0.borrow_mut().settings.push(TUNED.into());
        row.add(table, TUNED, || case.run_cold(stage, Way::Plain))?;
        self.usual.0.borrow_mut().settings.pop();
        if let Some(newest) = self.newest.as_ref().map(case_for).transpose()? {
            row.add(table, "Version 18", || newest.run_cold(stage, Way::Plain))?;
        }
        Ok(Some(row))
    }
}

/// Adds the databases to the tour.
pub fn demo(stage: &mut Stage, table: &mut Table) -> Result<()> {
    let cluster = Cluster::create(stage, &tip_rig::Postgres::programs()?, "postgres")?;
    stores::load_pgbench(&cluster)?;
    plans::load(&cluster)?;
    let (name, query) = plans::QUERIES[0];
    for case in [
        stores::pgbench_reads(&cluster)?,
        cluster.unforced(name, &[query])?,
        stores::sqlite(stage)?,
    ] {
        let mut row = case.race(stage, &[Way::Plain], table)?;
        row.add(table, "With tip", || case.run_cold(stage, Way::Daemon))?;
    }
    Ok(())
}
