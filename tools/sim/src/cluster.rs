//! Replays several nodes' traces against one shared store, with a cache for each node or with one for all.
//!
//! A node starts its reads in the order of its trace, each once its thread has finished the one before.
//! Nothing is prefetched, and the block that was used longest ago is evicted.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fmt::Write;
use std::hash::BuildHasher;

use anyhow::{Context, Result, ensure};
use foldhash::HashMap;
use foldhash::quality::FixedState;
use hashlink::LruCache;
use serde::Serialize;
use tip_engine::Nanos;

use crate::array::Array;
use crate::hardware::Hardware;
use crate::input::{FILE_SHIFT, Format, Op, Ops, Trace, address_of};

/// The most nodes. Each has its trace open.
pub const MAX_NODES: usize = 512;
const MAX_FILES: usize = 1 << 24;
const MAX_THREADS: usize = 4096;

/// How the nodes use their memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Caches {
    /// Each caches what it has read.
    Private,
    /// Each has a server for its share of all blocks, which are fetched and kept in units of 64 KiB.
    Cooperative,
}

/// What is modelled.
#[derive(Clone, Copy, Debug)]
pub struct Cluster {
    /// The shared disks, and one node's cache.
    pub hardware: Hardware,
    /// They take the traces in turn.
    pub nodes: usize,
    /// How they use their memory.
    pub caches: Caches,
    /// What a server takes to give a unit.
    pub remote: Nanos,
}

/// The outcome of one run. The fields are those of `tip sim --json` for a cluster: they are only ever added.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct ClusterOutcome {
    /// How the nodes used their memory.
    pub caches: Caches,
    /// How many there were.
    pub nodes: usize,
    /// The size of each one's cache.
    pub cache_blocks: u64,
    /// The number of disks.
    pub disks: u32,
    /// Blocks that the traces read.
    pub accesses: u64,
    /// Those that a server had, or that another node was fetching.
    pub remote_hits: u64,
    /// Those that their reader had to fetch.
    pub misses: u64,
    /// Blocks fetched from the disks.
    pub disk_reads: u64,
    /// The modelled time of the slowest node.
    pub elapsed_seconds: f64,
    /// The time that all threads together waited for disks and servers.
    pub stall_seconds: f64,
    /// Events that were lost while the traces were recorded.
    pub lost_events: u64,
}

struct Node<'a> {
    trace: (usize, &'a Trace),
    ops: Ops,
    /// The cluster's number for each of its trace's files.
    files: HashMap<u32, u64>,
    /// When each thread's last read ends.
    threads: LruCache<u32, Nanos>,
    next: Option<Op>,
    /// The unit that it has last had from a server, and when.
    latest: Option<(u64, Nanos)>,
}

/// Files with one path are one file. One whose path is unknown belongs to its trace alone.
type Names = HashMap<Result<Vec<u8>, (usize, u32)>, u64>;

impl Node<'_> {
    /// Takes the next read, and says when it can start.
    fn advance(&mut self, now: Nanos, names: &mut Names) -> Result<Option<Nanos>> {
        let (number, trace) = self.trace;
        let (files, failure) = (&mut self.files, || format!("cannot replay {}", trace.name()));
        let note = |file, path: Vec<u8>| {
            let (name, free) =
                (if path.is_empty() { Err((number, file)) } else { Ok(path) }, names.len() as u64);
            files.insert(file, *names.entry(name).or_insert(free));
            ensure!(
                names.len().max(files.len()) <= MAX_FILES,
                "it has over {MAX_FILES} files; shorten it"
            );
            Ok(())
        };
        self.next = self.ops.next_with(note).with_context(failure)?;
        let Some(op) = &mut self.next else { return Ok(None) };
        if let Some(file) = files.get(&((op.first >> FILE_SHIFT) as u32)) {
            op.first = file << FILE_SHIFT | op.first & u64::from(u32::MAX);
        }
        Ok(Some(self.threads.get(&op.thread).map_or(now, |free| now.max(*free + op.compute))))
    }
}

struct Replay {
    cluster: Cluster,
    /// The blocks in a unit of caching.
    unit: u64,
    /// Each node's units, with the time from which they are there.
    caches: Vec<LruCache<u64, Nanos>>,
    array: Array,
    outcome: ClusterOutcome,
}

