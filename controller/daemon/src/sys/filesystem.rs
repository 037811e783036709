//! What differs between file systems.

use std::os::fd::AsFd;
use std::os::fd::AsRawFd;

use nix::sys::statfs::{self, Statfs};
use tip_engine::DeviceId;
use tip_engine::PAGE_BYTES;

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

/// The page of the device at which a file begins.
pub(crate) fn place_on_disk(file: &std::fs::File) -> Option<u64> {
    const FS_IOC_FIEMAP: libc::Ioctl = 0xc020_660b;
    /// `struct fiemap`, with room for one `struct fiemap_extent`.
    #[repr(C)]
    #[derive(Default)]
    struct Map {
        bytes: [u64; 2],
        flags_and_found: [u32; 2],
        room: [u32; 2],
        logical: u64,
        physical: u64,
        rest: [u64; 5],
    }
    let mut map = Map { bytes: [0, 1], room: [1, 0], ..Map::default() };
    // SAFETY: `map` has the kernel's layout, and room for as many extents as it says.
    let failed = unsafe { libc::ioctl(file.as_raw_fd(), FS_IOC_FIEMAP, &raw mut map) } != 0;
    // Not every file system can tell.
    (!failed && map.physical != 0).then_some(map.physical / PAGE_BYTES)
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
