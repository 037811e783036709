//! Scans in order that the kernel's readahead serves badly. It follows one reader at a time, so workers
//! that take turns in one scan keep breaking its window. A reader may also have it switched off.
//!
//! These are part of the `pattern` source. The guess is simply the rest of the file, for all readers.

use foldhash::HashMap;
use tip_engine::{Extent, FileId, Hint, Nanos, PAGE_BYTES, Pattern, Trust, UserFile};

use crate::predictors::{MAX_READERS, READER_IDLE};
use crate::recent::Active;
use crate::source::{Access, Advice, Audience, Context, Fate, GuessId, Kind, Source};

/// How far a read may lie from a scan's front, in pages, and still be part of it.
const SLACK: u64 = 1024;
/// A scan is judged each time its front has moved this many pages.
const STRETCH: u64 = 512;
/// The pages that count as one read's worth of evidence.
const EVIDENCE_PAGES: u64 = 16;
/// A stretch is shared if this many of its reads went back behind the front.
const TURNS: u64 = 4;
/// The kernel serves a stretch badly if a wait brings fewer pages than this: shared, and not.
const PAGES_PER_WAIT: [u64; 2] = [64, 4];
const MAX_SCANS_EACH: usize = 4;
const MAX_OPEN: usize = 64;
const IDLE: Nanos = Nanos::millis(1000);

/// What has happened since a scan was last judged.
#[derive(Default)]
struct Stretch {
    first: u64,
    pages: u64,
    waits: u64,
    turns: u64,
}

struct Scan {
    /// The page after the furthest that has been read, and after the latest read.
    front: u64,
    latest_end: u64,
    /// All that it has read from the disk.
    pages: u64,
    stretch: Stretch,
}

impl Scan {
    fn new(read: Extent) -> Self {
        let stretch = Stretch { first: read.first, ..Stretch::default() };
        Self { front: read.first, latest_end: read.first, pages: 0, stretch }
    }

    /// Returns whether the read ends a stretch that was dense and badly served.
    fn add(&mut self, read: Extent, waited: bool) -> bool {
        let stretch = &mut self.stretch;
        stretch.pages += read.pages;
        stretch.waits += u64::from(waited);
        stretch.turns += u64::from(read.end() < self.latest_end);
        (self.front, self.latest_end) = (self.front.max(read.end()), read.end());
        self.pages += read.pages;
        let span = self.front - stretch.first;
        if span < STRETCH {
            return false;
        }
        let Stretch { pages, waits, turns, .. } =
            std::mem::replace(stretch, Stretch { first: self.front, ..Stretch::default() });
        4 * pages >= 3 * span && pages < waits * PAGES_PER_WAIT[usize::from(turns < TURNS)]
    }
}

struct Open {
    id: GuessId,
    uid: u32,
    front: u64,
    active_at: Nanos,
}

#[derive(Default)]
pub(crate) struct Scans {
    by_file: Active<FileId, Vec<Scan>, MAX_READERS>,
    open: HashMap<FileId, Open>,
}

impl Scans {
    pub fn reader_of(&self, file: FileId) -> Option<UserFile> {
        self.open.get(&file).map(|open| UserFile { uid: open.uid, file })
    }

    fn announce(&mut self, access: &Access, front: u64, context: &mut Context) -> Option<()> {
        let &Access { file, pid, uid, .. } = access;
        context.world.patience_for(Kind::Pattern, access.reader())?;
        let (size, start) = (context.world.size(file)?, front * PAGE_BYTES);
        let bytes = size.checked_sub(start).filter(|_| self.open.len() < MAX_OPEN)?;
        let evidence = (STRETCH / EVIDENCE_PAGES) as u32;
        let trust = Trust::Guessed { evidence, patience: Kind::Pattern.patience() };
        let id = context.tracks.new_id();
        context.tracks.advice.extend([
            Advice::Open(id, Kind::Pattern, Audience::Loop { file, pid, bytes }, trust),
            Advice::Hint(id, Hint { file, size, pattern: Pattern::range(start, bytes) }),
        ]);
        self.open.insert(file, Open { id, uid, front, active_at: context.now });
        Some(())
    }
}

impl Source for Scans {
    fn observe(&mut self, access: &Access, context: &mut Context) {
        if !access.is_cold() {
            return;
        }
        let read = access.extent();
        let is_near = |front: u64| front.abs_diff(read.first) <= SLACK;
        if let Some(open) = self.open.get_mut(&read.file) {
            if is_near(open.front) {
                (open.front, open.active_at) = (open.front.max(read.end()), context.now);
                context.foreseen = Some(Kind::Pattern);
            }
            return;
        }
        let scans = self.by_file.touch(context.now, read.file, Vec::new);
        let place = scans.iter().position(|scan| is_near(scan.front)).unwrap_or_else(|| {
            // Scattered reads replace each other, and leave a long scan alone.
            scans.sort_by_key(|scan| std::cmp::Reverse(scan.pages));
            scans.truncate(MAX_SCANS_EACH - 1);
            scans.push(Scan::new(read));
            scans.len() - 1
        });
        let waited = matches!(access.fate, Fate::Missed(stall) if stall > Nanos(0));
        if scans[place].add(read, waited) && context.foreseen.is_none() {
            let front = scans.swap_remove(place).front;
            self.announce(access, front, context);
        }
    }

    fn tidy(&mut self, context: &mut Context) {
        self.by_file.expire(context.now, READER_IDLE);
        for (_, open) in self.open.extract_if(|_, open| context.now - open.active_at > IDLE) {
            context.tracks.advice.push(Advice::Close(open.id));
        }
    }
}
