//! Opens files for the copy, in such a way that nothing can be changed or consumed through them.

use std::fs::{self, File, Metadata};
use std::io::{self, Seek};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use nix::fcntl::{FcntlArg, SpliceFFlags, fcntl, tee};
use nix::poll::{PollFd, PollFlags, poll};
use rustix::fs::{Mode, OFlags, ResolveFlags, fstatfs, makedev, open, openat2};

/// File systems where a read only reads: ext4, XFS, btrfs, overlay, tmpfs, F2FS, ZFS, bcachefs,
/// NFS, Ceph, 9P, SquashFS, EROFS, FAT and exFAT. On others, such as `/proc`, it may consume.
#[rustfmt::skip]
const STORAGE: [u32; 15] = [
    0xef53, 0x5846_5342, 0x9123_683e, 0x794c_7630, 0x0102_1994, 0xf2f5_2010, 0x2fc1_2fc1,
    0xca45_1a4e, 0x6969, 0x00c3_6400, 0x0102_1997, 0x7371_7368, 0xe0f5_e1e2, 0x4d44, 0x2011_bab0,
];
/// The minor numbers of `/dev/null`, `/dev/zero` and `/dev/urandom`.
const NULL: u32 = 3;
const INERT: [u32; 3] = [NULL, 5, 9];
/// How long an empty pipe on standard input is given to fill.
const INPUT_PATIENCE_MS: u8 = 2;

pub const HANDLE: OFlags = OFlags::PATH.union(OFlags::CLOEXEC);

fn link_to(file: &impl AsRawFd) -> String {
    format!("/proc/self/fd/{}", file.as_raw_fd())
}

pub fn path_of(file: &impl AsRawFd) -> io::Result<PathBuf> {
    fs::read_link(link_to(file))
}

fn is_device(status: &Metadata, minor: u32) -> bool {
    status.file_type().is_char_device() && status.rdev() == makedev(1, minor)
}

fn is_stored(file: impl AsFd) -> bool {
    fstatfs(file).is_ok_and(|system| STORAGE.contains(&(system.f_type as u32)))
}

/// Opens a stored file or folder afresh, for reading, with an offset of its own.
pub fn reopen(handle: &File) -> io::Result<File> {
    let status = handle.metadata()?;
    if !(status.is_file() || status.is_dir()) || !is_stored(handle) {
        return Err(rustix::io::Errno::ACCESS.into());
    }
    let (link, flags) = (link_to(handle), OFlags::RDONLY | OFlags::NONBLOCK | OFlags::CLOEXEC);
    let quiet = open(&link, flags | OFlags::NOATIME, Mode::empty());
    Ok(quiet.or_else(|_| open(&link, flags, Mode::empty()))?.into())
}

/// Takes any write. It is not `/dev/null`, for which tar and grep leave out their reads.
fn sink() -> io::Result<File> {
    device("/dev/zero")
}

fn device(path: &str) -> io::Result<File> {
    let file = File::options().read(true).write(true).open(path)?;
    let status = file.metadata()?;
    let genuine = INERT.iter().any(|minor| is_device(&status, *minor));
    genuine.then_some(file).ok_or_else(|| io::Error::other(format!("{path} is not the device")))
}

/// What an `openat` by a thread of the copy returns.
pub fn open_for(thread: u32, folder: i32, path: &Path, flags: OFlags) -> io::Result<File> {
    let (start, within) = match folder {
        _ if path.is_absolute() => ("root".into(), ResolveFlags::IN_ROOT),
        libc::AT_FDCWD => ("cwd".into(), ResolveFlags::empty()),
        _ => (format!("fd/{folder}"), ResolveFlags::empty()),
    };
    let start = open(format!("/proc/{thread}/{start}"), HANDLE, Mode::empty())?;
    let lookup = HANDLE | flags & (OFlags::NOFOLLOW | OFlags::DIRECTORY);
    let found = openat2(start, path, lookup, Mode::empty(), within | ResolveFlags::NO_MAGICLINKS);
    let handle = match found {
        Err(rustix::io::Errno::NOENT) if flags.contains(OFlags::CREATE) => return sink(),
        found => File::from(found?),
    };
    let status = handle.metadata()?;
    if is_device(&status, NULL) {
        device("/dev/null")
    } else if flags.intersects(OFlags::WRONLY | OFlags::TRUNC)
        || flags.contains(OFlags::TMPFILE)
        || flags.contains(OFlags::CREATE | OFlags::EXCL)
        || INERT.iter().any(|minor| is_device(&status, *minor))
    {
        sink()
    } else if status.is_symlink() {
        Err(rustix::io::Errno::LOOP.into())
    } else {
        reopen(&handle)
    }
}

/// What stands in for the command's standard output.
pub fn output() -> io::Result<File> {
    let real = File::from(io::stdout().as_fd().try_clone_to_owned()?).metadata()?;
    if is_device(&real, NULL) { device("/dev/null") } else { sink() }
}

/// Standard input as it was before the command started: all of a file, or what a pipe held.
pub enum Input {
    /// With its offset.
    File(File, u64),
    /// Nobody reads this pipe.
    Pipe(OwnedFd),
}

/// A new pipe that holds what another does, if that is one.
fn duplicate(source: impl AsFd) -> io::Result<OwnedFd> {
    let (copy, feed) = io::pipe()?;
    if let Ok(capacity) = fcntl(&source, FcntlArg::F_GETPIPE_SZ) {
        // If a step fails the copy gets less input, and only hints are lost.
        let _ = fcntl(&feed, FcntlArg::F_SETPIPE_SZ(capacity));
        let _ = poll(&mut [PollFd::new(source.as_fd(), PollFlags::POLLIN)], INPUT_PATIENCE_MS);
        let _ = tee(&source, &feed, capacity as usize, SpliceFFlags::SPLICE_F_NONBLOCK);
    }
    Ok(copy.into())
}

impl Input {
    pub fn take() -> io::Result<Self> {
        let mut real = File::from(io::stdin().as_fd().try_clone_to_owned()?);
        match reopen(&real) {
            Ok(copy) => Ok(Self::File(copy, real.stream_position()?)),
            Err(_) => duplicate(real).map(Self::Pipe),
        }
    }

    pub fn empty() -> io::Result<Self> {
        io::pipe().map(|(empty, _)| Self::Pipe(empty.into()))
    }

    /// All of it, for one copy.
    pub fn open(&self) -> io::Result<OwnedFd> {
        match self {
            Self::Pipe(held) => duplicate(held),
            Self::File(file, offset) => {
                let mut copy = reopen(file)?;
                copy.seek(io::SeekFrom::Start(*offset))?;
                Ok(copy.into())
            }
        }
    }
}