impl Replay {
    /// Returns when a read has its data, and the processor time that it then needs.
    fn read(&mut self, now: Nanos, number: usize, node: &mut Node, op: Op) -> (Nanos, Nanos) {
        let (Cluster { hardware, caches, remote, nodes }, unit) = (self.cluster, self.unit);
        let (mut end, mut work, mut request) =
            (now, Nanos(hardware.hit.0.saturating_mul(op.count)), None);
        for key in op.first / unit..=(op.first + op.count - 1) / unit {
            let (first, is_shared) = (key * unit, caches == Caches::Cooperative);
            let wanted = first.saturating_add(unit).min(op.first + op.count) - first.max(op.first);
            if let Some((_, ready)) = node.latest.filter(|(latest, _)| *latest == key) {
                end = end.max(ready);
                continue;
            }
            let home = if is_shared {
                (FixedState::default().hash_one(key) % nodes as u64) as usize
            } else {
                number
            };
            let asked = if is_shared { now + remote } else { now };
            let ready = self.caches[home].get(&key).map(|ready| asked.max(*ready));
            self.outcome.remote_hits += if is_shared && ready.is_some() { wanted } else { 0 };
            let ready = ready.unwrap_or_else(|| {
                let stripes = first..first.saturating_add(unit);
                for block in stripes.step_by(hardware.stripe_blocks.min(unit) as usize) {
                    let stripe = address_of(block) / hardware.stripe_blocks;
                    if request.is_none_or(|(last, _)| last != stripe) {
                        let before = request.map_or(now, |(_, ready)| ready);
                        request = Some((stripe, self.array.reserve(asked, block).max(before)));
                        work = work + hardware.driver;
                    }
                }
                let ready = request.map_or(now, |(_, ready)| ready);
                self.outcome.misses += wanted;
                self.outcome.disk_reads += unit;
                self.caches[home].insert(key, ready);
                ready
            });
            (end, node.latest) = (end.max(ready), is_shared.then_some((key, ready)));
        }
        (end, work)
    }
}

/// Replays traces of one format from empty caches.
pub fn run_cluster(traces: &[Trace], cluster: Cluster) -> Result<ClusterOutcome> {
    let Cluster {
        hardware: hardware @ Hardware { cache_blocks, disks, .. },
        nodes: count,
        caches,
        ..
    } = cluster;
    let format = traces.first().map_or(Format::Tip, |first| first.format);
    ensure!(
        traces.iter().all(|trace| trace.format == format),
        "the traces have different formats; give one kind"
    );
    ensure!(
        (traces.len()..=MAX_NODES).contains(&count),
        "give at most {MAX_NODES} nodes, and no more traces than nodes"
    );
    let unit = if caches == Caches::Cooperative { format.stripe_blocks() } else { 1 };
    let (accesses, remote_hits, misses, disk_reads, elapsed_seconds, stall_seconds, lost_events) =
        Default::default();
    let outcome = ClusterOutcome {
        caches,
        nodes: count,
        cache_blocks,
        disks,
        accesses,
        remote_hits,
        misses,
        disk_reads,
        elapsed_seconds,
        stall_seconds,
        lost_events,
    };
    let caches = (0..count).map(|_| LruCache::new((cache_blocks / unit) as usize)).collect();
    let mut replay = Replay { cluster, unit, caches, array: Array::new(hardware), outcome };
    let (mut nodes, mut names, mut due) = (Vec::new(), Names::default(), BinaryHeap::new());
    for trace in traces.iter().enumerate().cycle().take(count) {
        let (files, next, latest) = Default::default();
        let ops = trace.1.ops().with_context(|| format!("cannot replay {}", trace.1.name()))?;
        let mut node =
            Node { trace, ops, files, threads: LruCache::new(MAX_THREADS), next, latest };
        due.extend(node.advance(Nanos(0), &mut names)?.map(|time| Reverse((time, nodes.len()))));
        nodes.push(node);
    }
    while let Some(Reverse((now, number))) = due.pop() {
        let node = &mut nodes[number];
        let op = node.next.expect("it is due for a read");
        let ((ready, work), outcome) = (replay.read(now, number, node, op), &mut replay.outcome);
        node.threads.insert(op.thread, ready + work);
        outcome.accesses += op.count;
        outcome.stall_seconds += (ready - now).seconds();
        outcome.elapsed_seconds = outcome.elapsed_seconds.max((ready + work).seconds());
        due.extend(node.advance(now, &mut names)?.map(|time| Reverse((time, number))));
    }
    replay.outcome.lost_events =
        nodes[..traces.len()].iter().fold(0, |sum, node| node.ops.lost.saturating_add(sum));
    Ok(replay.outcome)
}

/// A heading, and a line for each run.
pub fn cluster_table(outcomes: &[ClusterOutcome]) -> String {
    let mut text = String::from(
        "caches      nodes disks     cache   accesses remote hits disk reads  elapsed s    stall s",
    );
    for run in outcomes {
        let ClusterOutcome {
            nodes, disks, cache_blocks, accesses, remote_hits, disk_reads, ..
        } = run;
        let caches = if run.caches == Caches::Private { "private" } else { "cooperative" };
        // Writing to a string cannot fail.
        let _ = write!(
            text,
            "\n{caches:<11} {nodes:>5} {disks:>5} {cache_blocks:>9} {accesses:>10} {remote_hits:>11}"
        );
        let _ = write!(
            text,
            " {disk_reads:>10} {:>10.3} {:>10.3}",
            run.elapsed_seconds, run.stall_seconds
        );
    }
    text + "\n"
}
