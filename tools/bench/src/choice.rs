//! What the `TIP_BENCH_` variables choose.

use std::num::NonZero;

use anyhow::{Context, Result};

/// A cell is the median of at least this many runs, unless `TIP_BENCH_RUNS` says otherwise.
const RUNS: usize = 3;
/// Short runs are repeated up to this many times.
const MOST_RUNS: usize = 9;

/// Whether the variable `name` is unset, or lists words of which `text` has one.
pub fn is_chosen(name: &str, text: &str) -> bool {
    std::env::var(name).map_or(true, |words| words.split(',').any(|word| text.contains(word)))
}

/// The fewest and the most runs in a median.
pub fn runs_in_median(least: usize) -> Result<(usize, usize)> {
    let asked = std::env::var("TIP_BENCH_RUNS").ok().map(|runs| runs.parse::<NonZero<usize>>());
    let asked = asked.transpose().context("TIP_BENCH_RUNS must be a number of runs")?;
    Ok(asked.map_or((RUNS.max(least), MOST_RUNS.max(least)), |runs| (runs.get(), runs.get())))
}

pub fn is_wanted(row: &str) -> bool {
    is_chosen("TIP_BENCH_ROWS", row)
}
