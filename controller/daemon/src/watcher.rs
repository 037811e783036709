//! Keeps a running daemon in line with its configuration, and with what is mounted.

use std::fs::File;
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::mpsc::{self, SyncSender};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::poll::{PollFd, PollFlags, poll};

use crate::config::{Origin, Settings};
use crate::paths::coverage::Coverage;
use crate::sys::channel::{Reply, Sender};
use crate::sys::{mounts, privilege};
use crate::text::printable;

/// The paths are surveyed again after each change of the mounts, if a look at this interval finds
/// that one has come or gone, and with their links after the longer one.
const LOOK_MS: u16 = 2000;
const SURVEY_INTERVAL: Duration = Duration::from_secs(30);
/// A remount is over by then.
const SETTLING: Duration = Duration::from_millis(500);

/// What the event loop must take over.
pub(crate) enum Change {
    /// The loop tells the probes, since it must know of a root before it hears of the files there.
    Paths(Coverage, Reply<Result<(), tip_ebpf::Error>>),
    Settings(Settings, Reply<()>),
    ReloadFailed(bool),
}

pub(crate) struct ConfigWatcher {
    origin: Origin,
    changes: Sender<Change>,
    /// What is in force.
    state: Mutex<(Settings, Coverage)>,
}

/// Asks for a reload, from a thread that may not read the file itself.
#[derive(Clone)]
pub(crate) struct Reloader(SyncSender<SyncSender<Result<String>>>);

impl Reloader {
    /// Returns a sentence about the outcome.
    pub fn reload(&self) -> Result<String> {
        let (answer, wait) = mpsc::sync_channel(1);
        self.0
            .send(answer)
            .ok()
            .and_then(|()| wait.recv().ok())
            .context("the daemon is stopping")?
    }
}

/// What is at each named path, if anything.
fn identities(settings: &Settings) -> Vec<Option<(u64, u64)>> {
    let identity = |path: &PathBuf| path.metadata().ok().map(|is| (is.dev(), is.ino()));
    settings.paths.iter().chain(&settings.exclude).map(identity).collect()
}

impl ConfigWatcher {
    fn manage(&self, settings: &Settings, current: &mut Coverage, new: Coverage) -> Result<()> {
        if (&current.territory, &current.missing) != (&new.territory, &new.missing) {
            let changed = self.changes.ask(|reply| Change::Paths(new.clone(), reply));
            changed.context("the daemon is stopping")??;
        }
        new.log_changes(current, settings.verb());
        *current = new;
        Ok(())
    }

    fn reload(&self) -> Result<String> {
        let (settings, coverage) = &mut *self.state.lock().expect("no holder panics");
        let (mut new, found) = {
            let _raised = privilege::raise();
            let new = self.origin.read()?;
            let found = Coverage::find(&new.paths, &new.exclude)?;
            new.idle_excludes().for_each(|problem| tracing::warn!("{problem}"));
            (new, found)
        };
        self.manage(&new, coverage, found)?;
        let fixed = [
            ("metrics", std::mem::replace(&mut new.metrics, settings.metrics) != settings.metrics),
            (
                "cache_size",
                std::mem::replace(&mut new.cache_size, settings.cache_size) != settings.cache_size,
            ),
            (
                "history",
                std::mem::replace(&mut new.history, settings.history.clone()) != settings.history,
            ),
        ];
        *settings = new.clone();
        self.changes.ask(|reply| Change::Settings(new, reply));
        let changed = fixed.into_iter().filter(|(_, changed)| *changed);
        let waiting: String =
            changed.map(|(name, _)| format!("; the change of `{name}` needs a restart")).collect();
        let missing = coverage
            .missing
            .first()
            .map(|path| format!("; {} does not exist yet", printable(path)));
        Ok(format!("the configuration is reloaded{waiting}{}", missing.unwrap_or_default()))
    }

    fn follow_paths(&self, table: &File) -> ! {
        let (mut seen, mut searched_at, mut reported) = (Vec::new(), Instant::now(), Vec::new());
        loop {
            let remounted =
                poll(&mut [PollFd::new(table.as_fd(), PollFlags::POLLPRI)], LOOK_MS) != Ok(0);
            if remounted {
                std::thread::sleep(SETTLING);
            }
            let (settings, coverage) = &mut *self.state.lock().expect("no holder panics");
            let _raised = privilege::raise();
            let before = std::mem::replace(&mut seen, identities(settings));
            let search = searched_at.elapsed() >= SURVEY_INTERVAL;
            if search {
                searched_at = Instant::now();
            } else if !remounted && seen == before {
                continue;
            }
            let (new, mut errors) =
                Coverage::survey(&settings.paths, &settings.exclude, (!search).then_some(coverage));
            errors.extend(
                self.manage(settings, coverage, new).context("new mounts are not managed").err(),
            );
            let errors: Vec<_> = errors.iter().map(|error| format!("{error:#}")).collect();
            let new = errors.iter().filter(|error| !reported.contains(*error));
            new.for_each(|error| tracing::warn!("{error}"));
            reported = errors;
        }
    }

    /// Starts its threads.
    pub fn start(
        origin: Origin,
        state: (Settings, Coverage),
        changes: Sender<Change>,
    ) -> Result<Reloader> {
        let (watcher, table) =
            (Arc::new(Self { origin, changes, state: state.into() }), File::open(mounts::TABLE)?);
        let (follower, (asks, asked)) =
            (Arc::clone(&watcher), mpsc::sync_channel::<SyncSender<_>>(0));
        std::thread::Builder::new()
            .name("tip-mounts".into())
            .spawn(move || follower.follow_paths(&table))?;
        std::thread::Builder::new().name("tip-reload".into()).spawn(move || {
            for answer in asked {
                let outcome = watcher
                    .reload()
                    .map_err(|error| anyhow::anyhow!("{error:#}; the old configuration stays"));
                match &outcome {
                    Ok(sentence) => tracing::info!("{sentence}"),
                    Err(error) => tracing::error!("{error}"),
                }
                watcher.changes.send(Change::ReloadFailed(outcome.is_err()));
                // It is logged, if the caller has left.
                let _ = answer.send(outcome);
            }
        })?;
        Ok(Reloader(asks))
    }
}
