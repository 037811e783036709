//! The loop that owns all of the daemon's state. It never waits for a disk.
//!
//! Each round takes the probes' events and then the other threads' [`Message`]s, passes each to the
//! part that it concerns, has the engine plan, hands out its commands, and sleeps as [`Pace`] says.

mod dispatch;
mod message;
mod pace;
mod upkeep;

use std::net::SocketAddr;
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;

use anyhow::Result;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tip_ebpf::{Access, Event, Report, Tracer};
use tip_engine::{
    Config, DomainId, Engine, LoadSource, Nanos, PAGE_BYTES, Response, SourceId, StreamId, UserFile,
};
use tip_predict::SourceKind;

use crate::activity::{Activities, Help};
use crate::arrays::{self, Arrays, Look, Surveys};
use crate::backend::buffer::Buffer;
use crate::backend::page_cache::PageCache;
use crate::config::Settings;
use crate::control::collect::Parts;
use crate::control::request::Request;
use crate::files::{Names, Opener, Place, Workers};
use crate::hints::{Hints, PendingHint, Target};
use crate::inference::Guesses;
use crate::memory::{Gauge, MemoryDomains};
use crate::params::pace::REACTION;
use crate::params::threads::{FETCHING, OPENING};
use crate::paths::coverage::Coverage;
use crate::probes::Probes;
use crate::regions::{Listing, Regions};
use crate::shared::{Mode, Shared};
use crate::sources::{HINTS, HINTS_NAME};
use crate::status::{Status, Viewer};
use crate::sys::channel::{Inbox, Sender};
use crate::warm::Warm;
use crate::watcher::Change;
use dispatch::Dispatcher;
pub(crate) use message::{Command, Message, RunState};
use pace::{Pace, Round};
use upkeep::Upkeep;

/// One round reads at most this many batches of events, which together exceed a full ring.
const DRAIN_BATCHES: usize = 160;
const DRAIN_EVENTS: usize = 1024;

/// The settings of an engine that this loop drives.
pub(crate) fn engine_for(config: Config) -> Engine {
    Engine::new(Config { reaction: REACTION, ..config })
}

/// The parts that only a daemon has.
struct Learning {
    guesses: Guesses,
    regions: Regions,
    warm: Warm,
}

pub(crate) struct Controller {
    shared: Shared,
    hints: Hints,
    learning: Option<Learning>,
    activities: Activities,
    arrays: Arrays,
    dispatcher: Dispatcher,
    upkeep: Upkeep,
    pace: Pace,
    workers: Workers,
    sender: Sender<Message>,
    inbox: Inbox<Message>,
    epoll: Epoll,
    started: Instant,
    /// The streams of the read in hand. This saves an allocation for each.
    read_streams: Vec<StreamId>,
}

/// Starting and stopping.
impl Controller {
    /// `gauge` measures the engine's first domain. The pools have at most `threads` together.
    pub fn new(
        engine: Engine,
        gauge: Gauge,
        opener: Opener,
        (sender, inbox): (Sender<Message>, Inbox<Message>),
        threads: usize,
    ) -> Result<Self> {
        // Each request in flight may hold a file of its own open.
        let (_, most_files) = getrlimit(Resource::RLIMIT_NOFILE)?;
        setrlimit(Resource::RLIMIT_NOFILE, most_files, most_files)?;
        let memory = MemoryDomains::new(gauge, opener.tracer().is_some());
        let workers = Workers::new(opener.clone(), (threads / 2).clamp(1, OPENING));
        let buffer = Buffer::new(opener.clone(), sender.map(Message::Completed));
        let page_cache = PageCache::new(
            opener,
            (threads / 2).clamp(1, FETCHING),
            sender.map(Message::Completed),
        );
        let (mode, names, probes) = (Mode::default(), Names::default(), Probes::default());
        let mut controller = Self {
            shared: Shared { now: Nanos(0), mode, engine, names, memory, probes },
            hints: Hints::new(workers.clone(), sender.map(Message::Resolved)),
            learning: None,
            activities: Activities::default(),
            arrays: Arrays::default(),
            dispatcher: Dispatcher::new(page_cache, buffer),
            upkeep: Upkeep::new(workers.clone(), sender.map(Message::Census)),
            pace: Pace::default(),
            workers,
            sender,
            inbox,
            epoll: Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?,
            started: Instant::now(),
            read_streams: Vec::new(),
        };
        controller.wake_on(&controller.inbox)?;
        controller.shared.placement().measure();
        Ok(controller)
    }

