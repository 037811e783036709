//! Hints from pre-execution, access rules and MPI-IO.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use tip_rig::reads::{self, Read};
use tip_rig::{Mpi, Sharing, built, command, output_of};

use crate::choice::is_wanted;
use crate::disclosed::{copy_sources, in_folder_order, volume};
use crate::oracle::rehearse;
use crate::race::{Case, Way};
use crate::sample::Sample;
use crate::stage::Stage;
use crate::table::{Table, cold_on};

const BASELINES: [Way; 3] = [Way::Plain, Way::Daemon, Way::Oracle];
const WARM_ROUNDS: usize = 31;
/// Each product's rows, inner size and columns, in tiles.
const SHAPES: [[u64; 3]; 2] = [[2, 256, 35], [3, 64, 67]];
const TILE_BYTES: u64 = 9216;
const SMALL_CACHE: &str = "24M";

fn words(words: &[&dyn AsRef<OsStr>]) -> Vec<OsString> {
    words.iter().map(|word| word.as_ref().into()).collect()
}

/// The times of a command without tip and with it, in turns, all from the cache.
fn warm(stage: &Stage, case: &Case) -> Result<[Sample; 2]> {
    let mut times = [vec![], vec![]];
    let expected = output_of(&mut command(&case.command))?;
    for _ in 0..WARM_ROUNDS {
        for (way, times) in [Way::Plain, Way::TipRun].into_iter().zip(&mut times) {
            let (mut command, start) = (case.command(way, stage.scratch("none"))?, Instant::now());
            ensure!(output_of(&mut command)? == expected, "the output differs");
            times.push(start.elapsed().as_secs_f64());
        }
    }
    Ok(times.map(Sample::from_iter))
}

