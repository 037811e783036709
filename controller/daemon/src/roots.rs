//! The managed paths, and the file systems mounted below them.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use tip_ebpf::device_id;
use tip_engine::DeviceId;

use crate::cache::FileSystem;
use crate::text::printable;

/// The top of a managed tree, within one file system.
#[derive(Clone, Debug)]
pub(crate) struct Root {
    /// Absolute, and free of symbolic links.
    pub path: PathBuf,
    pub device: DeviceId,
    pub inode: u64,
}

fn root_at(path: &Path) -> Result<Root> {
    let path = path.canonicalize().context("name a folder or file that exists")?;
    let metadata = path.metadata()?;
    ensure!(
        metadata.is_dir() || metadata.is_file(),
        "for a disk, name the folder that it is mounted on"
    );
    match FileSystem::of(&nix::sys::statfs::statfs(&path)?) {
        FileSystem::Memory => bail!("it is not stored on a disk, so there is nothing to prefetch"),
        FileSystem::Overlay => bail!("overlayfs has no cache of its own; name its layers' folders"),
        _ => Ok(Root { device: device_id(metadata.dev()), inode: metadata.ino(), path }),
    }
}

/// Checks the paths that the user named, and adds the disks that are mounted under them.
pub(crate) fn find(paths: &[PathBuf]) -> Result<Vec<Root>> {
    let mounts = std::fs::read("/proc/self/mounts").unwrap_or_default();
    let mut roots = Vec::new();
    for path in paths {
        let top = path.canonicalize().unwrap_or_else(|_| path.clone());
        let below = disk_mounts(&mounts).filter(|mount| mount.starts_with(&top) && *mount != top);
        let below: Vec<_> = below.filter_map(|mount| root_at(&mount).ok()).collect();
        match root_at(path) {
            Ok(root) => roots.push(root),
            Err(error) if below.is_empty() => {
                return Err(error.context(format!("cannot manage {}", printable(path))));
            }
            Err(_) => {}
        }
        roots.extend(below);
    }
    roots.sort_by(|one, other| one.path.cmp(&other.path));
    roots.dedup_by(|one, other| one.path == other.path);
    Ok(roots)
}

/// The mount points of block devices. Touching others could hang on a server or start a mount.
fn disk_mounts(mounts: &[u8]) -> impl Iterator<Item = PathBuf> {
    let lines = mounts.split(|byte| *byte == b'\n').filter(|line| line.starts_with(b"/dev/"));
    lines.filter_map(|line| line.split(|byte| *byte == b' ').nth(1)).map(unescape)
}

/// The kernel writes a space, tab, newline or backslash as a backslash and three octal digits.
fn unescape(field: &[u8]) -> PathBuf {
    let mut parts = field.split(|byte| *byte == b'\\');
    let mut path = parts.next().unwrap_or_default().to_vec();
    for (digits, rest) in parts.filter_map(|part| part.split_at_checked(3)) {
        path.push(digits.iter().fold(0, |byte, digit| byte << 3 | digit & 7));
        path.extend(rest);
    }
    OsString::from_vec(path).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_the_mount_points_of_disks() {
        let mounts = b"proc /proc proc rw 0 0\n/dev/sdb /srv/my\\040data\\134 xfs rw 0 0\n";
        assert_eq!(disk_mounts(mounts).collect::<Vec<_>>(), [Path::new("/srv/my data\\")]);
    }
}
