//! Passes each read to the guesses in progress, and then to the sources.

use std::collections::VecDeque;

use tip_engine::{Extent, Nanos, UserFile};

use crate::history::History;
use crate::loops::Loops;
use crate::pattern::Patterns;
use crate::postgres::Postgres;
use crate::recent::{Active, push_newest};
use crate::source::{Access, Advice, Audience, Context, Fate, GuessId, Kind, Source};
use crate::sqlite::Sqlite;
use crate::track::Tracks;
use crate::world::World;

/// How many hits before a miss the sources hear of.
const HELD_HITS: usize = 16;
/// How many sequential runs a process may interleave.
const RUNS: usize = 4;
/// A run that the kernel is reading ahead of may skip this far, until it has to wait this often.
const STREAM_GAP_PAGES: u64 = 32;
const STREAM_STALLS: u8 = 4;
const TIDY_INTERVAL: Nanos = Nanos::millis(100);
/// How long what is known of a reader outlives its last read.
pub(crate) const READER_IDLE: Nanos = Nanos::millis(10_000);
pub(crate) const MAX_READERS: usize = 2048;

#[derive(Default)]
struct Reader {
    /// Hits that matter only if a miss follows, newest first.
    held: VecDeque<Access>,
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
            (_, Fate::Missed(Nanos(0))) => STREAM_STALLS,
            (Some(run), fate) => run.streaming.saturating_sub((fate != Fate::Hit).into()),
        };
        push_newest(&mut self.runs, RUNS, Run { latest: read, streaming });
        run.is_none()
    }
}

/// All the sources, and their guesses.
#[derive(Default)]
pub struct Predictors {
    postgres: Postgres,
    sqlite: Sqlite,
    patterns: Patterns,
    loops: Loops,
    /// What has been learned, to be saved and restored.
    pub history: History,
    /// The sources that are to hear of nothing, in the order of [`Kind::ALL`].
    pub off: [bool; Kind::ALL.len()],
    tracks: Tracks,
    readers: Active<u32, Reader, MAX_READERS>,
    tidy_at: Nanos,
}

impl Predictors {
    /// Hears of a read.
    pub fn observe(&mut self, now: Nanos, world: &mut dyn World, access: Access) {
        if access.bytes.is_empty() {
            return;
        }
        world.act_for(access.pid);
        let tracks = &mut self.tracks;
        if !self.off[Kind::Loop.index()] {
            self.loops
                .observe(&access, &mut Context { now, world, tracks, jump: false, foreseen: None });
        }
        let reader = self.readers.touch(now, access.pid, Reader::default);
        if !access.is_cold() && !self.tracks.is_open_for(access.pid) {
            return push_newest(&mut reader.held, HELD_HITS, access);
        }
        for access in std::mem::take(&mut reader.held).into_iter().rev().chain([access]) {
            let jump = reader.is_jump(&access);
            let foreseen = self.tracks.follow(now, world, &access, jump);
            let mut context = Context { now, world, tracks: &mut self.tracks, jump, foreseen };
            let sources: [(Kind, &mut dyn Source); 4] = [
                (Kind::Postgres, &mut self.postgres),
                (Kind::Sqlite, &mut self.sqlite),
                (Kind::Pattern, &mut self.patterns),
                (Kind::History, &mut self.history),
            ];
            for (_, source) in sources.into_iter().filter(|(kind, _)| !self.off[kind.index()]) {
                source.observe(&access, &mut context);
            }
        }
    }

    /// The user and file that a guess is about, unless it has ended.
    pub fn reader_of(&self, id: GuessId, audience: Audience) -> Option<UserFile> {
        match audience {
            Audience::Process(pid) => self.tracks.reader_of(pid, id),
            Audience::Loop { file, .. } => self.loops.reader_of(file),
        }
    }

    /// Says what is new. Call this after each batch of reads, after loads end, and now and then.
    pub fn advise(&mut self, now: Nanos, world: &mut dyn World) -> Vec<Advice> {
        if now >= self.tidy_at {
            self.tidy_at = now + TIDY_INTERVAL;
            self.tracks.expire(now);
            self.readers.expire(now, READER_IDLE);
            let tracks = &mut self.tracks;
            let mut context = Context { now, world, tracks, jump: false, foreseen: None };
            let sources: [&mut dyn Source; 4] =
                [&mut self.postgres, &mut self.sqlite, &mut self.patterns, &mut self.history];
            sources.into_iter().for_each(|source| source.tidy(&mut context));
            self.loops.tidy(&mut context);
        }
        self.tracks.refill(now, world);
        std::mem::take(&mut self.tracks.advice)
    }
}
