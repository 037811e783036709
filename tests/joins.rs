//! First-time joins and TOAST, in an unmodified PostgreSQL and `sqlite3`.

use tip_rig::Daemon;

use crate::lab::*;
use crate::postgres::{self, with_postgres};
use crate::sqlite::with_sqlite;

const ROWS: u64 = 300;
const LOOPS: &str = "set enable_hashjoin = off; set enable_mergejoin = off; set enable_memoize = off; \
    set enable_material = off; set join_collapse_limit = 1;";
/// 10,000 blocks. `small` and `next` are shuffles, and `kind` has four rows for each value.
const INNER: &str = "create table t with (fillfactor = 20) as select id::bigint + 5000000000 as id, \
    (id::bigint * 24421 % 60000)::int - 30000 as small, md5(id::text)::uuid as uuid, 'name ' || md5(id::text) as name, \
    (id::bigint * 24421 % 15000)::int as kind, (id::bigint * 9973 % 60000)::int + 1 as next, repeat('x', 150) as pad \
    from generate_series(1, 60000) id";
/// The keys come after columns of many kinds, and some of each are null.
const OUTER: &str = "create table o with (fillfactor = 20) as select n, nullif(n % 3, 0)::smallint as tiny, n % 2 = 0 as flag, \
    nullif(repeat('y', n % 5 * n % 170), '') as note, case when n % 4 > 0 then now() end as at, n / 7.0 as share, \
    t.id, case when n % 11 > 0 then t.small end as small, t.uuid, t.name, t.kind, t.small::bigint as wide, t.next, \
    (n * 1103 % 3000) as rank from generate_series(1, 3000) n join t on t.id = 5000000001 + abs(hashint4(n)) % 60000 order by n";

/// With few keys in a leaf, most lookups need one of their own.
fn indexes(table: &str, columns: &[&str]) -> String {
    columns
        .iter()
        .map(|column| format!("create index on {table} ({column}) with (fillfactor = 10);"))
        .collect()
}

/// Most of what the query needed from the disk, beside the catalogs, was fetched for it.
#[track_caller]
fn is_followed(site: &mut postgres::Site, query: &str, blocks: u64) -> Daemon {
    let daemon = site.run_cold(&format!("{LOOPS} {query}"), postgres::Site::daemon);
    let served = daemon.count("/reads/prefetch_hit_bytes").unwrap() / PAGE / 2;
    assert!(served > blocks * 2 / 3, "{served} of {blocks} blocks for {query}");
    daemon
}

#[test]
fn postgres_joins_are_followed_on_each_kind_of_key() {
    let indexes = indexes("t", &["id", "small", "uuid", "name", "kind"]);
    with_postgres(&[INNER, OUTER, &indexes], |site| {
        for (outer, inner, blocks) in [
            ("id", "id", 2),
            ("small", "small", 2),
            ("wide", "small", 2),
            ("uuid", "uuid", 2),
            ("name", "name", 2),
            ("kind", "kind", 4),
        ] {
            let query = format!(
                "select length(pad) from (select * from o limit {ROWS}) o join t on t.{inner} = o.{outer}"
            );
            is_followed(site, &query, blocks * ROWS * 10 / 11);
        }
    });
}

#[test]
fn postgres_joins_are_followed_from_each_kind_of_scan() {
    let indexes = indexes("t", &["small"])
        + "create index on o (rank); create index on o (n) include (small)";
    with_postgres(&[INNER, OUTER, &indexes], |site| {
        let bitmap = "set enable_bitmapscan = on; set enable_indexscan = off;";
        for (plan, outer) in [
            ("", "order by rank limit 300"),
            ("", "order by rank desc limit 300"),
            ("", "order by n limit 300"),
            (bitmap, "where rank between 1000 and 1299 offset 0"),
        ] {
            let query = format!(
                "{plan} select length(pad) from (select small from o {outer}) o join t using (small)"
            );
            is_followed(site, &query, 2 * ROWS * 10 / 11);
        }
        // The outer table is in both caches, so nothing shows it being read.
        let query = format!(
            "{LOOPS} select length(pad) from (select * from o limit {ROWS}) o join t using (small)"
        );
        let daemon = site.run_cold(&query, |site| {
            site.query("select count(note) from o");
            site.daemon()
        });
        assert!(used(&daemon, "postgresql") / 2 > ROWS * 2 / 3);
    });
}

#[test]
fn postgres_chains_and_stars_of_three_tables_are_followed() {
    let third = "create table u with (fillfactor = 20) as select n, repeat('z', 150) as more from generate_series(1, 60000) n order by hashint4(n)";
    with_postgres(&[INNER, OUTER, third, &indexes("t", &["id"]), &indexes("u", &["n"])], |site| {
        for from in ["t", "o"] {
            let query = format!(
                "select length(pad || more) from (select * from o limit {ROWS}) o join t using (id) join u on u.n = {from}.next"
            );
            let daemon = is_followed(site, &query, 4 * ROWS);
            assert!(used(&daemon, "postgresql") / 2 > ROWS * 3 / 2);
        }
    });
}

