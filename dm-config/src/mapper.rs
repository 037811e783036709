//! The kernel's device mapper.

use std::fs::File;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use devicemapper::errors::Error as CoreError;
use devicemapper::{DM, DevId, DeviceInfo, DmError, DmFlags, DmName, DmOptions, DmUuid};
use nix::errno::Errno;
use nix::fcntl::{Flock, FlockArg};
use nix::sys::signal::{SigSet, SigmaskHow};
use nix::sys::stat::{Mode, SFlag, makedev, mknod};

use crate::disk::Disk;
use crate::table::Segment;

/// How long udev is waited for once the kernel has made a change.
const UDEV_PATIENCE: Duration = Duration::from_secs(5);
const LOOK_INTERVAL: Duration = Duration::from_millis(20);

/// A device-mapper device, as it was when it was looked at.
#[derive(Clone, Debug)]
pub struct Volume {
    /// Its name in `/dev/mapper`.
    pub name: String,
    /// What names it for good, if it has that.
    pub uuid: String,
    /// The block device.
    pub disk: Disk,
    /// Whether anything has it open or mounted.
    pub in_use: bool,
    /// Its live table.
    pub table: Vec<Segment>,
    flags: DmFlags,
}

impl Volume {
    /// Whether LVM made it, and so may load its own table again.
    pub fn is_lvm(&self) -> bool {
        self.uuid.starts_with("LVM-")
    }

    /// Fails if the volume offers something that it would lose on dm-tip.
    pub fn check_attachable(&self) -> Result<()> {
        check_features(|name| self.disk.attribute(name))
    }

    /// Keeps LVM's commands from changing the volume. In a name, a doubled dash stands for one.
    fn lock_group(&self) -> Result<Option<Flock<File>>> {
        let folder = Path::new("/run/lock/lvm");
        if !self.is_lvm() || !folder.is_dir() {
            return Ok(None);
        }
        let group =
            self.name.replace("--", "/").split('-').next().unwrap_or_default().replace('/', "-");
        let path = folder.join(format!("V_{group}"));
        loop {
            let file = File::options().append(true).create(true).open(&path)?;
            let lock = Flock::lock(file, FlockArg::LockExclusive).map_err(|(_, error)| error)?;
            // LVM removes the file when it unlocks.
            if path.metadata().ok().map(|named| named.ino()) == Some(lock.metadata()?.ino()) {
                return Ok(Some(lock));
            }
        }
    }
}

fn check_features(attribute: impl Fn(&str) -> Option<String>) -> Result<()> {
    for (name, feature) in
        [("queue/atomic_write_unit_max_bytes", "atomic writes"), ("queue/dax", "DAX")]
    {
        ensure!(
            attribute(name).is_none_or(|value| value == "0"),
            "it offers {feature}, which dm-tip does not, and programs may rely on that; \
             `tip daemon` works on it as it is"
        );
    }
    Ok(())
}

/// Makes a call that ends with a wait for udev, which has no limit of its own. So it runs on another
/// thread. `is_done` looks at whether the kernel has done its part, and `then` follows at once.
fn with_udev(
    call: impl FnOnce(&DM) -> Result<()> + Send + 'static,
    is_done: impl Fn() -> bool,
    then: impl FnOnce(),
) -> Result<()> {
    let (mapper, (answer, wait)) = (DM::new().map_err(explain)?, mpsc::channel());
    // The answer cannot be sent if the wait is over.
    std::thread::Builder::new().spawn(move || drop(answer.send(call(&mapper))))?;
    let (mut then, mut done_at) = (Some(then), None);
    loop {
        match wait.recv_timeout(LOOK_INTERVAL) {
            Err(mpsc::RecvTimeoutError::Timeout) => {}
            other => return other?,
        }
        if let Some(then) = then.take_if(|_| is_done()) {
            then();
            done_at = Some(Instant::now());
        }
        if done_at.is_some_and(|at| at.elapsed() >= UDEV_PATIENCE) {
            tracing::warn!(
                "the change is made, but udev has not answered; check `udevadm control --ping`"
            );
            return Ok(());
        }
    }
}

fn explain(error: DmError) -> anyhow::Error {
    match error {
        DmError::Core(CoreError::Ioctl(.., errno)) => Errno::from_raw(*errno as i32).into(),
        other => anyhow!("{other}"),
    }
}

fn warn_if_failed(result: Result<()>, consequence: &str) {
    if let Err(error) = result {
        tracing::warn!("{error:#}; {consequence}");
    }
}

fn id(name: &str) -> Result<DevId<'_>> {
    Ok(DevId::Name(
        DmName::new(name).map_err(|_| anyhow!("a device's name has 1 to 127 ASCII characters"))?,
    ))
}

