//! The ring's records as typed events.

use std::cell::RefCell;
use std::ffi::OsStr;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::rc::Rc;

use libbpf_rs::{RingBuffer, RingBufferBuilder};
use tip_engine::{DeviceId, Extent, FileId, Nanos, Read};

use crate::load::Error;
use crate::skeleton::types::{self, event_flag, event_kind};
use crate::tracer::Tracer;

/// What a process may open, as of its hint call.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Credentials {
    /// Its file-system user id.
    pub uid: u32,
    /// Its file-system group id.
    pub gid: u32,
    /// Its supplementary groups.
    pub groups: Vec<u32>,
    /// Its effective capabilities over the whole machine.
    pub capabilities: u64,
}

/// What a hint call carried beside its message.
#[derive(Clone, Debug)]
pub enum Subject {
    /// A descriptor that is open for reading a managed file.
    Open {
        /// The descriptor's number in the caller.
        fd: u32,
        /// The file.
        file: FileId,
        /// Its size in bytes.
        size: u64,
    },
    /// No descriptor. `None` if the caller has more than 128 groups, since leaving some out could
    /// grant access that one of them denies.
    Caller(Option<Credentials>),
}

/// A hint call. Nothing in `message` has been checked.
#[derive(Clone, Debug)]
pub struct HintCall {
    /// The process.
    pub pid: u32,
    /// Tells its threads apart.
    pub thread: u32,
    /// The file or the caller.
    pub subject: Subject,
    /// The message.
    pub message: Vec<u8>,
}

/// Something that happened in the kernel. Process ids are those of the tracer's PID namespace.
#[derive(Clone, Debug)]
pub enum Event {
    /// A read, or a fault on a mapping.
    Read {
        /// The reader, or 0 if it is outside the namespace.
        pid: u32,
        /// The nearest followed process among the reader and its ancestors.
        owner: Option<u32>,
        /// The read.
        read: Read,
    },
    /// A folio entered the cache, other than by the tracing process.
    Inserted(Extent),
    /// A folio left the cache.
    Removed(Extent),
    /// A followed process ended.
    Exit(u32),
    /// Where a file is.
    Name {
        /// The file.
        file: FileId,
        /// The index of the managed path that holds it.
        root: usize,
        /// The way from there.
        path: PathBuf,
    },
    /// A hint call.
    Hint(Box<HintCall>),
}

/// A C structure of integers.
///
/// # Safety
///
/// Every bit pattern must be a valid value.
pub(crate) unsafe trait Plain: Copy {}
// SAFETY: abi.h declares only integers and arrays of them in this structure.
unsafe impl Plain for types::event {}
// SAFETY: as above.
unsafe impl Plain for types::credentials {}
// SAFETY: as above.
unsafe impl Plain for types::counters {}
// SAFETY: as above.
unsafe impl Plain for types::file_state {}

/// Takes a structure from the front of `bytes`.
pub(crate) fn take<T: Plain>(bytes: &mut &[u8]) -> Option<T> {
    let front = bytes.split_off(..size_of::<T>())?;
    // SAFETY: `front` is as long as a `T`, and any bytes are a valid one.
    Some(unsafe { front.as_ptr().cast::<T>().read_unaligned() })
}

fn decode(mut bytes: &[u8]) -> Option<Event> {
    let raw: types::event = take(&mut bytes)?;
    let types::file_id { inode, device, generation } = raw.file;
    let file = FileId { device: DeviceId(device), inode, generation };
    let extent = Extent { file, first: raw.first, pages: raw.pages };
    let has = |flag: event_flag| u32::from(raw.flags) & flag.0 != 0;
    let hint = |subject, message: &[u8]| {
        let message = message.to_vec();
        Event::Hint(Box::new(HintCall { pid: raw.pid, thread: raw.thread, subject, message }))
    };
    Some(match event_kind(raw.kind.into()) {
        event_kind::EVENT_READ => {
            let (missed, prefetched) =
                (has(event_flag::FLAG_MISSED), has(event_flag::FLAG_PREFETCHED));
            let read = Read { extent, missed, prefetched, stall: Nanos(raw.stall_ns) };
            Event::Read { pid: raw.pid, owner: (raw.owner != 0).then_some(raw.owner), read }
        }
        event_kind::EVENT_INSERT => Event::Inserted(extent),
        event_kind::EVENT_REMOVE => Event::Removed(extent),
        event_kind::EVENT_EXIT => Event::Exit(raw.pid),
        event_kind::EVENT_NAME => {
            let names = bytes.rsplit(|byte| *byte == 0).filter(|name| !name.is_empty());
            Event::Name {
                file,
                root: raw.first as usize,
                path: names.map(OsStr::from_bytes).collect(),
            }
        }
        event_kind::EVENT_HINT_BY_FD => {
            hint(Subject::Open { fd: raw.first as u32, file, size: raw.pages }, bytes)
        }
        event_kind::EVENT_HINT => {
            let caller: types::credentials = take(&mut bytes)?;
            // The array has one element of padding.
            let groups =
                caller.groups[..caller.groups.len() - 1].get(..caller.group_count as usize);
            let credentials = groups.map(|groups| Credentials {
                uid: caller.uid,
                gid: caller.gid,
                groups: groups.to_vec(),
                capabilities: caller.capabilities,
            });
            hint(Subject::Caller(credentials), bytes)
        }
        _ => return None,
    })
}

/// The reading end of a tracer's ring.
pub struct Events {
    ring: RingBuffer<'static>,
    decoded: Rc<RefCell<Vec<Event>>>,
}

impl Events {
    /// Opens the ring. There must be only one reader.
    pub fn new(tracer: &Tracer) -> Result<Self, Error> {
        let decoded = Rc::new(RefCell::new(Vec::new()));
        let sink = Rc::clone(&decoded);
        let mut builder = RingBufferBuilder::new();
        builder.add(&tracer.maps.ring, move |bytes| {
            sink.borrow_mut().extend(decode(bytes));
            0
        })?;
        Ok(Self { ring: builder.build()?, decoded })
    }

    /// Appends up to `limit` events, oldest first. Returns whether that emptied the ring.
    pub fn drain(&mut self, events: &mut Vec<Event>, limit: usize) -> bool {
        let consumed = self.ring.consume_raw_n(limit);
        events.append(&mut self.decoded.borrow_mut());
        consumed < limit as i32
    }
}

/// The ring, to be polled edge-triggered: see [`Tracer::wake_at`].
impl AsFd for Tracer {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.maps.ring.as_fd()
    }
}
