//! Checks, tunes and clears the place of the mount. Once it is mounted, this process must not look into it.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail, ensure};
use nix::errno::Errno;
use nix::mount::{MntFlags, umount2};
use tip_daemon::mounts::{self, Mount};
use tip_daemon::text::printable;
use tip_engine::DeviceId;

use crate::params::fs::READAHEAD_KB;

pub const SUBTYPE: &str = "tip";

/// The mount of this kind that is on top there.
pub fn mounted_at(point: &Path) -> Option<Mount> {
    let top = mounts::all().into_iter().rfind(|mount| mount.point == point);
    top.filter(|mount| mount.kind.strip_prefix("fuse.") == Some(SUBTYPE))
}

/// Unmounts it even if it is in use. Its open files then fail with `ENOTCONN`.
pub fn detach(point: &Path) -> Result<()> {
    match umount2(point, MntFlags::MNT_FORCE | MntFlags::MNT_DETACH | MntFlags::UMOUNT_NOFOLLOW) {
        Err(Errno::EPERM) => {
            let run =
                |helper| Command::new(helper).arg("-uz").arg(point).stdin(Stdio::null()).status();
            let status = run("fusermount3").or_else(|_| run("fusermount"));
            ensure!(status.is_ok_and(|status| status.success()), "only root or its owner may");
            Ok(())
        }
        other => Ok(other?),
    }
}

/// Resolves its links without a look at the folder itself, which may be a mount whose process has died.
fn without_entering(point: &Path) -> Option<PathBuf> {
    let point = std::path::absolute(point).ok()?;
    Some(point.parent()?.canonicalize().ok()?.join(point.file_name()?))
}

/// Returns its plain path, once it is free. `source` must be plain too.
pub fn prepare(point: &Path, source: &Path) -> Result<PathBuf> {
    let plain = without_entering(point).filter(|plain| mounted_at(plain).is_some());
    let point = plain.map_or_else(|| point.canonicalize(), Ok).context("make that folder first")?;
    if mounted_at(&point).is_some() {
        match nix::sys::statfs::statfs(&point) {
            Err(Errno::ENOTCONN | Errno::ECONNABORTED) => {
                detach(&point).context("a dead mount is there; unmount it")?;
            }
            _ => bail!("tip is mounted there already; stop that one, or choose another folder"),
        }
        tracing::info!("unmounted what an earlier process has left at {}", printable(&point));
    }
    ensure!(point.is_dir(), "it is not a folder");
    ensure!(
        !point.starts_with(source) && !source.starts_with(&point),
        "it overlaps SOURCE; choose a folder outside that"
    );
    Ok(point)
}

/// Only root may, and the usual 128 KiB is merely slower.
pub fn widen_readahead(device: DeviceId) {
    let _ = std::fs::write(
        format!("/sys/class/bdi/{}/read_ahead_kb", tip_ebpf::device_name(device)),
        READAHEAD_KB.to_string(),
    );
}
