//! `tip sim`.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use bytesize::ByteSize;
use clap::value_parser;
use tip_daemon::say;
use tip_daemon::text::printable;
use tip_sim::{
    Caches, Cluster, Figure, Format, Hardware, MAX_BLOCKS, MAX_DISKS, MAX_NODES, Nanos, Policy,
    Trace,
};

const MAX_RUNS: usize = 1024;

/// Replay a trace against modelled disks. Lists with commas give one run for each combination
#[derive(clap::Args)]
pub struct Options {
    /// The trace: plain, gzip or zstd. Several are the nodes of a cluster, with private caches and with a cooperative one
    #[arg(required = true, value_name = "TRACE")]
    traces: Vec<PathBuf>,
    /// Model a cluster of this many nodes, which take the traces in turn [default: one for each of several traces]
    #[arg(long, value_name = "N", value_delimiter = ',', value_parser = value_parser!(u16).range(1..=MAX_NODES as i64))]
    nodes: Vec<u16>,
    /// Its format [default: `tip` if it starts as one, or else `blocks`]
    #[arg(long, ignore_case = true)]
    format: Option<Format>,
    /// The cache's size in blocks, on each node
    #[arg(long, value_name = "N", value_delimiter = ',', required_unless_present = "cache_size",
        value_parser = value_parser!(u64).range(1..=MAX_BLOCKS))]
    cache_blocks: Vec<u64>,
    /// The same in bytes: 512M, 4GiB
    #[arg(long, value_name = "SIZE", value_delimiter = ',', value_parser = tip_daemon::config::size)]
    cache_size: Vec<ByteSize>,
    /// The number of disks
    #[arg(long, value_name = "N", value_delimiter = ',', default_value = "1",
        value_parser = value_parser!(u32).range(1..=MAX_DISKS))]
    disks: Vec<u32>,
    /// What to prefetch and keep. Those that prefetch treat the trace as disclosed, but for `region` [default: lru,tip]
    #[arg(long, value_delimiter = ',', ignore_case = true)]
    policy: Vec<Policy>,
    /// T_disk: what a request takes at its disk, in milliseconds
    #[arg(long, value_name = "MS", default_value = "15", value_parser = millis)]
    t_disk: Nanos,
    /// T_hit: what reading a cached block takes
    #[arg(long, value_name = "MS", default_value = "0.25", value_parser = millis)]
    t_hit: Nanos,
    /// T_driver: the processor time that a request takes
    #[arg(long, value_name = "MS", default_value = "0.6", value_parser = millis)]
    t_driver: Nanos,
    /// In a cluster, what a server takes to give a block
    #[arg(long, value_name = "MS", default_value = "0.3", value_parser = millis)]
    t_remote: Nanos,
    /// What a seek across --stroke adds to T_disk. A shorter one adds by the root of its length
    #[arg(long, value_name = "MS", default_value = "0", value_parser = millis)]
    t_seek: Nanos,
    /// The part of one disk that the longest seek crosses
    #[arg(long, value_name = "SIZE", default_value = "1G", value_parser = tip_daemon::config::size)]
    stroke: ByteSize,
    /// The stripe unit, and so the largest request [default: 64 KiB of blocks; 1 for `blocks`]
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..=MAX_BLOCKS))]
    stripe_blocks: Option<u64>,
    /// Model an array without dm-tip, where no miss overtakes a prefetch
    #[arg(long)]
    plain_disks: bool,
    /// Add the engine's sampled H(n) to the `lru` runs
    #[arg(long)]
    estimate: bool,
    /// Print one JSON object a line, for each run
    #[arg(long)]
    json: bool,
    /// Plot the runs in this file too
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    /// What to plot
    #[arg(long, default_value = "elapsed", requires = "svg")]
    plot: Figure,
}

fn millis(text: &str) -> Result<Nanos, String> {
    let number = text.trim().trim_end_matches("ms").trim().parse::<f64>().ok();
    let nanos = number
        .filter(|ms| (0.0..=60_000.0).contains(ms))
        .map(|ms| Nanos((ms * 1e6).round() as u64));
    nanos.ok_or("give milliseconds from 0 to 60000, such as 0.25".into())
}

const NO_READS: &str = "check --format, or record while the files are being read";

impl Options {
    /// Each combination of disks and cache, of which each is to have `variants` runs.
    fn hardware(&self, format: Format, variants: usize) -> Result<Vec<Hardware>> {
        let (block, mut caches) = (format.block_bytes(), self.cache_blocks.clone());
        caches.extend(self.cache_size.iter().map(|size| size.as_u64() / block));
        ensure!(
            caches.iter().all(|blocks| (1..=MAX_BLOCKS).contains(blocks)),
            "give a --cache-size of 1 to {MAX_BLOCKS} blocks, which have {block} bytes in this format"
        );
        let runs = caches.len() * self.disks.len() * variants;
        ensure!(
            runs <= MAX_RUNS,
            "that is {runs} runs; shorten the lists to make at most {MAX_RUNS}"
        );
        let pairs =
            self.disks.iter().flat_map(|disks| caches.iter().map(|blocks| (*disks, *blocks)));
        let all = pairs.map(|(disks, cache_blocks)| Hardware {
            cache_blocks,
            disks,
            stripe_blocks: self.stripe_blocks.unwrap_or(format.stripe_blocks()),
            stroke_blocks: (self.stroke.as_u64() / block).max(1),
            disk: self.t_disk,
            seek: self.t_seek,
            hit: self.t_hit,
            driver: self.t_driver,
            plain: self.plain_disks,
        });
        Ok(all.collect())
    }

