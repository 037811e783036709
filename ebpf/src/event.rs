//! The ring's records as typed events.

use std::ffi::OsStr;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use tip_types::{DeviceId, DomainId, Extent, FileId, FileSize, Nanos, Read};

use crate::plain::take;
use crate::skeleton::types::{self, event_flag, event_kind};

/// The low half of the inode number of a cgroup, in version 2's hierarchy.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct CgroupId(pub u32);

/// A process's name, which it may have chosen itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ProcessName([u8; 16]);

impl AsRef<OsStr> for ProcessName {
    fn as_ref(&self) -> &OsStr {
        OsStr::from_bytes(self.0.split(|byte| *byte == 0).next().unwrap_or_default())
    }
}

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
    /// Its user.
    pub uid: u32,
    /// Tells its threads apart.
    pub thread: u32,
    /// Its cgroup.
    pub cgroup: CgroupId,
    /// The file or the caller.
    pub subject: Subject,
    /// The message.
    pub message: Vec<u8>,
}

/// Why a read was reported.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Report {
    /// It is a miss or a prefetch hit, or all of its process's reads are reported.
    InTurn,
    /// It is a hit in the sample.
    Sampled,
    /// It is one of the last hits before a miss, and may have been in the sample too.
    Recalled,
}

/// A read, and who did it.
#[derive(Clone, Debug)]
pub struct Access {
    /// Why it was reported.
    pub report: Report,
    /// The reader, or 0 if it is outside the namespace.
    pub pid: u32,
    /// Its user.
    pub uid: u32,
    /// Its name.
    pub name: ProcessName,
    /// The nearest followed process among the reader and its ancestors.
    pub owner: Option<u32>,
    /// Its cgroup.
    pub cgroup: CgroupId,
    /// When the read ended, on the monotonic clock. Known only while recording.
    pub time: Nanos,
    /// Pages that this read has made droppable lie in folios of up to `1 << folio_shift` pages.
    pub folio_shift: u8,
    /// The read, in pages. Its domain is left as the first.
    pub read: Read,
    /// The bytes that the program asked for, as exactly as they are known.
    pub bytes: Range<u64>,
    /// These bytes were mapped for a program that wanted any one page of them.
    pub vague: bool,
    /// The program read through a mapping.
    pub mapped: bool,
    /// The prefetched pages came with a region.
    pub loaded: bool,
    /// The file's size, with most reads that needed the disk.
    pub size: Option<FileSize>,
    /// It went past the page cache. Such reads come from [`Events::direct_reads`](crate::Events::direct_reads).
    pub direct: bool,
    /// Its thread has slept for something else since its last direct read, as a server does between requests.
    pub after_pause: bool,
}

/// A wait for an inode, a folder or the like, anywhere on a managed file system.
#[derive(Clone, Copy, Debug)]
pub struct MetadataWait {
    /// The process.
    pub pid: u32,
    /// Its user.
    pub uid: u32,
    /// Its name.
    pub name: ProcessName,
    /// Tells the thread from others.
    pub thread: u32,
    /// The file system.
    pub device: DeviceId,
    /// How long it lasted.
    pub stall: Nanos,
}

/// What a wait for metadata is for: a name that is looked up, or a folder that is listed.
#[derive(Clone, Debug)]
pub struct PathWait {
    /// The process.
    pub pid: u32,
    /// Its user.
    pub uid: u32,
    /// Tells the thread from others.
    pub thread: u32,
    /// The number of the managed path that holds it.
    pub root: u32,
    /// The way from there.
    pub path: PathBuf,
    /// It is a folder that is listed.
    pub is_listing: bool,
}

/// Something that happened in the kernel. Process ids are those of the tracer's PID namespace.
#[derive(Clone, Debug)]
pub enum Event {
    /// A read, or a fault on a mapping.
    Read(Access),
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
        /// The number of the managed path that holds it.
        root: u32,
        /// The way from there.
        path: PathBuf,
    },
    /// A hint call.
    Hint(Box<HintCall>),
    /// A process reads with `O_DIRECT`. Each thread says so once between two checks of the files.
    Direct {
        /// The process.
        pid: u32,
        /// Its user.
        uid: u32,
        /// Its name.
        name: ProcessName,
    },
}

fn extent_of(raw: &types::event) -> Extent {
    let types::file_id { inode, device, generation } = raw.file;
    let file = FileId { device: DeviceId(device), inode, generation };
    Extent { file, first: raw.first, pages: raw.pages }
}

