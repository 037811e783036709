//! Arrays that tip makes from whole disks.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use bytesize::ByteSize;
use tip_daemon::log::Logged;
use tip_daemon::say;
use tip_daemon::text::printable;
use tip_dm::disk::{self, Disk};
use tip_dm::label::{self, AREA_BYTES, DATA_SECTOR, Label};
use tip_dm::record::{Record, Stored};
use tip_dm::table;

use super::{Arrays, NO_MODULE, buffer};

const SECTOR_BYTES: u64 = 512;
const MAX_DISKS: usize = 256;
const MAX_NAME_BYTES: usize = 100;

/// Stripe disks into a new device. It has no redundancy: a failed disk loses all of it
#[derive(clap::Args)]
pub struct Options {
    /// Its name in /dev/mapper
    pub name: String,
    /// The disks, in order. Each gives as much as the smallest has
    #[arg(required = true, value_name = "DISK")]
    disks: Vec<PathBuf>,
    /// How much goes to one disk before the next: a multiple of 4K, up to 1G
    #[arg(long, value_name = "SIZE", default_value = "64K", value_parser = tip_daemon::config::size)]
    chunk: ByteSize,
    /// Use disks that hold a file system or other data, or belong to an array. Their first MiB is overwritten
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    buffer: buffer::Flag,
}

pub fn uuid(name: &str) -> String {
    format!("TIP-{name}")
}

pub fn is_valid_name(name: &str) -> bool {
    let plain = |c: char| c.is_ascii_alphanumeric() || "_-.+".contains(c);
    name.len() <= MAX_NAME_BYTES
        && name.starts_with(|c: char| c.is_ascii_alphanumeric())
        && name.chars().all(plain)
        && name != "control"
}

/// What names this disk and no other.
pub fn identity_of(disk: Disk) -> Result<String> {
    let identity = disk.identity().context(
        "it has no WWID or serial number, so it could not be told from others after a reboot; give it one, \
         or stripe it with LVM and attach that",
    )?;
    Disk::identified(&identity).map(|_| identity)
}

/// Checks that a disk may be used, and returns its identity. `taken` has each recorded disk's array.
fn admit(path: &Path, force: bool, taken: &[(String, String)]) -> Result<(Disk, String)> {
    let disk = Disk::at(path)?;
    disk::check_unused(path)?;
    let identity = identity_of(disk)?;
    if !force {
        if let Some((_, name)) = taken.iter().find(|(other, _)| *other == identity) {
            bail!("it belongs to the array {}; remove that, or use --force", printable(name));
        }
        let kinds = disk::signatures(path)?;
        if let Some(label) = Label::read(&File::open(path)?)
            .or_debug(printable(path))
            .flatten()
            .filter(|_| !kinds.is_empty())
        {
            bail!(
                "it is labelled as disk {} of the array {}; `tip array recover` brings that back, and --force overwrites it",
                label.place + 1,
                printable(label.name)
            );
        }
        ensure!(
            kinds.is_empty(),
            "it holds {}; check that it is the right disk, then use --force",
            printable(kinds.join(" and "))
        );
    }
    Ok((disk, identity))
}

pub fn main(
    arrays: &Arrays,
    Options { name, disks, chunk, force, buffer }: &Options,
) -> Result<()> {
    ensure!(
        is_valid_name(name),
        "give a name of up to {MAX_NAME_BYTES} letters, digits and dashes, before the disks"
    );
    ensure!(disks.len() <= MAX_DISKS, "an array has at most {MAX_DISKS} disks");
    ensure!(
        chunk.0 % 4096 == 0 && (1..=1 << 30).contains(&chunk.0),
        "give --chunk a multiple of 4K, up to 1G"
    );
    ensure!(
        arrays.mapper.volume(name)?.is_none() && arrays.records.load(name)?.is_none(),
        "that name is taken; choose another"
    );
    let mut taken = Vec::new();
    for other in arrays.records.names()? {
        if let Some(Record::Created { disks, .. }) = arrays.record(&other)? {
            taken.extend(disks.into_iter().map(|identity| (identity, other.clone())));
        }
    }
    let mut members: Vec<(Disk, String)> = Vec::new();
    for path in disks {
        let (disk, identity) = admit(path, *force, &taken).with_context(|| printable(path))?;
        let overlaps = |other: Disk| {
            other == disk || other.whole() == Some(disk) || disk.whole() == Some(other)
        };
        ensure!(
            !members.iter().any(|(other, _)| overlaps(*other)),
            "{} is named twice, or overlaps another disk",
            printable(path)
        );
        members.push((disk, identity));
    }
    let (smallest, chunk_sectors) =
        (members.iter().map(|(disk, _)| disk.sectors()).min(), chunk.0 / SECTOR_BYTES);
    let disk_sectors =
        smallest.unwrap_or(0).saturating_sub(DATA_SECTOR) / chunk_sectors * chunk_sectors;
    ensure!(disk_sectors > 0, "a disk is smaller than 1 MiB and one chunk; give a smaller --chunk");
    ensure!(arrays.mapper.has_target(!arrays.dry_run), NO_MODULE);
    let (members, disks): (Vec<_>, _) = members.into_iter().unzip();
    let record = Record::Created { chunk_sectors, disk_sectors, disks, detached: false };
    let stored =
        Stored { record, array_id: Some(label::new_array_id()?), buffer_bytes: buffer.or(None) };
    stored.buffer_bytes.map_or(Ok(()), |_| tip_dm::buffer::check_module(&arrays.mapper))?;
    if arrays.dry_run {
        return make(arrays, name, &stored, &members);
    }
    let mut overwritten = Vec::new();
    let made = members.iter().enumerate().try_for_each(|(place, disk)| {
        let label = label_for(name, &stored, place).context("the record is of a created array")?;
        write_label(arrays, *disk, &label, &mut overwritten)
            .with_context(|| format!("cannot label {}", disk.name()))
    });
    made.and_then(|()| make(arrays, name, &stored, &members)).inspect_err(|_| {
        for (disk, before) in &overwritten {
            write_start(*disk, before)
                .or_warn(format_args!("cannot put the start of {} back", disk.name()));
        }
    })
}

