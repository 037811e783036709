//! Runs the predictors on a thread of their own, and takes their advice to the engine.

mod files;
mod thread;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::SyncSender;
use std::thread::JoinHandle;

use foldhash::HashMap;
use tip_engine::{Caution, FileId, PAGE_BYTES, SourceId, StreamId, Trust, UserFile};
use tip_predict::{Access, Advice, Audience, Fate, GuessId, Kind};

use crate::cache::{Names, Payer, Place};
use crate::controller::Controller;
use crate::log::Logged;
use crate::memory::Memories;
use crate::store::Store;
use thread::Message;

/// The most reads that one round of the loop passes on.
const MAX_BATCH: usize = 1 << 14;

/// What the predictors' thread has done.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Progress {
    /// The pages that each source has read from the disk to make its guesses.
    pub scouted_pages: [u64; Kind::ALL.len()],
    pub history_bytes: usize,
    /// Why the history could not be saved at the latest attempt.
    pub history_error: Option<std::io::ErrorKind>,
}

/// What the predictors may do. A message could wait behind reads, and this must hold at once.
#[derive(Default)]
struct Steering {
    may_load: AtomicBool,
    off: [AtomicBool; Kind::ALL.len()],
}

impl Steering {
    fn is_off(&self, kind: Kind) -> bool {
        self.off[kind.index()].load(Ordering::Relaxed)
    }
}

/// A read, with its file's name and its payer unless the read before it had the same.
struct Heard {
    access: Access,
    place: Option<Arc<Place>>,
    payer: Option<Payer>,
}

/// Where the engine asks a source for more evidence than usual.
type Backoffs = HashMap<(SourceId, UserFile), Caution>;

/// Whose reads are compared with a stream.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Readers {
    Process(u32),
    OfFile(FileId),
}

pub(crate) struct Guesses {
    thread: JoinHandle<()>,
    messages: SyncSender<Message>,
    steering: Arc<Steering>,
    batch: Vec<Heard>,
    /// The file of the last read in the batch, if its name is there.
    named: Option<FileId>,
    /// The engine's back-offs that the predictors know.
    backoff_revision: u64,
    streams: HashMap<GuessId, (StreamId, Readers, Kind)>,
    by_audience: HashMap<Readers, Vec<StreamId>>,
    loops: usize,
    pub history: PathBuf,
    pub progress: Progress,
    /// Reads that came faster than the predictors took them.
    pub dropped: u64,
}

impl Guesses {
    pub fn has_streams(&self) -> bool {
        !self.streams.is_empty()
    }

    pub fn has_loops(&self) -> bool {
        self.loops > 0
    }

    /// Adds the streams that may have foreseen a process's read of a file.
    pub fn streams_for(&self, pid: u32, file: FileId, streams: &mut Vec<StreamId>) {
        if !self.by_audience.is_empty() {
            let audiences = [Readers::Process(pid), Readers::OfFile(file)];
            streams.extend(
                audiences.iter().filter_map(|audience| self.by_audience.get(audience)).flatten(),
            );
        }
    }

    /// Queues a read for the predictors.
    pub fn hear(&mut self, access: tip_ebpf::Access, names: &Names, memories: &Memories) {
        let tip_ebpf::Access { pid, uid, read, bytes, vague, cgroup, loaded, .. } = access;
        // A region serves its reader with no help from a guess.
        let fate = match (read.missed, read.prefetched && !loaded) {
            (true, _) => Fate::Missed(read.stall),
            (_, true) => Fate::Prefetched,
            _ => Fate::Hit,
        };
        if self.batch.len() == MAX_BATCH {
            self.dropped += 1;
        } else {
            let file = read.extent.file;
            let named = self.named.replace(file) == Some(file);
            let place = (!named).then(|| names.get(file)).flatten();
            self.named.take_if(|_| !named && place.is_none());
            let same_reader = self.batch.last().is_some_and(|last| last.access.pid == pid);
            let payer = (!same_reader).then(|| memories.payer_in(cgroup));
            let access = Access { pid, uid, file, bytes, vague, fate };
            self.batch.push(Heard { access, place, payer });
        }
    }

    /// Has the history saved, and waits for that.
    pub fn stop(self) {
        if self.messages.send(Message::Stop).is_err() || self.thread.join().is_err() {
            tracing::error!("the history is not saved, since the predictors' thread has failed");
        }
    }
}

impl Controller {
    pub(crate) fn start_guessing(&mut self, history: PathBuf) -> std::io::Result<()> {
        let steering = Arc::default();
        let (messages, thread) =
            thread::start(self, Store::new(history.clone()), Arc::clone(&steering))?;
        self.guesses = Some(Guesses {
            thread,
            messages,
            steering,
            batch: Vec::new(),
            named: None,
            backoff_revision: 0,
            streams: HashMap::default(),
            by_audience: HashMap::default(),
            loops: 0,
            history,
            progress: Progress::default(),
            dropped: 0,
        });
        Ok(())
    }

