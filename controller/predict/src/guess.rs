//! Guesses in progress. Each is checked against its reader, kept some way ahead of it, and shown to
//! the engine once enough reads have agreed.

use std::collections::VecDeque;

use foldhash::HashMap;
use tip_engine::{Evidence, Extent, Hint, Nanos, PAGE_BYTES, Pattern, Trust, UserFile};

use crate::SourceKind;
use crate::access::{Access, ReadOutcome};
use crate::advice::{Advice, Audience, GuessId, Origin};
use crate::params::guess::*;
use crate::view::{FileView, MetadataLoader};

const MAX_GUESSES: usize = 256;
/// For one process or thread. A join has one for each of its tables and indexes.
const MAX_GUESSES_EACH: usize = 16;

/// Tells what a guess names, such as the pages of one tree. A process has one guess for each.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Topic(pub u64);

/// A way to work out one guess's reads, a few at a time.
pub(crate) trait Walk {
    /// Adds about `wanted` reads, or as many as are known without waiting, in bounded time. Returns
    /// whether there may be more.
    fn advance(
        &mut self,
        wanted: usize,
        loader: &mut MetadataLoader,
        reads: &mut Vec<Extent>,
    ) -> bool;
}

struct Guess {
    id: GuessId,
    kind: SourceKind,
    topic: Option<Topic>,
    /// The user, and the file of the read that led to it.
    reader: UserFile,
    thread: Option<u32>,
    /// `None` once it has ended.
    walk: Option<Box<dyn Walk>>,
    ahead: VecDeque<Extent>,
    evidence: Evidence,
    strays: u32,
    /// A bit for each of those reads.
    read_ahead: u32,
    /// Its source has been switched off for this user and file.
    off: bool,
    active_at: Nanos,
    allowance: u32,
    /// The engine has a stream for it.
    open: bool,
}

fn overlap(one: &Extent, other: &Extent) -> bool {
    one.file == other.file && one.first < other.end() && other.first < one.end()
}

impl Guess {
    /// How many guessed reads come before this one, if it is among the next few.
    fn place_of(&self, read: Extent) -> Option<usize> {
        self.ahead.iter().take(WINDOW).position(|next| overlap(next, &read))
    }

    /// Returns whether the read was foreseen.
    fn follow(&mut self, now: Nanos, access: &Access, jump: bool) -> bool {
        let read = access.extent();
        let Some(skipped) = self.place_of(read) else {
            self.strays += u32::from(access.is_cold() && jump);
            return false;
        };
        self.ahead.drain(..skipped);
        while let Some(next) = self.ahead.front_mut().filter(|next| overlap(next, &read)) {
            if next.end() > read.end() {
                (next.pages, next.first) = (next.end() - read.end(), read.end());
                break;
            }
            self.ahead.pop_front();
        }
        // The kernel reads ahead within a long value or a file, but never to the next one.
        if access.is_cold() && (jump || self.topic.is_none()) {
            self.read_ahead = self.read_ahead << 1 | u32::from(access.was_read_ahead());
        }
        self.evidence.add(jump && !access.was_read_ahead(), skipped);
        (self.strays, self.active_at) = (0, now);
        if self.open {
            self.allowance = self.allowance.saturating_add(LOADS_PER_READ);
        }
        true
    }