    fn wake_on(&self, source: impl AsFd) -> nix::Result<()> {
        self.epoll.add(source, EpollEvent::new(EpollFlags::EPOLLIN | EpollFlags::EPOLLET, 0))
    }

    pub fn attach(&mut self, tracer: &Arc<Tracer>) -> Result<()> {
        self.wake_on(&**tracer)?;
        self.shared.probes.attach(tracer)
    }

    /// Starts the predictors and the loading of regions, with what was learned before.
    pub fn start_learning(&mut self, history: PathBuf) -> std::io::Result<()> {
        let (workers, sender) = (&self.workers, &self.sender);
        self.learning = Some(Learning {
            warm: Warm::open(&history, workers.clone(), sender.map(Message::InUse)),
            regions: Regions::new(workers.clone(), sender.map(Message::Listed)),
            guesses: Guesses::start(
                workers.opener().clone(),
                history,
                sender.map(Message::Guessed),
            )?,
        });
        Ok(())
    }

    /// Runs until [`Message::Stop`].
    pub fn run(&mut self) {
        let (mut events, mut messages) = (Vec::new(), Vec::new());
        loop {
            // A message may rely on a name that its sender has just caused to be put in the ring.
            let more_messages = self.inbox.take(&mut messages);
            let heard = self.take_events(&mut events);
            self.shared.now = self.started.elapsed().into();
            let stopping = messages.iter().any(|message| matches!(message, Message::Stop));
            messages.drain(..).for_each(|message| self.take_message(message));
            if stopping {
                return;
            }
            let more_work = self.act();
            self.sleep(heard, more_messages || more_work);
        }
    }

    /// Saves what has been learned.
    pub fn finish(self) {
        // With the inbox closed, the predictors cannot be left waiting for room in it.
        drop(self.inbox);
        if let Some(Learning { guesses, mut warm, .. }) = self.learning {
            guesses.stop();
            warm.save();
        }
    }

    /// Returns whether the engine may have more to ask at once.
    fn act(&mut self) -> bool {
        let shared = &mut self.shared;
        self.hints.open_paths(shared);
        shared.placement().measure();
        self.learning.iter_mut().for_each(|learning| learning.guesses.flush(&shared.engine));
        let more_work = self.dispatcher.run(shared, &self.arrays, &mut self.activities);
        if self.upkeep.is_due(shared.now) {
            self.activities.age();
            self.learning.iter_mut().for_each(|learning| learning.warm.keep_up(shared));
            self.upkeep.run(shared, &mut self.hints);
        }
        more_work
    }

    fn sleep(&mut self, heard: bool, unfinished: bool) {
        let (engine, guesses) =
            (&self.shared.engine, self.learning.as_ref().map(|all| &all.guesses));
        let guessing = guesses.is_some_and(Guesses::has_streams);
        let sleep = self.pace.after(Round {
            heard,
            unfinished,
            rate_capped: engine.is_rationed(),
            following: !self.hints.is_empty()
                || engine.config().evicts
                || engine.is_scanning()
                || guesses.is_some_and(Guesses::has_loops),
            guessing,
        });
        if let Some(tracer) = self.shared.probes.tracer() {
            tracer.set_exact(guessing || self.shared.memory.any_owned(engine));
            tracer.sum_direct_reads_except(self.arrays.buffers().map(|(device, _)| device));
            tracer.wake_at(sleep.wake_bytes);
            tracer.wake_after_stalls(sleep.wake_stalls);
        }
        // Only a signal can fail it, and then the next round merely comes early.
        let _ = self.epoll.wait(&mut [EpollEvent::empty(); 2], sleep.millis);
    }
}

