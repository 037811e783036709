//! Everyday queries, for which PostgreSQL's planner does not choose a long index scan.

use anyhow::Result;

use super::Clusters;
use crate::schema::Cluster;
use crate::stage::Stage;
use crate::table::{Table, cold_on};

pub const QUERIES: [(&str, &str); 3] = [
    (
        "a bitmap scan of 1,100 rows",
        "select sum(score) from post where created between '2025-03-01' and '2025-03-02'",
    ),
    (
        "a list of 400 keys",
        "select sum(score) from post where id = any (array(select 1 + n * n * 7919 % 400000 from generate_series(1, 400) n))",
    ),
    (
        "30 pages of 20 rows",
        "select sum(score) from generate_series(0, 29) u, \
         lateral (select score from post where created > date '2025-01-01' + u * 11 order by created limit 20) page",
    ),
];

/// A table of 400,000 rows. The times are a hash, so that every version of PostgreSQL gets the same.
pub fn load(cluster: &Cluster) -> Result<()> {
    let statements = [
        "create table post as select n as id, \
         timestamp '2025-01-01' + ('x' || left(md5(n::text), 7))::bit(28)::int / 268435456.0 * interval '365 days' as created, \
         n % 100 as score, repeat('x', 400) as body from generate_series(1, 400000) n",
        "alter table post add primary key (id); create index on post (created)",
        "vacuum analyze post",
    ];
    cluster.0.borrow().run(&statements).map(drop)
}

pub fn measure(stage: &mut Stage) -> Result<Table> {
    let mut table = cold_on("Everyday queries of a 180 MB table", stage);
    let clusters = Clusters::create(stage, "posts", load)?;
    for (name, query) in QUERIES {
        clusters.race(stage, &mut table, |cluster| cluster.unforced(name, &[query]))?;
    }
    Ok(table)
}
