//! An unmodified `sqlite3` under the daemon.

use std::path::PathBuf;
use std::process::Command;

use tip_rig::{Daemon, Media, or_skip, output_of};

use crate::lab::*;

const ROWS: u64 = 600;
const RANGE: &str = "select id, length(pad) from t where k > '8' order by k limit 600";

/// A table of about 40 MB, with an index on a key that is in no order.
fn table(rows: u64, pad_bytes: u64) -> String {
    format!(
        "create table t (id integer primary key, k text, pad text); create index i on t (k);
         insert into t select value, hex(substr(sha3(value), 1, 8)), printf('%.{pad_bytes}c', 'x') from generate_series(1, {rows});"
    )
}

pub struct Site<'a> {
    pub lab: &'a mut Lab,
    path: PathBuf,
}

pub fn with_sqlite(schema: &str, test: impl Fn(&mut Site)) {
    let Some(_) = or_skip(output_of(Command::new("sqlite3").arg("-version"))) else { return };
    in_lab(|lab| {
        let mut site = Site { path: lab.rig.path().join("no-telling-name"), lab };
        site.query(&format!("pragma cache_size = -200000; {schema}"));
        test(&mut site);
    });
}

impl Site<'_> {
    fn query(&self, query: &str) -> String {
        succeed(Command::new("sqlite3").arg(&self.path).arg(query))
    }

    pub fn run_cold(&mut self, query: &str) -> Daemon {
        self.run_beside(query, |lab| lab.guessing_daemon(&[]))
    }

    pub fn run_beside(&mut self, query: &str, start: impl FnOnce(&Lab) -> Daemon) -> Daemon {
        let expected = self.query(query);
        self.lab.rig.cold(8, Media::Hdd).unwrap();
        let daemon = start(self.lab);
        assert!(self.query(query) == expected, "{query}");
        self.lab.rig.set_disks(1, Media::Instant).unwrap();
        daemon
    }

    /// Most of the pages that the query needed were fetched for it.
    #[track_caller]
    pub fn is_followed(&mut self, query: &str) {
        let daemon = self.run_cold(query);
        let [prefetched, missed] = ["prefetch_hit", "miss"]
            .map(|fate| daemon.count(&format!("/reads/{fate}_bytes")).unwrap());
        assert!(
            used(&daemon, "sqlite") + daemon.tally("sqlite", "scouted_bytes").unwrap() / PAGE > 100
                && prefetched > 3 * missed,
            "{query}\n{}",
            daemon.status().unwrap()
        );
    }
}

#[test]
fn ranges_are_followed_at_every_page_size() {
    for size in [512, 1024, 4096, 16384, 65536] {
        with_sqlite(&format!("pragma page_size = {size}; {}", table(200_000, 200)), |site| {
            site.is_followed(RANGE);
            site.is_followed(&RANGE.replace("by k", "by k desc"));
        });
    }
}

#[test]
fn a_fragmented_index_is_followed_in_both_directions() {
    with_sqlite(&table(200_000, 10), |site| {
        for order in ["", "desc"] {
            site.is_followed(&format!(
                "select sum(length(k)) from (select k from t order by k {order} limit 120000)"
            ));
        }
    });
}

#[test]
fn a_fragmented_table_is_followed_with_its_overflow_pages() {
    let schema = "create table t (id integer primary key, small, pad);
        insert into t select value, value, printf('%.6000c', 'x') from generate_series(1, 3000) order by sha3(value);";
    with_sqlite(schema, |site| {
        site.is_followed("select sum(small) from t where id < 1500");
        let daemon = site.run_cold("select sum(length(pad)) from t where id < 1500");
        assert!(used(&daemon, "sqlite") > 1000, "{}", daemon.status().unwrap());
    });
}

#[test]
fn overflow_chains_are_fetched_only_for_a_query_that_reads_them() {
    with_sqlite(&table(5000, 14_000), |site| {
        site.is_followed(RANGE);
        let daemon =
            site.run_cold("select id, typeof(pad) from t where k > '8' order by k limit 600");
        assert!((ROWS / 2..2 * ROWS).contains(&fetched(&daemon)), "{}", fetched(&daemon));
    });
}

#[test]
fn tables_without_rowids_are_followed() {
    for key in ["id", "name, id"] {
        let schema = format!(
            "create table t (id, name, k, pad, primary key ({key})) without rowid; create index i on t (k);
             insert into t select value, hex(substr(sha3(-value), 1, 2)), hex(substr(sha3(value), 1, 8)),
                printf('%.200c', 'x') from generate_series(1, 100000) order by sha3(2 * value);"
        );
        with_sqlite(&schema, |site| {
            site.is_followed(RANGE);
            site.is_followed(&format!(
                "select sum(length(pad)) from (select pad from t order by {key} limit 10000)"
            ));
        });
    }
}

#[test]
fn a_mapped_database_is_followed() {
    with_sqlite(&table(600_000, 200), |site| {
        let daemon = site.run_cold(&format!("pragma mmap_size = 1000000000; {RANGE}"));
        assert!(used(&daemon, "sqlite") > ROWS / 2, "{}", daemon.status().unwrap());
    });
}

#[test]
fn a_database_is_followed_while_its_log_holds_newer_pages() {
    with_sqlite(&format!("{} pragma journal_mode = wal", table(200_000, 200)), |site| {
        let change = "update t set pad = 'new' where id % 500 = 0; insert into t (k, pad) values ('80', 'new')";
        let no_checkpoint = ["-cmd", ".dbconfig no_ckpt_on_close on"];
        let open = |query: &str| {
            succeed(Command::new("sqlite3").args(no_checkpoint).arg(&site.path).arg(query))
        };
        open(change);
        let expected = open(RANGE);
        assert!(site.path.with_file_name("no-telling-name-wal").metadata().unwrap().len() > MIB);
        site.lab.rig.cold(8, Media::Hdd).unwrap();
        let daemon = site.lab.guessing_daemon(&[]);
        assert!(open(RANGE) == expected);
        assert!(used(&daemon, "sqlite") > ROWS * 2 / 3);
    });
}

#[test]
fn short_queries_fetch_nothing() {
    with_sqlite(&table(200_000, 200), |site| {
        let mut random = fastrand::Rng::with_seed(1);
        let queries = (0..40).map(|_| {
            let (id, k) = (random.u64(..200_000), random.u16(..));
            format!("select pad from t where id = {id}; select pad from t where k > '{k:04X}' order by k limit 10;")
        });
        let daemon = site.run_cold(&queries.collect::<String>());
        assert!(daemon.count("/reads/miss_bytes").unwrap() > 400 * PAGE);
        assert!(fetched(&daemon) <= 2, "{}", daemon.status().unwrap());
    });
}
