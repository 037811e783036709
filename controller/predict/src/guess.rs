//! Guesses in progress. Each is checked against its reader, kept some way ahead of it, and shown to
//! the engine once enough reads have agreed.

use std::collections::VecDeque;

use foldhash::HashMap;
use tip_engine::{
    Extent, Hint, Nanos, PAGE_BYTES, Pattern, SKIP_COST, Trust, UserFile, guess_depth,
};

use crate::source::{Access, Advice, Audience, Fate, GuessId, Kind};
use crate::world::{Scout, World};

const MAX_TRACKS: usize = 256;
/// A join runs several scans at once.
const MAX_TRACKS_EACH: usize = 6;
/// How many guessed reads a real one is compared with.
const WINDOW: usize = 48;
/// A guess ends after this many cold reads in a row that it did not foresee, or this long.
const MAX_STRAYS: u32 = 64;
const IDLE: Nanos = Nanos::millis(2000);
/// It also ends once the kernel's readahead had this many of the last 32 cold reads that it foresaw
/// ready. Working it out would only take a processor from the reader.
const MAX_READ_AHEAD: u32 = 24;
/// What a read that comes true adds to the scout's allowance.
const LOADS_PER_READ: u32 = 4;

/// A way to work out one guess's reads, a few at a time.
pub(crate) trait Walk {
    /// Adds about `wanted` reads, or as many as are known without waiting, in bounded time. Returns
    /// whether there may be more.
    fn advance(&mut self, wanted: usize, scout: &mut Scout, reads: &mut Vec<Extent>) -> bool;
}