fn access_of(raw: &types::event, report: Report) -> Access {
    let has = |flag: event_flag| u32::from(raw.flags) & flag.0 != 0;
    let (missed, prefetched) = (has(event_flag::FLAG_MISSED), has(event_flag::FLAG_PREFETCHED));
    let (extent, stall) = (extent_of(raw), Nanos(raw.stall_ns));
    let start = extent.bytes().start + u64::from(raw.skip);
    Access {
        report: if has(event_flag::FLAG_SAMPLED) { Report::Sampled } else { report },
        pid: raw.pid,
        uid: raw.uid,
        name: ProcessName(raw.name),
        owner: (raw.owner != 0).then_some(raw.owner),
        cgroup: CgroupId(raw.cgroup),
        time: Nanos(raw.time_ns),
        folio_shift: (u32::from(raw.flags) / event_flag::FLAG_ORDER.0) as u8,
        read: Read {
            reader: raw.thread,
            domain: DomainId::FIRST,
            extent,
            missed,
            prefetched,
            stall,
        },
        bytes: if raw.bytes == 0 { extent.bytes() } else { start..start + u64::from(raw.bytes) },
        vague: raw.bytes == 0 && has(event_flag::FLAG_MAPPED),
        mapped: has(event_flag::FLAG_MAPPED),
        loaded: has(event_flag::FLAG_LOADED),
        size: (raw.file_pages > 0 && report == Report::InTurn).then(|| size_of_file(raw)),
        direct: event_kind(raw.kind.into()) == event_kind::EVENT_DIRECT_READ,
        after_pause: has(event_flag::FLAG_AFTER_PAUSE),
    }
}

fn size_of_file(raw: &types::event) -> FileSize {
    // Some file systems count no blocks, and the count stops at 16 TiB.
    let counted = (1..u32::MAX).contains(&raw.data_pages);
    let data_pages = if counted { raw.data_pages.into() } else { raw.file_pages };
    FileSize { pages: raw.file_pages, data_pages, cached_pages: raw.cached_pages.into() }
}

/// The hits in a task's ring of them, oldest first.
fn recalled(raw: types::event, touches: &[u8]) -> impl Iterator<Item = Event> {
    let size = size_of::<types::touch>();
    let slots = (touches.len() / size) as u64;
    (slots.saturating_sub(raw.pages)..slots).filter_map(move |age| {
        let slot = ((raw.first + age) % slots) as usize;
        let types::touch { file, first, pages, flags, skip, bytes } =
            take(&mut &touches[slot * size..])?;
        let (pages, flags) = (pages.into(), flags as u16);
        let hit = types::event { file, first, pages, flags, skip, bytes, stall_ns: 0, ..raw };
        Some(Event::Read(access_of(&hit, Report::Recalled)))
    })
}

#[derive(Default)]
pub(crate) struct Decoded {
    pub events: Vec<Event>,
    pub metadata_waits: Vec<MetadataWait>,
    pub path_waits: Vec<PathWait>,
    pub direct_reads: Vec<Access>,
}

pub(crate) fn decode(
    mut bytes: &[u8],
    Decoded { events, metadata_waits, path_waits, direct_reads }: &mut Decoded,
) {
    let Some(raw) = take::<types::event>(&mut bytes) else { return };
    match event_kind(raw.kind.into()) {
        event_kind::EVENT_RECALL => events.extend(recalled(raw, bytes)),
        event_kind::EVENT_DIRECT_READ => direct_reads.push(access_of(&raw, Report::InTurn)),
        event_kind::EVENT_METADATA => metadata_waits.push(MetadataWait {
            pid: raw.pid,
            uid: raw.uid,
            name: ProcessName(raw.name),
            thread: raw.thread,
            device: DeviceId(raw.file.device),
            stall: Nanos(raw.stall_ns),
        }),
        event_kind::EVENT_PATH_WAIT => {
            let (pid, uid, thread, root) = (raw.pid, raw.uid, raw.thread, raw.first as u32);
            let is_listing = u32::from(raw.flags) & event_flag::FLAG_LISTING.0 != 0;
            path_waits.push(PathWait { pid, uid, thread, root, path: path_of(bytes), is_listing });
        }
        _ => events.extend(single(&raw, bytes)),
    }
}

/// The names come innermost first. One that is being looked up may be `..`, or read from memory that has changed.
fn path_of(bytes: &[u8]) -> PathBuf {
    let names = bytes.rsplit(|byte| *byte == 0);
    names
        .filter(|name| !matches!(*name, b"" | b"." | b"..") && !name.contains(&b'/'))
        .map(OsStr::from_bytes)
        .collect()
}

fn single(raw: &types::event, mut bytes: &[u8]) -> Option<Event> {
    let extent @ Extent { file, .. } = extent_of(raw);
    let hint = |subject, message: &[u8]| {
        let message = message.to_vec();
        Event::Hint(Box::new(HintCall {
            pid: raw.pid,
            uid: raw.uid,
            thread: raw.thread,
            cgroup: CgroupId(raw.cgroup),
            subject,
            message,
        }))
    };
    Some(match event_kind(raw.kind.into()) {
        event_kind::EVENT_READ => Event::Read(access_of(raw, Report::InTurn)),
        event_kind::EVENT_DIRECT => {
            Event::Direct { pid: raw.pid, uid: raw.uid, name: ProcessName(raw.name) }
        }
        event_kind::EVENT_INSERT => Event::Inserted(extent),
        event_kind::EVENT_REMOVE => Event::Removed(extent),
        event_kind::EVENT_EXIT => Event::Exit(raw.pid),
        event_kind::EVENT_NAME => {
            Event::Name { file, root: raw.first as u32, path: path_of(bytes) }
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