    /// Works out more reads: a `full` supply, or only enough to recognise the next few.
    fn refill(
        &mut self,
        now: Nanos,
        files: &mut dyn FileView,
        pid: u32,
        full: bool,
        advice: &mut Vec<Advice>,
    ) {
        let needed = files.patience_for(self.kind, self.reader);
        self.off = needed.is_none();
        let depth = needed.map_or(0, |needed| self.evidence.depth(needed));
        // Working out a read may itself take a turn through the disks' queues.
        let reach = WINDOW + if full { 2 * depth as usize } else { 0 };
        self.allowance = self.allowance.min(2 * depth);
        let mut told = self.ahead.len();
        if depth > 0 && !std::mem::replace(&mut self.open, true) {
            let patience = files.min_matches(self.kind, self.reader.file.device);
            let trust = Trust::Guessed { evidence: self.evidence.0 as u32, patience };
            advice.push(Advice::Open(self.id, self.kind.into(), Audience::Process(pid), trust));
            (told, self.allowance) = (0, depth);
        }
        let wanted = reach.saturating_sub(self.ahead.len());
        if let Some(walk) = self.walk.as_mut().filter(|_| wanted > reach / 16) {
            let mut reads = Vec::new();
            let mut loader =
                MetadataLoader { now, files, kind: self.kind, allowance: &mut self.allowance };
            if !walk.advance(wanted, &mut loader, &mut reads) {
                self.walk = None;
            }
            self.ahead.extend(reads);
        }
        if self.open && told < self.ahead.len() {
            let news: Vec<_> = self.ahead.range(told..).collect();
            for run in news.chunk_by(|one, other| one.file == other.file) {
                let ranges = run.iter().map(|read| (read.bytes().start, read.pages * PAGE_BYTES));
                let hint =
                    Hint { file: run[0].file, size: u64::MAX, pattern: Pattern::ranges(ranges) };
                advice.push(Advice::Hint(self.id, hint));
            }
        }
    }

    /// Whether this already guesses what a new guess would, with as much evidence.
    fn covers(&self, new: &Self) -> bool {
        let compared = self.ahead.len().min(new.ahead.len()).min(WINDOW);
        let same = self.ahead.range(..compared).eq(new.ahead.range(..compared));
        let alike = self.kind == new.kind && self.topic.or(new.topic).is_none();
        alike && self.evidence >= new.evidence && self.strays < 8 && same
    }

    fn is_over(&self, now: Nanos) -> bool {
        let needless = self.off || self.read_ahead.count_ones() >= MAX_READ_AHEAD;
        needless || self.strays > MAX_STRAYS || now - self.active_at > IDLE
    }

    fn worth(&self) -> u64 {
        (1000.0 * (self.evidence.0 + 1.0) / f64::from(self.strays + 1).powi(2)) as u64
    }
}

#[derive(Default)]
pub(crate) struct Guesses {
    by_process: HashMap<u32, Vec<Guess>>,
    count: usize,
    next_id: u64,
    pub advice: Vec<Advice>,
}

impl Guesses {
    pub fn new_id(&mut self) -> GuessId {
        self.next_id += 1;
        GuessId(self.next_id)
    }

    /// Whether the engine is following a guess about this process.
    pub fn is_open_for(&self, pid: u32) -> bool {
        self.by_process.get(&pid).is_some_and(|guesses| guesses.iter().any(|guess| guess.open))
    }

    pub fn is_open_for_thread(&self, pid: u32, thread: u32) -> bool {
        self.by_process
            .get(&pid)
            .into_iter()
            .flatten()
            .any(|guess| guess.open && guess.thread == Some(thread))
    }

    fn about(&self, pid: u32, topic: Topic) -> Option<&Guess> {
        self.by_process.get(&pid)?.iter().find(|guess| guess.topic == Some(topic))
    }

    pub fn has(&self, pid: u32, topic: Topic) -> bool {
        self.about(pid, topic).is_some()
    }

    pub fn origin_of(&self, pid: u32, id: GuessId) -> Option<Origin> {
        self.by_process
            .get(&pid)?
            .iter()
            .find(|guess| guess.id == id)
            .map(|&Guess { kind, reader, thread, .. }| Origin { kind, reader, thread })
    }

    /// Ends one source's guesses about the process and file of a read.
    pub fn withdraw(&mut self, kind: SourceKind, access: &Access) {
        let own = self.by_process.get(&access.pid).into_iter().flatten();
        let own = own.filter(|guess| guess.kind == kind && guess.reader.file == access.file);
        let ids: Vec<_> = own.map(|guess| guess.id).collect();
        if !ids.is_empty() {
            self.end(|guess| ids.contains(&guess.id));
        }
    }

