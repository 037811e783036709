//! The kernel's requests. Each is done on SOURCE with its caller's permissions, and only reads use the cache.
//!
//! The kernel keeps no name: each use of a path asks SOURCE, so an open finds what is there now.

mod attributes;
mod data;
mod locks;
mod names;
mod open;
mod readahead;
mod revalidator;

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::fd::IntoRawFd;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use fuser::*;
use hashlink::LruCache;
use parking_lot::Mutex;
use rustix::fs::{AtFlags, CWD, FallocateFlags, SeekFrom, XattrFlags};
use tip_predict::PathWait;

use crate::blocks::Blocks;
use crate::caller::{Caller, Callers, with_umask};
use crate::params::fs::{
    ATTRIBUTES_FOR, MAX_BACKGROUND, MAX_CALLERS, MAX_REQUEST_BYTES, SLOW_LOOKUP,
};
use crate::prefetch::Prefetcher;
use crate::source::path_to;
use crate::tree::Tree;
use attributes::{Changes, get_extended, list_extended, reply_with};
use locks::{Lock, Locks};
use names::{Found, place};
use open::Opened;
use readahead::Readahead;
use revalidator::Revalidator;

pub struct FileSystem {
    tree: Arc<Tree>,
    blocks: Arc<Blocks>,
    prefetcher: Prefetcher,
    readahead: Readahead,
    callers: Callers,
    locks: Arc<Locks>,
    revalidator: Revalidator,
    /// The threads whose latest open was refused as stale.
    retrying: Mutex<LruCache<u32, Instant>>,
}

/// Sends an outcome's error, or has the expression send its value.
macro_rules! answer {
    ($reply:ident, $outcome:expr, $value:pat => $send:expr) => {
        match $outcome {
            Ok($value) => $send,
            Err(error) => $reply.error(Errno::from(error)),
        }
    };
}

fn send_done(reply: ReplyEmpty, outcome: io::Result<()>) {
    answer!(reply, outcome, () => reply.ok());
}

fn send_found(reply: ReplyEntry, outcome: io::Result<Found>) {
    answer!(reply, outcome, found => reply.entry_with_ttls(&ATTRIBUTES_FOR, &Duration::ZERO, &found.attributes, found.generation));
}

fn send_created(reply: ReplyCreate, outcome: io::Result<(Found, Opened)>) {
    answer!(reply, outcome, (Found { attributes, generation, .. }, (handle, flags)) => {
        reply.created_with_ttls(&ATTRIBUTES_FOR, &Duration::ZERO, &attributes, generation, handle, flags);
    });
}

impl FileSystem {
    pub fn new(tree: Arc<Tree>, blocks: Arc<Blocks>, prefetcher: Prefetcher) -> io::Result<Self> {
        let revalidator = Revalidator::new(Arc::clone(&tree));
        let locks = Locks::start(revalidator.clone())?;
        let (callers, retrying) = (Callers::default(), LruCache::new(MAX_CALLERS).into());
        let readahead = Readahead::new(Arc::clone(&blocks));
        Ok(Self { tree, blocks, prefetcher, readahead, callers, locks, revalidator, retrying })
    }

    fn caller(&self, request: &Request) -> Arc<Caller> {
        let [uid, gid] = [request.uid(), request.gid()].map(|id| id.unwrap_or(u32::MAX));
        self.callers.of([request.pid(), uid, gid])
    }

    /// Does some work with the permissions of a request's caller.
    fn act<T>(
        &self,
        request: &Request,
        work: impl FnOnce(&Arc<Caller>) -> io::Result<T>,
    ) -> io::Result<T> {
        let caller = self.caller(request);
        caller.assume().and_then(|()| work(&caller))
    }

    /// The same, with a descriptor that names a node.
    fn act_on<T, E>(
        &self,
        request: &Request,
        id: INodeNo,
        work: impl FnOnce(&File) -> Result<T, E>,
    ) -> io::Result<T>
    where
        io::Error: From<E>,
    {
        self.act(request, |_| Ok(work(&*self.tree.nodes.reach(id.0)?)?))
    }

    /// Looks up `name` in a folder, or lists it. If that is slow, the predictors hear of it.
    fn timed<T>(
        &self,
        request: &Request,
        folder: INodeNo,
        name: Option<&OsStr>,
        work: impl FnOnce() -> io::Result<T>,
    ) -> io::Result<T> {
        self.act(request, |caller| {
            let (start, outcome) = (Instant::now(), work()?);
            if start.elapsed() > SLOW_LOOKUP
                && let Some(mut path) = self.tree.nodes.path_of(folder.0)
            {
                path.extend(name);
                let (pid, uid, thread) = (caller.pid, caller.credentials.uid, request.pid());
                self.prefetcher.hear_wait(
                    caller,
                    PathWait { pid, uid, thread, path: path.into(), is_listing: name.is_none() },
                );
            }
            Ok(outcome)
        })
    }

