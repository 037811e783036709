//! The predictors, over files in memory.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ffi::OsStr;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use tip_engine::{DeviceId, Evidence, FileId, Nanos, PAGE_BYTES, UserFile};
use tip_predict::{
    Access, Advice, Answer, Entry, FileView, Folder, FoundFiles, GuessId, Kind, Lookup, PathWait,
    Predictors, ReadOutcome, SourceKind, Thread,
};

/// A file's number, and some of its bytes.
pub type Read = (u64, Range<u64>);

fn id(inode: u64) -> FileId {
    FileId { device: DeviceId(1), inode, generation: 0 }
}

fn pages(bytes: &Range<u64>) -> Range<u64> {
    bytes.start / PAGE_BYTES..bytes.end.div_ceil(PAGE_BYTES)
}

/// A file that has no contents here is a gigabyte of zeros.
#[derive(Default)]
pub struct Disk {
    pub contents: BTreeMap<u64, Vec<u8>>,
    pub cached: BTreeSet<(u64, u64)>,
    /// The files that every process has open.
    pub open: Vec<u64>,
    /// The files that the predictors have looked into.
    pub touched: BTreeSet<u64>,
    pub peeks: u64,
    pub loads: u64,
    /// The process that each load was made for.
    pub payers: BTreeSet<u32>,
    pub reader: u32,
    /// `T_disk` in seconds, if it is known.
    pub seconds: Option<f64>,
    pub spare_bytes: u64,
    /// Files with names of their own, in the order that their folders list them.
    pub tree: Vec<(PathBuf, u64)>,
    /// The folders that the predictors have listed, and the files whose inodes they have loaded.
    pub listed: Vec<PathBuf>,
    pub examined: BTreeSet<u64>,
    /// Programs read past the page cache, so `cached` has only what the predictors have loaded.
    pub direct: bool,
    /// The files that they could not parse.
    pub opaque: BTreeSet<u64>,
}

impl FileView for Disk {
    fn peek(&mut self, file: FileId, offset: u64, buffer: &mut [u8]) -> bool {
        self.peeks += 1;
        self.touched.insert(file.inode);
        let bytes = offset..offset + buffer.len() as u64;
        let within = Some(bytes.end) <= self.size(file);
        let cached = within && pages(&bytes).all(|page| self.cached.contains(&(file.inode, page)));
        match self.contents.get(&file.inode).filter(|_| cached) {
            Some(all) => buffer.copy_from_slice(&all[bytes.start as usize..bytes.end as usize]),
            None => buffer.fill(0),
        }
        cached
    }

    fn cached(&mut self, file: FileId, bytes: Range<u64>) -> Vec<Range<u64>> {
        let cached = pages(&bytes).filter(|page| self.cached.contains(&(file.inode, *page)));
        let cached: Vec<_> = cached.collect();
        let runs = cached.chunk_by(|one, next| one + 1 == *next);
        runs.map(|run| run[0] * PAGE_BYTES..(run[run.len() - 1] + 1) * PAGE_BYTES).collect()
    }

    fn load(&mut self, _: Kind, file: FileId, bytes: Range<u64>) -> bool {
        self.loads += 1;
        self.payers.insert(self.reader);
        self.cached.extend(pages(&bytes).map(|page| (file.inode, page)));
        true
    }

    fn is_loading(&self, _: FileId, _: u64) -> bool {
        false
    }

    fn size(&mut self, file: FileId) -> Option<u64> {
        Some(self.contents.get(&file.inode).map_or(1 << 30, |all| all.len() as u64))
    }

    fn path(&self, file: FileId) -> Option<Arc<Path>> {
        let named =
            self.tree.iter().find(|(_, inode)| *inode == file.inode).map(|(path, _)| path.clone());
        Some(named.unwrap_or_else(|| format!("/data/{}", file.inode).into()).into())
    }

    fn resolve(&mut self, path: &Path, _: bool) -> Lookup<FileId> {
        let inode = path.file_name().and_then(|name| name.to_str()?.parse().ok());
        inode.map_or(Lookup::Gone, |inode| Lookup::Found(id(inode)))
    }

    fn open_files(&mut self, _: u32, _: fn(&OsStr) -> bool) -> Vec<FileId> {
        self.open.iter().copied().map(id).collect()
    }

    fn is_alive(&self, _: u32) -> bool {
        true
    }

    fn act_for(&mut self, pid: u32) {
        self.reader = pid;
    }

    fn is_direct(&self, _: FileId) -> bool {
        self.direct
    }

    fn note_opaque(&mut self, _: u32, file: FileId) {
        self.opaque.insert(file.inode);
    }

    fn spare_bytes(&self) -> u64 {
        self.spare_bytes
    }

    fn list(&mut self, _: SourceKind, _: u32, folder: &Path) -> Option<Answer<Arc<Folder>>> {
        self.listed.push(folder.into());
        let entries = self.tree.iter().filter_map(|(path, inode)| {
            let name = path.strip_prefix(folder).ok()?.iter().next()?;
            Some(Entry { name: name.into(), inode: *inode, is_folder: folder.join(name) != *path })
        });
        let mut entries: Vec<_> = entries.collect();
        entries.dedup_by(|one, other| one.name == other.name);
        let answer = Answer::default();
        answer.set(Some(Arc::new(Folder::new(folder.into(), entries))));
        Some(answer)
    }