/// The probes' events.
impl Controller {
    /// Handles all that is in the ring, and returns whether there was anything.
    fn take_events(&mut self, events: &mut Vec<Event>) -> bool {
        let mut heard = false;
        for _ in 0..DRAIN_BATCHES {
            let Some(ring) = self.shared.probes.ring() else { break };
            let emptied = ring.drain(events, DRAIN_EVENTS);
            let (waits, paths, direct) =
                (ring.metadata_waits(), ring.path_waits(), ring.direct_reads());
            heard |= events.len() + waits.len() + paths.len() + direct.len() > 0;
            self.shared.now = self.started.elapsed().into();
            waits.iter().for_each(|wait| self.activities.note_metadata_wait(self.shared.now, wait));
            if let Some(learning) = self.learning.as_mut().filter(|_| !paths.is_empty()) {
                self.pace.hear_stall();
                paths.into_iter().for_each(|wait| learning.guesses.hear_wait(&self.shared, wait));
            }
            events.drain(..).for_each(|event| self.take_event(event));
            direct.into_iter().for_each(|access| self.take_direct_read(access));
            if emptied {
                break;
            }
        }
        heard
    }

    fn take_event(&mut self, event: Event) {
        let (now, shared) = (self.shared.now, &mut self.shared);
        match event {
            Event::Read(access) => self.take_read(access),
            // Each of its reads is reported too.
            Event::Direct { .. } => {}
            Event::Inserted(folio) => shared.engine.inserted(now, folio, folio.pages.ilog2() as u8),
            Event::Removed(extent) => shared.engine.removed(extent),
            Event::Exit(pid) => self.hints.forget(shared, pid),
            Event::Name { file, root, path } => {
                if let Some(path) = shared.mode.paths.path(root, &path) {
                    shared.names.set(now, file, Place { path: path.into(), holder: None });
                }
            }
            Event::Hint(call) => self.hints.take_call(shared, *call),
        }
    }

    /// A read goes to the engine's streams, then if it needed the disk to the regions and the
    /// accounts, and last to the predictors.
    fn take_read(&mut self, mut access: Access) {
        access.read.domain = self.shared.placement().domain_of(access.cgroup, access.pid);
        let cold = access.read.missed || access.read.prefetched;
        if let Some(learning) =
            self.learning.as_mut().filter(|_| !cold && access.report != Report::Recalled)
        {
            let reader = UserFile { uid: access.uid, file: access.read.extent.file };
            learning.warm.note_hit(&self.shared, reader);
        }
        if access.report == Report::Sampled {
            self.shared.engine.read(self.shared.now, &[], &access.read);
            return;
        }
        self.pace.hear(&access.read);
        let disclosed = access.owner.and_then(|owner| self.hints.stream_of(owner));
        if let Some(stream) = disclosed.filter(|_| cold) {
            // The hints may be for a child that runs in another cgroup.
            self.shared.placement().assign_cgroup(stream, access.cgroup, access.pid);
        }
        let (source, in_doubt) = self.follow_streams(&access, disclosed);
        let (Some(Learning { guesses, regions, warm }), shared) =
            (&mut self.learning, &mut self.shared)
        else {
            return;
        };
        if cold {
            let (extent, mut response) = (access.read.extent, Response::default());
            let in_burst = disclosed.is_some_and(|stream| shared.engine.comes_in_bursts(stream));
            // These streams reach to the end of what their readers want.
            if in_burst || ![HINTS, SourceKind::Loop.id()].map(Some).contains(&source) {
                let as_loaded =
                    shared.mode.issues_nothing() && self.activities.would_be_loaded(extent);
                response = regions.cold_read(shared, &access, in_burst, as_loaded);
                warm.cold_read(shared, access.uid, extent, &response);
            }
            self.activities.note_read(
                shared,
                &self.arrays,
                &access,
                Help { source, in_doubt, response },
            );
        }
        if source != Some(HINTS) && access.pid != 0 {
            guesses.hear(shared, access);
        }
    }

