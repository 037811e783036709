//! Finds the exact reads of a program that does not disclose them, by tracing a rehearsal.

use std::collections::HashMap;

use anyhow::{Result, ensure};
use tip_ebpf::{Event, Events, Scope, Top, Tracer};
use tip_engine::Sampling;
use tip_rig::reads::{self, Read};
use tip_rig::{command, output_of};

use crate::race::{Case, Way};
use crate::stage::Stage;
use crate::table::Table;

/// Fills in the case's list of reads.
pub fn rehearse(case: &mut Case, stage: &mut Stage) -> Result<()> {
    case.prepare(stage)?;
    let top = stage.data().metadata()?;
    let scope = Scope::Paths { roots: &[Top::of(&top)], report_all: false };
    let tracer = Tracer::load(scope, Sampling { block_shift: 0, threshold: 0 })?;
    output_of(&mut command(&case.command))?;
    ensure!(tracer.counters().lost_events == 0, "the rehearsal made too many reads to trace");
    let (mut events, mut paths, mut list) = (Vec::new(), HashMap::new(), Vec::new());
    Events::new(&tracer)?.drain(&mut events, i32::MAX as usize);
    for event in events {
        match event {
            Event::Name { file, path, .. } => drop(paths.insert(file, stage.data().join(path))),
            Event::Read(access) if access.read.missed => {
                let range = Some((access.bytes.start, access.bytes.end - access.bytes.start));
                list.extend(
                    paths
                        .get(&access.read.extent.file)
                        .map(|path| Read { path: path.clone(), range }),
                );
            }
            _ => {}
        }
    }
    case.reads = stage.scratch("rehearsed.list");
    reads::save(&case.reads, &list)?;
    case.finish(stage)
}

/// Adds a row that compares tip's time with the oracle's, and its bytes with those of plain Linux.
pub fn race_oracle(case: &Case, stage: &mut Stage, table: &mut Table) -> Result<()> {
    let row = case.race(stage, &[Way::Plain, Way::Oracle, Way::Daemon], table)?;
    if let [(.., plain_bytes), (_, oracle, _), (_, tip, bytes)] = row.cells[..] {
        table.set(&case.name, "Of the oracle's speed-up", format!("{:.0}%", 100.0 * oracle / tip));
        if plain_bytes > 0 {
            table.set(
                &case.name,
                "Bytes read",
                format!("{:.2}x", bytes as f64 / plain_bytes as f64),
            );
        }
    }
    Ok(())
}
