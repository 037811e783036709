//! Runs the predictors on a thread of their own, and takes their advice to the engine.

mod direct;
mod exchange;
mod files;
mod folders;
mod loadable;
mod thread;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::sync::mpsc::SyncSender;
use std::thread::JoinHandle;

use foldhash::HashMap;
use tip_engine::{DeviceId, DomainId, Engine, FileId, PAGE_BYTES, StreamId, Trust};
use tip_predict::{
    Access, Advice, Audience, GuessId, Origin, PathWait, ReadOutcome, SourceKind, Thread,
};

use crate::arrays::Arrays;
use crate::files::Opener;
use crate::log::Logged;
use crate::shared::Shared;
use crate::store::Store;
use crate::sys::channel::Sender;
use exchange::{Account, Heard, Message, Switches, Thresholds};
pub(crate) use exchange::{Note, Progress, Update};

/// The most reads that one round of the loop passes on.
const MAX_BATCH: usize = 1 << 14;
/// The same for waits for folders and inodes.
const MAX_WAITS: usize = 256;
/// Each btrfs subvolume is a device. Further ones need the usual evidence.
const MAX_DEVICES: usize = 256;

/// Whose reads are compared with a stream.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Readers {
    Process(u32),
    Thread(u32),
    OfFile(FileId),
}

pub(crate) struct Guesses {
    thread: JoinHandle<()>,
    messages: SyncSender<Message>,
    switches: Arc<Switches>,
    batch: Vec<Heard>,
    waits: Vec<PathWait>,
    /// The file of the last read in the batch, if its name is there.
    named: Option<FileId>,
    /// The engine's back-offs that the predictors know.
    backoff_revision: u64,
    /// The same for `T_disk`.
    disk_times: HashMap<DeviceId, f64>,
    streams: HashMap<GuessId, (StreamId, Readers, SourceKind)>,
    by_audience: HashMap<Readers, Vec<StreamId>>,
    loops: usize,
    history: PathBuf,
    progress: Progress,
    /// Reads that came faster than the predictors took them.
    dropped: u64,
}

impl Guesses {
    pub fn start(
        opener: Opener,
        history: PathBuf,
        updates: Sender<Update>,
    ) -> std::io::Result<Self> {
        let switches = Arc::default();
        let (messages, thread) =
            thread::start(opener, updates, Store::new(history.clone()), Arc::clone(&switches))?;
        Ok(Self {
            thread,
            messages,
            switches,
            batch: Vec::new(),
            waits: Vec::new(),
            named: None,
            backoff_revision: 0,
            disk_times: HashMap::default(),
            streams: HashMap::default(),
            by_audience: HashMap::default(),
            loops: 0,
            history,
            progress: Progress::default(),
            dropped: 0,
        })
    }

    pub fn history(&self) -> &Path {
        &self.history
    }

    pub fn progress(&self) -> Progress {
        self.progress
    }

    pub fn dropped(&self) -> u64 {
        self.dropped
    }

    pub fn has_streams(&self) -> bool {
        !self.streams.is_empty()
    }

    pub fn has_loops(&self) -> bool {
        self.loops > 0
    }

    /// Adds the streams that may have foreseen a read.
    pub fn streams_for(&self, access: &tip_ebpf::Access, streams: &mut Vec<StreamId>) {
        if !self.by_audience.is_empty() {
            let audiences = [
                Readers::Thread(access.read.reader),
                Readers::Process(access.pid),
                Readers::OfFile(access.read.extent.file),
            ];
            streams.extend(
                audiences.iter().filter_map(|audience| self.by_audience.get(audience)).flatten(),
            );
        }
    }

