//! Sends each hint to the daemon if that manages its file, and to an embedded controller if not.

use std::path::{Component, Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, OnceLock};
use std::time::Duration;

use tip_daemon::log::Logged;
use tip_daemon::{Backlog, Client, Embedded};

use super::Hint;

/// A daemon that takes longer to answer is as good as none.
const TIMEOUT: Duration = Duration::from_millis(500);
/// Resolving links waits for the disk, so only this many folders are tried as other names for a
/// managed one. The embedded controller serves the rest.
const MAX_LOOKUPS: usize = 16;

/// The folders that the daemon manages, under all the names seen for them.
struct DaemonPaths {
    folders: Vec<PathBuf>,
    looked_up: Vec<PathBuf>,
}

impl DaemonPaths {
    fn holds(&self, path: &Path) -> bool {
        let stays = |rest: &Path| !rest.components().any(|part| part == Component::ParentDir);
        self.folders.iter().any(|folder| path.strip_prefix(folder).is_ok_and(stays))
    }

    fn claims(&mut self, path: &Path) -> bool {
        let may_look = !self.folders.is_empty() && self.looked_up.len() < MAX_LOOKUPS;
        let new = |folder: &&Path| may_look && !self.looked_up.iter().any(|seen| seen == folder);
        if let Some(folder) = path.parent().filter(new).filter(|_| !self.holds(path)) {
            self.looked_up.push(folder.into());
            let managed = |name: &&Path| name.canonicalize().is_ok_and(|real| self.holds(&real));
            let alias = folder.ancestors().take_while(managed).last();
            self.folders.extend(alias.map(Path::to_owned));
        }
        self.holds(path)
    }
}

pub struct Router {
    daemon: Client,
    /// How many an embedded controller may have in its pools.
    threads: usize,
    managed: OnceLock<Mutex<DaemonPaths>>,
    uses_daemon: AtomicBool,
    /// The embedded controller and the command's process id, each once there is one.
    own: Mutex<(Option<Embedded>, Option<u32>)>,
    closed: AtomicBool,
    withdrawn: AtomicBool,
}

impl Router {
    pub fn new(socket: PathBuf, threads: usize) -> Self {
        Self {
            daemon: Client { socket, patience: TIMEOUT },
            threads,
            managed: OnceLock::new(),
            uses_daemon: false.into(),
            own: Mutex::default(),
            closed: false.into(),
            withdrawn: false.into(),
        }
    }

    pub fn send(&self, hints: Vec<Hint>) {
        if self.is_closed() || hints.is_empty() {
            return;
        }
        let managed = self.managed.get_or_init(|| {
            let status = self.daemon.status().or_debug("tip run prefetches by itself");
            let paths = status.map(|status| status.paths).unwrap_or_default();
            Mutex::new(DaemonPaths {
                folders: paths.iter().map(Into::into).collect(),
                looked_up: Vec::new(),
            })
        });
        let mut managed = managed.lock().expect("no holder panics");
        let (here, mut own) = (std::env::current_dir().unwrap_or_default(), Vec::new());
        for (path, pattern) in hints {
            let path = here.join(path);
            if managed.claims(&path) {
                self.uses_daemon.store(true, Ordering::Relaxed);
                // Only an argument that is too long to be a path can fail.
                let _ = tip_hint::hint_path(path, &pattern);
            } else {
                own.push((path, pattern));
            }
        }
        if let Some(embedded) = (!own.is_empty()).then(|| self.embed()).flatten() {
            embedded.disclose(own);
        }
    }

    fn embed(&self) -> Option<Embedded> {
        let (embedded, child) = &mut *self.own.lock().expect("no holder panics");
        if embedded.is_none() {
            *embedded = Embedded::start_within(self.threads).or_warn("cannot prefetch");
            embedded.as_ref().zip(*child).inspect(|(embedded, child)| embedded.follow(*child));
        }
        embedded.clone()
    }

    /// Readies the embedded controller, if there is one, for the command's start.
    pub fn prepare(&self) {
        let embedded = self.own.lock().expect("no holder panics").0.clone();
        embedded.and_then(|embedded| embedded.prepare());
    }

    /// Names the command's process.
    pub fn follow(&self, pid: u32) {
        let (embedded, child) = &mut *self.own.lock().expect("no holder panics");
        *child = Some(pid);
        embedded.as_ref().inspect(|embedded| embedded.follow(pid));
    }

    /// Whether the command has read anything from a disk.
    pub fn command_has_missed(&self) -> bool {
        let child = self.own.lock().expect("no holder panics").1;
        child.is_some_and(|pid| tip_daemon::progress::Tree::of(pid).reads().from_disk > 0)
    }

    fn backlogs(&self) -> impl Iterator<Item = Backlog> {
        let embedded = self.own.lock().expect("no holder panics").0.clone();
        let daemon = self
            .uses_daemon
            .swap(false, Ordering::Relaxed)
            .then(|| self.daemon.backlog().or_debug("hints are not paced"));
        self.uses_daemon.fetch_or(matches!(daemon, Some(Some(_))), Ordering::Relaxed);
        daemon.flatten().into_iter().chain(embedded.and_then(|embedded| embedded.backlog()))
    }

    /// Waits until the controllers want more, so that a list of any length takes bounded memory.
    pub fn wait_for_room(&self) {
        while !self.is_closed() && self.backlogs().any(|backlog| backlog.full) {
            std::thread::sleep(Duration::from_millis(20));
        }
    }

    /// Has later hints dropped, since the command has ended.
    pub fn close(&self) {
        self.closed.store(true, Ordering::Relaxed);
    }

    pub fn is_closed(&self) -> bool {
        self.closed.load(Ordering::Relaxed) || self.withdrawn.load(Ordering::Relaxed)
    }

    /// Has the earlier hints dropped, and later ones for the time being.
    pub fn withdraw(&self) {
        self.withdrawn.store(true, Ordering::Relaxed);
        tip_hint::cancel();
        self.own.lock().expect("no holder panics").0.as_ref().inspect(|own| own.cancel());
    }

    /// Takes hints again after that.
    pub fn reopen(&self) {
        self.withdrawn.store(false, Ordering::Relaxed);
    }

    /// How many hinted paths could not be opened, and one of them.
    pub fn unreadable(&self) -> Option<(u64, String)> {
        let each = self
            .backlogs()
            .filter_map(|backlog| Some((backlog.unreadable, backlog.first_unreadable?)));
        each.reduce(|(count, first), (more, _)| (count + more, first))
    }
}
