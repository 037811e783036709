//! `tip daemon`: traces the managed files for all programs, until it is told to stop.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use nix::sys::signal::{SigSet, Signal};
use sd_notify::NotifyState;
use tip_ebpf::{Scope, Tracer};
use tip_engine::{Config, DomainId, PAGE_BYTES};

use crate::config::{Origin, Settings};
use crate::control::{exporter, metrics, request::Request, socket::SocketLock};
use crate::event_loop::{Controller, Message, engine_for};
use crate::files::Opener;
use crate::log::{self, Logged};
use crate::memory::Gauge;
use crate::paths::coverage::Coverage;
use crate::status::Viewer;
use crate::sys::channel::{self, Sender};
use crate::sys::{heap, privilege};
use crate::text::printable;
use crate::watcher::{ConfigWatcher, Reloader};
use crate::{arrays, store};

fn history_file(settings: &Settings, coverage: &Coverage) -> Result<PathBuf> {
    let default = || store::default_path(&coverage.named.roots, &coverage.missing);
    let history = settings.history.clone().unwrap_or_else(default);
    let history = std::path::absolute(history).context("give --history the name of a file")?;
    let nearest = history.ancestors().find(|path| path.exists()).unwrap_or(&history);
    ensure!(
        if nearest == history { nearest.is_file() } else { nearest.is_dir() },
        "the history {} is not a regular file; give --history the name of one",
        printable(&history)
    );
    Ok(history)
}

/// The settings, their paths and the history's file.
fn prepare(origin: &Origin) -> Result<(Settings, Coverage, PathBuf)> {
    let settings = origin.read()?;
    let coverage = Coverage::find(&settings.paths, &settings.exclude)?;
    // A service may start before its disks are mounted, but on a command line this is a slip.
    if coverage.missing.len() == settings.paths.len() && origin.file.is_none() {
        bail!("cannot manage {}: name a folder or file that exists", printable(&settings.paths[0]));
    }
    let history = history_file(&settings, &coverage)?;
    Ok((settings, coverage, history))
}

/// Fails if the settings could not start a daemon, or hold a mistake that it would warn of.
pub fn check(origin: &Origin) -> Result<()> {
    let (settings, coverage, _) = prepare(origin)?;
    settings.idle_excludes().try_for_each(|problem| Err(anyhow::Error::msg(problem)))?;
    if let Some(address) = settings.metrics {
        // The port itself may be a running daemon's.
        std::net::TcpListener::bind((address.ip(), 0)).with_context(|| {
            format!("cannot serve metrics at {address}; give an address of this machine")
        })?;
    }
    Coverage { missing: coverage.missing, ..Coverage::default() }
        .log_changes(&Coverage::default(), "");
    Ok(())
}

fn notify(state: NotifyState) {
    sd_notify::notify(&[state]).or_warn("cannot reach systemd");
}

fn handle_signals(
    signals: SigSet,
    reloader: Reloader,
    sender: Sender<Message>,
) -> std::io::Result<()> {
    let handle = move || {
        privilege::drop_all_or_warn();
        while signals.wait() == Ok(Signal::SIGHUP) {
            // The reload logs its own outcome.
            let _ = reloader.reload();
        }
        sender.send(Message::Stop);
    };
    std::thread::Builder::new().name("tip-signals".into()).spawn(handle).map(drop)
}

/// Tells systemd that the controller's loop is turning, for as long as it is.
fn feed_watchdog(sender: Sender<Message>) -> std::io::Result<()> {
    let Some(limit) = sd_notify::watchdog_enabled() else { return Ok(()) };
    let feed = move || {
        privilege::drop_all_or_warn();
        loop {
            sender.ask(Message::Ping).inspect(|()| notify(NotifyState::Watchdog));
            std::thread::sleep(limit / 3);
        }
    };
    std::thread::Builder::new().name("tip-watchdog".into()).spawn(feed).map(drop)
}

/// Runs until SIGINT or SIGTERM. SIGHUP reloads the settings.
pub fn run(origin: Origin, socket: &Path) -> Result<()> {
    let signals: SigSet = [Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP].into_iter().collect();
    signals.thread_block()?;
    heap::limit_slack();
    log::init(false);
    log::exit_on_panic();
    let (settings, coverage, history) = prepare(&origin)?;
    settings.idle_excludes().for_each(|problem| tracing::warn!("{problem}"));
    let config = match settings.cache_size {
        Some(size) => Config::budgeted(size.as_u64() / PAGE_BYTES),
        None => Config::advisory(Gauge::Machine.limit()),
    };
    let managed = &coverage.territory;
    tip_ebpf::check_support()?;
    let lock = SocketLock::new(socket)?;
    let listener = exporter::listen(settings.metrics, metrics::DEFAULT_PORT)?;
    let engine = engine_for(config);
    let scope = Scope::Paths { roots: &managed.tops(), report_all: config.evicts };
    let tracer = Arc::new(Tracer::load(scope, engine.sampling(DomainId::FIRST))?);
    let (sender, inbox) = channel::new()?;
    let first_look = arrays::watch(managed, sender.map(Message::Disks))?;
    let missing = privilege::confine().context("cannot drop capabilities")?;
    if !missing.is_empty() {
        tracing::warn!(
            "other users' files may go unhelped; run as root, or add CAP_{}",
            missing.join(", CAP_")
        );
    }

    let mut controller = Controller::new(
        engine,
        Gauge::Machine,
        Opener::Managed(Arc::clone(&tracer)),
        (sender.clone(), inbox),
        usize::MAX,
    )?;
    controller.manage(&coverage);
    controller.take_surveys(first_look);
    controller.attach(&tracer)?;
    controller.start_learning(history)?;
    controller.apply(&settings);
    coverage.log_changes(&Coverage::default(), settings.verb());

    let reloader =
        ConfigWatcher::start(origin, (settings, coverage), sender.map(Message::Changed))?;
    let requests = sender.map(Message::Request);
    let asker = requests.clone();
    let render = move || {
        asker
            .ask(|reply| Request::Status(None, Viewer::Nobody, reply))
            .map(|status| metrics::render(&status))
    };
    let address = listener.map(|listener| exporter::serve(listener, render)).transpose()?;
    address.inspect(|address| tracing::info!("metrics at http://{address}/metrics"));
    lock.serve(requests, reloader.clone(), address)?;
    handle_signals(signals, reloader, sender.clone())?;
    feed_watchdog(sender)?;
    heap::keep_trimmed()?;
    notify(NotifyState::Ready);
    controller.run();

    notify(NotifyState::Stopping);
    let status = controller.status(None, Viewer::Root);
    if status.observe {
        status.verdict_lines().iter().for_each(|line| tracing::info!("{line}"));
    }
    controller.finish();
    Ok(())
}
