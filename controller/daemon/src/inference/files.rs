//! The predictors' view of the managed files. Whatever needs the disk is done by a pool of threads.

use std::ffi::OsStr;
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering;
use std::sync::mpsc::SyncSender;
use std::sync::{Arc, Weak};

use foldhash::{HashMap, HashSet};
use tip_engine::{DeviceId, Evidence, Extent, FileId, Nanos, PAGE_BYTES, UserFile};
use tip_predict::{Answer, FileView, Folder, FoundFiles, Kind, Lookup, SourceKind};

use super::direct::DirectFiles;
use super::exchange::{Account, Found, Message, Note, Switches, Thresholds};
use super::folders;
use super::loadable::Loadable;
use crate::backend::buffer;
use crate::backend::page_cache::{ChargeTarget, fetch};
use crate::files::residency::Method;
use crate::files::{Opener, Place, residency};
use crate::params::files::{ABSENT_FOR, OPEN_FOR};
use crate::sys::pool::Pool;

/// The most loads and lookups at once.
const MAX_JOBS: usize = 96;
/// The most of those that are in folders.
const MAX_FOLDER_JOBS: usize = 48;
/// No folder is listed while the listings in use have this many entries.
const MAX_HELD_ENTRIES: usize = 1 << 18;
/// One thread starts this many loads, and then waits for them in turn.
const JOB_LOADS: usize = 8;
/// How many names each of two generations holds.
const NAMES: usize = 1 << 13;
const MAX_OPEN: usize = 64;
const MAX_ABSENT: usize = 1 << 12;
const RESOLVED_FOR: Nanos = Nanos::millis(2000);
/// The most descriptors of one process that are looked at.
const MAX_DESCRIPTORS: usize = 4096;

struct Load {
    kind: SourceKind,
    charged: ChargeTarget,
    handle: Arc<File>,
    extent: Extent,
    offset: u64,
}

struct Opened {
    handle: Arc<File>,
    size: u64,
    method: Method,
    /// Another with `O_DIRECT`, once that has been needed.
    direct: Option<Arc<File>>,
}

pub(super) struct Files {
    opener: Opener,
    messages: SyncSender<Message>,
    pool: Pool,
    pub switches: Arc<Switches>,
    pub thresholds: Thresholds,
    pub loadable: Loadable,
    pub direct: DirectFiles,
    /// What this round has noted for `tip explain`.
    pub notes: HashSet<Note>,
    /// The newer generation, and the older.
    places: [HashMap<FileId, Arc<Place>>; 2],
    /// Who pays for each recent reader's loads, in two generations as well.
    accounts: [HashMap<u32, Account>; 2],
    /// The reader that the predictors are working for.
    reader: u32,
    /// `None` for one that cannot be opened.
    open: HashMap<FileId, Option<Opened>>,
    /// What has lately been found not to be cached, by its first page, and has not been read or loaded
    /// since. A walk asks again in each round, and asking the kernel would take longer than a fast disk does.
    absent: HashMap<(FileId, u64), u64>,
    absent_until: Nanos,
    loading: HashSet<(FileId, u64)>,
    /// Those that no thread has been given yet.
    unstarted: Vec<Load>,
    resolving: HashSet<PathBuf>,
    resolved: HashMap<PathBuf, Option<FileId>>,
    /// By process and user. They are looked up afresh as often as files are opened afresh.
    permissions: HashMap<(u32, u32), Arc<folders::Reader>>,
    /// Jobs in folders that have not ended.
    looking: usize,
    /// Those that the predictors may still hold, with their numbers of entries.
    listings: Vec<(Weak<Folder>, usize)>,
    close_at: Nanos,
    forget_at: Nanos,
}

impl Files {
    pub fn new(opener: Opener, messages: SyncSender<Message>, switches: Arc<Switches>) -> Self {
        Self {
            opener,
            messages,
            pool: Pool::new("tip-index", MAX_JOBS),
            switches,
            thresholds: Thresholds::default(),
            loadable: Loadable::default(),
            direct: DirectFiles::default(),
            notes: HashSet::default(),
            permissions: HashMap::default(),
            looking: 0,
            listings: Vec::new(),
            places: Default::default(),
            accounts: Default::default(),
            reader: 0,
            open: HashMap::default(),
            absent: HashMap::default(),
            absent_until: Nanos(0),
            loading: HashSet::default(),
            unstarted: Vec::new(),
            resolving: HashSet::default(),
            resolved: HashMap::default(),
            close_at: Nanos(0),
            forget_at: Nanos(0),
        }
    }

