//! Linux AIO, for reads whose bytes nobody looks at. io_uring would not do: its requests refuse to wait,
//! so dm-tip cannot hold them, and many servers have it switched off.

use std::ffi::c_void;
use std::fs::File;
use std::num::NonZero;
use std::os::fd::AsRawFd;
use std::ptr::NonNull;
use std::time::Duration;

use nix::errno::Errno;
use nix::sys::mman::{MapFlags, ProtFlags, mmap_anonymous, munmap};
use nix::sys::time::TimeSpec;

/// A longer read is cut short.
const MAX_BYTES: NonZero<usize> = NonZero::new(1 << 20).unwrap();
const EVENTS_AT_ONCE: usize = 128;
const FLAG_PRIORITY: u32 = 2;

/// The kernel's `struct iocb`, for a read, on a little-endian machine.
#[repr(C)]
#[derive(Default)]
struct Request {
    token: u64,
    key_and_flags: u64,
    operation: u16,
    priority: i16,
    descriptor: u32,
    buffer: u64,
    bytes: u64,
    offset: u64,
    reserved: u64,
    flags: u32,
    event_descriptor: u32,
}

/// The kernel's `struct io_event`.
#[repr(C)]
#[derive(Clone, Copy, Default)]
pub(crate) struct Ended {
    pub token: u64,
    request: u64,
    /// The bytes that were read, or an error's number with a minus.
    pub result: i64,
    more: i64,
}

pub(crate) struct Aio {
    context: libc::c_ulong,
    /// The address of the memory that all reads go to.
    scratch: usize,
}

impl Aio {
    pub fn new(max_requests: u32) -> nix::Result<Self> {
        let (mut aio, access) =
            (Self { context: 0, scratch: 0 }, ProtFlags::PROT_READ | ProtFlags::PROT_WRITE);
        // SAFETY: the mapping is new, and the kernel writes only the context's number.
        unsafe {
            aio.scratch =
                mmap_anonymous(None, MAX_BYTES, access, MapFlags::MAP_PRIVATE)?.as_ptr() as usize;
            Errno::result(libc::syscall(libc::SYS_io_setup, max_requests, &raw mut aio.context))?;
        }
        Ok(aio)
    }

    /// Starts a read. The file may be closed at once.
    pub fn read(
        &self,
        file: &File,
        bytes: std::ops::Range<u64>,
        priority: i32,
        token: u64,
    ) -> nix::Result<()> {
        let mut request = Request {
            token,
            priority: priority as i16,
            descriptor: file.as_raw_fd() as u32,
            buffer: self.scratch as u64,
            bytes: (bytes.end - bytes.start).min(MAX_BYTES.get() as u64),
            offset: bytes.start,
            flags: FLAG_PRIORITY,
            ..Request::default()
        };
        // SAFETY: the kernel is done with the request on return. It writes within the scratch memory,
        // to which there is no reference, and which outlives the context.
        let started = unsafe {
            libc::syscall(
                libc::SYS_io_submit,
                self.context,
                1 as libc::c_long,
                [&raw mut request].as_ptr(),
            )
        };
        Errno::result(started).map(drop)
    }

    /// Waits up to `limit` for any reads to end.
    pub fn wait(&self, limit: Duration) -> nix::Result<Vec<Ended>> {
        let (mut all, limit) = (vec![Ended::default(); EVENTS_AT_ONCE], TimeSpec::from(limit));
        let (least, most): (libc::c_long, libc::c_long) = (1, all.len() as _);
        // SAFETY: the kernel writes at most `most` events, and only reads the limit.
        let count = unsafe {
            libc::syscall(
                libc::SYS_io_getevents,
                self.context,
                least,
                most,
                all.as_mut_ptr(),
                std::ptr::from_ref(limit.as_ref()),
            )
        };
        all.truncate(Errno::result(count)? as usize);
        Ok(all)
    }
}

impl Drop for Aio {
    fn drop(&mut self) {
        // SAFETY: destroying the context waits for its reads, so nothing uses the mapping afterwards.
        unsafe {
            libc::syscall(libc::SYS_io_destroy, self.context);
            if let Some(scratch) = NonNull::new(self.scratch as *mut c_void) {
                munmap(scratch, MAX_BYTES.get()).expect("the mapping is this one's own");
            }
        }
    }
}
