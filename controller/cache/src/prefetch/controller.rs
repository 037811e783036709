//! The loop that owns the engines and the predictors. It never waits for SOURCE or a server.

use std::hash::BuildHasher;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, SyncSender};
use std::time::{Duration, Instant};

use foldhash::HashMap;
use foldhash::fast::RandomState;
use hashlink::LruCache;
use parking_lot::Mutex;
use tip_engine::{
    ColdRead, DomainId, FileId, FileSize, FolderId, ListedFile, LoadSource, Memory, Nanos,
    PAGE_BYTES, Read, Reader, SourceId, Tally,
};
use tip_predict::{Access, Advice, Audience, GuessId, Predictors, ReadOutcome, SourceKind, Thread};

use super::files::Files;
use super::hints::Hints;
use super::level::Level;
use super::message::{Message, ReadReport, Tier};
use super::streams::{HINTS, Stream};
use crate::blocks::Blocks;
use crate::counters::Origin;
use crate::params::BLOCK_BYTES;
use crate::params::fs::MAX_REQUEST_BYTES;
use crate::params::prefetch::*;
use crate::source::DEVICE;
use crate::tree::Tree;

/// What the metrics show.
#[derive(Clone, Default)]
pub struct Progress {
    /// What became of each source's prefetches, in each level.
    pub tallies: Vec<(&'static str, [Tally; 2])>,
    /// What a fetch takes in each, in seconds.
    pub fetch_times: [Option<f64>; 2],
    pub hints_accepted: u64,
    pub hints_dropped: u64,
}

struct Guess {
    stream: Stream,
    pid: u32,
    /// The thread that it is about, unless it is about the whole process.
    thread: Option<u32>,
}

pub struct Controller {
    blocks: Arc<Blocks>,
    levels: [Level; 2],
    predictors: Predictors,
    files: Files,
    hints: Hints,
    /// The engine bounds them.
    guesses: HashMap<GuessId, Guess>,
    /// Seeded, so that no user can give two folders one id.
    folder_ids: RandomState,
    /// Where each thread's latest read has ended.
    ends: LruCache<u32, (FileId, u64)>,
    now: Nanos,
}

fn sources() -> impl Iterator<Item = (&'static str, SourceId)> {
    let guesses = SourceKind::ALL
        .iter()
        .filter(|kind| **kind != SourceKind::Loop)
        .map(|kind| (kind.name(), kind.id()));
    let loads = [LoadSource::Region, LoadSource::Scan].map(|source| (source.name(), source.id()));
    [("hints", HINTS)].into_iter().chain(guesses).chain(loads)
}

impl Controller {
    pub fn new(blocks: Arc<Blocks>, tree: Arc<Tree>, messages: &SyncSender<Message>) -> Self {
        let mut predictors = Predictors::default();
        // It chooses what to evict, which is the servers' affair here.
        predictors.set_off(SourceKind::Loop, true);
        Self {
            levels: [Tier::Source, Tier::Cluster]
                .map(|tier| Level::new(tier, Arc::clone(&blocks), messages.clone())),
            files: Files::new(Arc::clone(&blocks), Arc::clone(&tree), messages.clone()),
            hints: Hints::new(Arc::clone(&blocks.source), tree, messages.clone()),
            blocks,
            predictors,
            guesses: HashMap::default(),
            folder_ids: RandomState::default(),
            ends: LruCache::new(MAX_READERS),
            now: Nanos(0),
        }
    }

    pub fn run(mut self, inbox: &Receiver<Message>, progress: &Mutex<Progress>) {
        let (started, mut wait, mut heard_at, mut upkeep_at) =
            (Instant::now(), Duration::ZERO, Nanos(0), Nanos(0));
        loop {
            let first = inbox.recv_timeout(wait).ok();
            self.now = started.elapsed().into();
            heard_at = if first.is_some() { self.now } else { heard_at };
            if self.now >= upkeep_at {
                upkeep_at = self.now + UPKEEP;
                self.keep_up();
            }
            let mut only_hits = first.is_some();
            for message in first.into_iter().chain(inbox.try_iter().take(MAX_MESSAGES)) {
                only_hits &=
                    matches!(&message, Message::Read(report) if report.origin <= Origin::Remote);
                self.take(message);
            }
            wait = match self.act() {
                true => Duration::ZERO,
                false => TICKS[usize::from(self.now - heard_at > QUIET_AFTER)],
            };
            self.publish(&mut progress.lock());
            let is_following = self.levels.iter().any(|level| level.engine.is_scanning())
                || !self.guesses.is_empty();
            if only_hits && !is_following && self.hints.is_empty() {
                std::thread::sleep(REST);
            }
        }
    }

