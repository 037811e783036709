//! The loop: hear the kernel and the workers, ask the engine, hand out its commands.

mod commands;
mod pace;
mod upkeep;

use std::collections::BTreeSet;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::mpsc::Receiver;
use std::time::Instant;

use anyhow::Result;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tip_ebpf::{Access, Event, Events, Report, Tracer};
use tip_engine::{Config, DeviceId, Engine, Nanos, Response, StreamId, UserFile};
use tip_predict::Kind;

use crate::activity::{Activities, Help};
use crate::arrays::Arrays;
use crate::cache::{Names, Opener, Place};
use crate::direct::DirectReaders;
use crate::guess::Guesses;
use crate::hints::{self, Disclosures};
use crate::log::Logged;
use crate::mailbox::{Letter, MAX_LETTERS, Mailbox};
use crate::memory::{Gauge, Memories};
use crate::pool::Pool;
use crate::regions::Regions;
use crate::roots::Territory;
use crate::warm::Warm;
use pace::{Pace, Round, Sleep};
use upkeep::Upkeep;

/// One round reads at most this many batches of events, which together exceed a full ring.
const DRAIN_BATCHES: usize = 160;
const DRAIN_EVENTS: usize = 1024;

/// The settings of an engine that this loop drives.
pub(crate) fn engine_for(config: Config) -> Engine {
    Engine::new(Config { reaction: pace::REACTION, ..config })
}

pub(crate) struct Controller {
    pub engine: Engine,
    pub now: Nanos,
    pub names: Names,
    pub hints: Disclosures,
    /// `None` in an embedded controller.
    pub guesses: Option<Guesses>,
    /// So is this.
    pub warm: Option<Warm>,
    pub regions: Regions,
    pub direct_readers: DirectReaders,
    pub arrays: Arrays,
    pub surveyed_at: Nanos,
    pub memories: Memories,
    pub opener: Opener,
    pub mailbox: Mailbox,
    pub path_pool: Pool,
    pub territory: Arc<Territory>,
    pub activities: Activities,
    /// With either of these it issues nothing.
    pub observe: bool,
    pub paused: bool,
    pub sources_off: Vec<&'static str>,
    pub max_prefetch_rate: Option<u64>,
    pub reload_failed: bool,
    /// The paths to manage that do not exist now.
    pub missing_paths: Vec<std::path::PathBuf>,
    pub evicted_pages: u64,
    pub stopping: bool,
    /// The devices of an embedded controller's files, or `None` once one cannot be traced.
    traceable: Option<BTreeSet<DeviceId>>,
    tracing: Option<(Arc<Tracer>, Events)>,
    cache_pool: Pool,
    upkeep: Upkeep,
    /// The streams of the read in hand. This saves an allocation for each.
    read_streams: Vec<StreamId>,
    pace: Pace,
    inbox: Receiver<Letter>,
    epoll: Epoll,
    started: Instant,
}

impl Controller {
    /// `gauge` measures the engine's first domain. The pools have at most `threads` together.
    pub fn new(
        engine: Engine,
        gauge: Gauge,
        opener: Opener,
        mail: (Mailbox, Receiver<Letter>),
        threads: usize,
    ) -> Result<Self> {
        // Each request in flight may hold a file of its own open.
        let (_, most_files) = getrlimit(Resource::RLIMIT_NOFILE)?;
        setrlimit(Resource::RLIMIT_NOFILE, most_files, most_files)?;
        let mut controller = Self {
            engine,
            now: Nanos(0),
            names: Names::default(),
            hints: Disclosures::default(),
            guesses: None,
            warm: None,
            regions: Regions::default(),
            arrays: Arrays::new(),
            surveyed_at: Nanos(0),
            memories: Memories::new(gauge, opener.tracer().is_some()),
            direct_readers: DirectReaders::default(),
            opener,
            mailbox: mail.0,
            path_pool: Pool::new("tip-open", (threads / 2).clamp(1, 96)),
            territory: Arc::default(),
            activities: Activities::default(),
            observe: false,
            paused: false,
            sources_off: Vec::new(),
            max_prefetch_rate: None,
            reload_failed: false,
            missing_paths: Vec::new(),
            evicted_pages: 0,
            stopping: false,
            traceable: Some(BTreeSet::new()),
            tracing: None,
            cache_pool: Pool::new("tip-fetch", (threads / 2).clamp(1, 128)),
            upkeep: Upkeep::default(),
            read_streams: Vec::new(),
            pace: Pace::default(),
            inbox: mail.1,
            epoll: Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?,
            started: Instant::now(),
        };
        controller.wake_on(&*controller.mailbox.bell)?;
        controller.watch_memory();
        Ok(controller)
    }

    fn wake_on(&self, source: impl AsFd) -> nix::Result<()> {
        self.epoll.add(source, EpollEvent::new(EpollFlags::EPOLLIN | EpollFlags::EPOLLET, 0))
    }

    pub fn tracer(&self) -> Option<&Tracer> {
        self.tracing.as_ref().map(|(tracer, _)| &**tracer)
    }

    pub fn issues_nothing(&self) -> bool {
        self.observe || self.paused
    }

    pub fn can_trace(&self) -> bool {
        self.traceable.is_some()
    }

    /// Starts taking a tracer's events, unless they would miss some of the hinted files.
    pub fn attach(&mut self, tracer: Arc<Tracer>) -> Result<()> {
        if let Some(devices) = &self.traceable {
            devices.iter().try_for_each(|device| tracer.watch(*device))?;
            self.wake_on(&*tracer)?;
            self.tracing = Some((Arc::clone(&tracer), Events::new(&tracer)?));
        }
        Ok(())
    }