    /// All of the round's reads and loads must have ended by now.
    pub fn begin_round(&mut self, now: Nanos) {
        self.direct.age(now);
        if now >= self.absent_until {
            self.absent_until = now + ABSENT_FOR;
            self.absent.clear();
        }
        if now >= self.close_at {
            self.close_at = now + OPEN_FOR.into();
            self.permissions.clear();
            self.open.clear();
        }
        if now >= self.forget_at {
            self.forget_at = now + RESOLVED_FOR;
            self.resolved = HashMap::default();
            self.accounts[1] = std::mem::take(&mut self.accounts[0]);
        }
    }

    pub fn learn(&mut self, file: FileId, place: Arc<Place>) {
        if self.places[0].len() >= NAMES {
            self.places[1] = std::mem::take(&mut self.places[0]);
        }
        self.places[0].insert(file, place);
    }

    pub fn set_account(&mut self, pid: u32, account: Account) {
        if self.accounts[0].len() >= NAMES {
            self.accounts[1] = std::mem::take(&mut self.accounts[0]);
        }
        self.accounts[0].insert(pid, account);
    }

    fn account(&self) -> Option<&Account> {
        self.accounts.iter().find_map(|accounts| accounts.get(&self.reader))
    }

    pub fn place(&self, file: FileId) -> Option<Arc<Place>> {
        self.places.iter().find_map(|places| places.get(&file)).cloned()
    }

    pub fn start_loads(&mut self) {
        if self.unstarted.is_empty() {
            return;
        }
        let (loads, messages) = (std::mem::take(&mut self.unstarted), self.messages.clone());
        self.pool.run(move || {
            let counts: Vec<_> = loads
                .iter()
                .map(|load| fetch::start_load(&load.charged, &load.handle, load.extent))
                .collect();
            for (Load { kind, handle, extent, offset, .. }, pages) in loads.into_iter().zip(counts)
            {
                let pages = pages.inspect(|_| fetch::finish_load(&handle, extent)).unwrap_or(0);
                // This fails only once the daemon is stopping.
                let _ = messages.send(Message::Loaded { kind, extent, offset, pages, copy: None });
            }
        });
    }

    /// Starts a load that leaves nothing in the page cache.
    fn load_directly(&mut self, kind: SourceKind, extent: Extent, offset: u64) -> Option<()> {
        let place = self.file(extent.file).map(drop).and(self.place(extent.file))?;
        let known = &mut self.open.get_mut(&extent.file)?.as_mut()?.direct;
        if known.is_none() {
            *known = Some(self.opener.open_direct(extent.file, &place)?.0.into());
        }
        let (handle, messages) = (known.clone()?, self.messages.clone());
        self.loading.insert((extent.file, offset));
        self.pool.run(move || {
            let copy = buffer::read_now(&handle, extent);
            // This fails only once the daemon is stopping.
            let _ =
                messages.send(Message::Loaded { kind, extent, offset, pages: extent.pages, copy });
        });
        Some(())
    }

    pub fn loaded(&mut self, extent: Extent, offset: u64) {
        self.loading.remove(&(extent.file, offset));
        self.note_cached(extent);
    }

    /// Notes pages that have come into the cache.
    pub fn note_cached(&mut self, Extent { file, first, pages }: Extent) {
        if pages > self.absent.len() as u64 {
            self.absent.retain(|key, _| key.0 != file || !(first..first + pages).contains(&key.1));
        } else {
            (first..first + pages).for_each(|page| _ = self.absent.remove(&(file, page)));
        }
    }

    pub fn resolved(&mut self, path: PathBuf, file: Option<FileId>) {
        self.resolving.remove(&path);
        if let Some(file) = file {
            self.learn(file, Arc::new(Place { path: path.as_path().into(), holder: None }));
        }
        if self.resolved.len() == NAMES {
            self.resolved.clear();
        }
        self.resolved.insert(path, file);
    }

    fn has_room(&self) -> bool {
        self.loading.len() + self.resolving.len() + self.looking < MAX_JOBS
    }

    fn may_load(&self, kind: SourceKind) -> bool {
        self.switches.may_load.load(Ordering::Relaxed)
            && !self.switches.is_off(kind)
            && self.has_room()
    }

    fn permissions(&mut self, uid: u32) -> Arc<folders::Reader> {
        if self.permissions.len() == MAX_OPEN {
            self.permissions.clear();
        }
        let pid = self.reader;
        Arc::clone(
            self.permissions
                .entry((pid, uid))
                .or_insert_with(|| folders::Reader::new(pid, uid).into()),
        )
    }

