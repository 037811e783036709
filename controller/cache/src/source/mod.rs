//! The folder that the mount shows, and the versions of its files.
//!
//! Two writes within one tick of the clock may leave a file the same size and times. So a version counts
//! only once its latest change is some ticks old. Any later write then gives the file another version.

mod open_file;
mod status;

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use nix::fcntl::AtFlags;
use nix::time::{ClockId, clock_gettime};
use nix::unistd::{AccessFlags, faccessat};
use parking_lot::Mutex;
use rustix::fs::{FileType, Mode, OFlags, ResolveFlags, StatVfsMountFlags};
use tip_engine::{DeviceId, FileId};

use crate::caller::Caller;
use crate::key::{FileKey, Key};
use crate::params::BLOCK_BYTES;
use crate::params::versions::{SETTLED, SETTLED_LOCALLY};
pub use open_file::{OpenFile, read_fully};
pub use status::{Inode, Status, Version, hold, path_to, reopen};

/// The engine takes SOURCE for one device.
pub const DEVICE: DeviceId = DeviceId(1);

const EXT4: u32 = 0xef53;
const XFS: u32 = 0x5846_5342;
const BTRFS: u32 = 0x9123_683e;
const TMPFS: u32 = 0x0102_1994;
const F2FS: u32 = 0xf2f5_2010;
const NFS: u32 = 0x6969;
const ZFS: u32 = 0x2fc1_2fc1;
/// Only this kernel changes their files.
const LOCAL: [u32; 6] = [EXT4, XFS, BTRFS, TMPFS, F2FS, ZFS];
/// NFS, CephFS, Lustre, GPFS, GFS2 and OCFS2 give a file the same number on every node.
const SHARED: [u32; 6] = [NFS, 0x00c3_6400, 0x0bd0_0bd0, 0x4750_4653, 0x0116_1970, 0x7461_636f];
/// SquashFS, EROFS and ISO 9660. Two images may give different files the same times.
const IMAGES: [u32; 3] = [0x7371_7368, 0xe0f5_e1e2, 0x9660];

pub struct Source {
    pub root: Arc<File>,
    pub inode: Inode,
    pub flags: StatVfsMountFlags,
    kind: u32,
    /// Tells it from other folders, alike on all nodes.
    identity: [u64; 2],
    key: Key,
}

/// One version of a regular file, whose blocks may be cached.
pub struct Snapshot {
    /// What the engine calls it.
    pub id: FileId,
    pub version: Version,
    pub key: FileKey,
    /// Where it was, with SOURCE as `/`.
    pub path: Arc<Path>,
    pub inode: Inode,
    /// Someone who may read it.
    reader: Arc<Caller>,
    open: Mutex<Weak<OpenFile>>,
    is_outdated: AtomicBool,
}

/// The clock that files are stamped by.
fn stamp_now() -> i64 {
    let now = clock_gettime(ClockId::CLOCK_REALTIME_COARSE).map(Duration::from);
    now.map_or(i64::MIN, |now| now.as_nanos() as i64)
}

impl Source {
    pub fn open(path: &Path, key: Key) -> io::Result<Self> {
        let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let root = File::from(rustix::fs::open(path, flags, Mode::empty())?);
        let (inode, usage) = (Status::of(&root)?.inode(), rustix::fs::fstatvfs(&root)?);
        let kind = rustix::fs::fstatfs(&root)?.f_type as u32;
        let identity = match kind {
            // The others' ids follow from the device's number, which differs from node to node.
            EXT4 | BTRFS | TMPFS | ZFS => [usage.f_fsid, inode.1],
            _ if LOCAL.contains(&kind) || SHARED.contains(&kind) => [0, inode.1],
            _ if IMAGES.contains(&kind) => [usage.f_blocks, inode.1],
            _ => [0, 0],
        };
        Ok(Self { root: root.into(), inode, flags: usage.f_flag, kind, identity, key })
    }

    /// Whether only this kernel changes a file.
    pub fn is_local(&self, (device, _): Inode) -> bool {
        device == self.inode.0 && LOCAL.contains(&self.kind)
    }

    /// Whether a file that loses its name while a descriptor holds it gets another.
    pub fn renames_held_files(&self) -> bool {
        self.kind == NFS
    }

    /// How long after a change a file's version can be trusted.
    pub fn settling_time(&self, status: &Status) -> Duration {
        let is_exact = self.is_local(status.inode()) && status.0.stx_ctime.tv_nsec != 0;
        if is_exact { SETTLED_LOCALLY } else { SETTLED }
    }

    /// A file's status, and whether its version can be trusted.
    pub fn examine(
        &self,
        status: impl FnOnce() -> io::Result<Status>,
    ) -> io::Result<(Status, bool)> {
        let (now, status) = (stamp_now(), status()?);
        let age = now.saturating_sub(status.version().changed);
        let is_settled = age > self.settling_time(&status).as_nanos() as i64;
        // The files of `/proc` and the like say that they are empty.
        Ok((status, is_settled && status.kind() == FileType::RegularFile && status.0.stx_size > 0))
    }

