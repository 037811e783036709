//! An unmodified MariaDB that reads through the page cache. `TIP_MYSQLD` has these run on MySQL.

use std::cell::RefCell;

use nix::sys::signal::Signal;
use tip_rig::{Daemon, MariaDb, Media, or_skip};

use crate::lab::*;

const ROWS: u64 = 40_000;
/// Two rows in a page of 4 KiB, and few in any other, so that nearly every lookup has one of its own.
const PAD: &str = "repeat('x', 1500)";
const SHUFFLE: &str = "conv(left(md5(n), 7), 16, 10) * 1";
const RANGE: &str =
    "select sum(length(pad)) from (select pad from t force index (k) order by k limit 300) first";

struct Site<'a> {
    lab: RefCell<&'a mut Lab>,
    database: RefCell<MariaDb>,
    page_bytes: u64,
}

fn with_innodb(page_kb: u64, settings: &[&str], test: impl Fn(&Site)) {
    let Some(program) = or_skip(MariaDb::program()) else { return };
    let size = format!("innodb-page-size={page_kb}k");
    let settings = [
        &[MariaDb::BUFFERED, &size, "innodb-flush-log-at-trx-commit=0", "innodb-doublewrite=0"],
        settings,
    ]
    .concat();
    in_lab(|lab| {
        let database = MariaDb::create(&program, &lab.rig.path().join("data"), &settings).unwrap();
        database.count_to(ROWS).unwrap();
        test(&Site { lab: lab.into(), database: database.into(), page_bytes: page_kb << 10 });
    });
}

impl Site<'_> {
    fn run(&self, statements: &str) -> String {
        self.database.borrow().run(statements).unwrap()
    }

    /// Makes `t` afresh. `k` is a shuffle.
    fn table(&self, definition: &str, columns: &str, options: &str) {
        self.run(&format!(
            "drop table if exists t; create table t ({definition}, k int, pad varchar(1500)) charset latin1 {options};
            insert into t select {columns}, {SHUFFLE}, {PAD} from numbers; create index k on t (k)"
        ));
    }

    /// Runs statements on a new server and daemon, after `warm_up`, and checks their result.
    fn run_cold(&self, warm_up: &str, statements: &str) -> Daemon {
        let (expected, mut lab) = (self.run(statements), self.lab.borrow_mut());
        self.database.borrow_mut().stop(Signal::SIGTERM).unwrap();
        self.database.borrow_mut().start().unwrap();
        self.run(warm_up);
        let folder = self.database.borrow().file_of("t").with_file_name("");
        folder
            .read_dir()
            .unwrap()
            .for_each(|file| tip_rig::reads::drop_cache(&file.unwrap().path()).unwrap());
        let daemon = lab.guessing_daemon(&[]);
        lab.rig.set_disks(8, Media::NetworkSsd).unwrap();
        assert_eq!(self.run(statements), expected);
        lab.rig.set_disks(1, Media::Instant).unwrap();
        daemon
    }

    /// Most of so many pages were fetched for the query.
    #[track_caller]
    fn is_followed(&self, warm_up: &str, query: &str, pages: u64) {
        let daemon = self.run_cold(warm_up, query);
        let served = daemon.count("/reads/prefetch_hit_bytes").unwrap() / self.page_bytes;
        assert!(
            served > pages * 2 / 3 && used(&daemon, "innodb") > 0,
            "{served} of {pages} for {query}"
        );
    }
}

#[test]
fn an_index_range_is_followed_on_each_kind_of_primary_key() {
    with_innodb(16, &[], |site| {
        for (definition, columns, options) in [
            ("id int primary key", "n - 20000", "row_format=compact"),
            ("id bigint unsigned primary key", "n * 1000003", ""),
            ("id binary(16) primary key", "unhex(md5(-n))", ""),
            ("id varbinary(40) primary key", "concat('user ', n * n)", ""),
            ("a smallint, b int, primary key (a, b)", "n div 9000, n % 9000", ""),
            ("a int", "n", ""),
        ] {
            site.table(definition, columns, options);
            site.is_followed("do 0", RANGE, 300);
        }
        // The index holds part of the primary key among its own columns.
        site.table("a int, b int, primary key (a, b)", "n div 9000, n % 9000", "");
        site.run("alter table t drop index k, add index k (k, b)");
        site.is_followed("do 0", RANGE, 300);
        // The root is in the buffer pool, so it is not read again.
        site.is_followed("select pad from t limit 1", &RANGE.replace("by k", "by k desc"), 300);
    });
}

