//! Status, ownership, times and extended attributes.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use fuser::{FileAttr, INodeNo, ReplyXattr, TimeOrNow};
use rustix::fs::{
    AtFlags, CWD, FileType, Mode, StatxTimestamp, Timespec, Timestamps, UTIME_NOW, UTIME_OMIT,
};
use rustix::fs::{getxattr, getxattr_query, listxattr, listxattr_query};
use rustix::io::Errno;

use super::FileSystem;
use crate::source::{Status, path_to};
use crate::tree::Node;

/// What `setattr` asks for.
pub struct Changes {
    pub mode: Option<u32>,
    pub owner: [Option<u32>; 2],
    pub size: Option<u64>,
    /// Of the last access and the last modification.
    pub times: [Option<TimeOrNow>; 2],
    pub handle: Option<u64>,
}

pub fn kind_of(kind: FileType) -> fuser::FileType {
    match kind {
        FileType::Directory => fuser::FileType::Directory,
        FileType::Symlink => fuser::FileType::Symlink,
        FileType::Fifo => fuser::FileType::NamedPipe,
        FileType::Socket => fuser::FileType::Socket,
        FileType::CharacterDevice => fuser::FileType::CharDevice,
        FileType::BlockDevice => fuser::FileType::BlockDevice,
        FileType::RegularFile | FileType::Unknown => fuser::FileType::RegularFile,
    }
}

fn time_of(stamp: StatxTimestamp) -> SystemTime {
    let seconds = Duration::from_secs(stamp.tv_sec.unsigned_abs());
    let whole = if stamp.tv_sec < 0 {
        UNIX_EPOCH.checked_sub(seconds)
    } else {
        UNIX_EPOCH.checked_add(seconds)
    };
    whole
        .and_then(|whole| whole.checked_add(Duration::from_nanos(stamp.tv_nsec.into())))
        .unwrap_or(UNIX_EPOCH)
}

fn timespec_of(time: Option<TimeOrNow>) -> Timespec {
    let (tv_sec, tv_nsec) = match time {
        None => (0, UTIME_OMIT),
        Some(TimeOrNow::Now) => (0, UTIME_NOW),
        Some(TimeOrNow::SpecificTime(time)) => {
            let since = time.duration_since(UNIX_EPOCH).map(|after| after.as_nanos() as i128);
            let nanos = since.unwrap_or_else(|before| -(before.duration().as_nanos() as i128));
            (nanos.div_euclid(1_000_000_000) as _, nanos.rem_euclid(1_000_000_000) as _)
        }
    };
    Timespec { tv_sec, tv_nsec }
}

/// A status as the kernel is to be told it.
pub fn report(node: &Node, status @ Status(raw): &Status) -> FileAttr {
    node.report(status);
    FileAttr {
        ino: INodeNo(node.id),
        size: raw.stx_size,
        blocks: raw.stx_blocks,
        atime: time_of(raw.stx_atime),
        mtime: time_of(raw.stx_mtime),
        ctime: time_of(raw.stx_ctime),
        crtime: UNIX_EPOCH,
        kind: kind_of(status.kind()),
        perm: raw.stx_mode & 0o7777,
        nlink: raw.stx_nlink,
        uid: raw.stx_uid,
        gid: raw.stx_gid,
        rdev: rustix::fs::makedev(raw.stx_rdev_major, raw.stx_rdev_minor) as u32,
        blksize: raw.stx_blksize,
        flags: 0,
    }
}

/// Answers with what `get` puts in a buffer of `size` bytes, or with its length if that is 0.
pub fn reply_with(reply: ReplyXattr, size: u32, get: impl FnOnce(&mut [u8]) -> io::Result<usize>) {
    let mut value = vec![0; size as usize];
    match get(&mut value) {
        Ok(length) if size == 0 => reply.size(length as u32),
        Ok(length) => reply.data(&value[..length]),
        Err(error) => reply.error(error.into()),
    }
}

pub fn get_extended(file: &File, name: &OsStr, value: &mut [u8]) -> io::Result<usize> {
    let path = path_to(file);
    match if value.is_empty() { getxattr_query(path, name) } else { getxattr(path, name, value) } {
        // The kernel would fail each check of permissions.
        Err(Errno::NOTSUP) if name.as_encoded_bytes().starts_with(b"system.posix_acl_") => {
            Err(Errno::NODATA.into())
        }
        other => Ok(other?),
    }
}

pub fn list_extended(file: &File, names: &mut [u8]) -> rustix::io::Result<usize> {
    if names.is_empty() { listxattr_query(path_to(file)) } else { listxattr(path_to(file), names) }
}

impl FileSystem {
    pub(super) fn attributes(&self, id: u64) -> io::Result<FileAttr> {
        Ok(report(&*self.tree.nodes.get(id)?, &Status::of(self.tree.nodes.reach(id)?)?))
    }

    pub(super) fn set_attributes(&self, id: u64, changes: Changes) -> io::Result<FileAttr> {
        let Changes { mode, owner: [user, group], size, mut times, handle } = changes;
        let (node, file) = (self.tree.nodes.get(id)?, self.tree.nodes.reach(id)?);
        let path = path_to(&file);
        if user.is_some() || group.is_some() {
            std::os::unix::fs::chown(&path, user, group)?;
        }
        if let Some(mode) = mode {
            rustix::fs::chmod(&path, Mode::from_raw_mode(mode))?;
        }
        if let Some(size) = size {
            node.change(|| match handle {
                Some(handle) => self.tree.handle(handle)?.open.file.set_len(size),
                None => Ok(nix::unistd::truncate(&*path, size as i64)?),
            })?;
            // SOURCE has set it, which a writer who is not the owner may not ask for.
            times[1].take_if(|time| matches!(time, TimeOrNow::Now));
        }
        if times.iter().any(Option::is_some) {
            let [last_access, last_modification] = times.map(timespec_of);
            rustix::fs::utimensat(
                CWD,
                &path,
                &Timestamps { last_access, last_modification },
                AtFlags::empty(),
            )?;
        }
        Ok(report(&node, &Status::of(&file)?))
    }
}
