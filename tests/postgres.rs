//! An unmodified PostgreSQL under the daemon. `TIP_POSTGRES_BIN` names another version's programs.

use std::path::PathBuf;
use std::process::Stdio;
use std::time::Duration;

use tip_rig::{Daemon, Media, Postgres, command, or_skip, reads};

use crate::lab::*;

pub const PLANS: &str = "set enable_bitmapscan = off; set enable_seqscan = off; set enable_sort = off; \
    set max_parallel_workers_per_gather = 0";
/// 10,000 blocks. `k` is a shuffle, and `kind` has 40 rows for each value.
pub const TABLE: &str = "create table t with (fillfactor = 50) as select id, \
    (row_number() over (order by md5(id::text)))::int as k, hashint4(id) & 4095 as kind, \
    md5((-id)::text) as name, repeat('x', 180) as pad from generate_series(1, 160000) id order by id";
const ROWS: u64 = 800;
const RANGE: &str = "select id, pad from t where k between 50001 and 50800 order by k";

pub struct Site<'a> {
    pub lab: &'a mut Lab,
    pub server: Postgres,
}

pub fn with_postgres(schema: &[&str], test: impl Fn(&mut Site)) {
    let Some(programs) = or_skip(Postgres::programs()) else { return };
    in_lab(|lab| {
        let server = Postgres::create(&programs, &lab.rig.path().join("data")).unwrap();
        server.run(&[schema, &["vacuum freeze analyze"]].concat()).unwrap();
        test(&mut Site { lab, server });
    });
}

impl Site<'_> {
    pub fn query(&self, query: &str) -> String {
        self.server.run(&[PLANS, query]).unwrap()
    }

    pub fn file(&self, relation: &str) -> PathBuf {
        self.server.file_of(relation).unwrap()
    }

    fn restart_cold(&mut self) {
        self.disks(Media::Instant);
        self.server.stop().unwrap();
        self.lab.rig.cold(8, Media::Instant).unwrap();
        self.server.start().unwrap();
    }

    fn disks(&mut self, media: Media) {
        self.lab.rig.set_disks(8, media).unwrap();
    }

    /// Runs a query with a new daemon. `warm` acts on the cold server first.
    pub fn run_cold(&mut self, query: &str, warm: impl FnOnce(&Self) -> Daemon) -> Daemon {
        let expected = self.query(query);
        self.restart_cold();
        let daemon = warm(self);
        self.disks(Media::Hdd);
        assert!(self.query(query) == expected, "{query}");
        self.disks(Media::Instant);
        daemon
    }

    #[track_caller]
    fn is_followed(&mut self, query: &str, rows: u64, warm: impl FnOnce(&Self) -> Daemon) {
        let daemon = self.run_cold(query, warm);
        let blocks = used(&daemon, "postgresql") / 2;
        assert!(blocks > rows * 3 / 4, "{blocks} of {rows} blocks for {query}");
    }

    pub fn daemon(&self) -> Daemon {
        self.lab.guessing_daemon(&[])
    }
}

#[test]
fn scans_are_followed_in_both_directions_on_any_key() {
    let indexes = "create index on t (k); create index on t (name); create index on t (kind)";
    with_postgres(&[TABLE, indexes], |site| {
        for order in ["", "desc"] {
            for (filter, key) in
                [("k > 50000", "k"), ("name > '8'", "name"), ("kind < 2000", "kind")]
            {
                let query = format!(
                    "select id, pad from t where {filter} order by {key} {order} limit {ROWS}"
                );
                site.is_followed(&query, ROWS, Site::daemon);
            }
        }
    });
}

#[test]
fn a_scan_is_followed_wherever_its_leaves_are_cached() {
    with_postgres(&[TABLE, "create index i on t (k)"], |site| {
        let (index, load) = (site.file("i"), "select sum(k) from t");
        // In shared_buffers alone, but seen on their way there.
        site.is_followed(RANGE, ROWS, |site| {
            let daemon = site.daemon();
            site.query(load);
            // The daemon looks at a page a moment after its read, and has no counter for that.
            daemon.status().unwrap();
            std::thread::sleep(Duration::from_secs(2));
            reads::drop_cache(&index).unwrap();
            daemon
        });
        // In both caches since before the daemon started.
        site.is_followed(RANGE, ROWS, |site| {
            site.query(load);
            site.daemon()
        });
        // In shared_buffers alone, since before the daemon started.
        site.is_followed(RANGE, ROWS, |site| {
            site.query(load);
            reads::drop_cache(&index).unwrap();
            site.daemon()
        });
        // In the page cache alone.
        site.is_followed(RANGE, ROWS, |site| {
            std::fs::read(&index).unwrap();
            site.daemon()
        });
    });
}

