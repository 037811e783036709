//! `tip array`.

mod buffer;
mod create;
mod recover;
mod status;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result, bail, ensure};
use tip_daemon::log::Logged;
use tip_daemon::say;
use tip_daemon::text::printable;
use tip_dm::disk::Disk;
use tip_dm::record::{DEFAULT_FOLDER, Record, Records, Stored};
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
    Attach {
        #[command(flatten)]
        device: Device,
        #[command(flatten)]
        buffer: buffer::Flag,
    },
    /// Put it back on the kernel's own targets, while it is in use
    Detach(Device),
    Status(status::Options),
    /// Take away an array that tip created. The data stays on its disks
    Remove(Device),
    /// Bring back all that is recorded, as after a reboot
    Assemble {
        /// Pass over those whose disks or volumes have not appeared yet
        #[arg(long)]
        available: bool,
    },
    Recover(recover::Options),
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
    fn record(&self, name: &str) -> Result<Option<Record>> {
        Ok(self.records.load(name)?.map(|stored| stored.record))
    }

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
        record: Option<&Stored>,
        work: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let before = self.records.load(name)?;
        if before.as_ref() == record {
            return work();
        }
        self.records.store(name, record)?;
        work().inspect_err(|_| {
            self.records.store(name, before.as_ref()).or_warn("the old record is not put back");
        })
    }

    fn swap(&self, volume: &Volume, attach: bool, buffer: buffer::Flag) -> Result<()> {
        let name = &volume.name;
        let mut table =
            if attach { table::attached(&volume.table) } else { table::detached(&volume.table) }?;
        let mut record = self.records.load(name)?;
        let buffer_bytes = buffer.or(record.as_ref().and_then(|stored| stored.buffer_bytes));
        match &mut record {
            Some(Stored { record: Record::Created { detached, .. }, .. }) => *detached = !attach,
            other => *other = attach.then(|| Record::Attached { uuid: volume.uuid.clone() }.into()),
        }
        record.iter_mut().for_each(|stored| stored.buffer_bytes = buffer_bytes);
        if attach {
            table = buffer.apply(self, (name, Some(volume)), &table, buffer_bytes)?;
        }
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
        if attach {
            volume.check_attachable()?;
            ensure!(self.mapper.has_target(!self.dry_run), NO_MODULE);
        }
        // The swap checks this once it has the volume group's lock, when LVM has finished.
        if self.dry_run || !volume.is_lvm() {
            self.mapper.check_swappable(volume, &table)?;
        }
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
        let recorded = !text.contains('/') && self.record(text)?.is_some();
        if recorded { Ok(text.into()) } else { Ok(self.mapper.find(text)?.name) }
    }

    fn detach(&self, text: &str) -> Result<()> {
        let name = self.name_of(text)?;
        match (self.mapper.volume(&name)?, self.record(&name)?) {
            (Some(volume), _) => self.swap(&volume, false, buffer::AS_RECORDED),
            (None, Some(Record::Attached { .. })) => {
                self.act(&format!("forget {name}"), &[], || self.records.set(&name, None))
            }
            (None, _) => bail!("it is not assembled; run `tip array assemble`"),
        }
    }

    fn remove(&self, text: &str) -> Result<()> {
        let name = self.name_of(text)?;
        let Some(Record::Created { chunk_sectors, disks, .. }) = self.record(&name)? else {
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

    /// Whether all that a record needs has appeared.
    fn is_available(&self, name: &str) -> Result<bool> {
        Ok(match self.record(name)? {
            Some(Record::Created { disks, .. }) => {
                disks.iter().all(|identity| !Disk::all_identified(identity).is_empty())
            }
            _ => self.mapper.volume(name)?.is_some_and(|volume| !volume.table.is_empty()),
        })
    }

    fn assemble_one(&self, name: &str) -> Result<()> {
        let Some(stored) = self.records.load(name)? else { return Ok(()) };
        match (&stored.record, self.mapper.volume(name)?) {
            (Record::Created { .. }, None) => create::assemble(self, name, &stored),
            (Record::Created { detached, .. }, Some(volume))
                if volume.uuid == create::uuid(name) =>
            {
                self.swap(&volume, !detached, buffer::AS_RECORDED)
            }
            (Record::Attached { uuid }, Some(volume)) if volume.uuid == *uuid => {
                self.swap(&volume, true, buffer::AS_RECORDED)
            }
            (_, Some(_)) => bail!(
                "another device has its name now; rename that, or delete {:?}",
                self.records.path(name)
            ),
            (_, None) => {
                bail!("it is not active; activate it, or forget it with `tip array detach`")
            }
        }
    }

    /// One array's trouble does not keep the others down.
    fn assemble(&self, only_available: bool) -> Result<ExitCode> {
        let mut code = ExitCode::SUCCESS;
        for name in self.records.names()? {
            let due = if only_available { self.is_available(&name) } else { Ok(true) };
            if let Err(error) =
                due.and_then(|due| if due { self.assemble_one(&name) } else { Ok(()) })
            {
                say!("cannot assemble {}: {error:#}", printable(&name));
                code = ExitCode::FAILURE;
            }
        }
        Ok(code)
    }
}

pub fn main(Options { action, dry_run, records }: Options) -> Result<ExitCode> {
    let arrays = Arrays { mapper: Mapper::open()?, records: Records(records), dry_run };
    // udev starts one `assemble` for each disk that appears.
    let changes = !dry_run && !matches!(action, Action::Status(_));
    let _lock = if changes { arrays.records.lock()? } else { None };
    let (verb, name, result) = match &action {
        Action::Status(options) => return status::main(&arrays, options),
        Action::Assemble { available } => return arrays.assemble(*available),
        Action::Recover(options) => return recover::main(&arrays, options),
        Action::Create(options) => ("create", &options.name, create::main(&arrays, options)),
        Action::Attach { device: Device { device }, buffer } => (
            "attach",
            device,
            arrays.mapper.find(device).and_then(|volume| arrays.swap(&volume, true, *buffer)),
        ),
        Action::Detach(Device { device }) => ("detach", device, arrays.detach(device)),
        Action::Remove(Device { device }) => ("remove", device, arrays.remove(device)),
    };
    result.with_context(|| format!("cannot {verb} {}", printable(name)))?;
    Ok(ExitCode::SUCCESS)
}
