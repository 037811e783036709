//! Programs whose reads are disclosed.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use tip_rig::built;
use tip_rig::reads::{self, Read};
use walkdir::WalkDir;

use crate::race::{BASELINES, Case, Row, Way};
use crate::stage::Stage;
use crate::table::{Table, cold_on};

const MIN_SOURCE_FILES: usize = 2000;
const MAX_SOURCE_FILES: usize = 3000;
const RANDOM_READS: usize = 2000;
const BLOCK_BYTES: u64 = 8192;
const RIPGREP: Way =
    Way::Rival("rg -j16", &["rg", "-j16", "--no-config", "--include-zero", "-c", "-a", "include"]);

fn with_baselines(ways: &[Way]) -> Vec<Way> {
    [&BASELINES, ways].concat()
}

/// Copies this machine's C headers, and the Rust sources that cargo has fetched if those are few.
pub fn copy_sources(stage: &Stage) -> Result<Vec<PathBuf>> {
    let home = std::env::home_dir().unwrap_or_default().join(".cargo");
    let cargo = std::env::var_os("CARGO_HOME").map_or(home, PathBuf::from).join("registry/src");
    let trees =
        [Path::new("/usr/include"), &cargo].map(|tree| WalkDir::new(tree).sort_by_file_name());
    let sources = trees.into_iter().flatten().flatten().filter(|entry| {
        entry.file_type().is_file()
            && entry.path().extension().is_some_and(|end| end == "h" || end == "rs")
    });
    let (data, mut files) = (stage.data().join("sources"), Vec::new());
    for source in sources.take(MAX_SOURCE_FILES) {
        let copy = data.join(source.path().strip_prefix("/")?);
        fs::create_dir_all(copy.parent().unwrap_or(&data))?;
        fs::copy(source.path(), &copy)?;
        files.push(copy);
    }
    ensure!(files.len() >= MIN_SOURCE_FILES, "found only {} source files to search", files.len());
    Ok(files)
}

/// The files as `find` lists them.
pub fn in_folder_order(stage: &Stage) -> Vec<PathBuf> {
    let entries = WalkDir::new(stage.data().join("sources")).into_iter().flatten();
    entries.filter(|entry| entry.file_type().is_file()).map(|entry| entry.into_path()).collect()
}

fn grep_case(stage: &Stage, order: &str, files: Vec<PathBuf>) -> Result<Case<'static>> {
    let (data, list) = (stage.data().join("sources"), stage.scratch("sources.list"));
    reads::save(
        &list,
        &files.iter().map(|path| Read { path: path.clone(), range: None }).collect::<Vec<_>>(),
    )?;
    Ok(Case {
        name: format!("grep, {} files {order}", files.len()),
        command: ["grep", "-c", "-a", "include"].map(Into::into).into(),
        files,
        data,
        reads: list,
        ..Case::default()
    })
}

/// A 512 MiB file, or one with the same number of rows and `padding` blocks after each.
pub fn volume(stage: &Stage, padding: u64) -> Result<PathBuf> {
    let path = stage.data().join(format!("volume-{padding}"));
    if !path.exists() {
        reads::write_file(&path, 32 * 32 * (64 + padding) * BLOCK_BYTES, 1)?;
    }
    Ok(path)
}

/// Of each three hints, `wrong` name blocks that are never read.
fn random_case(stage: &Stage, name: &str, wrong: usize) -> Result<Case<'static>> {
    let data = volume(stage, 0)?;
    let blocks: Vec<_> = reads::shuffled(&data, BLOCK_BYTES, 2)?.take(2 * RANDOM_READS).collect();
    let (real, decoys) = blocks.split_at(RANDOM_READS);
    let mut random = fastrand::Rng::with_seed(3);
    let hinted = real
        .iter()
        .zip(decoys)
        .map(|(real, decoy)| if random.usize(..3) < wrong { decoy } else { real });
    let (list, hints) = (stage.scratch("random.list"), stage.scratch("random.hints"));
    reads::save(&list, real)?;
    reads::save(&hints, &hinted.cloned().collect::<Vec<_>>())?;
    let command = vec![built("tip-reader")?.into(), list.clone().into()];
    Ok(Case {
        name: name.into(),
        command,
        data,
        reads: list,
        hints: Some(hints),
        ..Case::default()
    })
}

/// The middle slice along `plane`. The layout is described in the example program.
fn slice_case(stage: &Stage, plane: &str, padding: u64) -> Result<Case<'static>> {
    let data = volume(stage, padding)?;
    let blocks = (0..32).flat_map(|x| (0..32).flat_map(move |y| (0..64).map(move |z| (x, y, z))));
    let cut = blocks.filter(|(x, y, z)| match plane {
        "yz" => *x == 16,
        "xz" => *y == 16,
        _ => *z == 32,
    });
    let offsets = cut.map(|(x, y, z)| ((x * 32 + y) * (64 + padding) + z) * BLOCK_BYTES);
    let cut: Vec<_> =
        offsets.map(|at| Read { path: data.clone(), range: Some((at, BLOCK_BYTES)) }).collect();
    let list = stage.scratch("slice.list");
    reads::save(&list, &cut)?;
    let mut command = vec![built("examples/slice")?.into(), data.clone().into()];
    command.extend([plane, "256", &padding.to_string()].map(Into::into));
    let layout = if padding == 0 { "dense" } else { "padded" };
    let name = format!("{} slice, {layout}, {}", plane.to_uppercase(), stage.describe());
    Ok(Case { name, command, data, reads: list, ..Case::default() })
}

