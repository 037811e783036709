//! `tip sim`.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use bytesize::ByteSize;
use clap::value_parser;
use tip_daemon::say;
use tip_daemon::text::printable;
use tip_sim::{Figure, Format, Hardware, MAX_BLOCKS, MAX_DISKS, Nanos, Policy, Trace};

const MAX_RUNS: usize = 1024;

/// Replay a trace against modelled disks. Lists with commas give one run for each combination
#[derive(clap::Args)]
pub struct Options {
    /// The trace: plain, gzip or zstd
    trace: PathBuf,
    /// Its format [default: `tip` if it starts as one, or else `blocks`]
    #[arg(long, ignore_case = true)]
    format: Option<Format>,
    /// The cache's size in blocks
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
    /// What to prefetch and keep. Those that prefetch treat the trace as disclosed, but for `region`
    #[arg(long, value_delimiter = ',', default_value = "lru,tip", ignore_case = true)]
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

pub fn main(options: Options) -> Result<ExitCode> {
    let unreadable = || format!("cannot replay {}", printable(&options.trace));
    let trace = Trace::new(&options.trace, options.format).with_context(unreadable)?;
    let block = trace.format.block_bytes();
    let mut caches = options.cache_blocks.clone();
    caches.extend(options.cache_size.iter().map(|size| size.as_u64() / block));
    ensure!(
        caches.iter().all(|blocks| (1..=MAX_BLOCKS).contains(blocks)),
        "give a --cache-size of 1 to {MAX_BLOCKS} blocks, which have {block} bytes in this format"
    );
    let runs = caches.len() * options.disks.len() * options.policy.len();
    ensure!(runs <= MAX_RUNS, "that is {runs} runs; shorten the lists to make at most {MAX_RUNS}");
    ensure!(
        runs == 1 && !options.estimate && options.policy != [Policy::Belady] || trace.is_file(),
        "a pipe can be read only once; save the trace to a file, or ask for one run of a policy other than belady"
    );
    let estimator = options
        .estimate
        .then(|| tip_sim::estimate(&trace, caches.iter().copied().max().unwrap_or(1)));
    let estimator = estimator.transpose().with_context(unreadable)?;

    let mut outcomes = Vec::new();
    for &disks in &options.disks {
        for &cache_blocks in &caches {
            let hardware = Hardware {
                cache_blocks,
                disks,
                stripe_blocks: options.stripe_blocks.unwrap_or(trace.format.stripe_blocks()),
                stroke_blocks: (options.stroke.as_u64() / block).max(1),
                disk: options.t_disk,
                seek: options.t_seek,
                hit: options.t_hit,
                driver: options.t_driver,
                plain: options.plain_disks,
            };
            for &policy in &options.policy {
                let mut outcome =
                    tip_sim::run(&trace, hardware, policy).with_context(unreadable)?;
                ensure!(
                    outcome.accesses > 0,
                    "{} has no reads; check --format, or record while the files are being read",
                    printable(&options.trace)
                );
                let estimator = estimator.as_ref().filter(|_| policy == Policy::Lru);
                outcome.estimated_hit_ratio = estimator.map(|lru| lru.hit_ratio(cache_blocks));
                if options.json {
                    crate::print(serde_json::to_string(&outcome)? + "\n")?;
                }
                outcomes.push(outcome);
            }
        }
    }
    if !options.json {
        crate::print(tip_sim::table(&outcomes))?;
    }
    if let Some(lost) = outcomes.first().map(|first| first.lost_events).filter(|lost| *lost > 0) {
        say!("{lost} events were lost while this trace was recorded");
    }
    if let Some(records) = trace.cut_off_after() {
        tracing::warn!("{}", crate::trace::cut_short(&options.trace, records));
    }
    if let Some(path) = &options.svg {
        let title = printable(options.trace.file_name().unwrap_or_default());
        let picture = tip_sim::plot(&title, &outcomes, options.plot)?;
        std::fs::write(path, picture)
            .with_context(|| format!("cannot write {}", printable(path)))?;
    }
    Ok(ExitCode::SUCCESS)
}