pub fn speculation() -> Result<Table> {
    let mut stage = Stage::emulated()?;
    let mut table = cold_on("`tip run --speculate`", &stage);
    copy_sources(&stage)?;
    let (tree, files) = (stage.data().join("sources"), in_folder_order(&stage));
    let (list, names) = (stage.scratch("sources.list"), stage.scratch("names"));
    let lines: Vec<_> = files.iter().map(|path| path.as_os_str().as_bytes()).collect();
    std::fs::write(&names, lines.join(&b'\n'))?;
    let whole = |path: &PathBuf| Read { path: path.clone(), range: None };
    reads::save(&list, &files.iter().map(whole).collect::<Vec<_>>())?;
    let case = |name: &str, command| Case {
        name: name.into(),
        command,
        reads: list.clone(),
        run_flags: words(&[&"--speculate"]),
        ..Case::default()
    };
    let script = |text: &str, path: &Path| words(&[&"sh", &"-c", &text, &path]);
    let ways = [&BASELINES[..], &[Way::TipRun, Way::TipRunWithDaemon]].concat();
    for (name, command) in [
        ("tar", script(r#"tar -cf - -C "$0" . | cksum"#, &tree)),
        ("grep -r", words(&[&"grep", &"-rca", &"include", &tree])),
        ("xargs sha256sum", script(r#"xargs -d '\n' sha256sum <"$0""#, &names)),
    ] {
        let case = case(name, command);
        case.race(&mut stage, &ways, &mut table)?;
        let ([plain, tip], row) = (warm(&stage, &case)?, format!("{name}, cached"));
        table.set(&row, Way::Plain.name(), plain.seconds_against(None));
        table.set(&row, Way::TipRun.name(), tip.seconds_against(Some(plain.median())));
    }
    let (program, file) = (built("tip-workload")?, volume(&stage, 0)?);
    for (name, command) in [
        ("Pointer chaser", words(&[&program, &"chase", &file, &"1000"])),
        (
            "8 lists of 500 blocks, each found from the last",
            words(&[&program, &"lists", &file, &"8", &"500"]),
        ),
    ] {
        let mut case = case(name, command);
        rehearse(&mut case, &mut stage)?;
        case.race(&mut stage, &ways, &mut table)?;
    }
    Ok(table)
}

/// Races a case, and then the command that gives its hints to a daemon.
fn with_hints(
    stage: &mut Stage,
    mut case: Case,
    hinting: Vec<OsString>,
    table: &mut Table,
) -> Result<()> {
    rehearse(&mut case, stage)?;
    let mut row = case.race(stage, &BASELINES, table)?;
    case.command = hinting;
    row.add(table, "With hints", || case.run_cold(stage, Way::Daemon))
}

pub fn prefetch_thread() -> Result<Table> {
    let mut stage = Stage::emulated()?;
    let mut table = cold_on("Suneja's patterns with a prefetch thread", &stage);
    let (program, file) = (built("tip-workload")?, volume(&stage, 8)?);
    for (sharing, name) in Sharing::ALL {
        let value = sharing.to_possible_value().context("it has a name")?;
        for processes in ["2", "4", "8"] {
            let start = words(&[&program, &"share", &file, &value.get_name(), &processes]);
            let with = |rest: &[&dyn AsRef<OsStr>]| [start.clone(), words(rest)].concat();
            let name = format!("{name}, {processes} processes");
            if !is_wanted(&name) {
                continue;
            }
            let mut case = Case { name, command: with(&[&"0"]), ..Case::default() };
            rehearse(&mut case, &mut stage)?;
            let mut row = case.race(&mut stage, &BASELINES, &mut table)?;
            for share in ["0", "10"] {
                case.command = with(&[&share, &"--ahead"]);
                let column = format!("Thread, {share}% synchronised");
                row.add(&mut table, &column, || case.run_cold(&mut stage, Way::Daemon))?;
            }
        }
    }
    Ok(table)
}

pub fn rules() -> Result<Table> {
    let mut stage = Stage::emulated()?;
    let title = format!("Multiplying matrices with `--cache-size {SMALL_CACHE}`");
    let mut table = cold_on(&title, &stage);
    SHAPES.into_iter().try_for_each(|shape| multiply(&mut stage, shape, &mut table))?;
    Ok(table)
}

fn multiply(stage: &mut Stage, shape: [u64; 3], table: &mut Table) -> Result<()> {
    let ([m, n, p], [a, b]) = (shape, ["a", "b"].map(|name| stage.data().join(name)));
    reads::write_file(&a, m * n * TILE_BYTES, 1)?;
    reads::write_file(&b, n * p * TILE_BYTES, 2)?;
    let rules = stage.scratch("product.rules");
    let text = format!(
        "Matrix=A AND File={a:?} AND Rows={m} AND Columns={n} AND Element Size={TILE_BYTES}
         Type=Row AND Window Type=Circular AND Window Size=16 AND Cycle Per Row={p} AND Cycle Per Matrix=0
         Induces=B
         Matrix=B AND File={b:?} AND Rows={n} AND Columns={p} AND Element Size={TILE_BYTES}
         Type=Column AND Window Size=16 AND Cycle Per Column=0 AND Cycle Per Matrix={m}"
    );
    std::fs::write(&rules, text)?;
    let mut command = words(&[&built("tip-workload")?, &"multiply", &a, &b]);
    command.extend(shape.map(|size| size.to_string().into()));
    let name = format!("{m} x {n} by {n} x {p} tiles, {} MiB", ((m + p) * n * TILE_BYTES) >> 20);
    let run_flags = words(&[&"--rules", &rules]);
    let mut case = Case { name, command, run_flags, ..Case::default() };
    rehearse(&mut case, stage)?;
    let ways = [Way::Plain, Way::Daemon, Way::Oracle, Way::TipRunWithDaemon];
    let mut row =
        Case { cache_size: Some(SMALL_CACHE), ..case.clone() }.race(stage, &ways, table)?;
    row.add(table, "Plain, with all the memory", || case.run_cold(stage, Way::Plain))?;
    Ok(())
}

pub fn mpi() -> Result<Table> {
    let mut stage = Stage::emulated()?;
    let mut table = cold_on("MPI-IO on 2 ranks", &stage);
    let (mpi, file) = (Mpi::build(&stage.scratch(""))?, volume(&stage, 0)?);
    for (name, view) in [("Nested strided view", "nested"), ("Subarray view", "subarray")] {
        let command = mpi.command(false, &file, view);
        let case = Case { name: name.into(), command, ..Case::default() };
        with_hints(&mut stage, case, mpi.command(true, &file, view), &mut table)?;
    }
    Ok(table)
}