pub fn grep() -> Result<Table> {
    let mut stage = Stage::emulated()?;
    let mut table = cold_on("Searching small files", &stage);
    let ways = with_baselines(&[RIPGREP, Way::TipRun, Way::TipRunWithDaemon]);
    let as_written = copy_sources(&stage)?;
    for (order, files) in [("from find", in_folder_order(&stage)), ("in disk order", as_written)] {
        grep_case(&stage, order, files)?.race(&mut stage, &ways, &mut table)?;
    }
    Ok(table)
}

pub fn slice() -> Result<Table> {
    let mut stage = Stage::emulated()?;
    let mut table = Table::new("Slicing a 512 MiB volume with the hint library, cold", "Workload");
    let all = ["yz", "xz", "xy"];
    // Dense rows are 512 KiB, one turn of eight stripes, which puts all of an XY slice on one disk.
    for (disks, padding, planes) in [(8, 0, &all[..]), (8, 8, &all), (15, 0, &["xy"])] {
        stage.disks = disks;
        for plane in planes {
            slice_case(&stage, plane, padding)?.race(
                &mut stage,
                &with_baselines(&[Way::Daemon]),
                &mut table,
            )?;
        }
    }
    Ok(table)
}

pub fn random() -> Result<Table> {
    let mut stage = Stage::emulated()?;
    let mut table = cold_on("2,000 random 8 KiB reads of a 512 MiB file", &stage);
    let tip = [Way::TipRun, Way::TipRunWithDaemon];
    random_case(&stage, "All hints right", 0)?.race(
        &mut stage,
        &with_baselines(&tip),
        &mut table,
    )?;
    for (name, wrong) in [("A third wrong", 1), ("All wrong", 3)] {
        random_case(&stage, name, wrong)?.race(
            &mut stage,
            &[Way::Plain, tip[0], tip[1]],
            &mut table,
        )?;
    }
    Ok(table)
}

pub fn scaling() -> Result<Table> {
    let mut stage = Stage::emulated()?;
    let mut table = Table::new("2,000 disclosed random reads, cold", "Array");
    for disks in [1, 2, 4, 8, 16] {
        stage.disks = disks;
        let case = random_case(&stage, &stage.describe(), 0)?;
        case.race(&mut stage, &[Way::Plain, Way::Oracle, Way::TipRun], &mut table)?;
    }
    Ok(table)
}

pub fn own_disk() -> Result<Table> {
    let mut stage = Stage::own_disk()?;
    let mut table = cold_on("Disclosed reads", &stage);
    let ways = with_baselines(&[Way::TipRun, Way::TipRunWithDaemon]);
    random_case(&stage, "2,000 random reads", 0)?.race(&mut stage, &ways, &mut table)?;
    let data = volume(&stage, 0)?;
    let list = stage.scratch("whole.list");
    reads::save(&list, &[Read { path: data.clone(), range: None }])?;
    let (name, command, files) =
        ("cksum, 512 MiB".into(), vec!["cksum".into()], vec![data.clone()]);
    Case { name, command, files, data, reads: list, ..Case::default() }
        .race(&mut stage, &ways, &mut table)?;
    Ok(table)
}

/// Hints that are mostly for data that is cached.
pub fn mostly_cached() -> Result<Table> {
    let mut stage = Stage::emulated()?;
    let mut table =
        Table::new(format!("Hints for cached data, on {}", stage.describe()), "Workload");
    let data = volume(&stage, 0)?;
    let sphinx = |flags: &[&str]| {
        let start = [built("tip-workload")?.into(), "sphinx".into(), data.clone().into()];
        let command = start.into_iter().chain(flags.iter().map(Into::into)).collect();
        anyhow::Ok(Case {
            name: "Sphinx's pattern".into(),
            command,
            data: data.clone(),
            ..Case::default()
        })
    };
    let mut row =
        sphinx(&[])?.race(&mut stage, &[Way::Plain, Way::Cached, Way::Daemon], &mut table)?;
    let hinting = sphinx(&["--hints"])?;
    row.add(&mut table, "With hints", || hinting.run_cold(&mut stage, Way::Daemon))?;

    let files = crate::defaults::files::dataset(&mut stage, "5,000 cached files")?;
    let files = Case {
        hints: Some(files.reads.clone()),
        warm_up: Some(files.command.clone()),
        stays_cached: true,
        ..files
    };
    let columns = [
        (Way::Plain.name(), Way::Plain),
        (Way::Daemon.name(), Way::Daemon),
        ("With hints", Way::TipRunWithDaemon),
        ("With hints, no daemon", Way::TipRun),
    ];
    Row::new(&files.name)
        .add_in_turns(&mut table, &columns, |way| files.run_cold(&mut stage, *way))?;
    Ok(table)
}

/// Adds grep to the tour.
pub fn demo(stage: &mut Stage, table: &mut Table) -> Result<()> {
    copy_sources(stage)?;
    let case = grep_case(stage, "under `tip run`", in_folder_order(stage))?;
    let mut row = case.race(stage, &[Way::Plain], table)?;
    row.add(table, "With tip", || case.run_cold(stage, Way::TipRun))
}