    fn keep_up(&mut self) {
        let usage = self.blocks.cluster.usage();
        let (limit, cached) =
            ((usage.limit / PAGE_BYTES).max(BUFFER_PAGES), usage.used / PAGE_BYTES);
        self.levels[0].engine.measured(
            self.now,
            DomainId::FIRST,
            Memory { limit, capacity: limit, cached, strained: false },
        );
        self.files.spare_bytes =
            usage.limit.saturating_sub(usage.used).max(usage.limit / LOAD_PART);
        self.files.forget_paths();
        self.hints.forget_readers();
    }

    fn publish(&self, progress: &mut Progress) {
        let engines = self.levels.each_ref().map(|level| &level.engine);
        progress.tallies.clear();
        progress
            .tallies
            .extend(sources().map(|(name, id)| (name, engines.map(|engine| engine.tally(id)))));
        progress.fetch_times = engines.map(|engine| engine.disk_time(DEVICE));
        (progress.hints_accepted, progress.hints_dropped) =
            (self.hints.accepted, self.hints.dropped);
    }

    fn take(&mut self, message: Message) {
        let (now, levels) = (self.now, &mut self.levels);
        match message {
            Message::Read(report) => self.take_read(report),
            Message::Wait(caller, wait) => {
                self.files.meet(caller);
                self.predictors.observe_wait(now, &mut self.files, &wait);
            }
            Message::Completed(tier, completion) => levels[tier as usize].complete(now, completion),
            Message::Looked(looked) => self.files.looked(looked),
            Message::Listed(asked, found) => {
                let listed = |(file, size): (_, u64)| ListedFile {
                    file,
                    pages: size.div_ceil(PAGE_BYTES),
                    follows: false,
                };
                let files = found
                    .map(|all| all.into_iter().map(|one| listed(self.files.learn(one))).collect());
                levels[0].engine.listed(now, &asked, files);
            }
            Message::Hint { pid, uid, target, pattern } => {
                self.hints.take(levels, now, [pid, uid], target, pattern);
                // Its reads may be the very next messages.
                self.hints.disclose(levels, now, &mut self.files);
            }
            Message::HintResolved(uid) => self.hints.resolved(uid),
            Message::Cancel(pid) => self.hints.cancel(levels, pid),
        }
    }

