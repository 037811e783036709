//! Where a benchmark's files live: on the emulated array, or on this machine's own disk.

use std::fs::Permissions;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use tempfile::TempDir;
use tip_rig::{FileSystem, Media, Rig, reads};
use walkdir::WalkDir;

use crate::choice::is_chosen;

pub struct Stage {
    pub rig: Option<Rig>,
    pub disks: usize,
    pub media: Media,
    /// Holds lists and logs, and the data too if there is no rig.
    folder: TempDir,
}

impl Stage {
    /// Eight emulated hard disks, which have no delay until the first cold start.
    pub fn emulated() -> Result<Self> {
        let rig = Rig::start(FileSystem::Ext4).context("cannot start the emulated array")?;
        Ok(Self { rig: Some(rig), ..Self::own_disk()? })
    }

    /// `/var/tmp` is on a disk even where `/tmp` is in memory.
    pub fn own_disk() -> Result<Self> {
        let folder = tempfile::Builder::new().prefix("tip-bench.").tempdir_in("/var/tmp")?;
        std::fs::set_permissions(&folder, Permissions::from_mode(0o755))?;
        std::fs::create_dir(folder.path().join("data"))?;
        Ok(Self { rig: None, disks: 8, media: Media::Hdd, folder })
    }

    /// Each kind of disk that `TIP_BENCH_DISKS` does not leave out, one after the other.
    pub fn each() -> impl Iterator<Item = Result<Self>> {
        Self::each_of(&["hdd", "ssd", "own"])
    }

    /// The same, among some kinds.
    pub fn each_of(kinds: &[&str]) -> impl Iterator<Item = Result<Self>> {
        let network = || Ok(Self { media: Media::NetworkSsd, ..Self::emulated()? });
        type New = fn() -> Result<Stage>;
        let all: [(&str, New); 3] =
            [("hdd", Self::emulated), ("ssd", network), ("own", Self::own_disk)];
        all.into_iter()
            .filter(|(name, _)| kinds.contains(name) && is_chosen("TIP_BENCH_DISKS", name))
            .map(|(_, new)| new())
    }

    pub fn describe(&self) -> String {
        let (disks, plural) = (self.disks, if self.disks == 1 { "" } else { "s" });
        match (&self.rig, self.media) {
            (None, _) => "this machine's own disk".into(),
            (_, Media::NetworkSsd) => format!("{disks} emulated network SSD{plural}"),
            _ => format!("{disks} emulated hard disk{plural}"),
        }
    }

    /// The folder for the files that are read cold.
    pub fn data(&self) -> PathBuf {
        self.rig.as_ref().map_or_else(|| self.scratch("data"), |rig| rig.path().into())
    }

    /// A path outside that folder.
    pub fn scratch(&self, name: impl AsRef<Path>) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Takes the disks' delay away, for loading data.
    pub fn hurry(&mut self) -> Result<()> {
        self.rig.as_mut().map_or(Ok(()), |rig| rig.set_disks(1, Media::Instant))
    }

    /// Gives it back, and starts the count of traffic afresh.
    pub fn slow_down(&mut self) -> Result<()> {
        self.rig.as_mut().map_or(Ok(()), |rig| rig.set_disks(self.disks, self.media))
    }

    /// Empties the cache of the data. Without the rig, names and inodes stay cached.
    pub fn cold(&mut self) -> Result<()> {
        if let Some(rig) = &mut self.rig {
            return rig.cold(self.disks, self.media);
        }
        self.drop_cache()
    }

    /// Empties the page cache of the data, whose files may be open.
    pub fn drop_cache(&self) -> Result<()> {
        let entries = WalkDir::new(self.data()).into_iter().flatten();
        entries
            .filter(|entry| entry.file_type().is_file())
            .try_for_each(|file| reads::drop_cache(file.path()))
    }
}
