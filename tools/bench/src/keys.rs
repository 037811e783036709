//! Joins, TOAST and other scans that the planner chooses by itself, on data that does not fit the cache.

use anyhow::{Result, ensure};
use tip_rig::{Postgres, command, output_of};

use crate::choice::is_wanted;
use crate::oracle::{race_oracle, rehearse};
use crate::race::Case;
use crate::schema::{Cluster, Sqlite, postgres_18};
use crate::stage::Stage;
use crate::table::{Table, cold_on};

const ROWS: u64 = 1_500_000;
/// Under a quarter of the largest table that any query reads.
const CACHE: &str = "96M";

/// A name, the statement, and what PostgreSQL's plan must have.
type Query = (&'static str, &'static str, &'static str);

const JOINS: [Query; 7] = [
    (
        "a join of 1,200 rows",
        "select sum(length(t.pad)) from o join t on t.id = o.t_id",
        "Nested Loop",
    ),
    (
        "the same, on a text key",
        "select sum(length(t.pad)) from o join t on t.name = o.t_name",
        "Nested Loop",
    ),
    (
        "the same, from a range of an index",
        "select sum(length(u.pad) + length(t.pad)) from u join t on t.id = u.t_id where u.k between 1 and 1200",
        "Nested Loop",
    ),
    (
        "the paper's join",
        "select count(*), sum(length(t.pad)) from paper join t on t.k = paper.k",
        "Nested Loop",
    ),
    (
        "a chain of three tables",
        "select sum(length(t.pad)) from o join u on u.id = o.u_id join t on t.id = u.t_id",
        "Nested Loop",
    ),
    (
        "a filter that passes 1 in 20",
        "select sum(length(t.pad)) from paper join t on t.id = paper.t_id where paper.kind = 7",
        "Nested Loop",
    ),
    (
        "30 joins that LIMIT 10 ends",
        "select length(t.pad) from paper join t on t.id = paper.t_id where paper.id > {start} order by paper.id limit 10;",
        "Nested Loop",
    ),
];

const SCANS: [Query; 5] = [
    (
        "1,200 toasted values",
        "select sum(hashtext(body)) from (select body from document order by k limit 1200) first",
        "Index Scan",
    ),
    (
        "a bitmap scan",
        "select sum(length(pad)) from u where k between 1 and 1200",
        "Bitmap Heap Scan",
    ),
    (
        "a parallel index scan",
        "select sum(id) from (select id from u where is_wanted(pad) order by k limit 4000) first",
        "Parallel Index Scan",
    ),
    (
        "100 partitions",
        "select sum(length(pad)) from parted where k between 7000 and 7009",
        "Append",
    ),
    (
        "an index in shared_buffers",
        "select sum(length(pad)) from (select pad from u order by k limit 2000) first",
        "Index Scan",
    ),
];

/// `t` and `u` are large, with `k` a shuffle. `o` and `paper` are the outer sides.
fn tables(hash: fn(&str) -> String, text: fn(&str) -> String, series: fn(u64) -> String) -> String {
    let pick = |salt: u32| format!("1 + {} % {ROWS}", hash(&format!("value + {salt}0000000")));
    let (shuffle, pad) = (format!("value * 611953 % {ROWS}"), "x".repeat(520));
    let mixed = format!("row_number() over (order by {})", text("-value"));
    let (name, all) = (text("value"), series(ROWS));
    format!(
        "create table t (id integer primary key, k integer, name text, pad text);
        insert into t select value, 2 * ({shuffle}), {name}, '{pad}' from {all};
        create index t_k on t (k); create unique index t_name on t (name);
        create table u (id integer primary key, k integer, t_id integer, pad text);
        insert into u select value, {mixed}, {}, '{}' from {all} order by value;
        create index u_k on u (k);
        create table o (id integer primary key, note text, t_id integer, u_id integer, t_name text);
        insert into o select value, nullif(substr({name}, 1, cast(value % 9 as integer)), ''), {}, {}, {} from {};
        create table paper (id integer primary key, k integer, t_id integer, kind integer);
        insert into paper select value, 2 * ({}) + sign(value % 5), {}, {} % 20 from {};",
        pick(1),
        &pad[..280],
        pick(2),
        pick(3),
        text(&pick(4)),
        series(1200),
        pick(5),
        pick(6),
        pick(7),
        series(20_000),
    )
}

fn statement(query: &str) -> String {
    let starts = 0..if query.contains("{start}") { 30 } else { 1 };
    starts.map(|start| query.replace("{start}", &(600 * start).to_string())).collect()
}

fn race(case: Case, stage: &mut Stage, table: &mut Table) -> Result<()> {
    let mut case = Case { cache_size: Some(CACHE), ..case };
    rehearse(&mut case, stage)?;
    race_oracle(&case, stage, table)
}

fn postgres(
    stage: &mut Stage,
    (name, programs): (&str, &std::path::Path),
    queries: &[Query],
    table: &mut Table,
) -> Result<()> {
    let named = |query: &Query| format!("{name}: {}", query.0);
    let queries: Vec<_> = queries.iter().filter(|query| is_wanted(&named(query))).collect();
    if queries.is_empty() {
        return Ok(());
    }
    let cluster = Cluster::create(stage, programs, &name.replace(' ', "-"))?;
    cluster.0.borrow().run(&[
        "set work_mem = '256MB'; set maintenance_work_mem = '256MB'; create extension pg_prewarm",
        &tables(
            |value| format!("('x' || left(md5(({value})::text), 7))::bit(28)::int"),
            |value| format!("md5(({value})::text)"),
            |count| format!("generate_series(1::bigint, {count}) value"),
        ),
        "create table document (id integer primary key, k text, body text);
        insert into document select id, md5(id::text), (select string_agg(md5((id * 1000 + n)::text), '')
            from generate_series(1, 200) n) from generate_series(1, 50000) id;
        create index on document (k)",
        "create function is_wanted(pad text) returns boolean language plpgsql parallel safe as $$ begin return pad > ''; end $$",
        "create table parted (part integer, k integer, pad text) partition by list (part); create index on parted (k);
        do $$ begin for part in 1..100 loop
            execute format('create table part_%s partition of parted for values in (%s)', part, part);
        end loop; end $$;
        insert into parted select part, row_number() over (partition by part order by md5((part * 100000 + n)::text)), repeat('x', 280)
            from generate_series(1, 100) part, generate_series(1, 15000) n order by part, n",
        "vacuum freeze analyze",
    ])?;
    for query in queries {
        let text = statement(query.1);
        let explain = cluster
            .unforced("", &[&format!("explain {}", text.split(';').next().unwrap_or(""))])?;
        explain.prepare(stage)?;
        let plan = output_of(&mut command(&explain.command))?;
        ensure!(
            plan.contains(query.2),
            "the planner has not chosen a {} for {}:\n{plan}",
            query.2,
            query.0
        );
        let warm_up = query
            .0
            .contains("shared_buffers")
            .then(|| cluster.unforced("", &["select pg_prewarm('u_k')"]));
        let warm_up = warm_up.transpose()?.map(|case| case.command);
        race(
            Case {
                name: named(query),
                daemon_comes_late: warm_up.is_some(),
                warm_up,
                ..cluster.unforced("", &[&text])?
            },
            stage,
            table,
        )?;
    }
    Ok(())
}

fn sqlite(stage: &mut Stage, table: &mut Table) -> Result<()> {
    let queries: Vec<_> =
        JOINS.iter().filter(|query| is_wanted(&format!("SQLite: {}", query.0))).collect();
    if queries.is_empty() {
        return Ok(());
    }
    stage.hurry()?;
    let database = Sqlite(stage.data().join("keys.sqlite"));
    let tables = tables(
        |value| {
            let digits = (1..=7)
                .map(|at| format!("instr('123456789ABCDEF', substr(hex(sha3({value})), {at}, 1))"));
            digits.reduce(|high, low| format!("(16 * {high} + {low})")).unwrap_or_default()
        },
        |value| format!("lower(hex(substr(sha3({value}), 1, 16)))"),
        |count| format!("generate_series(1, {count})"),
    );
    let text = format!(
        "pragma journal_mode = off; pragma synchronous = off; pragma cache_size = -300000; pragma temp_store = memory;
        {tables} analyze;"
    );
    output_of(&mut command(&database.script(stage, "", &text)?.command))?;
    queries
        .into_iter()
        .try_for_each(|query| race(database.query(query.0, &statement(query.1)), stage, table))
}

pub fn measure() -> Result<Table> {
    let mut stage = Stage::emulated()?;
    let mut table = cold_on(&format!("First-time queries with `--cache-size {CACHE}`"), &stage);
    postgres(
        &mut stage,
        ("PostgreSQL", &Postgres::programs()?),
        &[&JOINS[..], &SCANS].concat(),
        &mut table,
    )?;
    // The array has room for one database at a time.
    if let Some(programs) = postgres_18() {
        stage = Stage::emulated()?;
        postgres(&mut stage, ("PostgreSQL 18", &programs), &[JOINS[0], JOINS[2]], &mut table)?;
    }
    stage = Stage::emulated()?;
    sqlite(&mut stage, &mut table)?;
    Ok(table)
}