#[test]
fn a_scan_is_followed_past_the_blocks_in_shared_buffers() {
    with_postgres(&[TABLE, "create index on t (k); create extension pg_prewarm"], |site| {
        let heap = site.file("t");
        site.is_followed(RANGE, ROWS * 2 / 3, |site| {
            site.query("select pg_prewarm('t', 'buffer', 'main', 0, 3000)");
            reads::drop_cache(&heap).unwrap();
            site.daemon()
        });
    });
}

#[test]
fn segments_and_tablespaces_are_found() {
    with_postgres(&[], |site| {
        let space = site.lab.rig.path().join("space");
        site.server.make_folder(&space).unwrap();
        let table = "create table t with (fillfactor = 10) tablespace s as select id, \
            hashint4(id) as k, repeat('x', 700) as pad from generate_series(1, 170000) id";
        let space = format!("create tablespace s location '{}'", space.display());
        site.server.run(&[&space, table, "create index on t (k)", "analyze t"]).unwrap();
        assert!(site.file("t").with_extension("1").exists());
        let daemon =
            site.run_cold(&format!("select id, pad from t order by k limit {ROWS}"), Site::daemon);
        // The second segment holds nearly a quarter of the rows.
        assert!(used(&daemon, "postgresql") / 2 > ROWS * 9 / 10);
    });
}

#[test]
fn many_backends_are_followed_at_once() {
    with_postgres(&[TABLE, "create index on t (k)"], |site| {
        let queries = (0..8).map(|n| {
            format!("select id, pad from t where k > {} order by k limit 300", n * 10_000)
        });
        let queries: Vec<_> = queries.map(|query| (site.query(&query), query)).collect();
        site.restart_cold();
        let daemon = site.daemon();
        site.disks(Media::Hdd);
        std::thread::scope(|scope| {
            for (expected, query) in &queries {
                let server = &site.server;
                scope.spawn(move || assert!(server.run(&[PLANS, query]).unwrap() == *expected));
            }
        });
        assert!(used(&daemon, "postgresql") / 2 > 8 * 150, "{}", used(&daemon, "postgresql"));
    });
}

#[test]
fn a_bitmap_scan_is_followed_from_its_leaves() {
    with_postgres(&[TABLE, "create index on t (k)"], |site| {
        let plan = "set enable_bitmapscan = on; set enable_indexscan = off; set effective_io_concurrency = 0";
        let query = format!("{plan}; select id, pad from t where k between 50001 and 50500");
        let daemon = site.run_cold(&query, Site::daemon);
        let (used, fetched) = (used(&daemon, "postgresql") / 2, fetched(&daemon) / 2);
        assert!(used > 350 && fetched < 600, "{used} {fetched}");
    });
}

#[test]
fn the_workers_of_a_parallel_scan_are_followed_from_leaf_to_leaf() {
    let table = TABLE.replace("= 50", "= 10").replace("160000", "80000");
    with_postgres(&[&table, "create index on t (name)"], |site| {
        let query = "set max_parallel_workers_per_gather = 2; set parallel_setup_cost = 0; set parallel_tuple_cost = 0; \
            set min_parallel_index_scan_size = 0; set cpu_tuple_cost = 1; select sum(length(pad)) from t where name < '0a'";
        assert!(
            site.query(&query.replace("select", "explain select")).contains("Parallel Index Scan")
        );
        let daemon = site.run_cold(query, Site::daemon);
        let (used, missed) = (used(&daemon, "postgresql") / 2, missed(&daemon) / 2);
        assert!(used > 2500 && missed < 400, "{used} {missed}");
    });
}

#[test]
fn short_scans_of_many_partitions_are_followed_as_one() {
    let schema = [
        "create table t (part int, k int, pad text) partition by list (part); create index on t (k)",
        "do $$ begin for n in 1..40 loop
            execute format('create table t%s partition of t for values in (%s) with (fillfactor = 10)', n, n);
        end loop; end $$",
        "insert into t select part, row_number() over (partition by part order by hashint4(part * 10000 + n)), repeat('x', 150)
            from generate_series(1, 40) part, generate_series(1, 1000) n order by part, n",
    ];
    with_postgres(&schema, |site| {
        for plan in [
            "",
            "set enable_bitmapscan = on; set enable_indexscan = off; set effective_io_concurrency = 0;",
        ] {
            site.is_followed(
                &format!("{plan} select pad from t where k between 500 and 509"),
                350,
                Site::daemon,
            );
        }
    });
}

