//! `tip array recover`.

use std::collections::BTreeMap;
use std::fs::File;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result, bail, ensure};
use tip_daemon::log::Logged;
use tip_daemon::say;
use tip_daemon::text::printable;
use tip_dm::disk::Disk;
use tip_dm::label::Label;
use tip_dm::record::{Record, Stored};

use super::{Arrays, create, tell};

/// Rebuild lost records from the labels on the disks, and assemble those arrays
#[derive(clap::Args)]
pub struct Options {
    /// Where to look [default: on all disks]
    #[arg(value_name = "DISK")]
    disks: Vec<PathBuf>,
}

fn label_on(disk: Disk) -> Result<Option<Label>> {
    Label::read(&File::open(disk.node())?)
}

/// A label also shows through each path of a multipath disk, and through whatever else lies below.
fn all_labelled() -> Vec<(Disk, Label)> {
    let disks = Disk::all().into_iter().filter(|disk| disk.sectors() > 0);
    let all: Vec<_> =
        disks.filter_map(|disk| Some((disk, label_on(disk).or_warn(disk.name())??))).collect();
    let is_topmost = |(disk, label): &&(Disk, Label)| {
        !disk.holders().into_iter().any(|holder| all.contains(&(holder, label.clone())))
    };
    all.iter().filter(is_topmost).cloned().collect()
}

fn recover(arrays: &Arrays, found: &[(Disk, Label)]) -> Result<()> {
    let first = &found[0].1;
    ensure!(create::is_valid_name(&first.name), "its labels hold no valid name");
    let disks = (0..first.disks).map(|place| {
        let expected = Label { place, ..first.clone() };
        match found.iter().filter(|(_, label)| *label == expected).collect::<Vec<_>>()[..] {
            [(disk, _)] => create::identity_of(*disk).with_context(|| disk.name()),
            [] => bail!("its disk {} of {} is missing; connect it", place + 1, first.disks),
            [(one, _), (other, _), ..] => bail!(
                "{} and {} are both labelled as its disk {}; name the disks to use",
                one.name(),
                other.name(),
                place + 1
            ),
        }
    });
    let Label { name, array_id, chunk_sectors, disk_sectors, .. } = first.clone();
    let disks = disks.collect::<Result<_>>()?;
    let record = Record::Created { chunk_sectors, disk_sectors, disks, detached: false };
    let stored = Stored { record, array_id: Some(array_id), buffer_bytes: None };
    stored.check()?;
    ensure!(
        arrays.records.load(&name)?.is_none(),
        "another array has its name; rename {:?}",
        arrays.records.path(&name)
    );
    match arrays.mapper.volume(&name)? {
        None => create::assemble(arrays, &name, &stored),
        Some(volume) => {
            let is_its = |disk: &Disk| found.iter().any(|(member, _)| member == disk);
            let same =
                volume.uuid == create::uuid(&name) && volume.disk.members().iter().all(is_its);
            ensure!(same, "another device has its name; rename that");
            arrays
                .act(&format!("record {name}"), &[], || arrays.records.store(&name, Some(&stored)))
        }
    }
}

pub fn main(arrays: &Arrays, Options { disks }: &Options) -> Result<ExitCode> {
    let named = disks.iter().map(|path| {
        let labelled = |disk| Ok((disk, label_on(disk)?.context("it has no label of tip's")?));
        Disk::at(path).and_then(labelled).with_context(|| printable(path))
    });
    let found = if disks.is_empty() { all_labelled() } else { named.collect::<Result<_>>()? };
    let mut lost = BTreeMap::<_, Vec<_>>::new();
    found
        .into_iter()
        .for_each(|member| lost.entry(member.1.array_id.clone()).or_default().push(member));
    for name in arrays.records.names()? {
        let stored = arrays.records.load(&name).or_warn("move this record away to have it rebuilt");
        stored.flatten().and_then(|stored| lost.remove(&stored.array_id?));
    }
    if lost.is_empty() {
        tell("No disk is labelled for an array that has no record");
    }
    let mut code = ExitCode::SUCCESS;
    for found in lost.values() {
        if let Err(error) = recover(arrays, found) {
            say!("cannot recover {}: {error:#}", printable(&found[0].1.name));
            code = ExitCode::FAILURE;
        }
    }
    Ok(code)
}