fn node(name: &str) -> PathBuf {
    Path::new("/dev/mapper").join(name)
}

fn with(flags: DmFlags) -> DmOptions {
    DmOptions::default().set_flags(flags)
}

/// Runs `work` with signals held back, so that it is not left half done.
fn undisturbed<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    let before = SigSet::all().thread_swap_mask(SigmaskHow::SIG_BLOCK)?;
    let result = work();
    before.thread_set_mask()?;
    result
}

/// A connection to the device mapper.
pub struct Mapper(DM);

impl Mapper {
    /// Needs root.
    pub fn open() -> Result<Self> {
        ensure!(nix::unistd::geteuid().is_root(), "the device mapper needs root");
        DM::new()
            .map(Self)
            .map_err(|_| anyhow!("cannot open /dev/mapper/control; run `modprobe dm-mod`"))
    }

    /// The major and minor version of the `tip` target, if its module is loaded.
    pub(crate) fn target_version(&self) -> Option<(u32, u32)> {
        let mut all = self.0.list_versions().ok()?.into_iter();
        all.find(|target| target.0 == "tip").map(|(_, major, minor, _)| (major, minor))
    }

    /// Whether the kernel has the `tip` target. With `load`, this tries to load its module.
    pub fn has_target(&self, load: bool) -> bool {
        let options: &[_] = if load { &[] } else { &["--dry-run"] };
        self.target_version().is_some()
            || Command::new("modprobe")
                .args(options)
                .arg("dm-tip")
                .output()
                .is_ok_and(|run| run.status.success())
    }

    fn segments(&self, name: &str, flags: DmFlags) -> Result<(DeviceInfo, Vec<Segment>)> {
        let options = with(flags | DmFlags::DM_NOFLUSH);
        let (info, lines) = self.0.table_status(&id(name)?, options).map_err(explain)?;
        let lines = lines.into_iter().map(|(start, length, target, words)| Segment {
            start,
            length,
            target,
            words,
        });
        Ok((info, lines.collect()))
    }

    /// What each segment's target reports.
    pub fn status(&self, name: &str) -> Result<Vec<Segment>> {
        Ok(self.segments(name, DmFlags::empty())?.1)
    }

    /// The device of this name, if there is one.
    pub fn volume(&self, name: &str) -> Result<Option<Volume>> {
        let (info, table) = match self.segments(name, DmFlags::DM_STATUS_TABLE) {
            Err(error) if error.downcast_ref() == Some(&Errno::ENXIO) => return Ok(None),
            other => other?,
        };
        Ok(Some(Volume {
            name: name.into(),
            uuid: info.uuid().map(ToString::to_string).unwrap_or_default(),
            disk: Disk { major: info.device().major, minor: info.device().minor },
            in_use: info.open_count() > 0,
            table,
            flags: info.flags(),
        }))
    }

    /// All devices.
    pub fn volumes(&self) -> Result<Vec<Volume>> {
        let mut names: Vec<_> = self
            .0
            .list_devices()
            .map_err(explain)?
            .iter()
            .map(|device| device.0.to_string())
            .collect();
        names.sort();
        names.iter().filter_map(|name| self.volume(name).transpose()).collect()
    }

    /// The device that a user means by a name, a device node, or a path in a file system.
    pub fn find(&self, text: &str) -> Result<Volume> {
        let name = if text.contains('/') {
            let status = std::fs::metadata(text)?;
            let disk = Disk::of(if status.file_type().is_block_device() {
                status.rdev()
            } else {
                status.dev()
            });
            disk.attribute("dm/name")
                .context("it is not on a device-mapper device; `tip daemon` works on it as it is")?
        } else {
            text.into()
        };
        self.volume(&name)?.context("there is no such device; `dmsetup ls` lists them")
    }

    fn load(&self, name: &str, table: &[Segment], flags: DmFlags) -> Result<()> {
        let lines: Vec<_> = table
            .iter()
            .cloned()
            .map(|line| (line.start, line.length, line.target, line.words))
            .collect();
        let loaded = self.0.table_load(&id(name)?, &lines, with(flags & DmFlags::DM_READONLY));
        loaded
            .map(drop)
            .map_err(explain)
            .context("the kernel refused the table, and `dmesg` says why")
    }

