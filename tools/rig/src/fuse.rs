//! A one-file FUSE file system that keeps its bytes in memory and answers late.

use std::collections::BTreeMap;
use std::fs::File;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::path::Path;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant, UNIX_EPOCH};

use anyhow::{Context, Result};
use fuser::{
    Config, Errno, FileAttr, FileHandle, FileType, INodeNo, InitFlags, KernelConfig, LockOwner,
    OpenFlags,
};
use fuser::{
    ReplyAttr, ReplyData, ReplyEmpty, ReplyWrite, Request, Session, SessionACL, WriteFlags,
};
use memmap2::{Advice, MmapMut, MmapOptions};
use nix::mount::{MsFlags, mount};

use crate::array::Array;

enum Answer {
    Read { bytes: Range<usize>, reply: ReplyData },
    Write { bytes: u32, reply: ReplyWrite },
}

struct Image {
    bytes: u64,
    store: Arc<Mutex<MmapMut>>,
    array: Arc<Mutex<Array>>,
    answers: Sender<(Instant, Answer)>,
}

/// Mounts an image of `bytes` over the file at `path`, and serves it until the process ends.
pub(crate) fn serve(path: &Path, bytes: u64, array: Arc<Mutex<Array>>) -> Result<()> {
    // Answers come straight from huge pages, or copying would take longer than the disks do.
    let store = MmapOptions::new().len(bytes as usize).no_reserve_swap().map_anon()?;
    let _ = store.advise(Advice::HugePage);
    let store = Arc::new(Mutex::new(store));
    let device = File::options().read(true).write(true).open("/dev/fuse");
    let device = device.context("cannot open /dev/fuse")?;
    let options = format!("fd={},rootmode=100600,user_id=0,group_id=0", device.as_raw_fd());
    mount(Some("tip-rig"), path, Some("fuse"), MsFlags::empty(), Some(options.as_str()))
        .context("cannot mount a FUSE file system; the rig needs root")?;
    let (answers, queue) = mpsc::channel();
    let image = Image { bytes, store: Arc::clone(&store), array, answers };
    std::thread::spawn(move || answer_when_due(&store, &queue));
    std::thread::spawn(move || {
        Session::from_fd(image, device.into(), SessionACL::All, Config::default())?.run()
    });
    Ok(())
}

/// The queue is bounded by FUSE's `max_background`.
fn answer_when_due(store: &Mutex<MmapMut>, queue: &Receiver<(Instant, Answer)>) {
    let _ = nix::sys::prctl::set_timerslack(1);
    let mut waiting = BTreeMap::<(Instant, u64), Answer>::new();
    for serial in 0.. {
        while let Some(due) = waiting.first_entry().filter(|due| due.key().0 <= Instant::now()) {
            match due.remove() {
                Answer::Write { bytes, reply } => reply.written(bytes),
                Answer::Read { bytes, reply } => {
                    reply.data(&store.lock().expect("no holder panics")[bytes]);
                }
            }
        }
        let next = waiting.keys().next().map(|(due, _)| *due - Instant::now());
        match queue.recv_timeout(next.unwrap_or(Duration::MAX)) {
            Ok((due, answer)) => drop(waiting.insert((due, serial), answer)),
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => return,
        }
    }
}

impl Image {
    fn delay(&self, offset: u64, bytes: u64, answer: Answer) {
        let mut array = self.array.lock().expect("no holder panics");
        if matches!(answer, Answer::Read { .. }) {
            array.traffic.reads += 1;
            array.traffic.bytes += bytes;
        }
        let _ = self.answers.send((array.submit(Instant::now(), offset, bytes), answer));
    }
}

impl fuser::Filesystem for Image {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        let _ = config.set_max_background(4096);
        let _ = config.set_congestion_threshold(4096);
        let _ = config.set_max_write(1 << 20);
        config
            .add_capabilities(InitFlags::FUSE_ASYNC_DIO)
            .map_err(|_| std::io::ErrorKind::Unsupported.into())
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let attributes = FileAttr {
            ino,
            size: self.bytes,
            blocks: self.bytes / 512,
            atime: UNIX_EPOCH,
            mtime: UNIX_EPOCH,
            ctime: UNIX_EPOCH,
            crtime: UNIX_EPOCH,
            kind: FileType::RegularFile,
            perm: 0o600,
            nlink: 1,
            uid: 0,
            gid: 0,
            rdev: 0,
            blksize: 4096,
            flags: 0,
        };
        reply.attr(&Duration::from_secs(1 << 20), &attributes);
    }

    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let [start, end] = [offset, offset + u64::from(size)].map(|at| at.min(self.bytes) as usize);
        self.delay(offset, size.into(), Answer::Read { bytes: start..end, reply });
    }

    fn write(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let mut store = self.store.lock().expect("no holder panics");
        let Some(place) = store.get_mut(offset as usize..offset as usize + data.len()) else {
            return reply.error(Errno::EIO);
        };
        place.copy_from_slice(data);
        let bytes = data.len() as u32;
        self.delay(offset, bytes.into(), Answer::Write { bytes, reply });
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        reply.ok();
    }
}
