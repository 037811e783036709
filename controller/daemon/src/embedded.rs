//! A controller inside `tip run`, for files that no daemon manages.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit};
use tip_ebpf::{Scope, Tracer};
use tip_engine::{Config, DomainId, Pattern};

use crate::cache::Opener;
use crate::controller::{Controller, engine_for};
use crate::hints::{Backlog, Target, Wish};
use crate::log::Logged;
use crate::mailbox::Mailbox;
use crate::memory::Gauge;
use crate::{heap, progress};

/// How often an untraced command's progress is looked at.
const PROGRESS_INTERVAL: Duration = Duration::from_millis(10);
/// Loading eBPF programs takes longer than many commands, so it waits for this many looks.
const LOOKS_BEFORE_TRACING: u32 = 3;
/// How long the start of a command waits to learn the sizes of the first hinted files.
const FIRST_OPENS: Duration = Duration::from_millis(2);

/// Prefetches for this process's descendants, until the process ends.
#[derive(Clone)]
pub struct Embedded {
    mailbox: Mailbox,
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
        let mail = Mailbox::new()?;
        let embedded = Self { mailbox: mail.0.clone() };
        std::thread::Builder::new().name("tip-control".into()).spawn(move || {
            let gauge = Gauge::own();
            let engine = engine_for(Config::advisory(gauge.limit()));
            match Controller::new(engine, gauge, Opener::Own, mail, threads) {
                Ok(mut controller) => controller.run(),
                Err(error) => tracing::warn!("cannot prefetch: {error:#}"),
            }
        })?;
        Ok(embedded)
    }

    /// Adds hints, whose paths are absolute.
    pub fn disclose(&self, hints: Vec<(PathBuf, Pattern)>) {
        self.mailbox.post(|controller| {
            for (path, pattern) in hints {
                let target = Target::Path { path, caller: None };
                controller.take_wish(std::process::id(), 0, Wish { target, pattern });
            }
        });
    }

    /// Withdraws all hints.
    pub fn cancel(&self) {
        self.mailbox.post(|controller| controller.forget_hints(std::process::id()));
    }

    /// How far the controller is with the hints.
    pub fn backlog(&self) -> Option<Backlog> {
        self.mailbox.ask(|controller| controller.hints.backlog(std::process::id()))
    }

    /// Starts tracing now, if the hints so far are too large for memory. Nothing is dropped without
    /// it, and such a command runs for far longer than this takes.
    pub fn prepare(&self) -> Option<()> {
        let start = Instant::now();
        loop {
            let (opening, large) =
                self.mailbox.ask(|to| (to.hints.is_opening(), to.engine.holds(DomainId::FIRST)))?;
            if large {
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
            let (traced, unfinished, pages) =
                self.mailbox.ask(move |controller| controller.advance(bytes))?;
            let wanted = unfinished && pages > fetched;
            fetched = pages;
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
        let (sampling, pages) = self.mailbox.ask(|Controller { engine, .. }| {
            (engine.sampling(DomainId::FIRST), engine.domain_report(DomainId::FIRST).memory.limit)
        })?;
        let attached = match Tracer::load(Scope::Descendants { pages }, sampling) {
            Ok(tracer) => self.mailbox.ask(|controller| controller.attach(Arc::new(tracer)))?,
            Err(error) => Err(error.into()),
        };
        attached.inspect_err(|error| say_reduced(error)).ok()
    }
}

impl Controller {
    /// Returns whether reads are traced, whether hints are left that tracing could judge, and how
    /// many pages have been prefetched.
    fn advance(&mut self, bytes: u64) -> (bool, bool, u64) {
        let (traced, stream) = (self.tracer().is_some(), self.hints.stream_of(std::process::id()));
        let Some(stream) = stream.filter(|_| !traced) else { return (traced, false, 0) };
        self.engine.advance(self.now, stream, bytes);
        let unfinished = self.hints.is_opening() || self.engine.has_unfetched(stream);
        (false, self.can_trace() && unfinished, self.engine.tally(crate::hints::SOURCE).prefetched)
    }
}
