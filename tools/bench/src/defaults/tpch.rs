//! TPC-H's 22 queries, each on its own. The data and the queries come from the `tpchgen` crate. These are
//! not audited results, and cannot be compared with published ones.

use std::fmt::Display;
use std::io::{BufWriter, Write};
use std::path::PathBuf;

use anyhow::{Context, Result};
use regex::{Captures, Regex};
use tip_rig::{command, output_of};
use tpchgen::generators::*;

use super::{Clusters, WAYS};
use crate::choice::is_wanted;
use crate::race::{Case, Row};
use crate::sample::{gain, seconds};
use crate::schema::{Cluster, Sqlite};
use crate::stage::Stage;
use crate::table::{Table, cold_on};

const POSTGRES_SCALE: f64 = 0.3;
const SQLITE_SCALE: f64 = 0.1;

/// Each table's columns, and its foreign keys, which are indexed.
const TABLES: [(&str, &str, &[&str]); 8] = [
    ("region", "r_regionkey integer primary key, r_name char(25), r_comment varchar(152)", &[]),
    (
        "nation",
        "n_nationkey integer primary key, n_name char(25), n_regionkey integer, n_comment varchar(152)",
        &["n_regionkey"],
    ),
    (
        "part",
        "p_partkey integer primary key, p_name varchar(55), p_mfgr char(25), p_brand char(10), p_type varchar(25), \
         p_size integer, p_container char(10), p_retailprice decimal(15, 2), p_comment varchar(23)",
        &[],
    ),
    (
        "supplier",
        "s_suppkey integer primary key, s_name char(25), s_address varchar(40), s_nationkey integer, s_phone char(15), \
         s_acctbal decimal(15, 2), s_comment varchar(101)",
        &["s_nationkey"],
    ),
    (
        "partsupp",
        "ps_partkey integer, ps_suppkey integer, ps_availqty integer, ps_supplycost decimal(15, 2), \
         ps_comment varchar(199), primary key (ps_partkey, ps_suppkey)",
        &["ps_suppkey"],
    ),
    (
        "customer",
        "c_custkey integer primary key, c_name varchar(25), c_address varchar(40), c_nationkey integer, \
         c_phone char(15), c_acctbal decimal(15, 2), c_mktsegment char(10), c_comment varchar(117)",
        &["c_nationkey"],
    ),
    (
        "orders",
        "o_orderkey integer primary key, o_custkey integer, o_orderstatus char(1), o_totalprice decimal(15, 2), \
         o_orderdate date, o_orderpriority char(15), o_clerk char(15), o_shippriority integer, o_comment varchar(79)",
        &["o_custkey"],
    ),
    (
        "lineitem",
        "l_orderkey integer, l_partkey integer, l_suppkey integer, l_linenumber integer, l_quantity decimal(15, 2), \
         l_extendedprice decimal(15, 2), l_discount decimal(15, 2), l_tax decimal(15, 2), l_returnflag char(1), \
         l_linestatus char(1), l_shipdate date, l_commitdate date, l_receiptdate date, l_shipinstruct char(25), \
         l_shipmode char(10), l_comment varchar(44), primary key (l_orderkey, l_linenumber)",
        &["l_partkey, l_suppkey", "l_suppkey"],
    ),
];

/// The specification's values for validation. The eleventh query's fraction depends on the scale.
const PARAMETERS: [&str; 22] = [
    "90",
    "15,BRASS,EUROPE",
    "BUILDING,1995-03-15",
    "1993-07-01",
    "ASIA,1994-01-01",
    "1994-01-01,0.06,24",
    "FRANCE,GERMANY",
    "BRAZIL,AMERICA,ECONOMY ANODIZED STEEL",
    "green",
    "1993-10-01",
    "GERMANY,0.0001 / SCALE",
    "MAIL,SHIP,1994-01-01",
    "special,requests",
    "1995-09-01",
    "1996-01-01",
    "Brand#45,MEDIUM POLISHED,49,14,23,45,19,3,36,9",
    "Brand#23,MED BOX",
    "300",
    "Brand#12,Brand#23,Brand#34,1,10,20",
    "forest,1994-01-01,CANADA",
    "SAUDI ARABIA",
    "13,31,23,29,30,18,17",
];

/// What turns the standard's syntax into SQLite's.
const FOR_SQLITE: [(&str, &str); 5] = [
    (r"date ('[-\d]+') ([-+]) interval '(\d+)' (\w+)", "date($1, '$2$3 $4')"),
    (r"date ('[-\d]+')", "$1"),
    (r"extract\(year from (\w+)\)", "strftime('%Y', $1)"),
    (r"substring\((\w+) from 1 for 2\)", "substr($1, 1, 2)"),
    (r"(?s)count\(o_orderkey\)(.*) \(c_custkey, c_count\)", "count(o_orderkey) as c_count$1"),
];