#[test]
fn each_page_size_and_checksum_is_followed() {
    for (page_kb, settings) in [
        (4, &["innodb-checksum-algorithm=crc32"][..]),
        (8, &[]),
        (32, &["innodb-checksum-algorithm=crc32"]),
        (64, &[]),
    ] {
        with_innodb(page_kb, settings, |site| {
            site.table("id int primary key", "n", "");
            site.is_followed(
                "select pad from t limit 1",
                RANGE,
                if page_kb == 64 { 250 } else { 290 },
            );
        });
    }
}

#[test]
fn a_fragmented_table_and_off_page_values_are_followed() {
    with_innodb(16, &[], |site| {
        site.run(&format!(
            "create table t (id int primary key, pad varchar(1500)) charset latin1;
            insert into t select n, {PAD} from numbers where n <= 8000 order by md5(n);
            create table b (id int primary key, k int, body longblob, key k (k));
            insert into b select n, crc32(n) >> 1, repeat(md5(n), 1200) from numbers where n <= 1500 order by md5(n)"
        ));
        for order in ["asc", "desc"] {
            site.is_followed("do 0", &format!("select sum(length(pad)) from (select pad from t order by id {order} limit 3000) first"), 400);
        }
        for index in ["primary) order by id", "k) order by k"] {
            site.is_followed("do 0", &format!("select sum(crc32(body)) from (select body from b force index ({index} limit 200) first"), 600);
        }
        site.run(
            "create table short (id int primary key, k int, body longblob, key k (k));
            insert into short select n, crc32(n) >> 1, repeat(md5(n), 280) from numbers where n <= 12000",
        );
        site.is_followed("do 0", "select sum(crc32(body)) from (select body from short force index (k) order by k limit 600) first", 600);
    });
}

#[test]
fn joins_are_followed_and_lookups_are_not() {
    with_innodb(16, &[], |site| {
        site.table("id int primary key, next int", "n, 1 + crc32(n) % 40000", "");
        site.run(&format!(
            "create table u (id int primary key, pad varchar(1500)) charset latin1; insert into u select n, {PAD} from numbers;
            create table o (n int primary key, id int, note varchar(40), more varchar(300), late int, k int) charset latin1;
            insert into o select n, id, nullif(left(md5(n), n % 7), ''), repeat('y', n * n % 200), 1 + crc32(-n) % 40000, k
                from numbers join t on id = 1 + crc32(n + 0.5) % 40000 where n <= 300"
        ));
        for (inner, pages) in [
            ("t on t.id = o.id", 300),
            ("t on t.id = o.late", 300),
            ("t on t.k = o.k", 300),
            ("t s on s.id = o.id straight_join u t on t.id = s.next", 600),
        ] {
            site.is_followed(
                "do 0",
                &format!("select sum(length(t.pad)) from o straight_join {inner}"),
                pages,
            );
        }
        let lookups = (0..200)
            .map(|n| format!("select length(pad) from t where id = {};", 1 + n * n * 7919 % ROWS));
        let short = (0..20).map(|n| {
            format!("select length(pad) from t where k > {} order by k limit 10;", n * 13_000_000)
        });
        for statements in [lookups.collect::<String>(), short.collect()] {
            let daemon = site.run_cold("do 0", &statements);
            assert!(
                missed(&daemon) > 600 && fetched(&daemon) <= 16,
                "{} {}",
                missed(&daemon),
                fetched(&daemon)
            );
        }
    });
}

#[test]
fn what_cannot_be_followed_is_explained() {
    with_innodb(16, &[], |site| {
        let is_mysql = site.database.borrow().is_mysql();
        let compressed = if is_mysql { "compression='zlib'" } else { "page_compressed=1" };
        for (definition, columns, options, reason) in [
            ("id int primary key", "n", "row_format=compressed", "opaque"),
            ("id int primary key", "n", compressed, "opaque"),
            ("id int primary key", "n", "row_format=redundant", "opaque"),
            ("id int, primary key (id desc)", "n", "", "key_order"),
        ] {
            site.table(definition, columns, options);
            let daemon = site.run_cold("do 0", RANGE);
            let name = if is_mysql { "mysqld" } else { "mariadbd" };
            eventually(
                || explained(&site.lab.borrow(), &daemon, name),
                |said| said["reason"] == reason,
            );
            assert_eq!(daemon.tally("innodb", "prefetched_bytes").unwrap(), 0);
        }
    });
}