    /// With a table waiting, the kernel suspends, swaps and resumes within this one call. The file
    /// system need not be frozen for that, since no sector moves.
    fn resume(&self, name: &str, then: impl FnOnce()) -> Result<()> {
        let (own, unsettled) =
            (name.to_owned(), DmFlags::DM_SUSPEND | DmFlags::DM_INACTIVE_PRESENT);
        let resume = move |mapper: &DM| {
            mapper
                .device_suspend(&id(&own)?, with(DmFlags::DM_SKIP_LOCKFS))
                .map(drop)
                .map_err(explain)
        };
        // The kernel takes the waiting table before it suspends, so only the live one tells.
        let (_, waiting) =
            self.segments(name, DmFlags::DM_STATUS_TABLE | DmFlags::DM_QUERY_INACTIVE_TABLE)?;
        let is_live = |now: Volume| {
            !now.flags.intersects(unsettled) && (waiting.is_empty() || now.table == waiting)
        };
        with_udev(resume, || self.volume(name).is_ok_and(|now| now.is_some_and(is_live)), then)
    }

    /// Makes a device. If that fails, none is left.
    pub fn create(&self, name: &str, uuid: &str, table: &[Segment]) -> Result<()> {
        let (new, uuid) =
            (DmName::new(name).map_err(explain)?, DmUuid::new(uuid).map_err(explain)?);
        undisturbed(|| {
            let made = self.0.device_create(new, Some(uuid), DmOptions::default());
            let number = made.map_err(explain)?.device();
            let made =
                self.load(name, table, DmFlags::empty()).and_then(|()| self.resume(name, || ()));
            made.inspect_err(|_| warn_if_failed(self.remove(name), "an empty device is left"))?;
            // Where udev runs, it has made a link by now.
            let number = makedev(number.major.into(), number.minor.into());
            match mknod(&node(name), SFlag::S_IFBLK, Mode::S_IRUSR | Mode::S_IWUSR, number) {
                Err(Errno::EEXIST) => {}
                other => warn_if_failed(other.map_err(Into::into), "run `dmsetup mknodes`"),
            }
            Ok(())
        })
    }

    /// Takes a device away. Its disks are not written to.
    pub fn remove(&self, name: &str) -> Result<()> {
        let own = name.to_owned();
        let remove = move |mapper: &DM| {
            mapper.device_remove(&id(&own)?, DmOptions::default()).map(drop).map_err(explain)
        };
        with_udev(remove, || self.volume(name).is_ok_and(|now| now.is_none()), || ())?;
        // Where udev runs, it has taken the link away already.
        let _ = std::fs::remove_file(node(name));
        Ok(())
    }

    /// Checks that nobody else is in the middle of changing a volume.
    pub fn check_swappable(&self, volume: &Volume, table: &[Segment]) -> Result<()> {
        ensure!(
            !volume.flags.contains(DmFlags::DM_SUSPEND),
            "it is suspended; wait for whatever did that, or run `dmsetup resume`"
        );
        if volume.flags.contains(DmFlags::DM_INACTIVE_PRESENT) {
            let (_, waiting) = self.segments(
                &volume.name,
                DmFlags::DM_STATUS_TABLE | DmFlags::DM_QUERY_INACTIVE_TABLE,
            )?;
            // A killed `tip array` may have left a table of the same layout.
            if crate::table::detached(&waiting)? != crate::table::detached(table)? {
                bail!(
                    "another table is waiting to go live; wait for whatever loaded it, or run `dmsetup clear`"
                );
            }
        }
        Ok(())
    }

    /// Puts in a table of the same layout while the volume is in use. If that fails, the old table
    /// stays live.
    pub fn swap(&self, volume: &Volume, table: &[Segment]) -> Result<()> {
        let (lock, name) =
            (volume.lock_group().context("cannot lock its volume group")?, &volume.name);
        let unchanged = || {
            let now = self
                .volume(name)?
                .filter(|now| now.table == volume.table && now.uuid == volume.uuid);
            now.context("something else has just changed it; try again")
        };
        undisturbed(|| {
            self.check_swappable(&unchanged()?, table)?;
            self.load(name, table, volume.flags)?;
            // The lock goes as soon as the table is live, since udev's rules may run LVM.
            let mut lock = lock;
            unchanged().and_then(|_| self.resume(name, || lock = None)).inspect_err(|_| {
                let cleared = id(name).and_then(|id| self.0.table_clear(&id).map_err(explain));
                warn_if_failed(cleared.map(drop), "run `dmsetup clear`");
                warn_if_failed(self.resume(name, || ()), "run `dmsetup resume`");
            })
        })
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_volume_with_atomic_writes_is_refused() {
        let with =
            |unit: &str| super::check_features(|name| name.contains("atomic").then(|| unit.into()));
        assert!(with("0").is_ok() && super::check_features(|_| None).is_ok());
        assert!(with("16384").unwrap_err().to_string().contains("atomic writes"));
    }
}
