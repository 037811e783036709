//! The predictors' view of the mount's files. They see what is in this node's buffer.

use std::ffi::OsStr;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::mpsc::SyncSender;
use std::sync::{Arc, Weak};

use foldhash::{HashMap, HashSet};
use hashlink::LruCache;
use tip_daemon::pool::Pool;
use tip_engine::{
    BackoffLevel, DeviceId, Engine, Evidence, FileId, ListFolder, SourceId, UserFile,
};
use tip_predict::{Answer, FileView, Folder, FoundFiles, Kind, Lookup, SourceKind};

use super::folders;
use super::message::{Looked, Message};
use crate::blocks::Blocks;
use crate::caller::Caller;
use crate::params::BLOCK_BYTES;
use crate::params::prefetch::{MAX_ENTRIES, MAX_FILES, MAX_JOBS, MAX_READERS, MAX_RUN_BLOCKS};
use crate::source::{DEVICE, Snapshot};
use crate::tree::Tree;

pub struct Files {
    blocks: Arc<Blocks>,
    tree: Arc<Tree>,
    messages: SyncSender<Message>,
    pool: Pool,
    jobs: usize,
    snapshots: LruCache<FileId, Arc<Snapshot>>,
    /// By process.
    readers: LruCache<u32, Arc<Caller>>,
    /// The process that the predictors are working for.
    reader: u32,
    loading: HashSet<(FileId, u64)>,
    /// By user and path.
    resolved: HashMap<(u32, PathBuf), Lookup<FileId>>,
    /// Those that the predictors may still hold, with their numbers of entries.
    listings: Vec<(Weak<Folder>, usize)>,
    backoffs: (u64, HashMap<(SourceId, UserFile), BackoffLevel>),
    disk_time: Option<f64>,
    pub spare_bytes: u64,
}

impl Files {
    pub fn new(blocks: Arc<Blocks>, tree: Arc<Tree>, messages: SyncSender<Message>) -> Self {
        let (jobs, reader, loading, resolved, listings, backoffs, disk_time, spare_bytes) =
            Default::default();
        let (pool, snapshots, readers) =
            (Pool::new("tip-look", MAX_JOBS), LruCache::new(MAX_FILES), LruCache::new(MAX_READERS));
        Self {
            blocks,
            tree,
            messages,
            pool,
            jobs,
            snapshots,
            readers,
            reader,
            loading,
            resolved,
            listings,
            backoffs,
            disk_time,
            spare_bytes,
        }
    }

    /// Returns the file and its size.
    pub fn learn(&mut self, snapshot: Arc<Snapshot>) -> (FileId, u64) {
        let known = (snapshot.id, snapshot.version.size);
        self.snapshots.insert(snapshot.id, snapshot);
        known
    }

    pub fn snapshot(&mut self, file: FileId) -> Option<Arc<Snapshot>> {
        self.snapshots.get(&file).cloned()
    }

    pub fn meet(&mut self, caller: Arc<Caller>) {
        self.readers.insert(caller.pid, caller);
    }

    /// Takes the evidence that guesses need from the level where a wrong one costs most.
    pub fn follow(&mut self, engine: &Engine) {
        self.disk_time = engine.disk_time(DEVICE);
        if self.backoffs.0 != engine.backoff_revision() {
            let all = engine.backoffs().map(|(source, reader, level)| ((source, reader), level));
            self.backoffs = (engine.backoff_revision(), all.collect());
        }
    }

    /// Paths may lead elsewhere by now.
    pub fn forget_paths(&mut self) {
        self.resolved.retain(|_, found| *found == Lookup::Pending);
    }

    fn spawn(&self, job: impl FnOnce(&Blocks) -> Message + Send + 'static) {
        let (blocks, messages) = (Arc::clone(&self.blocks), self.messages.clone());
        // Sending fails only if the prefetcher has ended.
        self.pool.run(move || _ = messages.send(job(&blocks)));
    }

    fn start(&mut self, job: impl FnOnce(&Blocks) -> Looked + Send + 'static) -> Option<()> {
        (self.jobs < MAX_JOBS).then(|| {
            self.jobs += 1;
            self.spawn(|blocks| Message::Looked(job(blocks)));
        })
    }

    fn reader(&self, uid: u32) -> Option<Arc<Caller>> {
        self.readers.peek(&self.reader).filter(|reader| reader.credentials.uid == uid).cloned()
    }

    /// Answers the engine, which bounds such questions.
    pub fn list_tree(&mut self, asked: ListFolder, reader: Arc<Caller>) {
        let path = self.path(asked.file);
        self.spawn(move |blocks| {
            let top =
                path.as_ref().and_then(|path| path.ancestors().nth(1 + usize::from(asked.level)));
            Message::Listed(
                asked,
                top.and_then(|top| folders::tree(&blocks.source, &reader, top, &asked)),
            )
        });
    }

    pub fn looked(&mut self, looked: Looked) {
        self.jobs -= 1;
        match looked {
            Looked::Loaded(file, offset) => _ = self.loading.remove(&(file, offset)),
            Looked::Resolved(key, found) => {
                let found = found.map_or(Lookup::Gone, |found| Lookup::Found(self.learn(found).0));
                self.resolved.insert(key, found);
            }
            Looked::Folder(answer, folder) => {
                let folder = folder.map(Arc::new);
                self.listings
                    .extend(folder.iter().map(|one| (Arc::downgrade(one), one.entry_count() + 1)));
                answer.set(folder);
            }
            Looked::Files(answer, found) => {
                answer.set(found.map(|all| all.into_iter().map(|one| self.learn(one)).collect()));
            }
        }
    }
}