    /// `status` must be one whose version can be trusted.
    pub fn snapshot(&self, status: &Status, path: PathBuf, reader: Arc<Caller>) -> Arc<Snapshot> {
        let (inode, version @ Version { size, modified, changed }) =
            (status.inode(), status.version());
        // Elsewhere a number may be made up by each node, and stand for another file on the next.
        let is_numbered =
            self.is_local(inode) || inode.0 == self.inode.0 && SHARED.contains(&self.kind);
        let (number, name) = if is_numbered { (inode.1, Path::new("")) } else { (0, &*path) };
        let [first, second] = self.identity;
        let words =
            [first, second, number, size, modified as u64, changed as u64].map(u64::to_le_bytes);
        let key = self.key.for_file(&[words.as_flattened(), name.as_os_str().as_bytes()].concat());
        let id = FileId { device: DEVICE, inode: inode.1, generation: key.tag() as u32 };
        let (open, is_outdated) = Default::default();
        Arc::new(Snapshot { id, version, key, path: path.into(), inode, reader, open, is_outdated })
    }

    /// A handle on what a path leads to within SOURCE. The thread becomes `reader`.
    pub fn resolve(&self, reader: &Arc<Caller>, path: &Path) -> Option<File> {
        reader.assume().ok()?;
        let path = Path::new(".").join(path.strip_prefix("/").ok()?);
        let (flags, within) =
            (OFlags::PATH | OFlags::CLOEXEC, ResolveFlags::BENEATH | ResolveFlags::NO_MAGICLINKS);
        Some(rustix::fs::openat2(&self.root, path, flags, Mode::empty(), within).ok()?.into())
    }

    /// The file at a path, if `reader` may read it and it can be cached.
    pub fn find(&self, reader: &Arc<Caller>, path: PathBuf) -> Option<Arc<Snapshot>> {
        let file = self.resolve(reader, &path)?;
        faccessat(&file, "", AccessFlags::R_OK, AtFlags::AT_EACCESS | AtFlags::AT_EMPTY_PATH)
            .ok()?;
        let (status, is_settled) = self.examine(|| Status::of(&file)).ok()?;
        is_settled.then(|| self.snapshot(&status, path, Arc::clone(reader)))
    }

    fn open_file(&self, snapshot: &Snapshot) -> Option<Arc<OpenFile>> {
        if let Some(open) = snapshot.open.lock().upgrade() {
            return Some(open);
        }
        let held = self.resolve(&snapshot.reader, &snapshot.path)?;
        snapshot.describes(&held).then_some(())?;
        let file = reopen(&held, OFlags::RDONLY | OFlags::NONBLOCK).ok()?;
        Some(OpenFile::new(file, Arc::clone(&snapshot.reader)))
            .inspect(|open| snapshot.read_through(open))
    }

    /// Reads some blocks, unless that fails or the file has changed.
    pub fn read(&self, snapshot: &Snapshot, blocks: Range<u64>) -> Option<Vec<Vec<u8>>> {
        let open = self.open_file(snapshot).filter(|_| !snapshot.is_outdated())?;
        let bytes = blocks.start * BLOCK_BYTES..snapshot.version.size.min(blocks.end * BLOCK_BYTES);
        let split = |data: &[u8]| data.chunks(BLOCK_BYTES as usize).map(Vec::from).collect();
        let (data, is_same) = (open.read_blocks(bytes, split), snapshot.describes(&open.file));
        snapshot.is_outdated.fetch_or(!is_same, Ordering::Relaxed);
        data.ok().filter(|_| is_same)
    }
}

impl Snapshot {
    fn describes(&self, file: &File) -> bool {
        Status::of(file).is_ok_and(|now| (now.inode(), now.version()) == (self.inode, self.version))
    }

    /// Offers a descriptor that is open for reading it.
    pub fn read_through(&self, open: &Arc<OpenFile>) {
        *self.open.lock() = Arc::downgrade(open);
    }

    /// Whether its file has been seen to change.
    pub fn is_outdated(&self) -> bool {
        self.is_outdated.load(Ordering::Relaxed)
    }

    /// The numbers of the blocks that hold those of some bytes that it has.
    pub fn blocks(&self, bytes: &Range<u64>) -> Range<u64> {
        let end = bytes.end.min(self.version.size);
        if bytes.start < end { bytes.start / BLOCK_BYTES..end.div_ceil(BLOCK_BYTES) } else { 0..0 }
    }

    pub fn length_of(&self, block: u64) -> usize {
        self.version.size.saturating_sub(block * BLOCK_BYTES).min(BLOCK_BYTES) as usize
    }
}
