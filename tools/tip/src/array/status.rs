//! `tip array status`.

use std::collections::BTreeSet;
use std::process::ExitCode;

use anyhow::{Context, Result};
use serde::Serialize;
use tip_daemon::status::{buffer_line, disk_table};
use tip_daemon::text::printable;
use tip_dm::buffer::BufferStats;
use tip_dm::record::{Record, Stored};
use tip_dm::{DiskStats, table};

use super::{Arrays, tell};

/// Show each disk's queue. Exits with 1 if an array is not as it is recorded
#[derive(clap::Args)]
pub struct Options {
    /// One device [default: all that are recorded or on dm-tip]
    device: Option<String>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
enum State {
    Attached,
    Detached,
    /// It should be on dm-tip, and is not.
    Reverted,
    Missing,
}

#[derive(Serialize)]
struct Array {
    name: String,
    state: State,
    lvm: bool,
    /// tip created it, and its disks have no labels.
    unlabelled: bool,
    disks: Vec<DiskStats>,
    buffer: Option<BufferStats>,
}

impl Array {
    fn look_at(arrays: &Arrays, name: String) -> Result<Self> {
        let (volume, stored) = (arrays.mapper.volume(&name)?, arrays.records.load(&name)?);
        let unlabelled =
            matches!(stored, Some(Stored { record: Record::Created { .. }, array_id: None, .. }));
        let state = match (&volume, stored.map(|stored| stored.record)) {
            (None, _) => State::Missing,
            (Some(volume), _) if table::is_attached(&volume.table) => State::Attached,
            (_, None | Some(Record::Created { detached: true, .. })) => State::Detached,
            _ => State::Reverted,
        };
        let lvm = volume.as_ref().is_some_and(|volume| volume.is_lvm());
        let buffer =
            volume.as_ref().and_then(|volume| BufferStats::of(&arrays.mapper, volume.disk));
        let disks = volume.map(|volume| tip_dm::survey(Some(&arrays.mapper), volume.disk).disks);
        Ok(Self { name, state, lvm, unlabelled, disks: disks.unwrap_or_default(), buffer })
    }

    fn show(&self) {
        let name = printable(&self.name);
        let who =
            if self.lvm { "LVM has put its own table back" } else { "its table has been replaced" };
        tell(match self.state {
            State::Attached => format!("{name} is on dm-tip"),
            State::Detached => format!("{name} is not on dm-tip"),
            State::Reverted => {
                format!("{name} is no longer on dm-tip: {who}. Run `tip array attach {name}`")
            }
            State::Missing => {
                format!("{name} is recorded but not active. Run `tip array assemble`")
            }
        });
        if self.unlabelled {
            tell(format_args!(
                "  Warning: its disks have no labels. The first looks like the file system itself, and the others look\n  \
                 blank. Run fsck and mount only on /dev/mapper/{name}, never by UUID or label, and back up its record.\n  \
                 To get labels, copy the data to an array that `tip array create` makes now."
            ));
        }
        disk_table(&self.disks).into_iter().for_each(|line| tell(format_args!("  {line}")));
        self.buffer.inspect(|buffer| tell(format_args!("  Buffer: {}", buffer_line(buffer))));
    }
}

pub fn main(arrays: &Arrays, Options { device, json }: &Options) -> Result<ExitCode> {
    let names: BTreeSet<_> = match device {
        Some(device) => [arrays.name_of(device).with_context(|| printable(device))?].into(),
        None => {
            let ours = arrays
                .mapper
                .volumes()?
                .into_iter()
                .filter(|volume| table::is_attached(&volume.table));
            ours.map(|volume| volume.name).chain(arrays.records.names()?).collect()
        }
    };
    let all =
        names.into_iter().map(|name| Array::look_at(arrays, name)).collect::<Result<Vec<_>>>()?;
    if *json {
        tell(serde_json::to_string_pretty(&serde_json::json!({ "arrays": all }))?);
    } else if all.is_empty() {
        tell("No device is on dm-tip. `tip array attach` puts a striped volume there");
    } else {
        all.iter().for_each(Array::show);
    }
    let amiss = all.iter().any(|array| matches!(array.state, State::Reverted | State::Missing));
    Ok(u8::from(amiss).into())
}