/// The label that a recorded array's disk should have.
fn label_for(name: &str, Stored { record, array_id, .. }: &Stored, place: usize) -> Option<Label> {
    let &Record::Created { chunk_sectors, disk_sectors, ref disks, .. } = record else {
        return None;
    };
    let (place, disks) = (place as u16, disks.len() as u16);
    Some(Label {
        array_id: array_id.clone()?,
        name: name.into(),
        place,
        disks,
        chunk_sectors,
        disk_sectors,
    })
}

fn write_start(disk: Disk, bytes: &[u8]) -> std::io::Result<()> {
    let file = File::options().write(true).custom_flags(libc::O_EXCL).open(disk.node())?;
    file.write_all_at(bytes, 0).and_then(|()| file.sync_all())
}

/// Adds what was there to `overwritten`, and keeps a copy beside the records unless it is blank.
fn write_label(
    arrays: &Arrays,
    disk: Disk,
    label: &Label,
    overwritten: &mut Vec<(Disk, Vec<u8>)>,
) -> Result<()> {
    let mut before = vec![0; AREA_BYTES];
    File::open(disk.node())?.read_exact_at(&mut before, 0)?;
    if before.iter().any(|byte| *byte != 0) {
        let Label { name, array_id, place, .. } = label;
        let copy = arrays.records.0.join(format!("{name}.{array_id:.8}.disk-{place}.overwritten"));
        std::fs::create_dir_all(&arrays.records.0)?;
        let mut file = File::options().write(true).create_new(true).mode(0o600).open(&copy)?;
        file.write_all(&before).and_then(|()| file.sync_all())?;
        say!("the first MiB of {} is saved as {}", disk.name(), printable(copy));
    }
    overwritten.push((disk, before));
    disk::wipe_signatures(&disk.node())?;
    Ok(write_start(disk, &label.area())?)
}

/// Makes a recorded array's device, once its disks' labels have shown them to be the right ones.
pub fn assemble(arrays: &Arrays, name: &str, stored: &Stored) -> Result<()> {
    let Record::Created { disks, .. } = &stored.record else { return Ok(()) };
    let members = disks.iter().enumerate().map(|(place, identity)| {
        let disk = Disk::identified(identity)?;
        if let Some(expected) = label_for(name, stored, place) {
            let label = Label::read(&File::open(disk.node())?).with_context(|| disk.name())?;
            // An array is renamed by renaming its record.
            ensure!(
                label.is_some_and(|label| Label { name: name.into(), ..label } == expected),
                "{} is not labelled as its disk {}; if the disks have changed, move the record away and run `tip array recover`",
                disk.name(),
                place + 1
            );
        }
        Ok(disk)
    });
    make(arrays, name, stored, &members.collect::<Result<Vec<_>>>()?)
}

/// Without the module the device goes on dm-stripe, so that it still mounts.
fn make(arrays: &Arrays, name: &str, stored: &Stored, members: &[Disk]) -> Result<()> {
    let Record::Created { chunk_sectors, disk_sectors, detached, .. } = &stored.record else {
        return Ok(());
    };
    let first = if stored.array_id.is_some() { DATA_SECTOR } else { 0 };
    let members: Vec<_> = members.iter().map(Disk::to_string).collect();
    let mut table = table::striping_from(first, &members, *chunk_sectors, *disk_sectors);
    let unavailable = !detached && !arrays.mapper.has_target(!arrays.dry_run);
    if unavailable {
        say!("{} goes on dm-stripe for now: {NO_MODULE}", printable(name));
    }
    if *detached || unavailable {
        table = table::detached(&table)?;
    } else {
        table = buffer::AS_RECORDED.apply(arrays, (name, None), &table, stored.buffer_bytes)?;
    }
    let what = format!(
        "make /dev/mapper/{name}, of {}",
        ByteSize(table[0].length.saturating_mul(SECTOR_BYTES))
    );
    arrays.act(&what, &table, || {
        arrays.recorded(name, Some(stored), || arrays.mapper.create(name, &uuid(name), &table))
    })
}
