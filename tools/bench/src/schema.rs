//! The databases that the benchmarks query. Each has a table `t` of over 500 MB, whose rows lie in
//! the order of `id`. `k` is a shuffle of the even numbers, and `name` is a hash.

use std::cell::RefCell;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::Result;
use tip_rig::{Postgres, command, output_of};

use crate::race::Case;
use crate::stage::Stage;

pub const ROWS: u64 = 2_000_000;
/// The planner would sooner build a bitmap, which PostgreSQL prefetches for by itself.
pub const PLAIN_PLANS: &str = "set enable_bitmapscan = off; set enable_seqscan = off; \
    set enable_hashjoin = off; set enable_mergejoin = off; set max_parallel_workers_per_gather = 0";

/// The paper's join: 20,000 outer rows, of which one in five has a match.
fn outer_rows() -> String {
    let mut random = fastrand::Rng::with_seed(5);
    let rows: Vec<_> = (0..20_000)
        .map(|n| format!("({})", 2 * random.u64(..ROWS) + u64::from(n % 5 != 0)))
        .collect();
    format!("create table o (k integer); insert into o values {};", rows.join(","))
}

/// A file of statements, since a command line cannot hold many.
pub fn script(stage: &Stage, text: &str) -> Result<PathBuf> {
    let path = stage.scratch("script.sql");
    std::fs::write(&path, text)?;
    Ok(path)
}

/// The programs of PostgreSQL 18, if `TIP_POSTGRES_18_BIN` names their folder.
pub fn postgres_18() -> Option<PathBuf> {
    let folder =
        std::env::var_os("TIP_POSTGRES_18_BIN").map(PathBuf::from).filter(|is| is.is_dir());
    if folder.is_none() {
        eprintln!(
            "PostgreSQL 18 is left out: TIP_POSTGRES_18_BIN does not name its programs' folder"
        );
    }
    folder
}

pub struct Cluster(pub RefCell<Postgres>);

impl Cluster {
    /// An empty cluster, which is running.
    pub fn create(stage: &mut Stage, programs: &Path, folder: &str) -> Result<Self> {
        eprintln!("Loading PostgreSQL from {}", programs.display());
        stage.hurry()?;
        Ok(Self(Postgres::create(programs, &stage.data().join(folder))?.into()))
    }

    pub fn load(stage: &mut Stage, programs: &Path, folder: &str) -> Result<Self> {
        let cluster = Self::create(stage, programs, folder)?;
        cluster.0.borrow().run(&[
            "select setseed(0.5); set work_mem = '256MB'; set maintenance_work_mem = '256MB'",
            &format!(
                "create table t as select id, 2 * (row_number() over (order by random()))::int as k, \
                 md5(id::text) as name, repeat(md5(id::text), 6) as pad from generate_series(1, {ROWS}) id order by id"
            ),
            "create index t_k on t (k); create index t_name on t (name); create extension pg_prewarm",
        ])?;
        output_of(&mut command(&cluster.script(stage, "", &outer_rows())?.command))?;
        cluster.0.borrow().run(&["vacuum freeze analyze"])?;
        cluster.0.borrow_mut().stop()?;
        Ok(cluster)
    }

    pub fn case(&self, name: &str, command: Vec<OsString>) -> Case<'_> {
        Case {
            name: format!("PostgreSQL: {name}"),
            command,
            server: Some(&self.0),
            data: self.0.borrow().data().join("base/5"),
            ..Case::default()
        }
    }

    /// With the planner's own plans.
    pub fn unforced(&self, name: &str, statements: &[&str]) -> Result<Case<'_>> {
        Ok(self.case(name, self.0.borrow().psql(statements)?))
    }

    /// With forced plans.
    pub fn query(&self, name: &str, statements: &[&str]) -> Result<Case<'_>> {
        Ok(self.case(
            &format!("{name} (forced plan)"),
            self.0.borrow().psql(&[&[PLAIN_PLANS], statements].concat())?,
        ))
    }

    pub fn script(&self, stage: &Stage, name: &str, text: &str) -> Result<Case<'_>> {
        let mut case = self.query(name, &[])?;
        case.command.extend(["-f".into(), script(stage, text)?.into()]);
        Ok(case)
    }
}

pub fn pgbench(cluster: &Cluster, options: &[&str]) -> Result<Vec<OsString>> {
    let client = cluster.0.borrow().client("pgbench")?;
    Ok(client.into_iter().chain(options.iter().chain(&["postgres"]).map(Into::into)).collect())
}

pub struct Sqlite(pub PathBuf);

impl Sqlite {
    /// `t_k` is built afterwards. `t_name` grows with the table, and so is fragmented.
    pub fn load(stage: &mut Stage) -> Result<Self> {
        eprintln!("Loading SQLite");
        stage.hurry()?;
        let database = Self(stage.data().join("bench.sqlite"));
        let text = format!(
            "pragma journal_mode = off; pragma synchronous = off; pragma cache_size = -300000; pragma temp_store = memory;
            create table t (id integer primary key, k integer, name text, pad text); create index t_name on t (name);
            insert into t select value, 2 * row_number() over (order by sha3(value)), lower(hex(substr(sha3(-value), 1, 16))),
                printf('%0200d', value) from generate_series(1, {ROWS}) order by value;
            create index t_k on t (k); {}",
            outer_rows()
        );
        output_of(&mut command(&database.script(stage, "", &text)?.command))?;
        Ok(database)
    }

    pub fn query(&self, name: &str, statement: &str) -> Case<'static> {
        let command = vec!["sqlite3".into(), self.0.clone().into(), statement.into()];
        Case { name: format!("SQLite: {name}"), command, data: self.0.clone(), ..Case::default() }
    }

    pub fn script(&self, stage: &Stage, name: &str, text: &str) -> Result<Case<'static>> {
        Ok(self.query(name, &format!(".read {}", script(stage, text)?.display())))
    }
}
