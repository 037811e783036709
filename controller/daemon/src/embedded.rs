//! A controller inside `tip run`, for files that no daemon manages.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;

use anyhow::Result;
use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit};
use tip_ebpf::{Scope, Tracer};
use tip_engine::{Config, Pattern};

use crate::control::request::Request;
use crate::event_loop::{Command, Controller, Message, RunState, engine_for};
use crate::files::Opener;
use crate::hints::Backlog;
use crate::log::Logged;
use crate::memory::Gauge;
use crate::params::embedded::{FIRST_OPENS, LOOKS_BEFORE_TRACING, PROGRESS_INTERVAL};
use crate::sys::channel::{self, Sender};
use crate::sys::{heap, progress};

/// Prefetches for this process's descendants, until the process ends.
#[derive(Clone)]
pub struct Embedded {
    commands: Sender<Command>,
    requests: Sender<Request>,
}

fn say_reduced(cause: &dyn std::fmt::Display) {
    tracing::warn!(
        "prefetching without tracing, so wrong hints and mapped reads go unnoticed: {cause}"
    );
}

impl Embedded {
    /// Starts the controller's thread.
    pub fn start() -> Result<Self> {
        Self::start_within(usize::MAX)
    }

    /// The same, with at most so many more threads to open and fetch files.
    pub fn start_within(threads: usize) -> Result<Self> {
        if getrlimit(Resource::RLIMIT_AS)?.0 != RLIM_INFINITY {
            heap::share_one();
        }
        let (sender, inbox) = channel::new()?;
        let embedded =
            Self { commands: sender.map(Message::Command), requests: sender.map(Message::Request) };
        std::thread::Builder::new().name("tip-control".into()).spawn(move || {
            let gauge = Gauge::own();
            let engine = engine_for(Config::advisory(gauge.limit()));
            match Controller::new(engine, gauge, Opener::Own, (sender, inbox), threads) {
                Ok(mut controller) => controller.run(),
                Err(error) => tracing::warn!("cannot prefetch: {error:#}"),
            }
        })?;
        Ok(embedded)
    }

    /// Adds hints, whose paths are absolute.
    pub fn disclose(&self, hints: Vec<(PathBuf, Pattern)>) {
        self.commands.send(Command::Disclose(hints));
    }

    /// Withdraws all hints.
    pub fn cancel(&self) {
        self.commands.send(Command::Cancel);
    }

    /// How far the controller is with the hints.
    pub fn backlog(&self) -> Option<Backlog> {
        self.requests.ask(|reply| Request::Backlog(std::process::id(), reply))
    }

    /// Starts tracing now, if the hints so far are too large for memory. Nothing is dropped without
    /// it, and such a command runs for far longer than this takes.
    pub fn prepare(&self) -> Option<()> {
        let start = Instant::now();
        loop {
            let RunState { opening, too_large, .. } = self.commands.ask(Command::Inspect)?;
            if too_large {
                // `follow` says what is lacking.
                tip_ebpf::check_support().ok()?;
                return self.start_tracing();
            }
            (opening && start.elapsed() < FIRST_OPENS).then_some(())?;
            std::thread::sleep(FIRST_OPENS / 20);
        }
    }

    /// Keeps the controller in step with the command that has process id `child`.
    pub fn follow(&self, child: u32) {
        let may_trace = tip_ebpf::check_support().inspect_err(|error| say_reduced(error)).is_ok();
        let embedded = self.clone();
        let thread = std::thread::Builder::new().spawn(move || embedded.estimate(child, may_trace));
        thread.or_warn("only the first hints are prefetched");
    }

    /// Reports the command's byte count as its progress, until tracing takes over.
    fn estimate(&self, child: u32, mut may_trace: bool) -> Option<()> {
        let (mut reported, mut fetched) = (0, 0);
        for look in 1.. {
            std::thread::sleep(PROGRESS_INTERVAL);
            let bytes = progress::Tree::of(child).reads().all.saturating_sub(reported);
            reported += bytes;
            let RunState { traced, worth_tracing, prefetched_pages, .. } =
                self.commands.ask(|reply| Command::Advance(bytes, reply))?;
            let wanted = worth_tracing && prefetched_pages > fetched;
            fetched = prefetched_pages;
            if traced {
                std::thread::sleep(100 * PROGRESS_INTERVAL);
            } else if may_trace && wanted && look >= LOOKS_BEFORE_TRACING {
                may_trace = false;
                let embedded = self.clone();
                let thread = std::thread::Builder::new().spawn(move || embedded.start_tracing());
                thread.err().inspect(|error| say_reduced(error));
            }
        }
        Some(())
    }

    fn start_tracing(&self) -> Option<()> {
        let RunState { sampling, limit_pages: pages, .. } = self.commands.ask(Command::Inspect)?;
        let attached = match Tracer::load(Scope::Descendants { pages }, sampling) {
            Ok(tracer) => self.commands.ask(|reply| Command::Attach(Arc::new(tracer), reply))?,
            Err(error) => Err(error.into()),
        };
        attached.inspect_err(|error| say_reduced(error)).ok()
    }
}