    /// Starts a job in a folder. It is given the managed folder above that, if there is one.
    fn look_in(
        &mut self,
        kind: SourceKind,
        folder: &Path,
        job: impl FnOnce(&Opener, Option<&Path>) -> Found + Send + 'static,
    ) -> Option<()> {
        let rationed = self.switches.rationed.load(Ordering::Relaxed);
        (self.may_load(kind) && !rationed && self.looking < MAX_FOLDER_JOBS).then_some(())?;
        let top = self
            .switches
            .paths
            .lock()
            .expect("no holder panics")
            .top_of(folder)
            .map(Path::to_owned);
        let (opener, messages) = (self.opener.clone(), self.messages.clone());
        self.looking += 1;
        self.pool.run(move || {
            let (found, pages) = folders::counting_pages(|| job(&opener, top.as_deref()));
            // This fails only once the daemon is stopping.
            let _ = messages.send(Message::Looked { kind, found, pages });
        });
        Some(())
    }

    pub fn looked(&mut self, found: Found) {
        self.looking -= 1;
        match found {
            Found::Folder(answer, folder) => {
                let folder = folder.map(Arc::new);
                self.listings.extend(
                    folder.iter().map(|folder| (Arc::downgrade(folder), folder.entry_count() + 1)),
                );
                answer.set(folder);
            }
            Found::Files(answer, files) => {
                let learn = |(file, size, path): (FileId, u64, PathBuf)| {
                    self.learn(file, Arc::new(Place { path: path.into(), holder: None }));
                    (file, size)
                };
                answer.set(files.map(|files| files.into_iter().map(learn).collect()));
            }
        }
    }

    /// The program has just used the file, so opening it needs no disk.
    fn file(&mut self, file: FileId) -> Option<&Opened> {
        if !self.open.contains_key(&file) {
            let place = self.place(file)?;
            if self.open.len() == MAX_OPEN {
                self.open.clear();
            }
            let opened = self.opener.open(file, &place).map(|(handle, size)| Opened {
                method: Method::for_file(file, &handle),
                handle: handle.into(),
                size,
                direct: None,
            });
            self.open.insert(file, opened);
        }
        self.open[&file].as_ref()
    }
}

impl FileView for Files {
    fn peek(&mut self, file: FileId, offset: u64, buffer: &mut [u8]) -> bool {
        if self.is_direct(file) {
            return self.direct.peek(file, offset, buffer);
        }
        let extent = Extent::holding(file, &(offset..offset + buffer.len() as u64));
        if self.absent.get(&(file, extent.first)).is_some_and(|pages| *pages <= extent.pages) {
            return false;
        }
        let Some(Opened { handle, method, .. }) = self.file(file) else { return false };
        let cached = residency::peek(handle, *method, extent, offset, buffer);
        if !cached && self.absent.len() < MAX_ABSENT {
            self.absent.insert((file, extent.first), extent.pages);
        }
        cached
    }

    fn cached(&mut self, file: FileId, bytes: Range<u64>) -> Vec<Range<u64>> {
        if self.is_direct(file) {
            return Vec::new();
        }
        let runs = self
            .file(file)
            .map(|opened| residency::runs(&opened.handle, Extent::holding(file, &bytes)));
        runs.iter().flatten().map(Extent::bytes).collect()
    }

    fn load(&mut self, kind: Kind, file: FileId, bytes: Range<u64>) -> bool {
        self.load_for(kind.into(), file, bytes)
    }

    fn load_for(&mut self, kind: SourceKind, file: FileId, bytes: Range<u64>) -> bool {
        let allowed = self.may_load(kind);
        if self.is_direct(file) {
            return allowed
                && self.load_directly(kind, Extent::holding(file, &bytes), bytes.start).is_some();
        }
        let Some(Account { charged, .. }) = self.account().filter(|_| allowed).cloned() else {
            return false;
        };
        let Some(handle) = self.file(file).map(|opened| Arc::clone(&opened.handle)) else {
            return false;
        };
        self.loading.insert((file, bytes.start));
        self.unstarted.push(Load {
            kind,
            charged,
            handle,
            extent: Extent::holding(file, &bytes),
            offset: bytes.start,
        });
        if self.unstarted.len() == JOB_LOADS {
            self.start_loads();
        }
        true
    }

    fn is_loading(&self, file: FileId, offset: u64) -> bool {
        self.loading.contains(&(file, offset))
    }

    fn size(&mut self, file: FileId) -> Option<u64> {
        self.file(file).map(|opened| opened.size)
    }

    fn path(&self, file: FileId) -> Option<Arc<Path>> {
        self.place(file).map(|place| Arc::clone(&place.path))
    }