    fn examine(
        &mut self,
        _: SourceKind,
        _: u32,
        folder: &Arc<Folder>,
        entries: &[u32],
        to_read: bool,
    ) -> Option<Answer<FoundFiles>> {
        let (answer, inodes) =
            (Answer::default(), entries.iter().map(|entry| folder.entry(*entry).inode));
        self.examined.extend(inodes.clone());
        answer.set(Some(
            inodes
                .filter(|_| to_read)
                .filter_map(|inode| Some((id(inode), self.size(id(inode))?)))
                .collect(),
        ));
        Some(answer)
    }

    fn patience(&self, kind: Kind) -> Option<u32> {
        Some(self.min_matches(kind.into(), DeviceId(1)))
    }

    fn patience_for(&self, kind: SourceKind, reader: UserFile) -> Option<u32> {
        Some(self.min_matches(kind, reader.file.device))
    }

    fn min_matches(&self, kind: SourceKind, _: DeviceId) -> u32 {
        self.seconds.map_or(kind.min_matches(), |disk| Evidence::needed(kind.min_matches(), disk))
    }
}

/// Every hint is prefetched at once.
pub struct Stand {
    pub predictors: Predictors,
    pub disk: Disk,
    pub pid: u32,
    pub uid: u32,
    pub thread: Thread,
    /// The reads that were hinted, in order.
    pub hinted: Vec<(SourceKind, Read)>,
    pub misses: usize,
    /// A page is gone before the predictors hear of its read.
    pub evicts_at_once: bool,
    /// As with the kernel's readahead, a read that follows the one before does not wait.
    pub reads_ahead: bool,
    latest_end: Option<u64>,
    now: Nanos,
    streams: HashMap<GuessId, SourceKind>,
    unread: BTreeSet<(u64, u64)>,
}

impl Stand {
    pub fn new(disk: Disk) -> Self {
        Self {
            predictors: Predictors::default(),
            disk,
            pid: 1,
            uid: 1,
            thread: Thread::default(),
            hinted: Vec::new(),
            misses: 0,
            evicts_at_once: false,
            reads_ahead: false,
            latest_end: None,
            now: Nanos::millis(1000),
            streams: HashMap::new(),
            unread: BTreeSet::new(),
        }
    }

    pub fn read(&mut self, read: Read) {
        self.observe(read);
        self.take_advice();
    }

    pub fn observe(&mut self, (inode, bytes): Read) {
        let (mut fate, stall) = (ReadOutcome::Hit, Nanos::millis(4));
        for page in pages(&bytes).map(|page| (inode, page)) {
            if self.disk.direct {
                fate = if self.unread.remove(&page) {
                    ReadOutcome::Prefetched
                } else {
                    ReadOutcome::Missed(stall)
                };
            } else if self.disk.cached.insert(page) {
                fate = ReadOutcome::Missed(stall);
            } else if self.unread.remove(&page) && fate == ReadOutcome::Hit {
                fate = ReadOutcome::Prefetched;
            }
        }
        let follows =
            self.latest_end.is_some_and(|end| (end..end + PAGE_BYTES).contains(&bytes.start));
        if self.reads_ahead && follows && fate == ReadOutcome::Missed(stall) {
            fate = ReadOutcome::Missed(Nanos(0));
        }
        self.latest_end = Some(bytes.end);
        self.misses += usize::from(fate == ReadOutcome::Missed(stall));
        if self.evicts_at_once {
            self.disk.cached.clear();
        }
        let access =
            Access { pid: self.pid, uid: self.uid, file: id(inode), bytes, vague: false, fate };
        self.now = self.now + stall;
        self.predictors.observe_in(self.thread, self.now, &mut self.disk, access);
    }

    /// Has the process wait for a folder's entries.
    pub fn wait_for(&mut self, folder: &Path) {
        let wait = PathWait {
            pid: self.pid,
            uid: self.uid,
            thread: self.pid,
            path: folder.into(),
            is_listing: true,
        };
        self.now = self.now + Nanos::millis(4);
        self.predictors.observe_wait(self.now, &mut self.disk, &wait);
        self.take_advice();
    }

    pub fn read_all(&mut self, reads: &[Read]) {
        reads.iter().for_each(|read| self.read(read.clone()));
    }

    /// Empties the cache, and lets a new process begin a minute later.
    pub fn start_cold(&mut self) {
        self.now = self.now + Nanos::millis(60_000);
        self.take_advice();
        assert!(self.streams.is_empty(), "an idle guess is still open");
        (self.pid, self.misses) = (self.pid + 1, 0);
        self.disk.cached.clear();
        self.unread.clear();
        self.hinted.clear();
    }

    fn take_advice(&mut self) {
        for advice in self.predictors.advise(self.now, &mut self.disk) {
            match advice {
                Advice::Open(id, kind, audience, _) => {
                    let origin = self.predictors.origin_of(id, audience);
                    let source = origin.map_or(kind.into(), |origin| origin.kind);
                    assert!(
                        Kind::from(source) == kind && self.streams.insert(id, source).is_none()
                    );
                }
                Advice::Close(id) => assert!(self.streams.remove(&id).is_some()),
                Advice::Hint(id, hint) => {
                    assert!(hint.pattern.check().is_ok());
                    for range in hint.pattern.ranges {
                        let (inode, bytes) =
                            (hint.file.inode, range.offset..range.offset + range.length);
                        let all = pages(&bytes).map(|page| (inode, page));
                        self.unread.extend(
                            all.filter(|page| self.disk.direct || self.disk.cached.insert(*page)),
                        );
                        self.hinted.push((self.streams[&id], (inode, bytes)));
                    }
                }
            }
        }
    }
}
