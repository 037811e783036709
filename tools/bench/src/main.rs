//! Runs real programs cold, with and without tip, and prints tables in Markdown.

mod caching;
mod costs;
mod disclosed;
mod engine;
mod race;
mod stage;
mod table;

use anyhow::Result;
use clap::{Parser, ValueEnum};

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Part {
    /// A short tour. It is not among the default parts
    Demo,
    /// grep over source files
    Grep,
    /// Slices of a volume, by a program on the hint library
    Slice,
    /// Disclosed random reads, right and wrong
    Random,
    /// The same on 1 to 16 disks
    Scaling,
    /// The same on this machine's own disk
    OwnDisk,
    /// A loop over a file that does not fit the cache
    Caching,
    /// What tracing and the daemon cost
    Costs,
    /// The engine's speed
    Engine,
}

/// Measures tip against baselines in the same run. Needs root
#[derive(Parser)]
struct Options {
    /// What to measure [default: everything]
    parts: Vec<Part>,
}

fn main() -> Result<()> {
    let mut parts = Options::parse().parts;
    if parts.is_empty() {
        parts.extend(Part::value_variants().iter().filter(|part| **part != Part::Demo));
    }
    for part in parts {
        let table = match part {
            Part::Demo => disclosed::demo(),
            Part::Grep => disclosed::grep(),
            Part::Slice => disclosed::slice(),
            Part::Random => disclosed::random(),
            Part::Scaling => disclosed::scaling(),
            Part::OwnDisk => disclosed::own_disk(),
            Part::Caching => caching::measure(),
            Part::Costs => costs::measure(),
            Part::Engine => engine::measure(),
        };
        println!("\n{}", table?);
    }
    Ok(())
}