fn query(number: usize, scale: f64) -> Result<String> {
    let text = tpchgen::q_and_a::queries::query(number as i32).context("there is no such query")?;
    let values = PARAMETERS[number - 1].replace("SCALE", &scale.to_string());
    let values: Vec<_> = values.split(',').collect();
    let value = |found: &Captures| values[found[1].parse::<usize>().expect("they are digits") - 1];
    let text = Regex::new(r":(\d+)")?.replace_all(text, value);
    // A view that is stored would be a write.
    Ok(text
        .replace(" day (3)", " day")
        .replace(":s", "")
        .replace("create view", "create temporary view"))
}

fn write_rows(
    stage: &Stage,
    name: &str,
    rows: impl IntoIterator<Item: Display>,
) -> Result<PathBuf> {
    let path = stage.scratch(format!("{name}.tbl"));
    let mut out = BufWriter::new(std::fs::File::create(&path)?);
    for row in rows {
        writeln!(out, "{}", row.to_string().trim_end_matches('|'))?;
    }
    out.flush().map(|()| path).map_err(Into::into)
}

/// The statements that make the database. `import` gives the one that fills a table from a file.
fn generate(stage: &Stage, scale: f64, import: fn(&str, String) -> String) -> Result<Vec<String>> {
    let files = [
        write_rows(stage, "region", RegionGenerator::new(scale, 1, 1).iter()),
        write_rows(stage, "nation", NationGenerator::new(scale, 1, 1).iter()),
        write_rows(stage, "part", PartGenerator::new(scale, 1, 1).iter()),
        write_rows(stage, "supplier", SupplierGenerator::new(scale, 1, 1).iter()),
        write_rows(stage, "partsupp", PartSuppGenerator::new(scale, 1, 1).iter()),
        write_rows(stage, "customer", CustomerGenerator::new(scale, 1, 1).iter()),
        write_rows(stage, "orders", OrderGenerator::new(scale, 1, 1).iter()),
        write_rows(stage, "lineitem", LineItemGenerator::new(scale, 1, 1).iter()),
    ];
    let mut statements = Vec::new();
    for ((name, columns, keys), file) in TABLES.into_iter().zip(files) {
        statements.push(format!("create table {name} ({columns})"));
        statements.push(import(name, file?.display().to_string()));
        let index = |(n, key)| format!("create index {name}_{n} on {name} ({key})");
        statements.extend(keys.iter().enumerate().map(index));
    }
    Ok(statements)
}

/// Adds the sum of each column's medians, and tip's worst query.
fn add_totals(rows: &[Row], table: &mut Table) {
    let Some(first) = rows.first() else { return };
    let total = |column: usize| rows.iter().map(|row| row.cells[column].1).sum::<f64>();
    for (column, (name, ..)) in first.cells.iter().enumerate() {
        let plain = (column > 0).then(|| total(0));
        table.set("All", name, format!("{}{}", seconds(total(column)), gain(total(column), plain)));
        let worst =
            rows.iter().map(|row| row.cells[0].1 / row.cells[column].1).fold(f64::MAX, f64::min);
        table.set(
            "The worst query",
            name,
            plain.map(|_| format!("{worst:.2}x")).unwrap_or_default(),
        );
    }
}

pub fn postgres(stage: &mut Stage) -> Result<Table> {
    let mut table = cold_on(&format!("TPC-H at scale {POSTGRES_SCALE} on PostgreSQL"), stage);
    let import = |name: &str, file| format!("\\copy {name} from '{file}' delimiter '|'");
    let statements = generate(stage, POSTGRES_SCALE, import)?;
    let statements: Vec<_> =
        statements.iter().map(String::as_str).chain(["vacuum analyze"]).collect();
    let load = |cluster: &Cluster| cluster.0.borrow().run(&statements).map(drop);
    let (clusters, mut rows) = (Clusters::create(stage, "tpch", load)?, Vec::new());
    for number in 1..=PARAMETERS.len() {
        let (name, text) = (format!("Q{number:02}"), query(number, POSTGRES_SCALE)?);
        // Parallel workers return rows that tie in any order.
        rows.extend(clusters.race(stage, &mut table, |cluster| {
            Ok(Case { any_order: true, ..cluster.unforced(&name, &[&text])? })
        })?);
    }
    add_totals(&rows, &mut table);
    Ok(table)
}

pub fn sqlite(stage: &mut Stage) -> Result<Table> {
    let mut table = cold_on(&format!("TPC-H at scale {SQLITE_SCALE} on SQLite"), stage);
    let statements =
        generate(stage, SQLITE_SCALE, |name, file| format!(".import '{file}' {name}"))?;
    let database = Sqlite(stage.data().join("tpch.sqlite"));
    let mut load = database.query("", "pragma journal_mode = off").command;
    load.extend(statements.into_iter().chain(["analyze".into()]).map(Into::into));
    stage.hurry()?;
    output_of(&mut command(&load))?;
    let mut rows = Vec::new();
    for number in 1..=PARAMETERS.len() {
        let mut text = query(number, SQLITE_SCALE)?;
        for (standard, own) in FOR_SQLITE {
            text = Regex::new(standard)?.replace_all(&text, own).into();
        }
        let case = database.query(&format!("Q{number:02}"), &text);
        if is_wanted(&case.name) {
            rows.push(case.race(stage, &WAYS, &mut table)?);
        }
    }
    add_totals(&rows, &mut table);
    Ok(table)
}
