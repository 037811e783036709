//! The mount's metrics. Names are only ever added; `docs/metrics.md` lists them.

use tip_daemon::exporter::Page;
use tip_engine::{PAGE_BYTES, Tally};

use crate::blocks::Blocks;
use crate::cluster::Server;
use crate::prefetch::Progress;
use crate::tree::Tree;

pub const DEFAULT_PORT: u16 = 9918;
const LEVELS: [&str; 2] = ["source", "remote"];

#[rustfmt::skip]
pub fn render(fingerprint: &str, Blocks { counters, cluster, buffer, .. }: &Blocks, tree: &Tree, progress: &Progress) -> String {
    let page = Page::default();
    let info = [(vec![env!("CARGO_PKG_VERSION"), fingerprint], Some(1.0))];
    page.add_labelled("cluster_info", "The mount's version, and its key's fingerprint", &["version", "key"], info.into_iter());
    let [local, remote, leased, source] = counters.read.each_ref().map(|bytes| bytes.get());
    page.counts("cluster_read_bytes_total", "Reads that reached the mount, by where their data was", "from",
        &[("local", local), ("remote", remote + leased), ("source", source)]);
    page.counts("cluster_fetched_bytes_total", "Blocks fetched, for readers or ahead of them", "from",
        &[("remote", counters.from_cluster.get()), ("source", counters.from_source.get())]);
    page.count("cluster_uncached_bytes_total", "Read from SOURCE and not kept, since the file had just changed", counters.uncached.get());
    page.count("cluster_stored_bytes_total", "Sent to the servers", counters.stored.get());
    page.count("cluster_written_bytes_total", "Written through to SOURCE", counters.written.get());
    page.count("cluster_lease_waits_total", "Blocks that a reader waited for another node to fetch", counters.lease_waits.get());
    page.count("cluster_lease_takeovers_total", "Those that it then had to fetch itself", counters.lease_takeovers.get());
    page.count("cluster_buffer_bytes", "Blocks in this node's buffer", buffer.bytes() as u64);
    page.count("cluster_inodes", "Inodes that the kernel remembers", tree.nodes.count() as u64);
    page.count("cluster_open_files", "Files and folders that programs have open", tree.open_handles() as u64);

    let names: Vec<_> = cluster.servers.iter().map(|server| server.address.to_string()).collect();
    let by_server = |name, help, field: fn(&Server) -> Option<f64>| {
        page.add(name, help, "server", names.iter().zip(&cluster.servers).map(|(name, one)| (&**name, field(one))).collect());
    };
    by_server("cluster_server_up", "1 while the server is in use", |s| Some(u8::from(s.health().is_some()).into()));
    by_server("cluster_server_round_trip_seconds", "The time of its latest probe", |s| Some(s.health()?.round_trip.as_secs_f64()));
    by_server("cluster_server_size_bytes", "Its memory", |s| Some(s.health()?.usage.limit as f64));
    by_server("cluster_server_used_bytes", "What it holds", |s| Some(s.health()?.usage.used as f64));
    by_server("cluster_server_failures_total", "Times that it was left out", |s| Some(s.failures.get() as f64));
    by_server("cluster_server_refusals_total", "Requests that it had no room for", |s| Some(s.refusals.get() as f64));
    by_server("cluster_server_invalid_values_total", "Values that failed authentication", |s| Some(s.invalid.get() as f64));

    let by_source = |name, help, field: fn(&Tally) -> u64| {
        let series = progress.tallies.iter().flat_map(|(source, tallies)| {
            LEVELS.iter().zip(tallies).map(move |(from, one)| (vec![*from, *source], Some((field(one) * PAGE_BYTES) as f64)))
        });
        page.add_labelled(name, help, &["from", "source"], series);
    };
    by_source("cluster_prefetched_bytes_total", "Fetched ahead of readers", |tally| tally.prefetched);
    by_source("cluster_prefetch_used_bytes_total", "Those that this node's readers then read", |tally| tally.used);
    page.add("cluster_fetch_seconds", "What a prefetch takes when it has no other to wait for", "from",
        LEVELS.into_iter().zip(progress.fetch_times).collect());
    page.counts("cluster_hints_total", "Hints about the mount's files", "result",
        &[("accepted", progress.hints_accepted), ("dropped", progress.hints_dropped)]);
    page.into_text()
}
