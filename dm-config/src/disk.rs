//! Block devices, as sysfs describes them.

use std::fmt::{self, Display, Formatter};
use std::fs::{self, File};
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::str::FromStr;

use anyhow::{Context, Result, bail, ensure};
use nix::libc::{EBUSY, O_EXCL};
use nix::sys::stat::{major, minor};

/// Where a disk may say who it is, best first.
const IDENTITIES: [&str; 8] = [
    "wwid",
    "device/wwid",
    "serial",
    "device/serial",
    "dm/uuid",
    "md/uuid",
    "loop/backing_file",
    "dm/name",
];

/// A disk, a partition, or a device made of others.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Disk {
    /// Its major number.
    pub major: u32,
    /// Its minor number.
    pub minor: u32,
}

impl Display for Disk {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        write!(out, "{}:{}", self.major, self.minor)
    }
}

impl FromStr for Disk {
    type Err = anyhow::Error;
    fn from_str(text: &str) -> Result<Self> {
        let (major, minor) = text.trim().split_once(':').context("expected MAJOR:MINOR")?;
        Ok(Self { major: major.parse()?, minor: minor.parse()? })
    }
}

/// Devices come and go, so one that cannot be read is left out.
fn disks_in(folder: impl AsRef<Path>) -> Vec<Disk> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let mut disks: Vec<_> = entries
        .filter_map(|entry| fs::read_to_string(entry.path().join("dev")).ok()?.parse().ok())
        .collect();
    disks.sort();
    disks
}

impl Disk {
    /// The disk with a number from `stat`.
    pub fn of(number: u64) -> Self {
        Self { major: major(number) as u32, minor: minor(number) as u32 }
    }

    /// The disk at a device node.
    pub fn at(path: &Path) -> Result<Self> {
        let status = path.metadata()?;
        ensure!(
            status.file_type().is_block_device(),
            "it is not a block device; name one such as /dev/sdb"
        );
        Ok(Self::of(status.rdev()))
    }

    /// All that the machine has.
    pub fn all() -> Vec<Self> {
        disks_in("/sys/class/block")
    }

    fn folder(self) -> PathBuf {
        format!("/sys/dev/block/{self}").into()
    }

    /// A file in its sysfs folder, unless that is empty.
    pub fn attribute(self, name: &str) -> Option<String> {
        let bytes = fs::read(self.folder().join(name)).ok()?;
        let text = String::from_utf8_lossy(&bytes)
            .trim_matches(|c: char| c.is_whitespace() || c == '\0')
            .to_owned();
        Some(text).filter(|text| !text.is_empty())
    }

    /// The kernel's name for it, such as `sdb`.
    pub fn name(self) -> String {
        let link = self.folder().read_link().ok();
        link.and_then(|link| Some(link.file_name()?.to_str()?.into()))
            .unwrap_or_else(|| self.to_string())
    }

    /// Its node in `/dev`.
    pub fn node(self) -> PathBuf {
        Path::new("/dev").join(self.name().replace('!', "/"))
    }

    /// The devices that are made of it.
    pub fn holders(self) -> Vec<Self> {
        disks_in(self.folder().join("holders"))
    }

    /// Its size in sectors of 512 bytes.
    pub fn sectors(self) -> u64 {
        self.attribute("size").and_then(|size| size.parse().ok()).unwrap_or(0)
    }

    /// The devices that it is made of.
    pub fn members(self) -> Vec<Self> {
        disks_in(self.folder().join("slaves"))
    }

    /// The disk that it is a partition of.
    pub fn whole(self) -> Option<Self> {
        self.attribute("partition").and(self.attribute("../dev"))?.parse().ok()
    }

    /// What names it whichever port it is on and whenever it is found.
    pub fn identity(self) -> Option<String> {
        match self.whole() {
            Some(whole) => {
                Some(format!("{} at sector {}", whole.identity()?, self.attribute("start")?))
            }
            None => IDENTITIES
                .iter()
                .find_map(|source| Some(format!("{source}={}", self.attribute(source)?))),
        }
    }

    /// The disks with this identity.
    pub fn all_identified(identity: &str) -> Vec<Self> {
        Self::all()
            .into_iter()
            .filter(|disk| disk.identity().as_deref() == Some(identity))
            .collect()
    }

    /// The one disk with this identity.
    pub fn identified(identity: &str) -> Result<Self> {
        match Self::all_identified(identity)[..] {
            [disk] => Ok(disk),
            [] => bail!("no disk has the identity {identity:?}; connect it"),
            [one, other, ..] => bail!(
                "{} and {} both have the identity {identity:?}; for a multipath disk, use its device in /dev/mapper",
                one.name(),
                other.name()
            ),
        }
    }
}

/// Fails if a disk or one of its partitions is mounted, or is part of another device.
pub fn check_unused(path: &Path) -> Result<()> {
    match File::options().read(true).custom_flags(O_EXCL).open(path) {
        Err(error) if error.raw_os_error() == Some(EBUSY) => {
            bail!("it is in use: mounted, swap, or part of another device; `lsblk` shows which")
        }
        other => Ok(other.map(drop)?),
    }
}

/// Erases the signatures that [`signatures`] finds, wherever on the disk they are.
pub fn wipe_signatures(path: &Path) -> Result<()> {
    let output = Command::new("wipefs").args(["--all", "--force", "--"]).arg(path).output()?;
    ensure!(output.status.success(), "wipefs: {}", String::from_utf8_lossy(&output.stderr).trim());
    Ok(())
}

/// The kinds of file system, volume or partition table that a disk holds.
pub fn signatures(path: &Path) -> Result<Vec<String>> {
    let mut wipefs = Command::new("wipefs");
    let output =
        wipefs.args(["--no-act", "--noheadings", "--output=TYPE", "--"]).arg(path).output();
    let output = output.context("cannot run wipefs to look for data on it; install util-linux")?;
    ensure!(output.status.success(), "wipefs: {}", String::from_utf8_lossy(&output.stderr).trim());
    let mut kinds: Vec<_> =
        String::from_utf8_lossy(&output.stdout).split_whitespace().map(String::from).collect();
    kinds.dedup();
    Ok(kinds)
}
