//! `tip array`.

mod create;
mod status;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result, bail, ensure};
use tip_daemon::say;
use tip_daemon::text::printable;
use tip_dm::record::{DEFAULT_FOLDER, Record, Records};
use tip_dm::table::{self, Segment};
use tip_dm::{Mapper, Volume};

const NO_MODULE: &str = "the dm-tip module cannot be loaded; build it for this kernel with DKMS, \
    and under Secure Boot enrol its signing key";

/// Manage dm-tip devices, which keep prefetches from delaying other reads. Needs root
#[derive(clap::Args)]
pub struct Options {
    #[command(subcommand)]
    action: Action,
    /// Say what would be done, and change nothing
    #[arg(long, global = true)]
    dry_run: bool,
    /// The folder that records the arrays
    #[arg(long, global = true, value_name = "FOLDER", env = "TIP_RECORDS", default_value = DEFAULT_FOLDER)]
    records: PathBuf,
}

#[derive(clap::Subcommand)]
enum Action {
    Create(create::Options),
    /// Put a dm-stripe or LVM volume on dm-tip, while it is in use
    Attach(Device),
    /// Put it back on the kernel's own targets, while it is in use
    Detach(Device),
    Status(status::Options),
    /// Take away an array that tip created. The data stays on its disks
    Remove(Device),
    /// Bring back all that is recorded, as after a reboot
    Assemble,
}

#[derive(clap::Args)]
struct Device {
    /// A name in /dev/mapper, a device node, or a folder on the device
    device: String,
}

struct Arrays {
    mapper: Mapper,
    records: Records,
    dry_run: bool,
}

/// A closed pipe is no reason to stop halfway.
fn tell(text: impl std::fmt::Display) {
    let _ = std::io::Write::write_all(&mut std::io::stdout(), format!("{text}\n").as_bytes());
}

impl Arrays {
    /// Does `work` and says so, or shows the table that it would load.
    fn act(&self, what: &str, table: &[Segment], work: impl FnOnce() -> Result<()>) -> Result<()> {
        if self.dry_run {
            tell(format_args!("Would {}", printable(what)));
            table.iter().for_each(|segment| tell(format_args!("  {segment}")));
        } else {
            work()?;
            tell(format_args!("Done: {}", printable(what)));
        }
        Ok(())
    }

    /// Changes the record first, so that a crash leaves something that `assemble` can finish.
    fn recorded(
        &self,
        name: &str,
        record: Option<&Record>,
        work: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let before = self.records.get(name)?;
        if before.as_ref() == record {
            return work();
        }
        self.records.set(name, record)?;
        work().inspect_err(|_| drop(self.records.set(name, before.as_ref())))
    }

    fn swap(&self, volume: &Volume, attach: bool) -> Result<()> {
        let name = &volume.name;
        let table =
            if attach { table::attached(&volume.table) } else { table::detached(&volume.table) }?;
        let record = match self.records.get(name)? {
            Some(Record::Created { chunk_sectors, disk_sectors, disks, .. }) => {
                Some(Record::Created { chunk_sectors, disk_sectors, disks, detached: !attach })
            }
            _ => attach.then(|| Record::Attached { uuid: volume.uuid.clone() }),
        };
        if table == volume.table {
            tell(format_args!(
                "{} is {} dm-tip already",
                printable(name),
                if attach { "on" } else { "off" }
            ));
            return if self.dry_run {
                Ok(())
            } else {
                self.recorded(name, record.as_ref(), || Ok(()))
            };
        }
        ensure!(!attach || self.mapper.has_target(!self.dry_run), NO_MODULE);
        self.mapper.check_swappable(volume, &table)?;
        let what = format!("{} {name}", if attach { "attach" } else { "detach" });
        self.act(&what, &table, || {
            self.recorded(name, record.as_ref(), || self.mapper.swap(volume, &table))
        })?;
        if attach && volume.is_lvm() {
            say!(
                "LVM puts its own table back when it changes or refreshes this volume; `tip array status` shows that"
            );
        }
        Ok(())
    }