    /// Has a device traced. If it cannot be, none is: a stream needs all of its reads or none.
    pub fn watch(&mut self, device: DeviceId, traceable: bool) {
        let new = self.traceable.as_mut().is_some_and(|devices| devices.insert(device));
        let watched = |tracer: &Tracer| tracer.watch(device).or_debug("tracing stops").is_some();
        if new && !(traceable && self.tracer().is_none_or(watched)) {
            (self.traceable, self.tracing) = (None, None);
        }
    }

    pub fn run(&mut self) {
        let (mut events, mut letters) = (Vec::new(), Vec::new());
        while !self.stopping {
            // A worker's letter may rely on a name that it has just caused to be put in the ring.
            letters.extend(self.inbox.try_iter().take(MAX_LETTERS));
            let heard = self.hear_kernel(&mut events);
            self.now = self.started.elapsed().into();
            let more_mail = letters.len() == MAX_LETTERS;
            letters.drain(..).for_each(|letter| letter(self));
            self.feed_predictors();
            self.open_paths();
            self.watch_memory();
            let more_work = self.carry_out_loads() | self.carry_out_plan();
            self.keep_up();

            let Sleep { millis, wake_bytes, wake_stalls } = self.pace.after(Round {
                heard,
                unfinished: more_mail || more_work,
                rationed: self.engine.is_rationed(),
                following: !self.hints.is_empty()
                    || self.engine.config().evicts
                    || self.engine.is_scanning()
                    || self.guesses.as_ref().is_some_and(Guesses::has_loops),
                guessing: self.guesses.as_ref().is_some_and(Guesses::has_streams),
            });
            if let Some(tracer) = self.tracer() {
                wake_bytes.inspect(|bytes| tracer.wake_at(*bytes));
                wake_stalls.inspect(|stalls| tracer.wake_after_stalls(*stalls));
            }
            if !self.stopping {
                // Only a signal can fail it, and then the next round merely comes early.
                let _ = self.epoll.wait(&mut [EpollEvent::empty(); 2], millis);
            }
        }
    }

    /// Handles all that is in the ring, and returns whether there was anything.
    fn hear_kernel(&mut self, events: &mut Vec<Event>) -> bool {
        let mut heard = false;
        for _ in 0..DRAIN_BATCHES {
            let Some((_, ring)) = &mut self.tracing else { break };
            let emptied = ring.drain(events, DRAIN_EVENTS);
            let waits = ring.metadata_waits();
            heard |= !events.is_empty() || !waits.is_empty();
            self.now = self.started.elapsed().into();
            waits.iter().for_each(|wait| self.activities.note_metadata_wait(self.now, wait));
            events.drain(..).for_each(|event| self.handle(event));
            if emptied {
                break;
            }
        }
        heard
    }

    fn hear_read(&mut self, mut access: Access) {
        access.read.domain = self.domain_of(access.cgroup, access.pid);
        if !access.read.missed && !access.read.prefetched && access.report != Report::Recalled {
            self.note_hit(UserFile { uid: access.uid, file: access.read.extent.file });
        }
        let disclosed = access.owner.and_then(|owner| self.hints.stream_of(owner));
        // The hints may be for a child that runs in another cgroup.
        if let Some(stream) = disclosed.filter(|_| access.read.missed || access.read.prefetched) {
            self.lodge(stream, access.cgroup, access.pid);
        }
        let (read, streams) = (&access.read, &mut self.read_streams);
        streams.clear();
        if access.report != Report::Sampled {
            streams.extend(disclosed);
            self.guesses
                .iter()
                .for_each(|guesses| guesses.streams_for(access.pid, read.extent.file, streams));
        }
        if access.report == Report::Sampled {
            self.engine.read(self.now, &[], read);
            return;
        }
        self.pace.hear(read);
        let streams = &self.read_streams;
        let in_doubt = streams.iter().any(|stream| self.engine.is_in_doubt(*stream));
        let mut source = None;
        if access.report == Report::Recalled {
            self.engine.recall(self.now, streams, read);
        } else {
            source = self.engine.read(self.now, streams, read);
            if access.folio_shift > 0 && !self.engine.config().evicts {
                self.engine.inserted(self.now, read.extent, access.folio_shift);
            }
        }
        if (read.missed || read.prefetched) && self.guesses.is_some() {
            let in_burst = disclosed.is_some_and(|stream| self.engine.comes_in_bursts(stream));
            // These streams reach to the end of what their readers want.
            let known = [hints::SOURCE, Kind::Loop.id()].map(Some).contains(&source) && !in_burst;
            let response =
                if known { Response::default() } else { self.hear_cold_read(&access, in_burst) };
            self.note_activity(&access, Help { source, in_doubt, response });
        }
        let undisclosed = source != Some(hints::SOURCE) && access.pid != 0;
        if let Some(guesses) = self.guesses.as_mut().filter(|_| undisclosed) {
            guesses.hear(access, &self.names, &self.memories);
        }
    }

    fn handle(&mut self, event: Event) {
        match event {
            Event::Read(access) => self.hear_read(access),
            Event::Direct { pid, uid, name } => self.direct_readers.note(self.now, pid, uid, name),
            Event::Inserted(folio) => {
                self.engine.inserted(self.now, folio, folio.pages.ilog2() as u8);
            }
            Event::Removed(extent) => self.engine.removed(extent),
            Event::Exit(pid) => self.forget_hints(pid),
            Event::Name { file, root, path } => {
                if let Some(path) = self.territory.path(root, &path) {
                    self.names.set(self.now, file, Place { path: path.into(), holder: None });
                }
            }
            Event::Hint(call) => self.take_hint_call(*call),
        }
    }
}