    /// A read that went past the page cache. Without a buffer, it is only accounted for.
    fn take_direct_read(&mut self, mut access: Access) {
        self.pace.hear(&access.read);
        let (extent, mut help) = (access.read.extent, Help::default());
        let buffer = self.arrays.buffer_of(extent.file.device);
        if let Some(buffer) = buffer {
            access.read.domain = buffer;
            let disclosed = access.owner.and_then(|owner| self.hints.stream_of(owner));
            (help.source, help.in_doubt) = self.follow_streams(&access, disclosed);
            self.shared.engine.removed(extent);
            // Hints and the history do not say how their blocks will be read.
            for &stream in &self.read_streams {
                if help.source == Some(self.shared.engine.source_of(stream)) {
                    self.shared.placement().assign_buffer(stream, buffer);
                }
            }
        }
        let is_guessable = buffer.is_some() && help.source != Some(HINTS) && access.pid != 0;
        self.activities.note_read(&self.shared, &self.arrays, &access, help);
        if let Some(learning) = self.learning.as_mut().filter(|_| is_guessable) {
            learning.guesses.hear(&self.shared, access);
        }
    }

    /// Returns the source that had foreseen a read, and whether a guess about its reader is in doubt.
    fn follow_streams(
        &mut self,
        access: &Access,
        disclosed: Option<StreamId>,
    ) -> (Option<SourceId>, bool) {
        let (Shared { now, engine, .. }, streams) = (&mut self.shared, &mut self.read_streams);
        streams.clear();
        streams.extend(disclosed);
        if let Some(learning) = &self.learning {
            learning.guesses.streams_for(access, streams);
        }
        let in_doubt = streams.iter().any(|stream| engine.is_in_doubt(*stream));
        if access.report == Report::Recalled {
            engine.recall(*now, streams, &access.read);
            return (None, in_doubt);
        }
        let source = engine.read(*now, streams, &access.read);
        // An engine that evicts has heard of the insertion itself.
        if access.folio_shift > 0 && !engine.config().evicts {
            engine.inserted(*now, access.read.extent, access.folio_shift);
        }
        (source, in_doubt)
    }
}

/// Other threads' messages.
impl Controller {
    fn take_message(&mut self, message: Message) {
        let (shared, learning) = (&mut self.shared, self.learning.as_mut());
        match message {
            Message::Completed(completion) => self.dispatcher.complete(shared, completion),
            Message::Resolved(paths) => self.hints.paths_opened(shared, paths),
            Message::Guessed(update) => {
                update.notes.iter().for_each(|note| self.activities.take_note(shared.now, *note));
                _ = learning.map(|all| all.guesses.take_update(shared, &self.arrays, update));
            }
            Message::Listed(Listing(asked, files)) => {
                shared.engine.listed(shared.now, &asked, files);
            }
            Message::InUse(found) => _ = learning.map(|all| all.warm.take_found(found)),
            Message::Census(census) => self.upkeep.take_census(shared, census),
            Message::Disks(Look(surveys, next)) => {
                self.take_surveys(surveys);
                next.send(arrays::devices_of(&self.shared.mode.paths));
            }
            Message::Changed(Change::Paths(coverage, reply)) => {
                let tops = coverage.territory.tops();
                let told = shared.probes.tracer().map_or(Ok(()), |tracer| tracer.set_roots(&tops));
                reply.send(told.map(|()| self.manage(&coverage)));
            }
            Message::Changed(Change::Settings(settings, reply)) => {
                self.apply(&settings);
                reply.send(());
            }
            Message::Changed(Change::ReloadFailed(failed)) => shared.mode.reload_failed = failed,
            Message::Request(request) => self.answer(request),
            Message::Command(command) => self.carry_out(command),
            Message::Ping(reply) => reply.send(()),
            Message::Stop => {}
        }
    }

    pub fn take_surveys(&mut self, surveys: Surveys) {
        self.arrays.update(self.shared.now, &mut self.shared.engine, surveys);
    }

    pub fn manage(&mut self, coverage: &Coverage) {
        self.shared.mode.paths = Arc::new(coverage.territory.clone());
        self.shared.mode.missing_paths.clone_from(&coverage.missing);
        self.follow_mode();
    }