    /// The name that a user means, which may belong to a record whose device is absent.
    fn name_of(&self, text: &str) -> Result<String> {
        let recorded = !text.contains('/') && self.records.get(text)?.is_some();
        if recorded { Ok(text.into()) } else { Ok(self.mapper.find(text)?.name) }
    }

    fn detach(&self, text: &str) -> Result<()> {
        let name = self.name_of(text)?;
        match (self.mapper.volume(&name)?, self.records.get(&name)?) {
            (Some(volume), _) => self.swap(&volume, false),
            (None, Some(Record::Attached { .. })) => {
                self.act(&format!("forget {name}"), &[], || self.records.set(&name, None))
            }
            (None, _) => bail!("it is not assembled; run `tip array assemble`"),
        }
    }

    fn remove(&self, text: &str) -> Result<()> {
        let name = self.name_of(text)?;
        let Some(Record::Created { chunk_sectors, disks, .. }) = self.records.get(&name)? else {
            bail!("tip did not create it; use `tip array detach`");
        };
        let volume = self.mapper.volume(&name)?.filter(|volume| volume.uuid == create::uuid(&name));
        ensure!(
            !volume.as_ref().is_some_and(|volume| volume.in_use),
            "it is in use; unmount it first"
        );
        let kept = self.records.path(&name).with_extension("json.removed");
        self.act(&format!("remove {name}"), &[], || {
            volume.iter().try_for_each(|_| self.mapper.remove(&name))?;
            Ok(std::fs::rename(self.records.path(&name), &kept)?)
        })?;
        tell(format_args!(
            "Its data stays on its {} disks, in chunks of {} KiB. To get it back, rename {} and assemble",
            disks.len(),
            chunk_sectors / 2,
            printable(kept)
        ));
        Ok(())
    }

    fn assemble_one(&self, name: &str) -> Result<()> {
        match (self.records.get(name)?, self.mapper.volume(name)?) {
            (Some(record @ Record::Created { .. }), None) => create::assemble(self, name, &record),
            (Some(Record::Created { detached, .. }), Some(volume))
                if volume.uuid == create::uuid(name) =>
            {
                self.swap(&volume, !detached)
            }
            (Some(Record::Attached { uuid }), Some(volume)) if volume.uuid == uuid => {
                self.swap(&volume, true)
            }
            (Some(_), Some(_)) => bail!(
                "another device has its name now; rename that, or delete {:?}",
                self.records.path(name)
            ),
            (Some(_), None) => {
                bail!("it is not active; activate it, or forget it with `tip array detach`")
            }
            (None, _) => Ok(()),
        }
    }

    /// One array's trouble does not keep the others down.
    fn assemble(&self) -> Result<ExitCode> {
        let mut code = ExitCode::SUCCESS;
        for name in self.records.names()? {
            if let Err(error) = self.assemble_one(&name) {
                say!("cannot assemble {}: {error:#}", printable(&name));
                code = ExitCode::FAILURE;
            }
        }
        Ok(code)
    }
}

pub fn main(Options { action, dry_run, records }: Options) -> Result<ExitCode> {
    let arrays = Arrays { mapper: Mapper::open()?, records: Records(records), dry_run };
    let (verb, name, result) = match &action {
        Action::Status(options) => return status::main(&arrays, options),
        Action::Assemble => return arrays.assemble(),
        Action::Create(options) => ("create", &options.name, create::main(&arrays, options)),
        Action::Attach(Device { device }) => (
            "attach",
            device,
            arrays.mapper.find(device).and_then(|volume| arrays.swap(&volume, true)),
        ),
        Action::Detach(Device { device }) => ("detach", device, arrays.detach(device)),
        Action::Remove(Device { device }) => ("remove", device, arrays.remove(device)),
    };
    result.with_context(|| format!("cannot {verb} {}", printable(name)))?;
    Ok(ExitCode::SUCCESS)
}