struct Track {
    id: GuessId,
    kind: Kind,
    /// The user, and the file of the read that led to it.
    reader: UserFile,
    /// `None` once it has ended.
    walk: Option<Box<dyn Walk>>,
    ahead: VecDeque<Extent>,
    evidence: f64,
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

impl Track {
    /// Returns whether the read was foreseen.
    fn follow(&mut self, now: Nanos, access: &Access, jump: bool) -> bool {
        let read = access.extent();
        let overlaps = |guess: &Extent| {
            guess.file == read.file && guess.first < read.end() && read.first < guess.end()
        };
        let Some(skipped) = self.ahead.iter().take(WINDOW).position(overlaps) else {
            self.strays += u32::from(access.is_cold() && jump);
            return false;
        };
        self.ahead.drain(..skipped);
        while let Some(guess) = self.ahead.front_mut().filter(|guess| overlaps(guess)) {
            if guess.end() > read.end() {
                (guess.pages, guess.first) = (guess.end() - read.end(), read.end());
                break;
            }
            self.ahead.pop_front();
        }
        if access.is_cold() {
            self.read_ahead = self.read_ahead << 1 | u32::from(access.was_read_ahead());
        }
        let gain =
            f64::from(u8::from(jump && !access.was_read_ahead())) - SKIP_COST * skipped as f64;
        self.evidence = (self.evidence + gain).max(0.0);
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
        world: &mut dyn World,
        pid: u32,
        full: bool,
        advice: &mut Vec<Advice>,
    ) {
        let evidence = self.evidence as u32;
        let patience = world.patience_for(self.kind, self.reader);
        self.off = patience.is_none();
        let depth = patience.map_or(0, |patience| guess_depth(evidence, patience));
        // Working out a read may itself take a turn through the disks' queues.
        let reach = WINDOW + if full { 2 * depth as usize } else { 0 };
        self.allowance = self.allowance.min(2 * depth);
        let mut told = self.ahead.len();
        if depth > 0 && !std::mem::replace(&mut self.open, true) {
            let trust = Trust::Guessed { evidence, patience: self.kind.patience() };
            advice.push(Advice::Open(self.id, self.kind, Audience::Process(pid), trust));
            (told, self.allowance) = (0, depth);
        }
        let wanted = reach.saturating_sub(self.ahead.len());
        if let Some(walk) = self.walk.as_mut().filter(|_| wanted > reach / 16) {
            let mut reads = Vec::new();
            let mut scout = Scout { now, world, kind: self.kind, allowance: &mut self.allowance };
            if !walk.advance(wanted, &mut scout, &mut reads) {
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

    /// Whether this already guesses what a new track would, with as much evidence.
    fn covers(&self, new: &Self) -> bool {
        let compared = self.ahead.len().min(new.ahead.len()).min(WINDOW);
        let same = self.ahead.range(..compared).eq(new.ahead.range(..compared));
        self.kind == new.kind && self.evidence >= new.evidence && self.strays < 8 && same
    }

    fn is_over(&self, now: Nanos) -> bool {
        let needless = self.off || self.read_ahead.count_ones() >= MAX_READ_AHEAD;
        needless || self.strays > MAX_STRAYS || now - self.active_at > IDLE
    }

    fn worth(&self) -> u64 {
        (1000.0 * (self.evidence + 1.0) / f64::from(self.strays + 1).powi(2)) as u64
    }
}

#[derive(Default)]
pub(crate) struct Tracks {
    by_process: HashMap<u32, Vec<Track>>,
    count: usize,
    next_id: u64,
    pub advice: Vec<Advice>,
}

impl Tracks {
    pub fn new_id(&mut self) -> GuessId {
        self.next_id += 1;
        GuessId(self.next_id)
    }

    /// Whether the engine is following a guess about this process.
    pub fn is_open_for(&self, pid: u32) -> bool {
        self.by_process.get(&pid).is_some_and(|tracks| tracks.iter().any(|track| track.open))
    }

    pub fn reader_of(&self, pid: u32, id: GuessId) -> Option<UserFile> {
        self.by_process.get(&pid)?.iter().find(|track| track.id == id).map(|track| track.reader)
    }

    /// Ends one source's guesses about the process and file of a read.
    pub fn withdraw(&mut self, kind: Kind, access: &Access) {
        let own = self.by_process.get(&access.pid).into_iter().flatten();
        let own = own.filter(|track| track.kind == kind && track.reader.file == access.file);
        let ids: Vec<_> = own.map(|track| track.id).collect();
        if !ids.is_empty() {
            self.end(|track| ids.contains(&track.id));
        }
    }

    pub fn start(
        &mut self,
        now: Nanos,
        world: &mut dyn World,
        kind: Kind,
        access: &Access,
        evidence: f64,
        walk: Box<dyn Walk>,
    ) {
        let pid = access.pid;
        let mut track = Track {
            id: self.new_id(),
            kind,
            reader: access.reader(),
            walk: Some(walk),
            ahead: VecDeque::new(),
            evidence,
            strays: 0,
            read_ahead: 0,
            off: false,
            active_at: now,
            allowance: 0,
            open: false,
        };
        let mut advice = Vec::new();
        track.refill(now, world, pid, true, &mut advice);
        let others = self.by_process.get(&pid).map_or(&[][..], Vec::as_slice);
        if others.iter().any(|other| other.covers(&track)) {
            return;
        }
        let crowded = others.len() == MAX_TRACKS_EACH;
        if crowded || self.count == MAX_TRACKS {
            let rivals = self.by_process.iter().filter(|(of, _)| !crowded || **of == pid);
            let weakest = rivals.flat_map(|(_, tracks)| tracks).min_by_key(|track| track.worth());
            let weakest = weakest.map(|track| track.id);
            self.end(|track| Some(track.id) == weakest);
        }
        self.advice.append(&mut advice);
        self.by_process.entry(pid).or_default().push(track);
        self.count += 1;
    }

    /// Moves a process's guesses on by one read. Returns the first source that had foreseen it.
    pub fn follow(
        &mut self,
        now: Nanos,
        world: &mut dyn World,
        access: &Access,
        jump: bool,
    ) -> Option<Kind> {
        let (mut foreseen, mut ended) = (None, false);
        for track in self.by_process.get_mut(&access.pid)? {
            let followed = track.follow(now, access, jump);
            if followed && foreseen.is_none_or(|other: Kind| (track.kind as u8) < other as u8) {
                foreseen = Some(track.kind);
            }
            // The reader may have just read the page that a walk is waiting for.
            let news = matches!(access.fate, Fate::Missed(_)) || (followed && !track.open);
            if track.ahead.len() < if news { WINDOW } else { WINDOW / 4 }
                && (followed || access.is_cold())
            {
                track.refill(now, world, access.pid, false, &mut self.advice);
            }
            ended |= track.is_over(now);
        }
        if ended {
            self.expire(now);
        }
        foreseen
    }

    /// Tops up every guess whose reader is moving.
    pub fn refill(&mut self, now: Nanos, world: &mut dyn World) {
        for (pid, tracks) in &mut self.by_process {
            world.act_for(*pid);
            let live = tracks.iter_mut().filter(|track| track.open || track.active_at == now);
            live.for_each(|track| track.refill(now, world, *pid, true, &mut self.advice));
        }
    }

    pub fn expire(&mut self, now: Nanos) {
        self.end(|track| track.is_over(now));
    }

    fn end(&mut self, over: impl Fn(&Track) -> bool) {
        self.by_process.retain(|_, tracks| {
            for track in tracks.extract_if(.., |track| over(track)) {
                self.count -= 1;
                self.advice.extend(track.open.then_some(Advice::Close(track.id)));
            }
            !tracks.is_empty()
        });
    }
}
