//! What differs between file systems.

use std::os::fd::AsFd;

use nix::sys::statfs::{self, Statfs};
use tip_engine::DeviceId;

use crate::log::Logged;

/// The kinds of file system that tip must tell apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum FileSystem {
    /// Its files are in memory or made up on demand.
    Memory,
    /// Its files' pages belong to the files in its layers.
    Overlay,
    Fuse,
    Btrfs,
    Other,
}

impl FileSystem {
    pub fn of(status: &Statfs) -> Self {
        match status.filesystem_type() {
            statfs::TMPFS_MAGIC | statfs::PROC_SUPER_MAGIC | statfs::SYSFS_MAGIC => Self::Memory,
            statfs::OVERLAYFS_SUPER_MAGIC => Self::Overlay,
            statfs::FUSE_SUPER_MAGIC => Self::Fuse,
            statfs::BTRFS_SUPER_MAGIC => Self::Btrfs,
            _ => Self::Other,
        }
    }

    pub fn holding(file: impl AsFd) -> Self {
        let status = statfs::fstatfs(file).or_debug("cannot examine a file system");
        status.map_or(Self::Other, |status| Self::of(&status))
    }

    /// Whether the kernel counts what it reads ahead against the thread that asks. The block layer
    /// does that, so FUSE, CephFS and SMB do not. A device with major number 0 is no block device.
    pub fn counts_reads(self, device: DeviceId) -> bool {
        match self {
            Self::Overlay | Self::Btrfs => true,
            Self::Fuse | Self::Memory => false,
            Self::Other => device.0 >> 20 != 0,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_network_file_system_is_not_trusted_to_count_its_reads() {
        let [disk, nameless] = [8 << 20, 41].map(DeviceId);
        assert!(FileSystem::Other.counts_reads(disk) && FileSystem::Btrfs.counts_reads(nameless));
        assert!(!FileSystem::Other.counts_reads(nameless) && !FileSystem::Fuse.counts_reads(disk));
    }
}