#[test]
fn postgres_fetches_nothing_for_a_sparse_filter_or_a_short_join() {
    with_postgres(&[INNER, OUTER, &indexes("t", &["id"]), "create index on o (n)"], |site| {
        let short = (0..10).map(|n| format!("select pad from (select * from o where n > {} order by n limit 10) o join t using (id);", 200 * n));
        for query in [
            "select pad from o join t using (id) where hashint4(n) % 20 = 0".into(),
            short.collect::<String>(),
        ] {
            let daemon = site.run_cold(&format!("{LOOPS} {query}"), postgres::Site::daemon);
            assert!(
                missed(&daemon) > 400 && fetched(&daemon) <= 8,
                "{} for {query}",
                fetched(&daemon)
            );
        }
    });
}

#[test]
fn only_the_toasted_values_that_are_read_are_fetched() {
    let text = "(select string_agg(md5((id * 1000 + n)::text), '') from generate_series(1, 400) n)";
    let schema = format!(
        "create table t as select md5(id::text) as k, {text} as one, {text} as other from generate_series(1, 3000) id;
         create index on t (k)"
    );
    with_postgres(&[&schema], |site| {
        for (columns, values) in [("other", 1), ("one || other", 2)] {
            let query = format!("select md5({columns}) from t order by k limit {ROWS}");
            let daemon = is_followed(site, &query, 2 * values * ROWS);
            let wasted = daemon.tally("postgresql", "wasted_bytes").unwrap() / PAGE;
            assert!(
                used(&daemon, "postgresql") > 3 * values * ROWS && wasted < values * ROWS * 2,
                "{wasted}"
            );
        }
    });
}

#[test]
fn explain_names_keys_that_cannot_be_compared() {
    let is_explained = |lab: &Lab, daemon: &Daemon, program| {
        let said = explained(lab, daemon, program);
        assert_eq!(said["reason"], "key_order", "{said}");
    };
    let daemon = |lab: &Lab| lab.daemon(&["--cache-size", "4M"]);
    with_postgres(&[INNER, OUTER, &indexes("t", &["name desc"])], |site| {
        let query = format!(
            "{LOOPS} select length(pad) from (select * from o limit 100) o join t using (name)"
        );
        let daemon = site.run_cold(&query, |site| daemon(site.lab));
        is_explained(site.lab, &daemon, "postgres");
        assert_eq!(daemon.tally("postgresql", "predicted_bytes").unwrap(), 0);
    });
    let more = "create index down on t (name desc); create table names as select name from o";
    with_sqlite(&format!("{SQLITE} {more}"), |site| {
        let join = |outer| {
            format!(
                "select length(pad) from (select * from {outer} limit 300) cross join t indexed by down using (name)"
            )
        };
        let unfollowed = site.run_beside(&join("names"), daemon);
        is_explained(site.lab, &unfollowed, "sqlite3");
        assert_eq!(unfollowed.tally("sqlite", "predicted_bytes").unwrap(), 0);
        drop(unfollowed);
        // `o` holds the inner rowids too, so the rows are fetched, though not the index's leaves.
        let partly = site.run_beside(&join("o"), daemon);
        let said = explained(site.lab, &partly, "sqlite3");
        assert!(used(&partly, "sqlite") > 100, "{said}");
        assert!(said["remedy"].as_str().is_some_and(|one| one.contains("ascending")), "{said}");
    });
}

/// `next` is a shuffle, and `kind` has four rows for each value.
const SQLITE: &str = "create table t (id integer primary key, name text, uuid blob, kind integer, next integer, pad text);
    insert into t select value, hex(sha3(value)), substr(sha3(-value), 1, 16), value * 24421 % 50000, value * 9973 % 200000 + 1,
        printf('%.100c', 'x') from generate_series(1, 200000);
    create index by_name on t (name); create index by_uuid on t (uuid); create index by_kind on t (kind);
    create table u (id integer primary key, more text) without rowid;
    insert into u select value, printf('%.150c', 'z') from generate_series(1, 200000);
    create table o (n integer primary key, note, id, name, uuid, kind, next, rank);
    insert into o select value, nullif(substr(name, 1, value % 9), ''), id, name, uuid, kind, next, value * 1103 % 3000
        from generate_series(1, 3000) join t on id = 1 + value * value * 7919 % 199999;
    create index by_rank on o (rank);";

#[test]
fn sqlite_joins_are_followed() {
    with_sqlite(SQLITE, |site| {
        let outer = |order: &str| format!("(select * from o order by {order} limit {ROWS}) o");
        for key in ["id", "name", "uuid", "kind"] {
            site.is_followed(&format!(
                "select length(pad) from o cross join t using ({key}) where n <= {ROWS}"
            ));
        }
        for order in ["n desc", "rank"] {
            let query = format!(
                "select (select length(pad) from t where t.id = o.id) from {}",
                outer(order)
            );
            site.is_followed(&query);
        }
        for from in ["t", "o"] {
            site.is_followed(&format!(
                "select length(pad || more) from o cross join t using (id) cross join u on u.id = {from}.next where n <= {ROWS}"
            ));
        }
        let daemon = site.run_cold(
            "select length(pad) from o cross join t using (id) where unicode(hex(sha3(n))) = 48",
        );
        assert!(missed(&daemon) > 150 && fetched(&daemon) <= 2, "{}", fetched(&daemon));
    });
}

#[test]
fn a_join_into_a_file_that_fits_gets_the_file() {
    with_sqlite(SQLITE, |site| {
        let daemon = site
            .run_beside("select length(pad) from o cross join t using (id)", |lab| lab.daemon(&[]));
        let (loaded, guessed) = (used(&daemon, "region"), used(&daemon, "sqlite"));
        assert!(loaded > 1500 && guessed < 300, "{loaded} {guessed}");
    });
}