    /// Takes the settings that can change while it runs.
    pub fn apply(&mut self, settings: &Settings) {
        let Shared { mode, engine, .. } = &mut self.shared;
        mode.observe = settings.observe;
        mode.sources_off.clone_from(&settings.sources_off);
        mode.max_prefetch_rate = settings.max_prefetch_rate.map(|rate| rate.as_u64());
        engine.set_max_rate(mode.max_prefetch_rate.map(|bytes| bytes as f64 / PAGE_BYTES as f64));
        for source in LoadSource::ALL {
            engine.allow_loads(*source, !mode.is_off(source.name()));
        }
        let no_hints = mode.is_off(HINTS_NAME);
        self.hints.forget_if(&mut self.shared, |_| no_hints);
        self.follow_mode();
    }

    fn follow_mode(&mut self) {
        self.learning.iter_mut().for_each(|learning| learning.guesses.steer(&mut self.shared));
        // The victims of a daemon that issued nothing are still cached.
        self.upkeep.take_census_soon();
    }

    fn answer(&mut self, request: Request) {
        let warm = self.learning.as_mut().map(|learning| &mut learning.warm);
        match request {
            Request::Status(metrics, viewer, reply) => reply.send(self.status(metrics, viewer)),
            Request::Backlog(pid, reply) => reply.send(self.hints.backlog(pid)),
            Request::Remembered { path, viewer, loader, reply } => {
                self.shared.probes.tracer().zip(loader).map(|(tracer, pid)| tracer.adopt(pid));
                reply.send(warm.map(|warm| warm.remembered(&path, viewer)).unwrap_or_default());
            }
            Request::Forget(path, viewer, reply) => {
                reply.send(warm.map_or(0, |warm| warm.forget(&path, viewer)));
            }
            Request::SetPaused(paused, reply) => {
                if std::mem::replace(&mut self.shared.mode.paused, paused) != paused {
                    tracing::info!("{}", if paused { "paused" } else { "resumed" });
                    self.follow_mode();
                }
                reply.send(self.shared.mode.observe);
            }
        }
    }

    pub fn status(&self, metrics: Option<SocketAddr>, viewer: Viewer) -> Status {
        let parts = Parts {
            shared: &self.shared,
            hints: &self.hints,
            guesses: self.learning.as_ref().map(|learning| &learning.guesses),
            warm: self.learning.as_ref().map(|learning| &learning.warm),
            arrays: &self.arrays,
            activities: &self.activities,
            evicted_pages: self.dispatcher.evicted_pages(),
        };
        parts.status(metrics, viewer)
    }

    fn carry_out(&mut self, command: Command) {
        let (pid, shared) = (std::process::id(), &mut self.shared);
        match command {
            Command::Disclose(hints) => {
                for (path, pattern) in hints {
                    self.hints.take(
                        shared,
                        pid,
                        0,
                        PendingHint { target: Target::Path { path, caller: None }, pattern },
                    );
                }
            }
            Command::Cancel => self.hints.forget(shared, pid),
            Command::Advance(bytes, reply) => {
                if let (Some(stream), None) = (self.hints.stream_of(pid), shared.probes.tracer()) {
                    shared.engine.advance(shared.now, stream, bytes);
                }
                reply.send(self.run_state());
            }
            Command::Inspect(reply) => reply.send(self.run_state()),
            Command::Attach(tracer, reply) => reply.send(self.attach(&tracer)),
        }
    }

    fn run_state(&self) -> RunState {
        let (Shared { engine, probes, .. }, opening) = (&self.shared, self.hints.is_opening());
        let stream = self.hints.stream_of(std::process::id());
        RunState {
            traced: probes.tracer().is_some(),
            opening,
            worth_tracing: probes.can_trace()
                && stream.is_some_and(|stream| opening || engine.has_unfetched(stream)),
            too_large: engine.holds(DomainId::FIRST),
            prefetched_pages: engine.tally(HINTS).prefetched,
            sampling: engine.sampling(DomainId::FIRST),
            limit_pages: engine.domain_report(DomainId::FIRST).memory.limit,
        }
    }
}
