//! InnoDB's scans, joins and off-page values through the page cache, on data that does not fit.

use std::cell::RefCell;
use std::path::Path;

use anyhow::{Result, ensure};
use tip_rig::{MariaDb, command, output_of};

use crate::choice::is_wanted;
use crate::oracle::{race_oracle, rehearse};
use crate::race::{Case, Way};
use crate::stage::Stage;
use crate::table::{Table, cold_on};

const ROWS: u64 = 1_500_000;
/// Under a quarter of each table.
const CACHE: &str = "96M";
pub const RANGE: &str = "select sum(length(pad)) from t where k between 1 and 1200";

/// A name, the statement, and what its plan must have.
const QUERIES: [(&str, &str, &str); 4] = [
    ("an index range of 1,200 rows", RANGE, "range\tk\tk"),
    (
        "a twentieth of a fragmented table",
        "select sum(length(pad)) from f where id < 75000",
        "range\tPRIMARY",
    ),
    ("a join of 1,200 rows", "select sum(length(pad)) from o join t on t.id = o.t_id", "eq_ref"),
    (
        "1,200 off-page values",
        "select sum(crc32(body)) from document where k between 1 and 1200",
        "range\tk\tk",
    ),
];

/// Makes the files, with a table `t` whose `k` is a shuffle, and leaves the server running.
pub fn create(data: &Path, settings: &[&str], rows: u64) -> Result<MariaDb> {
    eprintln!("Loading InnoDB");
    let quick = ["innodb-buffer-pool-size=2G", "innodb-log-file-size=1G", "innodb-doublewrite=0"]
        .map(|setting| format!("loose-{setting}"));
    let all: Vec<_> = settings.iter().copied().chain(quick.iter().map(String::as_str)).collect();
    let mut database = MariaDb::create(&MariaDb::program()?, data, &all)?;
    database.settings.retain(|setting| !quick.contains(setting));
    database.count_to(rows)?;
    database.run(
        "create table t (id int primary key, k int, pad varchar(300));
        insert into t select n, row_number() over (order by md5(n)), repeat('x', 280) from numbers order by n;
        create index k on t (k); analyze table t",
    )?;
    Ok(database)
}

pub fn measure() -> Result<Table> {
    let mut stage = Stage::emulated()?;
    let mut table = cold_on(
        &format!("First-time queries through the page cache, with `--cache-size {CACHE}`"),
        &stage,
    );
    stage.hurry()?;
    let database = create(&stage.data().join("innodb"), &[MariaDb::BUFFERED], ROWS)?;
    database.run(&format!(
        "create table f (id int primary key, pad varchar(300)); insert into f select k, pad from t force index (primary);
        create table o (id int primary key, note varchar(20), t_id int);
        insert into o select n, left(md5(n), n % 9), 1 + conv(left(md5(-n), 7), 16, 10) % {ROWS} from numbers where n <= 1200;
        create table document (id int primary key, k int, body longblob);
        insert into document select n, row_number() over (order by md5(n)), repeat(md5(n), 400) from numbers where n <= 30000 order by n;
        create index k on document (k); analyze table f, o, document"
    ))?;
    let sysbench = format!("oltp_point_select --table-size={} --rand-type=uniform", 2 * ROWS);
    let points = database.sysbench(&format!("{sysbench} --events=1000 --time=0 run"));
    let prefix = if database.is_mysql() { "MySQL" } else { "MariaDB" };
    let points_name = format!("{prefix}: 1,000 point selects by sysbench");
    if is_wanted(&points_name) {
        output_of(&mut command(&database.sysbench(&format!("{sysbench} prepare"))))?;
    }
    let database = RefCell::new(database);
    let case = |name: String, command| Case {
        name,
        command,
        server: Some(&database),
        cache_size: Some(CACHE),
        ..Case::default()
    };
    for (name, query, plan) in QUERIES.into_iter().filter(|query| is_wanted(query.0)) {
        let mut case = case(format!("{prefix}: {name}"), database.borrow().query(query));
        case.prepare(&mut stage)?;
        let chosen = database.borrow().run(&format!("explain format=traditional {query}"))?;
        ensure!(chosen.contains(plan), "the planner has chosen another plan for {name}:\n{chosen}");
        rehearse(&mut case, &mut stage)?;
        race_oracle(&case, &mut stage, &mut table)?;
    }
    if is_wanted(&points_name) {
        let case =
            Case { result_marker: Some("total number of events"), ..case(points_name, points) };
        case.race(&mut stage, &[Way::Plain, Way::Daemon], &mut table)?;
    }
    Ok(table)
}