    pub fn start(
        &mut self,
        now: Nanos,
        files: &mut dyn FileView,
        (Origin { kind, reader, thread }, topic): (Origin, Option<Topic>),
        pid: u32,
        evidence: f64,
        walk: Box<dyn Walk>,
    ) {
        if let Some(old) = topic.and_then(|topic| self.about(pid, topic)).map(|old| old.id) {
            self.end(|guess| guess.id == old);
        }
        let mut guess = Guess {
            id: self.new_id(),
            kind,
            topic,
            reader,
            thread,
            walk: Some(walk),
            ahead: VecDeque::new(),
            evidence: Evidence(evidence),
            strays: 0,
            read_ahead: 0,
            off: false,
            active_at: now,
            allowance: 0,
            open: false,
        };
        let mut advice = Vec::new();
        guess.refill(now, files, pid, true, &mut advice);
        let others = self.by_process.get(&pid).map_or(&[][..], Vec::as_slice);
        if others.iter().any(|other| other.covers(&guess)) {
            return;
        }
        let crowded =
            others.iter().filter(|other| other.thread == thread).count() == MAX_GUESSES_EACH;
        if crowded || self.count == MAX_GUESSES {
            let candidates = self.by_process.iter().filter(|(of, _)| !crowded || **of == pid);
            let weakest = candidates
                .flat_map(|(_, guesses)| guesses)
                .filter(|guess| !crowded || guess.thread == thread)
                .min_by_key(|guess| guess.worth());
            let weakest = weakest.map(|guess| guess.id);
            self.end(|guess| Some(guess.id) == weakest);
        }
        self.advice.append(&mut advice);
        self.by_process.entry(pid).or_default().push(guess);
        self.count += 1;
    }

    /// Moves a process's guesses on by one read. Returns the first source that had foreseen it.
    pub fn follow(
        &mut self,
        now: Nanos,
        files: &mut dyn FileView,
        (access, thread): (&Access, u32),
        jump: bool,
    ) -> Option<SourceKind> {
        let (mut foreseen, mut ended) = (None, false);
        let guesses = self.by_process.get_mut(&access.pid)?.iter_mut();
        for guess in guesses.filter(|guess| guess.thread.is_none_or(|own| own == thread)) {
            // The walk may be waiting for this very page. If it named the page only afterwards, it would
            // fall behind the reader, and lose it.
            let awaited = guess.open && access.is_cold() && guess.ahead.len() < WINDOW;
            if awaited && guess.place_of(access.extent()).is_none() {
                guess.refill(now, files, access.pid, false, &mut self.advice);
            }
            let followed = guess.follow(now, access, jump);
            let rank = |kind: SourceKind| (kind == SourceKind::History, kind.index());
            if followed && foreseen.is_none_or(|other| rank(guess.kind) < rank(other)) {
                foreseen = Some(guess.kind);
            }
            // The reader may have just read the page that a walk is waiting for.
            let news = matches!(access.fate, ReadOutcome::Missed(_)) || (followed && !guess.open);
            if guess.ahead.len() < if news { WINDOW } else { WINDOW / 4 }
                && (followed || access.is_cold())
            {
                guess.refill(now, files, access.pid, false, &mut self.advice);
            }
            ended |= guess.is_over(now);
        }
        if ended {
            self.expire(now);
        }
        foreseen
    }

    /// Tops up every guess whose reader is moving.
    pub fn refill(&mut self, now: Nanos, files: &mut dyn FileView) {
        for (pid, guesses) in &mut self.by_process {
            files.act_for(*pid);
            let live = guesses.iter_mut().filter(|guess| guess.open || guess.active_at == now);
            live.for_each(|guess| guess.refill(now, files, *pid, true, &mut self.advice));
        }
    }

    pub fn expire(&mut self, now: Nanos) {
        self.end(|guess| guess.is_over(now));
    }

    fn end(&mut self, over: impl Fn(&Guess) -> bool) {
        self.by_process.retain(|_, guesses| {
            for guess in guesses.extract_if(.., |guess| over(guess)) {
                self.count -= 1;
                self.advice.extend(guess.open.then_some(Advice::Close(guess.id)));
            }
            !guesses.is_empty()
        });
    }
}