    /// Queues a read for the predictors.
    pub fn hear(&mut self, shared: &Shared, access: tip_ebpf::Access) {
        let price = loadable::price_of(shared, &access);
        let tip_ebpf::Access {
            pid,
            uid,
            read,
            bytes,
            vague,
            cgroup,
            loaded,
            direct,
            after_pause,
            ..
        } = access;
        // A region serves its reader with no help from a guess.
        let fate = match (read.missed, read.prefetched && !loaded) {
            (true, _) => ReadOutcome::Missed(read.stall),
            (_, true) => ReadOutcome::Prefetched,
            _ => ReadOutcome::Hit,
        };
        if self.batch.len() == MAX_BATCH {
            self.dropped += 1;
        } else {
            let file = read.extent.file;
            let named = self.named.replace(file) == Some(file);
            let place = (!named).then(|| shared.names.get(file)).flatten();
            self.named.take_if(|_| !named && place.is_none());
            let same_reader = self.batch.last().is_some_and(|last| last.access.pid == pid);
            let account = (!same_reader).then(|| Account {
                charged: shared.memory.target_in(cgroup),
                spare_pages: shared.memory.spare_in(cgroup).min(shared.engine.config().capacity),
            });
            let access = Access { pid, uid, file, bytes, vague, fate };
            let thread = Thread { id: read.reader, after_pause };
            self.batch.push(Heard { access, thread, direct, place, account, price });
        }
    }

    /// Queues a wait for a folder or an inode.
    pub fn hear_wait(
        &mut self,
        shared: &Shared,
        tip_ebpf::PathWait { pid, uid, thread, root, path, is_listing }: tip_ebpf::PathWait,
    ) {
        let path = shared.mode.paths.path(root, &path).filter(|_| self.waits.len() < MAX_WAITS);
        self.waits.extend(path.map(|path| PathWait {
            pid,
            uid,
            thread,
            path: path.into(),
            is_listing,
        }));
    }

    /// Has the history saved, and waits for that.
    pub fn stop(self) {
        if self.messages.send(Message::Stop).is_err() || self.thread.join().is_err() {
            tracing::error!("the history is not saved, since the predictors' thread has failed");
        }
    }

    /// Has the predictors follow the settings.
    pub fn steer(&mut self, shared: &mut Shared) {
        self.switches.may_load.store(!shared.mode.issues_nothing(), Ordering::Relaxed);
        *self.switches.paths.lock().expect("no holder panics") = Arc::clone(&shared.mode.paths);
        for &kind in SourceKind::ALL {
            self.switches.off[kind.index()]
                .store(shared.mode.is_off(kind.name()), Ordering::Relaxed);
        }
        let unwanted = self.streams.iter().filter(|(_, (.., kind))| self.switches.is_off(*kind));
        for id in unwanted.map(|(id, _)| *id).collect::<Vec<_>>() {
            self.close(shared, id);
        }
    }

    /// Passes on this round's reads. The loop never waits for the predictors.
    pub fn flush(&mut self, engine: &Engine) {
        self.send_thresholds(engine);
        self.switches.rationed.store(engine.is_rationed(), Ordering::Relaxed);
        let waits = self.waits.len() as u64;
        if waits > 0
            && self.messages.try_send(Message::Waits(std::mem::take(&mut self.waits))).is_err()
        {
            self.dropped += waits;
        }
        let count = self.batch.len() as u64;
        self.named = None;
        if count > 0
            && self.messages.try_send(Message::Reads(std::mem::take(&mut self.batch))).is_err()
        {
            self.dropped += count;
        }
    }

    /// Tells them of a new back-off, or of a `T_disk` that has moved by a quarter.
    fn send_thresholds(&mut self, engine: &Engine) {
        let device = self.batch.last().map(|last| last.access.file.device);
        let disk = device.and_then(|device| Some((device, engine.disk_time(device)?)));
        let moved = disk.filter(|(device, time)| match self.disk_times.get(device) {
            Some(known) => (time - known).abs() > known / 4.0,
            None => self.disk_times.len() < MAX_DEVICES,
        });
        let revision = engine.backoff_revision();
        if moved.is_none() && revision == self.backoff_revision {
            return;
        }
        let backoffs = engine.backoffs().map(|(source, reader, level)| ((source, reader), level));
        let mut disk_times = self.disk_times.clone();
        disk_times.extend(moved);
        let thresholds = Thresholds { backoffs: backoffs.collect(), disk_times };
        // With a full queue, a later round tries again.
        if self.messages.try_send(Message::Thresholds(thresholds)).is_ok() {
            self.backoff_revision = revision;
            self.disk_times.extend(moved);
        }
    }

