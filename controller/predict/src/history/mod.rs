//! Remembers the reads that nothing else explains, and expects them to come in the same order again.

mod episode;
mod index;
mod replay;

use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use foldhash::HashMap;
use tip_engine::{Extent, FileId, Nanos};

use crate::SourceKind;
use crate::access::Access;
use crate::agree::agree;
use crate::params::history::*;
use crate::recent::MAX_READERS;
use crate::source::{About, Context, Source};
pub use episode::{Damage, Episode, MAX_FILE_BYTES, decode, encode};
use episode::{MAX_STEP_PAGES, MAX_STEPS, Step};
use index::EpisodeIndex;
use replay::Replay;

pub(crate) const ABOUT: About = About {
    min_matches: MIN_MATCHES,
    new: None,
    ..About::of::<History>("history", "fetches what it read next the last time")
};

const EXIT_CHECK_AFTER: Nanos = Nanos::millis(50);
/// The memory of the episodes in progress, each and together.
const MAX_RECORDING_BYTES: usize = 2 << 20;
const MAX_RECORDINGS_BYTES: usize = 8 << 20;
const STEP_BYTES: usize = 2 * size_of::<Step>();

#[derive(Default)]
struct Recording {
    episode: Episode,
    files: HashMap<FileId, u16>,
    /// How many steps a replay foresaw, and the step after the last of them.
    foreseen: usize,
    foreseen_until: Option<usize>,
    bytes: usize,
    active_at: Nanos,
}

impl Recording {
    /// Returns whether the read began a step. The kernel sees to long sequential runs by itself.
    fn add(
        &mut self,
        read: Extent,
        path: impl FnOnce() -> Option<Arc<Path>>,
        foreseen: bool,
        jump: bool,
    ) -> Option<bool> {
        let Episode { paths, steps, .. } = &mut self.episode;
        let first = u32::try_from(read.first).ok()?;
        let file = match self.files.get(&read.file) {
            Some(file) => *file,
            None => {
                let (path, file) = (path()?, u16::try_from(paths.len()).ok()?);
                self.bytes += 96 + path.as_os_str().len();
                paths.push(path.as_os_str().as_bytes().into());
                *self.files.entry(read.file).or_insert(file)
            }
        };
        let pages = |from: u32| (read.end() - u64::from(from)).min(MAX_STEP_PAGES.into()) as u16;
        let continued =
            |step: &&mut Step| step.file == file && !jump && read.first >= step.first.into();
        if let Some(step) = steps.last_mut().filter(continued) {
            step.pages = step.pages.max(pages(step.first));
            return Some(false);
        }
        steps.push(Step { file, first, pages: pages(first), fork: false });
        self.bytes += STEP_BYTES;
        if foreseen {
            (self.foreseen, self.foreseen_until) = (self.foreseen + 1, Some(steps.len()));
        } else if let Some(fork) =
            self.foreseen_until.take_if(|until| steps.len() >= *until + FORK_AFTER)
        {
            steps[fork].fork = true;
        }
        Some(true)
    }
}

/// What has been learned.
#[derive(Default)]
pub struct History {
    episodes: EpisodeIndex,
    recordings: HashMap<u32, Recording>,
    recording_bytes: usize,
}

impl History {
    /// Takes in episodes that were saved.
    pub fn restore(&mut self, episodes: Vec<Arc<Episode>>) {
        episodes.into_iter().for_each(|episode| self.episodes.add(episode));
    }

    /// The episodes to save. Those in progress are not among them.
    pub fn episodes(&self) -> Vec<Arc<Episode>> {
        self.episodes.episodes()
    }

    /// Changes whenever the episodes do.
    pub fn revision(&self) -> u64 {
        self.episodes.added
    }

    /// The memory that the episodes take.
    pub fn bytes(&self) -> usize {
        self.episodes.bytes()
    }

    /// Ends the episodes in progress.
    pub fn finish_all(&mut self) {
        self.finish(|_, _| true);
    }

    fn finish(&mut self, over: impl Fn(u32, &Recording) -> bool) {
        let mut ended: Vec<_> =
            self.recordings.extract_if(|pid, recording| over(*pid, recording)).collect();
        ended.sort_by_key(|(_, recording)| recording.active_at);
        for (_, Recording { mut episode, foreseen, bytes, .. }) in ended {
            self.recording_bytes -= bytes;
            if episode.steps.len() >= MIN_STEPS {
                episode.recurred = 2 * foreseen >= episode.steps.len();
                episode.steps.shrink_to_fit();
                self.episodes.add(Arc::new(episode));
            }
        }
    }

    fn propose(&self, present: &Episode, access: &Access, context: &mut Context) -> Option<()> {
        let (past, place) = self.episodes.find(present)?;
        let latest: Vec<_> = present.steps.iter().rev().take(COMPARED_STEPS).collect();
        let fits = |read: usize, entry: usize| {
            let (now, then) = (latest[read], &past.steps[entry]);
            now.first == then.first && present.path(now).as_os_str() == past.path(then).as_os_str()
        };
        // Before a fork, reads agree with every way that the reader may go.
        let since = |entry: usize| !past.steps[entry + 1..=place].iter().any(|step| step.fork);
        let jumps = vec![true; latest.len()];
        let found = agree([place], &jumps, |read, entry| fits(read, entry) && since(entry))?;
        context.propose(
            SourceKind::History,
            access,
            found.evidence,
            Replay::new(past, place, access.file),
        );
        Some(())
    }
}

impl Source for History {
    fn observe(&mut self, access: &Access, context: &mut Context) {
        let pid = access.pid;
        let room = self.recordings.len() < MAX_READERS || self.recordings.contains_key(&pid);
        if !access.is_cold()
            || !room
            || context.foreseen.is_some_and(|kind| kind != SourceKind::History)
        {
            return;
        }
        if self.recordings.get(&pid).is_some_and(|recording| recording.episode.uid != access.uid) {
            self.finish(|other, _| other == pid);
        }
        let recording = self.recordings.entry(pid).or_default();
        (recording.episode.uid, recording.active_at) = (access.uid, context.now);
        let (before, foreseen) = (recording.bytes, context.foreseen.is_some());
        let began = recording.add(
            access.extent(),
            || context.files.path(access.file),
            foreseen,
            context.jump,
        );
        self.recording_bytes += recording.bytes - before;
        let full =
            recording.episode.steps.len() == MAX_STEPS || recording.bytes > MAX_RECORDING_BYTES;
        let is_on = || context.files.patience_for(SourceKind::History, access.reader()).is_some();
        if began == Some(true) && !foreseen && is_on() {
            self.propose(&self.recordings[&pid].episode, access, context);
        }
        if full || self.recording_bytes > MAX_RECORDINGS_BYTES {
            let largest = self.recordings.iter().max_by_key(|(_, recording)| recording.bytes);
            let ending = if full { Some(pid) } else { largest.map(|(pid, _)| *pid) };
            self.finish(|other, _| Some(other) == ending);
        }
    }

    fn tidy(&mut self, context: &mut Context) {
        self.finish(|pid, recording| {
            let idle = context.now - recording.active_at;
            idle > PAUSE || (idle > EXIT_CHECK_AFTER && !context.files.is_alive(pid))
        });
    }
}