    fn lock(
        &self,
        request: &Request,
        handle: FileHandle,
        lock: Lock,
        waits: bool,
        reply: ReplyEmpty,
    ) {
        answer!(reply, self.tree.handle(handle.0), handle => self.locks.set(request.request_id(), handle, lock, waits, reply));
    }
}

#[rustfmt::skip]
impl Filesystem for FileSystem {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let wanted = InitFlags::FUSE_POSIX_LOCKS | InitFlags::FUSE_FLOCK_LOCKS | InitFlags::FUSE_POSIX_ACL
            | InitFlags::FUSE_DONT_MASK | InitFlags::FUSE_HANDLE_KILLPRIV_V2 | InitFlags::FUSE_ATOMIC_O_TRUNC
            | InitFlags::FUSE_PARALLEL_DIROPS | InitFlags::FUSE_ASYNC_DIO;
        // These fail only for values out of range.
        let _ = config.set_max_write(MAX_REQUEST_BYTES);
        let _ = config.set_max_background(MAX_BACKGROUND);
        let _ = config.set_congestion_threshold(MAX_BACKGROUND);
        config.add_capabilities(wanted).map_err(|missing| {
            io::Error::other(format!("this kernel's FUSE lacks {missing:?}; use Linux 6.1 or later"))
        })
    }

    fn interrupt(&self, _: &Request, request: RequestId) -> Result<(), Errno> {
        self.locks.interrupt(request);
        Ok(())
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        send_found(reply, self.timed(request, parent, Some(name), || self.find(place(parent, name), false)));
    }

    fn forget(&self, _: &Request, id: INodeNo, lookups: u64) {
        self.tree.nodes.forget(id.0, lookups);
    }

    fn getattr(&self, request: &Request, id: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        answer!(reply, self.act(request, |_| self.attributes(id.0)), now => reply.attr(&ATTRIBUTES_FOR, &now));
    }

    fn setattr(
        &self, request: &Request, id: INodeNo, mode: Option<u32>, uid: Option<u32>, gid: Option<u32>,
        size: Option<u64>, atime: Option<TimeOrNow>, mtime: Option<TimeOrNow>, _: Option<SystemTime>,
        handle: Option<FileHandle>, _: Option<SystemTime>, _: Option<SystemTime>, _: Option<SystemTime>,
        _: Option<BsdFileFlags>, _: bool, reply: ReplyAttr,
    ) {
        let changes = Changes { mode, owner: [uid, gid], size, times: [atime, mtime], handle: handle.map(|one| one.0) };
        answer!(reply, self.act(request, |_| self.set_attributes(id.0, changes)), now => reply.attr(&ATTRIBUTES_FOR, &now));
    }

    fn readlink(&self, request: &Request, id: INodeNo, reply: ReplyData) {
        let target = self.act_on(request, id, |link| rustix::fs::readlinkat(link, "", Vec::new()));
        answer!(reply, target, target => reply.data(target.as_bytes()));
    }

    fn mknod(
        &self, request: &Request, parent: INodeNo, name: &OsStr, mode: u32, umask: u32, device: u32, _: Owner,
        reply: ReplyEntry,
    ) {
        let kind = rustix::fs::FileType::from_raw_mode(mode);
        let make = |folder: &File| rustix::fs::mknodat(folder, name, kind, with_umask(mode, umask), device.into());
        send_found(reply, self.act(request, |_| self.make(place(parent, name), make)));
    }

    fn mkdir(&self, request: &Request, parent: INodeNo, name: &OsStr, mode: u32, umask: u32, _: Owner, reply: ReplyEntry) {
        let make = |folder: &File| rustix::fs::mkdirat(folder, name, with_umask(mode, umask));
        send_found(reply, self.act(request, |_| self.make(place(parent, name), make)));
    }

    fn symlink(&self, request: &Request, parent: INodeNo, name: &OsStr, target: &Path, _: Owner, reply: ReplyEntry) {
        let make = |folder: &File| rustix::fs::symlinkat(target, folder, name);
        send_found(reply, self.act(request, |_| self.make(place(parent, name), make)));
    }

    fn link(&self, request: &Request, id: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        send_found(reply, self.act_on(request, id, |file| {
            rustix::fs::linkat(CWD, path_to(file), self.tree.nodes.reach(parent.0)?, name, AtFlags::SYMLINK_FOLLOW)?;
            self.find(place(parent, name), false)
        }));
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        send_done(reply, self.act(request, |_| self.remove(place(parent, name), AtFlags::empty())));
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        send_done(reply, self.act(request, |_| self.remove(place(parent, name), AtFlags::REMOVEDIR)));
    }

    fn rename(
        &self, request: &Request, parent: INodeNo, name: &OsStr, new_parent: INodeNo, new_name: &OsStr,
        flags: RenameFlags, _: Option<Owner>, reply: ReplyEmpty,
    ) {
        let flags = rustix::fs::RenameFlags::from_bits_retain(flags.bits());
        send_done(reply, self.act(request, |_| self.move_name(place(parent, name), place(new_parent, new_name), flags)));
    }

    fn open(&self, request: &Request, id: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let opened = self.act(request, |caller| {
            self.check_name(request.pid(), id.0).and_then(|()| self.open_file(caller, id.0, flags.0))
        });
        answer!(reply, opened, (handle, flags) => reply.opened(handle, flags));
    }

    fn create(
        &self, request: &Request, parent: INodeNo, name: &OsStr, mode: u32, umask: u32, flags: i32, _: bool, _: Owner,
        reply: ReplyCreate,
    ) {
        let mode = with_umask(mode, umask);
        send_created(reply, self.act(request, |caller| self.create_file(caller, place(parent, name), flags, mode)));
    }

    fn tmpfile(
        &self, request: &Request, parent: INodeNo, mode: u32, umask: u32, flags: i32, _: bool, _: Owner, reply: ReplyCreate,
    ) {
        let mode = with_umask(mode, umask);
        send_created(reply, self.act(request, |caller| self.create_unnamed(caller, parent.0, flags, mode)));
    }

    fn read(
        &self, request: &Request, _: INodeNo, handle: FileHandle, offset: u64, size: u32, _: OpenFlags,
        _: Option<LockOwner>, reply: ReplyData,
    ) {
        let bytes = offset..offset.saturating_add(size.into());
        answer!(reply, self.tree.handle(handle.0), handle => self.read_data(request, &handle, bytes, reply));
    }

    fn write(
        &self, request: &Request, _: INodeNo, handle: FileHandle, offset: u64, data: &[u8], how: WriteFlags,
        flags: OpenFlags, _: Option<LockOwner>, reply: ReplyWrite,
    ) {
        // The kernel writes mapped pages in nobody's name.
        let is_mapped = how.contains(WriteFlags::FUSE_WRITE_CACHE);
        let appends = !is_mapped && flags.0 & libc::O_APPEND != 0;
        let written = self.tree.handle(handle.0).and_then(|handle| {
            if is_mapped { handle.open.opener.assume() } else { self.caller(request).assume() }?;
            Ok((self.write_data(&handle, offset, data, appends)?, handle))
        });
        answer!(reply, written, (length, handle) => {
            appends.then(|| self.check_append(handle, offset + length as u64));
            reply.written(length as u32);
        });
    }

    fn fallocate(&self, request: &Request, _: INodeNo, handle: FileHandle, offset: u64, length: u64, mode: i32, reply: ReplyEmpty) {
        send_done(reply, self.act(request, |_| {
            let (handle, mode) = (self.tree.handle(handle.0)?, FallocateFlags::from_bits_retain(mode as u32));
            Ok(handle.node.change(|| rustix::fs::fallocate(&handle.open.file, mode, offset, length))?)
        }));
    }

    fn lseek(&self, _: &Request, _: INodeNo, handle: FileHandle, offset: i64, whence: i32, reply: ReplyLseek) {
        let to = if whence == libc::SEEK_DATA { SeekFrom::Data(offset as u64) } else { SeekFrom::Hole(offset as u64) };
        let found = self.tree.handle(handle.0).and_then(|handle| Ok(rustix::fs::seek(&handle.open.file, to)?));
        answer!(reply, found, offset => reply.offset(offset as i64));
    }

    fn flush(&self, _: &Request, _: INodeNo, handle: FileHandle, owner: LockOwner, reply: ReplyEmpty) {
        send_done(reply, self.tree.handle(handle.0).and_then(|handle| {
            handle.used();
            // A network file system sends its writes at each close, and reports their errors.
            let copy = handle.can_write.then(|| handle.open.file.try_clone()).transpose();
            let closed = copy.and_then(|copy| copy.map_or(Ok(()), |copy| Ok(nix::unistd::close(copy.into_raw_fd())?)));
            self.locks.close(&handle, Some(owner.0));
            closed
        }));
    }

    fn release(&self, _: &Request, _: INodeNo, handle: FileHandle, _: OpenFlags, owner: Option<LockOwner>, _: bool, reply: ReplyEmpty) {
        send_done(reply, self.tree.handle(handle.0).map(|handle| {
            self.locks.release(&handle, owner.is_some());
            self.tree.remove_handle(&handle);
        }));
    }

    fn fsync(&self, _: &Request, _: INodeNo, handle: FileHandle, data_only: bool, reply: ReplyEmpty) {
        let sync = if data_only { File::sync_data } else { File::sync_all };
        send_done(reply, self.tree.handle(handle.0).and_then(|handle| sync(&handle.open.file)));
    }

    fn opendir(&self, request: &Request, id: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        answer!(reply, self.act(request, |caller| self.open_folder(caller, id.0)), (handle, flags) => reply.opened(handle, flags));
    }

    fn readdir(&self, request: &Request, id: INodeNo, handle: FileHandle, offset: u64, mut reply: ReplyDirectory) {
        answer!(reply, self.timed(request, id, None, || self.list(handle.0, offset, &mut reply)), () => reply.ok());
    }

    fn releasedir(&self, _: &Request, _: INodeNo, handle: FileHandle, _: OpenFlags, reply: ReplyEmpty) {
        send_done(reply, self.tree.handle(handle.0).map(|handle| self.tree.remove_handle(&handle)));
    }

    fn fsyncdir(&self, request: &Request, id: INodeNo, handle: FileHandle, data_only: bool, reply: ReplyEmpty) {
        self.fsync(request, id, handle, data_only, reply);
    }

    fn statfs(&self, request: &Request, id: INodeNo, reply: ReplyStatfs) {
        answer!(reply, self.act_on(request, id, |file| rustix::fs::fstatvfs(file)), all => {
            let [block, name, fragment] = [all.f_bsize, all.f_namemax, all.f_frsize].map(|size| size as u32);
            reply.statfs(all.f_blocks, all.f_bfree, all.f_bavail, all.f_files, all.f_ffree, block, name, fragment);
        });
    }

    fn setxattr(&self, request: &Request, id: INodeNo, name: &OsStr, value: &[u8], flags: i32, _: u32, reply: ReplyEmpty) {
        let flags = XattrFlags::from_bits_retain(flags as u32);
        send_done(reply, self.act_on(request, id, |file| rustix::fs::setxattr(path_to(file), name, value, flags)));
    }

    fn getxattr(&self, request: &Request, id: INodeNo, name: &OsStr, size: u32, reply: ReplyXattr) {
        reply_with(reply, size, |value| self.act_on(request, id, |file| get_extended(file, name, value)));
    }

    fn listxattr(&self, request: &Request, id: INodeNo, size: u32, reply: ReplyXattr) {
        reply_with(reply, size, |names| self.act_on(request, id, |file| list_extended(file, names)));
    }

    fn removexattr(&self, request: &Request, id: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        send_done(reply, self.act_on(request, id, |file| rustix::fs::removexattr(path_to(file), name)));
    }

    fn getlk(
        &self, _: &Request, _: INodeNo, handle: FileHandle, owner: LockOwner, first: u64, last: u64, kind: i32, pid: u32,
        reply: ReplyLock,
    ) {
        let lock = Lock { kind, bytes: Some([first, last]), owner: owner.0, pid };
        answer!(reply, self.tree.handle(handle.0).and_then(|handle| self.locks.test(&handle, lock)), found => {
            let [first, last] = found.bytes.unwrap_or_default();
            reply.locked(first, last, found.kind, found.pid);
        });
    }

    fn setlk(
        &self, request: &Request, _: INodeNo, handle: FileHandle, owner: LockOwner, first: u64, last: u64, kind: i32,
        pid: u32, waits: bool, reply: ReplyEmpty,
    ) {
        self.lock(request, handle, Lock { kind, bytes: Some([first, last]), owner: owner.0, pid }, waits, reply);
    }

    fn flock(
        &self, request: &Request, _: INodeNo, handle: FileHandle, owner: LockOwner, kind: i32, pid: u32, waits: bool,
        reply: ReplyEmpty,
    ) {
        self.lock(request, handle, Lock { kind, bytes: None, owner: owner.0, pid }, waits, reply);
    }
}
