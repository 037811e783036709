//! Random point reads of key-value stores and databases, just after a restart.

use std::ffi::OsString;
use std::process::Command;

use anyhow::Result;
use tip_rig::{command, output_of, top_folder};

use super::{Clusters, WAYS};
use crate::choice::is_wanted;
use crate::race::Case;
use crate::schema::{Cluster, Sqlite, pgbench};
use crate::stage::Stage;
use crate::table::{Table, cold_on};

const READS: u64 = 3000;

pub fn load_pgbench(cluster: &Cluster) -> Result<()> {
    output_of(&mut command(&pgbench(cluster, &["-iq", "-s20"])?)).map(drop)
}

pub fn pgbench_reads(cluster: &Cluster) -> Result<Case<'_>> {
    let command = pgbench(cluster, &["-nS", &format!("-t{READS}"), "--random-seed=1"])?;
    Ok(Case {
        result_marker: Some("actually processed"),
        ..cluster.case("3,000 reads by `pgbench -S`", command)
    })
}

pub fn sqlite(stage: &Stage) -> Result<Case<'static>> {
    const ROWS: u64 = 1_400_000;
    let database = Sqlite(stage.data().join("points.sqlite"));
    let load = format!(
        "pragma journal_mode = off; create table t (id integer primary key, pad text);
         insert into t select value, printf('%0200d', value) from generate_series(1, {ROWS})"
    );
    output_of(&mut command(&database.query("", &load).command))?;
    let mut random = fastrand::Rng::with_seed(1);
    let reads =
        (0..READS).map(|_| format!("select pad from t where id = {};\n", random.u64(1..=ROWS)));
    database.script(stage, "3,000 reads by key", &reads.collect::<String>())
}

fn lmdb(stage: &Stage) -> Result<Case<'static>> {
    let (program, data) = (stage.scratch("lmdb-reader"), stage.data().join("lmdb"));
    let source = top_folder().join("tools/bench/lmdb-reader.c");
    output_of(
        Command::new("cc")
            .args(["-O2", "-Wall", "-Werror"])
            .arg(source)
            .arg("-llmdb")
            .arg("-o")
            .arg(&program),
    )?;
    std::fs::create_dir(&data)?;
    let words = |reads: u64| {
        vec![
            program.clone().into(),
            data.clone().into(),
            "1350000".into(),
            reads.to_string().into(),
        ]
    };
    output_of(&mut command(&words(0)))?;
    Ok(Case {
        name: "LMDB: 3,000 reads by key".into(),
        command: words(READS),
        data,
        ..Case::default()
    })
}

fn rocksdb(stage: &Stage) -> Result<Case<'static>> {
    let data = stage.data().join("rocksdb");
    let words = |flags: &str| -> Vec<OsString> {
        let flags = format!("db_bench --num=4700000 --seed=1 {flags} --db");
        flags.split(' ').map(Into::into).chain([data.clone().into()]).collect()
    };
    output_of(&mut command(&words("--benchmarks=fillseq,compact --disable_wal")))?;
    Ok(Case {
        name: "RocksDB: 3,000 reads by key".into(),
        command: words(&format!(
            "--benchmarks=readrandom --use_existing_db --readonly --reads={READS}"
        )),
        result_marker: Some(" of "),
        data,
        ..Case::default()
    })
}

pub fn measure(stage: &mut Stage) -> Result<Table> {
    let mut table = cold_on("Point reads of a 300 MB store", stage);
    if is_wanted("PostgreSQL") {
        Clusters::create(stage, "pgbench", load_pgbench)?.race(stage, &mut table, pgbench_reads)?;
    }
    type Load = fn(&Stage) -> Result<Case<'static>>;
    let stores: [(&str, Load); 3] = [("SQLite", sqlite), ("LMDB", lmdb), ("RocksDB", rocksdb)];
    for (_, load) in stores.into_iter().filter(|(name, _)| is_wanted(name)) {
        stage.hurry()?;
        load(stage)?.race(stage, &WAYS, &mut table)?;
    }
    Ok(table)
}
