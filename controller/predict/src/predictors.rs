//! Passes each read to the guesses in progress, and then to the sources.

use std::collections::VecDeque;

use tip_engine::{Extent, Nanos};

use crate::access::{Access, PathWait, ReadOutcome, Thread};
use crate::advice::{Advice, Audience, GuessId, Origin};
use crate::guess::Guesses;
use crate::history::History;
use crate::params::reader::*;
use crate::recent::{Active, MAX_READERS, push_newest};
use crate::source::{Context, Source};
use crate::view::FileView;
use crate::{Kind, SourceKind};

const LATER: usize = SourceKind::ALL.len() - Kind::ALL.len();
const TIDY_INTERVAL: Nanos = Nanos::millis(100);

#[derive(Default)]
struct Reader {
    /// Hits that matter only if a miss follows, newest first.
    held: VecDeque<(Access, Thread)>,
    runs: VecDeque<Run>,
}

/// Reads that go forward through a file.
struct Run {
    latest: Extent,
    /// Above zero while the kernel's readahead is serving it.
    streaming: u8,
}

impl Reader {
    fn is_jump(&mut self, access: &Access) -> bool {
        let read = access.extent();
        let continues = |Run { latest, streaming }: &Run| {
            let slack = if *streaming > 0 { STREAM_GAP_PAGES } else { 0 };
            latest.file == read.file && (latest.first..=latest.end() + slack).contains(&read.first)
        };
        let run = self.runs.iter().position(continues).and_then(|run| self.runs.remove(run));
        let streaming = match (&run, access.fate) {
            (None, _) => 0,
            (_, ReadOutcome::Missed(Nanos(0))) => STREAM_STALLS,
            (Some(run), fate) => run.streaming.saturating_sub((fate != ReadOutcome::Hit).into()),
        };
        push_newest(&mut self.runs, RUNS, Run { latest: read, streaming });
        run.is_none()
    }
}

/// All the sources, and their guesses.
pub struct Predictors {
    /// All but the history.
    sources: Vec<(SourceKind, Box<dyn Source>)>,
    /// What has been learned, to be saved and restored.
    pub history: History,
    /// The sources that are to hear of nothing, in the order of [`Kind::ALL`].
    pub off: [bool; Kind::ALL.len()],
    /// The same for the later ones.
    later_off: [bool; LATER],
    guesses: Guesses,
    readers: Active<u32, Reader, MAX_READERS>,
    tidy_at: Nanos,
}

fn is_off((first, later): (&[bool; Kind::ALL.len()], &[bool; LATER]), kind: SourceKind) -> bool {
    first.iter().chain(later).nth(kind.index()) == Some(&true)
}

impl Default for Predictors {
    fn default() -> Self {
        let sources =
            SourceKind::ALL.iter().copied().filter_map(|kind| Some((kind, kind.about().new?())));
        Self {
            sources: sources.collect(),
            history: History::default(),
            off: [false; Kind::ALL.len()],
            later_off: [false; LATER],
            guesses: Guesses::default(),
            readers: Active::default(),
            tidy_at: Nanos(0),
        }
    }
}

impl Predictors {
    /// Has a source hear of nothing, or of all again.
    pub fn set_off(&mut self, kind: SourceKind, off: bool) {
        self.off
            .iter_mut()
            .chain(&mut self.later_off)
            .skip(kind.index())
            .take(1)
            .for_each(|own| *own = off);
    }

    /// Hears of a read.
    pub fn observe(&mut self, now: Nanos, files: &mut dyn FileView, access: Access) {
        self.observe_in(Thread { id: access.pid, after_pause: false }, now, files, access);
    }

    /// The same, for a process that may have several threads.
    pub fn observe_in(
        &mut self,
        thread: Thread,
        now: Nanos,
        files: &mut dyn FileView,
        access: Access,
    ) {
        if access.bytes.is_empty() {
            return;
        }
        files.act_for(access.pid);
        let Self { sources, history, off, later_off, guesses, readers, .. } = self;
        let hears = |kind: SourceKind, all: bool| {
            !is_off((off, later_off), kind) && kind.about().hears_all == all
        };
        let (direct, mut context) =
            (files.is_direct(access.file), Context::new(now, files, guesses));
        // Those sources keep pages cached.
        for (_, source) in sources.iter_mut().filter(|(kind, _)| hears(*kind, true) && !direct) {
            source.observe(&access, &mut context);
        }
        let reader = readers.touch(now, access.pid, Reader::default);
        if !access.is_cold() && !context.guesses.is_open_for(access.pid) {
            return push_newest(&mut reader.held, HELD_HITS, (access, thread));
        }
        for (access, thread) in
            std::mem::take(&mut reader.held).into_iter().rev().chain([(access, thread)])
        {
            context.thread = thread;
            context.jump = reader.is_jump(&access) || context.files.is_direct(access.file);
            context.foreseen =
                context.guesses.follow(now, context.files, (&access, thread.id), context.jump);
            for (_, source) in sources.iter_mut().filter(|(kind, _)| hears(*kind, false)) {
                source.observe(&access, &mut context);
            }
            if hears(SourceKind::History, false) {
                history.observe(&access, &mut context);
            }
        }
    }

    /// Hears of a wait for a folder or an inode.
    pub fn observe_wait(&mut self, now: Nanos, files: &mut dyn FileView, wait: &PathWait) {
        files.act_for(wait.pid);
        let mut context = Context::new(now, files, &mut self.guesses);
        let sources = self
            .sources
            .iter_mut()
            .filter(|(kind, _)| !is_off((&self.off, &self.later_off), *kind));
        sources.for_each(|(_, source)| source.observe_wait(wait, &mut context));
    }

    /// Where a guess comes from, unless it has ended.
    pub fn origin_of(&self, id: GuessId, audience: Audience) -> Option<Origin> {
        match audience {
            Audience::Process(pid) => self.guesses.origin_of(pid, id),
            Audience::Loop { file, .. } => self.sources.iter().find_map(|(kind, source)| {
                Some(Origin { kind: *kind, reader: source.reader_of(file)?, thread: None })
            }),
        }
    }

    /// Says what is new. Call this after each batch of reads, after loads end, and now and then.
    pub fn advise(&mut self, now: Nanos, files: &mut dyn FileView) -> Vec<Advice> {
        if now >= self.tidy_at {
            self.tidy_at = now + TIDY_INTERVAL;
            self.guesses.expire(now);
            self.readers.expire(now, READER_IDLE);
            let mut context = Context::new(now, files, &mut self.guesses);
            self.sources.iter_mut().for_each(|(_, source)| source.tidy(&mut context));
            self.history.tidy(&mut context);
        }
        self.guesses.refill(now, files);
        let mut context = Context::new(now, files, &mut self.guesses);
        self.sources.iter_mut().for_each(|(_, source)| source.advance(&mut context));
        std::mem::take(&mut self.guesses.advice)
    }
}