    /// Has the predictors follow the settings.
    pub(crate) fn steer_predictors(&mut self) {
        let Some(Guesses { steering, streams, .. }) = &self.guesses else { return };
        steering.may_load.store(!self.issues_nothing(), Ordering::Relaxed);
        for kind in Kind::ALL {
            steering.off[kind.index()]
                .store(self.sources_off.contains(&kind.name()), Ordering::Relaxed);
        }
        let unwanted = streams.iter().filter(|(_, (.., kind))| steering.is_off(*kind));
        unwanted
            .map(|(id, _)| *id)
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|id| _ = self.close_guess(id));
    }

    /// Passes on this round's reads. The loop never waits for the predictors.
    pub(crate) fn feed_predictors(&mut self) {
        let Some(guesses) = &mut self.guesses else { return };
        let revision = self.engine.backoff_revision();
        if revision != guesses.backoff_revision {
            let backoffs = self.engine.backoffs();
            let backoffs = backoffs.map(|(source, reader, caution)| ((source, reader), caution));
            // With a full queue, the next round tries again.
            if guesses.messages.try_send(Message::Backoffs(backoffs.collect())).is_ok() {
                guesses.backoff_revision = revision;
            }
        }
        let count = guesses.batch.len() as u64;
        guesses.named = None;
        if count > 0
            && guesses
                .messages
                .try_send(Message::Reads(std::mem::take(&mut guesses.batch)))
                .is_err()
        {
            guesses.dropped += count;
        }
    }

    fn take_advice(
        &mut self,
        advice: Vec<(Advice, Option<UserFile>)>,
        places: HashMap<FileId, Arc<Place>>,
        progress: Progress,
    ) {
        let Some(guesses) = &mut self.guesses else { return };
        let scouted = |progress: Progress| progress.scouted_pages.iter().sum::<u64>();
        self.engine
            .spend(scouted(progress) - scouted(std::mem::replace(&mut guesses.progress, progress)));
        places.into_iter().for_each(|(file, place)| self.names.offer(self.now, file, &place));
        for (advice, reader) in advice {
            match advice {
                // A guess with no reader has ended already.
                Advice::Open(id, kind, audience, trust) => {
                    reader.and_then(|reader| self.open_guess(id, kind, audience, reader, trust));
                }
                Advice::Hint(id, hint) => {
                    let known = self.guesses.as_ref().and_then(|guesses| guesses.streams.get(&id));
                    if let Some((stream, ..)) = known {
                        self.engine
                            .disclose(self.now, *stream, hint)
                            .or_debug("a guess is cut short");
                    }
                }
                Advice::Close(id) => _ = self.close_guess(id),
            }
        }
    }

    fn open_guess(
        &mut self,
        id: GuessId,
        kind: Kind,
        audience: Audience,
        reader: UserFile,
        trust: Trust,
    ) -> Option<()> {
        (!self.sources_off.contains(&kind.name())).then_some(())?;
        let stream =
            self.engine.open_stream(self.now, kind.id(), trust).or_warn("a guess is dropped")?;
        self.engine.attribute(stream, reader);
        tracing::debug!(
            "{} follows user {} in inode {}",
            kind.name(),
            reader.uid,
            reader.file.inode
        );
        let (Audience::Process(pid) | Audience::Loop { pid, .. }) = audience;
        let domain = self.lodge_with(stream, pid);
        let readers = match audience {
            Audience::Process(pid) => Readers::Process(pid),
            Audience::Loop { file, bytes, .. } => {
                // A small file that is read cold twice is the kernel's to look after.
                let room = self.engine.domain_report(domain).memory.capacity * PAGE_BYTES;
                if bytes < room / 4 && !self.engine.config().evicts {
                    self.close_stream(stream);
                    return None;
                }
                self.tracer()?.set_looped(file, true);
                self.guesses.as_mut()?.loops += 1;
                Readers::OfFile(file)
            }
        };
        let guesses = self.guesses.as_mut()?;
        guesses.streams.insert(id, (stream, readers, kind));
        guesses.by_audience.entry(readers).or_default().push(stream);
        Some(())
    }

    fn close_guess(&mut self, id: GuessId) -> Option<()> {
        let guesses = self.guesses.as_mut()?;
        let (stream, readers, _) = guesses.streams.remove(&id)?;
        let mut others = guesses.by_audience.remove(&readers).unwrap_or_default();
        others.retain(|other| *other != stream);
        guesses.by_audience.extend((!others.is_empty()).then_some((readers, others)));
        if let Readers::OfFile(file) = readers {
            guesses.loops -= 1;
            self.tracer()?.set_looped(file, false);
        }
        self.close_stream(stream);
        Some(())
    }
}