    pub fn take_update(
        &mut self,
        shared: &mut Shared,
        arrays: &Arrays,
        Update { advice, places, progress, .. }: Update,
    ) {
        let loaded = |progress: Progress| progress.scouted_pages.iter().sum::<u64>();
        shared
            .engine
            .spend(loaded(progress) - loaded(std::mem::replace(&mut self.progress, progress)));
        places.into_iter().for_each(|(file, place)| shared.names.offer(shared.now, file, &place));
        for (advice, origin) in advice {
            match (advice, origin) {
                (Advice::Open(id, _, audience, trust), Some((origin, direct))) => {
                    let (kind, buffer) = (origin.kind, arrays.buffer_of(origin.reader.file.device));
                    if (!direct || buffer.is_some())
                        && let Some((stream, readers)) =
                            open_stream(shared, origin, audience, buffer.filter(|_| direct), trust)
                    {
                        self.loops += usize::from(matches!(readers, Readers::OfFile(_)));
                        self.streams.insert(id, (stream, readers, kind));
                        self.by_audience.entry(readers).or_default().push(stream);
                    }
                }
                // It has ended already.
                (Advice::Open(..), None) => {}
                (Advice::Hint(id, hint), _) => {
                    if let Some((stream, ..)) = self.streams.get(&id) {
                        shared
                            .engine
                            .disclose(shared.now, *stream, hint)
                            .or_debug("a guess is cut short");
                    }
                }
                (Advice::Close(id), _) => self.close(shared, id),
            }
        }
    }

    fn close(&mut self, shared: &mut Shared, id: GuessId) {
        let Some((stream, readers, _)) = self.streams.remove(&id) else { return };
        let mut others = self.by_audience.remove(&readers).unwrap_or_default();
        others.retain(|other| *other != stream);
        self.by_audience.extend((!others.is_empty()).then_some((readers, others)));
        if let Readers::OfFile(file) = readers {
            self.loops -= 1;
            shared.probes.tracer().inspect(|tracer| tracer.set_looped(file, false));
        }
        shared.placement().close_stream(stream);
    }
}

/// Gives a guess a stream, if it is to have one.
fn open_stream(
    shared: &mut Shared,
    Origin { kind, reader, thread }: Origin,
    audience: Audience,
    buffer: Option<DomainId>,
    trust: Trust,
) -> Option<(StreamId, Readers)> {
    (!shared.mode.is_off(kind.name())).then_some(())?;
    let stream =
        shared.engine.open_stream(shared.now, kind.id(), trust).or_warn("a guess is dropped")?;
    shared.engine.attribute(stream, reader);
    tracing::debug!("{} follows user {} in inode {}", kind.name(), reader.uid, reader.file.inode);
    let (Audience::Process(pid) | Audience::Loop { pid, .. }) = audience;
    let domain = shared.placement().assign_process(stream, pid);
    let Audience::Loop { file, bytes, .. } = audience else {
        buffer.inspect(|buffer| shared.placement().assign_buffer(stream, *buffer));
        return Some((stream, thread.map_or(Readers::Process(pid), Readers::Thread)));
    };
    // A small file that is read cold twice is the kernel's to look after.
    let room = shared.engine.domain_report(domain).memory.capacity * PAGE_BYTES;
    if bytes < room / 4 && !shared.engine.config().evicts {
        shared.placement().close_stream(stream);
        return None;
    }
    shared.probes.tracer().inspect(|tracer| tracer.set_looped(file, true));
    Some((stream, Readers::OfFile(file)))
}
