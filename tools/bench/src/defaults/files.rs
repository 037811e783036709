//! Programs that read plain files, in ways that no stride describes.

use std::path::PathBuf;

use anyhow::Result;
use tip_rig::reads::{self, Read};
use tip_rig::{built, command, output_of};

use super::WAYS;
use crate::choice::is_wanted;
use crate::race::{Case, Row, Run, Way};
use crate::stage::Stage;
use crate::table::{Table, cold_on};

fn file_of(stage: &mut Stage, mebibytes: u64) -> Result<PathBuf> {
    let path = stage.data().join(format!("{mebibytes}-MiB"));
    if !path.exists() {
        stage.hurry()?;
        reads::write_file(&path, mebibytes << 20, 1)?;
    }
    Ok(path)
}

fn reader(stage: &Stage, name: &str, data: PathBuf, all: &[Read]) -> Result<Case<'static>> {
    let list = stage.scratch(format!("{}.list", fastrand::u64(..)));
    reads::save(&list, all)?;
    let command = vec![built("tip-reader")?.into(), list.clone().into()];
    Ok(Case { name: name.into(), command, data, reads: list, ..Case::default() })
}

/// `tip-reader`, reading a page at each offset of a file of this size.
pub fn page_reader(
    stage: &mut Stage,
    name: &str,
    mebibytes: u64,
    offsets: impl Iterator<Item = u64>,
) -> Result<Case<'static>> {
    let path = file_of(stage, mebibytes)?;
    let all: Vec<_> =
        offsets.map(|at| Read { path: path.clone(), range: Some((at, 4096)) }).collect();
    reader(stage, name, path, &all)
}

/// A service that reads the same 1,200 pages in each of its lives, in another order.
fn hot_set(
    stage: &mut Stage,
    name: &str,
    cache_size: Option<&'static str>,
    table: &mut Table,
) -> Result<()> {
    let mut random = fastrand::Rng::with_seed(1);
    let pages = random.choose_multiple(0..300u64 << 8, 1200);
    let mut life = |stage: &mut Stage| {
        let offsets = (0..20_000).map(|_| pages[random.usize(..pages.len())] << 12);
        anyhow::Ok(Case { cache_size, ..page_reader(stage, name, 300, offsets)? })
    };
    let (first, second) = (life(stage)?, life(stage)?);
    let mut row =
        second.race(stage, if cache_size.is_some() { &WAYS[..2] } else { &WAYS }, table)?;
    row.add(table, "tip daemon, second life", || second.run_after(stage, &first))
}

/// One pass in a random order over 5,000 files of 10 to 110 KB, in 50 folders.
pub fn dataset(stage: &mut Stage, name: &str) -> Result<Case<'static>> {
    let (top, mut random) = (stage.data().join("dataset"), fastrand::Rng::with_seed(2));
    stage.hurry()?;
    let write = |n: u64| {
        let path = top.join(format!("class-{}/{n}", n / 100));
        std::fs::create_dir_all(path.parent().unwrap_or(&top))?;
        reads::write_file(&path, random.u64(10_000..110_000), n)?;
        Ok(Read { path, range: None })
    };
    let mut all = (0..5000).map(write).collect::<Result<Vec<_>>>()?;
    random.shuffle(&mut all);
    reader(stage, name, top, &all)
}

fn skewed(stage: &mut Stage, name: &str, table: &mut Table) -> Result<()> {
    const PAGES: u64 = 640 << 8;
    let mut random = fastrand::Rng::with_seed(3);
    let offsets = (0..4000).map(|_| match random.u8(..10) {
        0 => random.u64(..PAGES) << 12,
        _ => (PAGES * 3 / 7 + random.u64(..PAGES / 20)) << 12,
    });
    let case = Case { cache_size: Some("64M"), ..page_reader(stage, name, 640, offsets)? };
    let row = case.race(stage, &WAYS[..2], table)?;
    if let Some((.., bytes)) = row.cells.last().filter(|_| stage.rig.is_some()) {
        table.set(name, "Read with tip", format!("{} MiB", bytes >> 20));
    }
    Ok(())
}

/// The streaming rate is that of a reader that asks for 16 MiB ahead, and copies nothing.
fn mapped_scan(stage: &mut Stage, name: &str, table: &mut Table) -> Result<()> {
    let data = file_of(stage, 512)?;
    let command = vec![built("tip-scanner")?.into(), data.clone().into(), "--way=mmap".into()];
    let case = Case { name: name.into(), command, data, ..Case::default() };
    let expected = output_of(&mut self::command(&case.command))?;
    let stream = Case {
        command: vec![built("tip-workload")?.into(), "stream".into(), case.data.clone().into()],
        ..case.clone()
    };
    let mut columns: Vec<_> =
        Way::possible(&WAYS, stage).map(|way| (way.name(), Some(way))).collect();
    columns.push(("Streaming alone", None));
    Row::new(name).add_in_turns(table, &columns, |way| match way {
        Some(way) => case.run_cold(stage, *way),
        None => Ok(Run { output: expected.clone(), ..stream.run_cold(stage, Way::Plain)? }),
    })
}

pub fn measure(stage: &mut Stage) -> Result<Table> {
    let mut table = cold_on("Plain files", stage);
    type Measure = fn(&mut Stage, &str, &mut Table) -> Result<()>;
    let rows: [(&str, Measure); 5] = [
        ("A hot set of 1,200 pages in 300 MiB", |stage, name, table| {
            hot_set(stage, name, None, table)
        }),
        ("The same hot set, with a cache of 30 MiB", |stage, name, table| {
            hot_set(stage, name, Some("30M"), table)
        }),
        ("A shuffled pass over 5,000 small files", |stage, name, table| {
            dataset(stage, name)?.race(stage, &WAYS, table).map(drop)
        }),
        ("Skewed reads of 640 MiB, with a cache of 64 MiB", skewed),
        ("A scan of a mapped file of 512 MiB", mapped_scan),
    ];
    for (name, measure) in rows.into_iter().filter(|(name, _)| is_wanted(name)) {
        measure(stage, name, &mut table)?;
    }
    Ok(table)
}