#[test]
fn short_and_index_only_queries_fetch_nothing() {
    with_postgres(&[TABLE, "create index on t (k)"], |site| {
        let mut random = fastrand::Rng::with_seed(1);
        let queries = (0..30).map(|_| {
            let [one, two, three] = [(); 3].map(|()| random.u64(..150_000));
            format!(
                "select pad from t where k = {one}; select pad from t where k > {two} order by k limit 10; \
                 select sum(k) from t where k between {three} and {three} + 2000;"
            )
        });
        let daemon = site.run_cold(&queries.collect::<String>(), Site::daemon);
        assert!(daemon.count("/reads/miss_bytes").unwrap() > 300 * 2 * PAGE);
        assert!(fetched(&daemon) <= 2, "{}", daemon.status().unwrap());
    });
}

#[test]
fn limits_just_past_the_threshold_make_the_source_wait_longer() {
    with_postgres(&[TABLE, "create index on t (k)"], |site| {
        let queries = (0..50)
            .map(|n| format!("select pad from t where k > {} order by k limit 22;", n * 3000));
        let daemon = site.run_cold(&queries.collect::<String>(), Site::daemon);
        assert!(daemon.tally("postgresql", "patience").unwrap() > 16);
        assert!(fetched(&daemon) / 2 < 50 * 22 / 4, "{}", fetched(&daemon));
    });
}

#[test]
fn maintenance_during_a_scan_is_harmless() {
    with_postgres(&[TABLE, "create index i on t (k)"], |site| {
        let query = "select id from t where k < 6000 and id % 3 > 0 order by k";
        let expected = site.query(query);
        site.query("delete from t where id % 3 = 0");
        let daemon = site.daemon();
        for work in ["vacuum t", "reindex index concurrently i", "vacuum full t", "drop table t"] {
            site.restart_cold();
            site.disks(Media::Hdd);
            let before = fetched(&daemon);
            let scan = command(&site.server.psql(&[PLANS, query]).unwrap())
                .stdout(Stdio::piped())
                .spawn()
                .unwrap();
            eventually(|| fetched(&daemon), |now| *now > before + 400);
            site.disks(Media::NetworkSsd);
            site.query(work);
            assert!(text(&scan.wait_with_output().unwrap().stdout) == expected, "{work}");
        }
        until_count(&daemon, "/model/streams", 0);
        assert!(!daemon.log().contains("panic"), "{}", daemon.log());
    });
}

#[test]
fn a_server_in_a_container_is_followed_as_well() {
    with_postgres(&[TABLE, "create index i on t (k)"], |site| {
        let (top, expected) = (site.lab.rig.path().to_owned(), site.query(RANGE));
        let heap = site.file("t");
        site.server.stop().unwrap();
        ["upper", "work"].iter().for_each(|name| site.server.make_folder(&top.join(name)).unwrap());
        set_mode(&top.join("upper"), 0o700);
        let layers =
            format!("lowerdir={0}/data,upperdir={0}/upper,workdir={0}/work", top.display());
        let overlay = Mounted::new("overlay", &layers, top.join("merged"));
        let mut server = Postgres::open(&Postgres::programs().unwrap(), &overlay.0).unwrap();
        server.start().unwrap();
        // The index is in shared_buffers before the daemon starts, which finds it among the open files.
        server
            .run(&[PLANS, "select count(k) from t where k > 0", "select pad from t limit 1"])
            .unwrap();
        reads::drop_cache(&overlay.0.join(heap.strip_prefix(top.join("data")).unwrap())).unwrap();
        let daemon = Daemon::start_without(Daemon::LOADS, &overlay.0, &[]).unwrap();
        site.disks(Media::Hdd);
        assert!(server.run(&[PLANS, RANGE]).unwrap() == expected);
        site.disks(Media::Instant);
        assert!(used(&daemon, "postgresql") / 2 > ROWS * 3 / 4, "{}", daemon.status().unwrap());
        assert_ne!(daemon.count("/programs/0/uid").unwrap(), 0, "the server's, not the mounter's");
    });
}