    fn resolve(&mut self, path: &Path, may_start: bool) -> Lookup<FileId> {
        if let Some(known) = self.resolved.get(path) {
            return known.map_or(Lookup::Gone, Lookup::Found);
        }
        if may_start && self.has_room() && self.resolving.insert(path.into()) {
            let (opener, messages, path) =
                (self.opener.clone(), self.messages.clone(), path.to_owned());
            self.pool.run(move || {
                let raised = crate::sys::privilege::raise();
                let file = opener.by_name(&path).and_then(|handle| opener.identify(handle));
                drop(raised);
                // This fails only once the daemon is stopping.
                let _ = messages.send(Message::Resolved(path, file.map(|(file, _)| file)));
            });
        }
        Lookup::Pending
    }

    fn open_files(&mut self, pid: u32, wanted: fn(&OsStr) -> bool) -> Vec<FileId> {
        let _raised = crate::sys::privilege::raise();
        // The process may close a descriptor, or end, at any step.
        let entries = std::fs::read_dir(format!("/proc/{pid}/fd")).into_iter().flatten().flatten();
        let files = entries.take(MAX_DESCRIPTORS).filter_map(|entry| {
            let path = entry.path().read_link().ok()?;
            path.file_name().filter(|name| path.is_absolute() && wanted(name))?;
            let holder = (pid, entry.file_name().to_str()?.parse().ok()?);
            let handle = crate::files::through(holder)?;
            // The link's mode says how the process has the file open.
            entry.metadata().ok().filter(|link| link.permissions().mode() & 0o400 != 0)?;
            let (file, _) = self.opener.identify(handle)?;
            if self.place(file).is_none() {
                self.learn(file, Arc::new(Place { path: path.into(), holder: Some(holder) }));
            }
            Some(file)
        });
        files.collect()
    }

    fn is_alive(&self, pid: u32) -> bool {
        Path::new(&format!("/proc/{pid}")).exists()
    }

    fn patience(&self, kind: Kind) -> Option<u32> {
        Some(kind.patience())
    }

    fn patience_for(&self, kind: SourceKind, reader: UserFile) -> Option<u32> {
        let level = self.thresholds.backoffs.get(&(kind.id(), reader)).copied().unwrap_or_default();
        level.min_matches(self.min_matches(kind, reader.file.device))
    }

    fn min_matches(&self, kind: SourceKind, device: DeviceId) -> u32 {
        let (usual, disk) = (kind.min_matches(), self.thresholds.disk_times.get(&device));
        disk.map_or(usual, |disk| Evidence::needed(usual, *disk))
    }

    fn act_for(&mut self, pid: u32) {
        self.reader = pid;
    }

    fn list(&mut self, kind: SourceKind, uid: u32, folder: &Path) -> Option<Answer<Arc<Folder>>> {
        self.listings.retain(|(listing, _)| listing.strong_count() > 0);
        (self.listings.iter().map(|(_, entries)| entries).sum::<usize>() < MAX_HELD_ENTRIES)
            .then_some(())?;
        let (answer, reader, path) = (Answer::default(), self.permissions(uid), folder.to_owned());
        let own = answer.clone();
        self.look_in(kind, folder, move |opener, top| {
            Found::Folder(own, top.and_then(|top| folders::list(opener, &reader, top, path)))
        })?;
        Some(answer)
    }

    fn examine(
        &mut self,
        kind: SourceKind,
        uid: u32,
        folder: &Arc<Folder>,
        entries: &[u32],
        to_read: bool,
    ) -> Option<Answer<FoundFiles>> {
        let (answer, reader) = (Answer::default(), self.permissions(uid));
        let (own, listing, entries) = (answer.clone(), Arc::clone(folder), entries.to_vec());
        self.look_in(kind, folder.path(), move |opener, top| {
            let files = top.and_then(|top| {
                folders::examine(opener, &reader, top, (&listing, &entries), to_read)
            });
            Found::Files(own, files)
        })?;
        self.notes.insert(Note::Walking(self.reader));
        Some(answer)
    }

    fn is_direct(&self, file: FileId) -> bool {
        self.direct.is_read_by(self.reader, file)
    }

    fn note_opaque(&mut self, uid: u32, file: FileId) {
        self.notes.insert(Note::Opaque(UserFile { uid, file }));
    }

    fn will_be_loaded(&self, file: FileId) -> bool {
        self.loadable.has(file)
    }

    fn spare_bytes(&self) -> u64 {
        self.account().map_or(0, |account| account.spare_pages.saturating_mul(PAGE_BYTES))
    }

    fn note_unordered(&mut self, uid: u32, file: FileId) {
        self.notes.insert(Note::Unordered(UserFile { uid, file }));
    }
}