impl FileView for Files {
    fn peek(&mut self, file: FileId, mut offset: u64, mut buffer: &mut [u8]) -> bool {
        let Some(tag) = self.snapshots.peek(&file).map(|snapshot| snapshot.key.tag()) else {
            return false;
        };
        while !buffer.is_empty() {
            let (block, start) =
                (self.blocks.buffer.peek((tag, offset / BLOCK_BYTES)), offset % BLOCK_BYTES);
            let (part, rest) =
                buffer.split_at_mut(buffer.len().min((BLOCK_BYTES - start) as usize));
            let Some(data) =
                block.as_ref().and_then(|block| block.get(start as usize..)?.get(..part.len()))
            else {
                return false;
            };
            part.copy_from_slice(data);
            (offset, buffer) = (offset + part.len() as u64, rest);
        }
        true
    }

    fn cached(&mut self, file: FileId, bytes: Range<u64>) -> Vec<Range<u64>> {
        let Some(snapshot) = self.snapshots.peek(&file) else { return Vec::new() };
        let here = snapshot
            .blocks(&bytes)
            .filter(|block| self.blocks.buffer.peek((snapshot.key.tag(), *block)).is_some());
        here.map(|block| {
            bytes.start.max(block * BLOCK_BYTES)..bytes.end.min((block + 1) * BLOCK_BYTES)
        })
        .collect()
    }

    fn load(&mut self, _: Kind, file: FileId, bytes: Range<u64>) -> bool {
        let Some(snapshot) = self.snapshot(file).filter(|snapshot| !snapshot.is_outdated()) else {
            return false;
        };
        let (Range { start, end }, offset) = (snapshot.blocks(&bytes), bytes.start);
        let started = self.start(move |blocks| {
            blocks.transfer(&snapshot).read(start..end.min(start + MAX_RUN_BLOCKS as u64));
            Looked::Loaded(file, offset)
        });
        started.map(|()| self.loading.insert((file, offset))).is_some()
    }

    fn is_loading(&self, file: FileId, offset: u64) -> bool {
        self.loading.contains(&(file, offset))
    }

    fn size(&mut self, file: FileId) -> Option<u64> {
        self.snapshots.get(&file).map(|snapshot| snapshot.version.size)
    }

    fn path(&self, file: FileId) -> Option<Arc<Path>> {
        self.snapshots.peek(&file).map(|snapshot| Arc::clone(&snapshot.path))
    }

    fn resolve(&mut self, path: &Path, may_start: bool) -> Lookup<FileId> {
        let Some(reader) = self.readers.peek(&self.reader).cloned() else { return Lookup::Gone };
        let key = (reader.credentials.uid, path.to_owned());
        if let Some(known) = self.resolved.get(&key) {
            return *known;
        }
        let own = key.clone();
        let find = move |blocks: &Blocks| {
            Looked::Resolved(own.clone(), blocks.source.find(&reader, own.1))
        };
        if may_start && self.resolved.len() < MAX_FILES && self.start(find).is_some() {
            self.resolved.insert(key, Lookup::Pending);
        }
        Lookup::Pending
    }

    fn open_files(&mut self, pid: u32, wanted: fn(&OsStr) -> bool) -> Vec<FileId> {
        let open = self
            .tree
            .read_by(pid)
            .into_iter()
            .filter(|file| file.path.file_name().is_some_and(wanted));
        open.map(|snapshot| self.learn(snapshot).0).collect()
    }

    fn is_alive(&self, pid: u32) -> bool {
        Path::new(&format!("/proc/{pid}")).exists()
    }

    fn patience(&self, kind: Kind) -> Option<u32> {
        Some(kind.patience())
    }

    fn patience_for(&self, kind: SourceKind, reader: UserFile) -> Option<u32> {
        let level = self.backoffs.1.get(&(kind.id(), reader)).copied().unwrap_or_default();
        level.min_matches(self.min_matches(kind, DEVICE))
    }

    fn min_matches(&self, kind: SourceKind, _: DeviceId) -> u32 {
        self.disk_time.map_or(kind.min_matches(), |time| Evidence::needed(kind.min_matches(), time))
    }

    fn act_for(&mut self, pid: u32) {
        self.reader = pid;
    }

    fn list(&mut self, _: SourceKind, uid: u32, folder: &Path) -> Option<Answer<Arc<Folder>>> {
        self.listings.retain(|(listing, _)| listing.strong_count() > 0);
        (self.listings.iter().map(|(_, entries)| entries).sum::<usize>() < 4 * MAX_ENTRIES)
            .then_some(())?;
        let (answer, reader, path) = (Answer::default(), self.reader(uid)?, folder.to_owned());
        let own = answer.clone();
        self.start(move |blocks| {
            Looked::Folder(
                own,
                folders::entries(&blocks.source, &reader, &path).map(|all| Folder::new(path, all)),
            )
        })?;
        Some(answer)
    }

    fn examine(
        &mut self,
        _: SourceKind,
        uid: u32,
        folder: &Arc<Folder>,
        entries: &[u32],
        to_read: bool,
    ) -> Option<Answer<FoundFiles>> {
        let (answer, reader) = (Answer::default(), self.reader(uid)?);
        let (own, folder, entries) = (answer.clone(), Arc::clone(folder), entries.to_vec());
        self.start(move |blocks| {
            Looked::Files(
                own,
                Some(folders::examine(&blocks.source, &reader, &folder, &entries, to_read)),
            )
        })?;
        Some(answer)
    }

    fn spare_bytes(&self) -> u64 {
        self.spare_bytes
    }
}