    fn print_if_json(&self, outcome: &impl serde::Serialize) -> Result<()> {
        if self.json {
            crate::print(serde_json::to_string(outcome)? + "\n")?;
        }
        Ok(())
    }

    fn finish(&self, traces: &[Trace], table: String, lost: u64) -> Result<ExitCode> {
        if !self.json {
            crate::print(table)?;
        }
        if lost > 0 {
            say!("{lost} events were lost while this trace was recorded");
        }
        for (path, trace) in self.traces.iter().zip(traces) {
            trace
                .cut_off_after()
                .inspect(|records| tracing::warn!("{}", crate::trace::cut_short(path, *records)));
        }
        Ok(ExitCode::SUCCESS)
    }
}

fn unreadable(path: &Path) -> String {
    format!("cannot replay {}", printable(path))
}

fn one_machine(options: &Options, trace: Trace) -> Result<ExitCode> {
    let path = &options.traces[0];
    let policies =
        if options.policy.is_empty() { &[Policy::Lru, Policy::Tip] } else { &*options.policy };
    let all = options.hardware(trace.format, policies.len())?;
    ensure!(
        all.len() * policies.len() == 1 && !options.estimate && policies != [Policy::Belady]
            || trace.is_file(),
        "a pipe can be read only once; save the trace to a file, or ask for one run of a policy other than belady"
    );
    let largest = all.iter().map(|hardware| hardware.cache_blocks).max().unwrap_or(1);
    let estimator = options.estimate.then(|| tip_sim::estimate(&trace, largest));
    let estimator = estimator.transpose().with_context(|| unreadable(path))?;

    let mut outcomes = Vec::new();
    for hardware in all {
        for &policy in policies {
            let mut outcome =
                tip_sim::run(&trace, hardware, policy).with_context(|| unreadable(path))?;
            ensure!(outcome.accesses > 0, "{} has no reads; {NO_READS}", printable(path));
            let estimator = estimator.as_ref().filter(|_| policy == Policy::Lru);
            outcome.estimated_hit_ratio = estimator.map(|lru| lru.hit_ratio(hardware.cache_blocks));
            options.print_if_json(&outcome)?;
            outcomes.push(outcome);
        }
    }
    options.finish(&[trace], tip_sim::table(&outcomes), outcomes[0].lost_events)?;
    if let Some(svg) = &options.svg {
        let picture = tip_sim::plot(
            &printable(path.file_name().unwrap_or_default()),
            &outcomes,
            options.plot,
        )?;
        std::fs::write(svg, picture).with_context(|| format!("cannot write {}", printable(svg)))?;
    }
    Ok(ExitCode::SUCCESS)
}

fn cluster(options: &Options, traces: &[Trace]) -> Result<ExitCode> {
    ensure!(
        options.policy.iter().all(|policy| *policy == Policy::Lru)
            && !options.estimate
            && options.svg.is_none(),
        "a cluster is modelled with lru alone, and not plotted; leave out --policy, --estimate and --svg"
    );
    ensure!(
        traces.iter().all(Trace::is_file),
        "a pipe can be read only once; save each trace to a file"
    );
    let mut sizes: Vec<usize> = options.nodes.iter().map(|nodes| (*nodes).into()).collect();
    sizes.extend(sizes.is_empty().then_some(traces.len()));
    let mut outcomes = Vec::new();
    for hardware in options.hardware(traces[0].format, 2 * sizes.len())? {
        for (nodes, caches) in sizes
            .iter()
            .flat_map(|nodes| [(*nodes, Caches::Private), (*nodes, Caches::Cooperative)])
        {
            let outcome = tip_sim::run_cluster(
                traces,
                Cluster { hardware, nodes, caches, remote: options.t_remote },
            )?;
            ensure!(outcome.accesses > 0, "the traces have no reads; {NO_READS}");
            options.print_if_json(&outcome)?;
            outcomes.push(outcome);
        }
    }
    options.finish(traces, tip_sim::cluster_table(&outcomes), outcomes[0].lost_events)
}

pub fn main(options: Options) -> Result<ExitCode> {
    ensure!(options.traces.len() <= MAX_NODES, "give at most {MAX_NODES} traces");
    let traces = options
        .traces
        .iter()
        .map(|path| Trace::new(path, options.format).with_context(|| unreadable(path)));
    let mut traces = traces.collect::<Result<Vec<_>>>()?;
    match (traces.len(), options.nodes.len()) {
        (1, 0) => one_machine(&options, traces.remove(0)),
        _ => cluster(&options, &traces),
    }
}