    /// A read goes to each level's streams, then if it was cold there to its loads, and last to the predictors.
    fn take_read(&mut self, report: ReadReport) {
        let (pid, thread) = (report.caller.pid, report.thread);
        let (file, _) = self.files.learn(Arc::clone(&report.snapshot));
        self.files.meet(Arc::clone(&report.caller));
        let disclosed = self.hints.stream_for(pid);
        let guessed = self
            .guesses
            .values()
            .filter(|guess| guess.pid == pid && guess.thread.is_none_or(|id| id == thread));
        let streams: Vec<_> =
            disclosed.into_iter().chain(guessed.map(|guess| guess.stream)).collect();
        let [(far, is_guessed, is_hinted), (near, is_near, _)] = [0, 1].map(|tier| {
            let (read, loaded) = self.levels[tier].classify(&report);
            let (engine, is_cold) = (&mut self.levels[tier].engine, read.missed || read.prefetched);
            let ids: Vec<_> = streams.iter().map(|stream| stream.0[tier]).collect();
            // Neither level evicts, so other hits tell it nothing.
            let source =
                (is_cold || !ids.is_empty()).then(|| engine.read(self.now, &ids, &read)).flatten();
            let in_burst = disclosed.is_some_and(|stream| engine.comes_in_bursts(stream.0[tier]));
            if is_cold && read.stall != Read::UNTIMED && (in_burst || source != Some(HINTS)) {
                self.take_cold_read(
                    tier,
                    &report,
                    ColdRead { read, reader: Reader::default(), size: None, loaded, in_burst },
                );
            }
            (read, read.prefetched && !loaded, source == Some(HINTS))
        });
        let follows =
            self.ends.insert(thread, (file, report.bytes.end)).is_some_and(|(last, end)| {
                last == file
                    && report.bytes.end - report.bytes.start > BLOCK_BYTES
                    && report.bytes.start.abs_diff(end) <= u64::from(MAX_REQUEST_BYTES)
            });
        let fate = match (is_guessed || is_near, far.missed || near.missed && !far.prefetched) {
            // The kernel is reading ahead, which is no reason to guess.
            (_, true) if follows => ReadOutcome::Missed(Nanos(0)),
            (_, true) => ReadOutcome::Missed(report.took),
            (true, _) => ReadOutcome::Prefetched,
            _ => ReadOutcome::Hit,
        };
        if !is_hinted && pid != 0 {
            let access = Access {
                pid,
                uid: report.caller.credentials.uid,
                file,
                bytes: report.bytes,
                vague: false,
                fate,
            };
            self.predictors.observe_in(
                Thread { id: thread, after_pause: false },
                self.now,
                &mut self.files,
                access,
            );
        }
    }

    fn take_cold_read(
        &mut self,
        tier: usize,
        ReadReport { snapshot, caller, .. }: &ReadReport,
        cold: ColdRead,
    ) {
        let (pages, spare_pages) = (
            snapshot.version.size.div_ceil(PAGE_BYTES),
            [self.files.spare_bytes / PAGE_BYTES, BUFFER_PAGES][tier],
        );
        let reader =
            Reader { uid: caller.credentials.uid, pid: caller.pid, cgroup: 0, spare_pages };
        // Only asking for each block would tell what the servers have.
        let size = Some(FileSize { pages, data_pages: pages, cached_pages: 0 });
        let folders = || {
            snapshot
                .path
                .ancestors()
                .skip(1)
                .map(|folder| FolderId(self.folder_ids.hash_one(folder)))
        };
        let response = self.levels[tier].engine.cold_read(
            self.now,
            &ColdRead { reader, size, ..cold },
            folders,
        );
        response
            .folders
            .into_iter()
            .for_each(|asked| self.files.list_tree(asked, Arc::clone(caller)));
    }

    fn take_advice(&mut self, advice: Advice) {
        match advice {
            Advice::Open(id, _, audience @ Audience::Process(pid), trust) => {
                let Some(origin) = self.predictors.origin_of(id, audience) else { return };
                let Some(stream) =
                    Stream::open(&mut self.levels, self.now, origin.kind.id(), trust)
                else {
                    return;
                };
                self.levels
                    .iter_mut()
                    .zip(stream.0)
                    .for_each(|(level, id)| level.engine.attribute(id, origin.reader));
                self.guesses.insert(id, Guess { stream, pid, thread: origin.thread });
            }
            Advice::Open(_, _, Audience::Loop { .. }, _) => {}
            Advice::Hint(id, hint) => {
                _ = self
                    .guesses
                    .get(&id)
                    .map(|guess| guess.stream.disclose(&mut self.levels, self.now, hint));
            }
            Advice::Close(id) => {
                _ = self.guesses.remove(&id).map(|guess| guess.stream.close(&mut self.levels));
            }
        }
    }

    /// Returns whether there may be more to do at once.
    fn act(&mut self) -> bool {
        self.files.follow(&self.levels[0].engine);
        self.predictors
            .advise(self.now, &mut self.files)
            .into_iter()
            .for_each(|advice| self.take_advice(advice));
        self.hints.disclose(&mut self.levels, self.now, &mut self.files);
        let more = self
            .levels
            .each_mut()
            .map(|level| level.run(self.now, |file| self.files.snapshot(file)));
        self.hints.look_up(&self.levels);
        more.contains(&true)
    }
}
