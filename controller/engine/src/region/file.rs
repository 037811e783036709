//! What is known of one user's reads of one file.

use tip_types::{DomainId, Extent, FileId, FileSize, Nanos};

use super::event::{ColdRead, LoadSource, Outlook, Reader};
use super::misses::Misses;
use super::price::{Prices, Room};
use super::scan::Scan;
use super::working_set::WorkingSet;
use crate::params::region::*;

/// Scans that are not open give way to each new one, so scattered reads never add up to a scan.
const MAX_SCANS: usize = 8;
/// The misses are looked at again once they have grown by this part.
const REVIEW_PART: usize = 16;

#[derive(Debug)]
pub(super) struct FileRecord {
    pub size: FileSize,
    /// Of the latest read.
    pub reader: Reader,
    pub domain: DomainId,
    pub read_at: Nanos,
    /// The most recently read first.
    pub scans: Vec<Scan>,
    misses: Misses,
    unreviewed: usize,
    /// The share of the latest reads that a guess had fetched.
    guessed: f64,
    working_set: Option<WorkingSet>,
    /// All that has been bought as regions.
    bought_pages: u64,
}

/// What follows from a read.
pub(super) struct Heard {
    pub in_scan: bool,
    /// What it would have waited, if its scan is open.
    pub unaided_seconds: Option<f64>,
    /// It was a miss that no scan explains.
    pub scattered: bool,
    /// Something may be worth buying now.
    pub review: bool,
}

impl FileRecord {
    pub fn new(now: Nanos, size: FileSize) -> Self {
        Self {
            size,
            reader: Reader::default(),
            domain: DomainId::FIRST,
            read_at: now,
            scans: Vec::new(),
            misses: Misses::default(),
            unreviewed: 0,
            guessed: 0.0,
            working_set: None,
            bought_pages: 0,
        }
    }

    /// Whether a read carries on from the earlier ones. After the cache has been emptied, it does not.
    pub fn is_current(&self, now: Nanos, cold: &ColdRead) -> bool {
        let emptied = |size: FileSize| size.cached_pages < self.size.cached_pages / 8;
        now - self.read_at < IDLE_LIFE && !cold.size.is_some_and(emptied)
    }

    pub fn rent(&self, now: Nanos) -> f64 {
        self.misses.rent(now)
    }

    /// The rent for each missing page.
    pub fn density(&self, now: Nanos) -> f64 {
        self.misses.rent(now) / self.size.missing().max(1) as f64
    }

    /// While the file is `being_loaded`, its misses are no further evidence.
    pub fn hear(
        &mut self,
        now: Nanos,
        cold: &ColdRead,
        (wait, rent): (f64, f64),
        prices: &Prices,
        being_loaded: bool,
    ) -> Heard {
        let extent = cold.read.extent;
        (self.reader, self.domain, self.read_at) = (cold.reader, cold.read.domain, now);
        self.size = cold.size.unwrap_or(self.size);
        let guessed = cold.was_guessed();
        self.guessed +=
            (f64::from(u8::from(guessed)) - self.guessed) * GUESSED_WEIGHTS[usize::from(guessed)];
        let in_order = self.follow_scans(now, cold, (wait, rent), prices);
        let (scan, unaided_seconds) = (&self.scans[0], self.scans[0].unaided_seconds());
        let in_scan = scan.is_open() || in_order && scan.is_long();
        let scattered = rent > 0.0 && !in_order && !cold.loaded && !being_loaded;
        if scattered {
            self.misses.add(now, cold.read.reader, extent.first, rent);
            self.working_set.take_if(|set| !set.note(extent, rent));
            self.unreviewed += 1;
        }
        let review = scattered && self.unreviewed > self.misses.len() / REVIEW_PART;
        self.unreviewed = if review { 0 } else { self.unreviewed };
        Heard { in_scan, unaided_seconds, scattered, review }
    }

    /// Puts the read's scan first, and returns whether that explains the read.
    fn follow_scans(
        &mut self,
        now: Nanos,
        cold: &ColdRead,
        wait: (f64, f64),
        prices: &Prices,
    ) -> bool {
        let (scans, extent) = (&mut self.scans, cold.read.extent);
        scans.retain(|scan| scan.is_live(now));
        let continued = scans.iter().position(|scan| scan.is_continued_by(extent));
        let open = scans.iter().position(|scan| scan.is_open() && scan.takes(&cold.read, prices));
        let near = || scans.iter().position(|scan| scan.takes(&cold.read, prices));
        let Some(place) = open.or(continued).or_else(near) else {
            if scans.len() == MAX_SCANS {
                scans.remove(
                    scans.iter().rposition(|scan| !scan.is_open()).unwrap_or(MAX_SCANS - 1),
                );
            }
            scans.insert(0, Scan::new(now, &cold.read));
            return false;
        };
        scans[..=place].rotate_right(1);
        scans[0].add(now, &cold.read, wait, self.size.pages, prices);
        continued.is_some() || scans[0].is_open()
    }

    pub fn offer(&mut self, set: WorkingSet) {
        // With that much cached, the reader has not been away.
        self.working_set = (self.size.cached_pages < set.pages / 2).then_some(set);
    }

    pub fn due_working_set(&self, prices: &Prices, room: u64) -> Option<&WorkingSet> {
        self.working_set.as_ref().filter(|set| set.is_due(prices) && set.pages <= room)
    }

    /// The rent that buys some pages. It rises steeply where what was bought has not stayed.
    fn threshold(&self, pages: u64, prices: &Prices) -> f64 {
        let lost = self.bought_pages.saturating_sub(self.size.cached_pages);
        let guessed = if self.is_guessed() { GUESSED } else { 1.0 };
        guessed
            * prices.threshold(prices.of(pages, 1))
            * (1.0 + lost as f64 / pages.max(1) as f64).powi(2)
    }

    /// The most pages that may be bought. Where a guess fetches just the pages that are wanted, a large
    /// region takes no more memory than the reader has filled itself.
    fn allowed(&self, Room { spare, small }: Room) -> u64 {
        match self.misses.len() {
            ..LARGE_MISSES => spare.min(small),
            _ if self.is_guessed() => spare.min(small.max(self.size.cached_pages)),
            _ => spare,
        }
    }

    fn is_guessed(&self) -> bool {
        self.guessed > 0.25 && !self.misses.repeat()
    }

    /// What to buy now, densest part first. `crowded` says that the whole file is one of too many.
    pub fn due_region(
        &self,
        now: Nanos,
        file: FileId,
        prices: &Prices,
        room: Room,
        crowded: impl FnOnce() -> bool,
    ) -> Vec<Extent> {
        let room = self.allowed(room);
        let (length, missing) = (self.size.pages, self.size.missing());
        if self.misses.len() < MIN_MISSES || missing == 0 || self.misses.may_move_on() {
            return Vec::new();
        }
        let extent = |first, end| Extent { file, first, pages: end - first };
        let zone = self.misses.densest(now, length, EARLY * prices.page);
        if let Some(zone) = zone.as_ref().filter(|zone| zone.is_hot) {
            let pages = missing.min(zone.pages.end - zone.pages.start);
            if pages <= room && zone.rent >= self.threshold(pages, prices) {
                return vec![extent(zone.pages.start, zone.pages.end)];
            }
        }
        // A load that finds only holes or cached pages takes about as long as one page.
        let due = self.misses.rent(now) >= self.threshold(missing + length / LOAD_PAGES, prices);
        if !due || missing > room || !self.misses.stay() || crowded() {
            return Vec::new();
        }
        let first = zone.map_or(0, |zone| zone.pages.start.min(length));
        [extent(first, length), extent(0, first)]
            .into_iter()
            .filter(|part| part.pages > 0)
            .collect()
    }

    pub fn bought(&mut self, source: LoadSource, extents: &[Extent]) {
        if source == LoadSource::Warm {
            (self.misses, self.working_set) = Default::default();
            return;
        }
        let pages: u64 = extents.iter().map(|extent| extent.pages).sum();
        self.bought_pages += pages.min(self.size.missing());
        extents.iter().for_each(|extent| self.misses.forget(extent.first..extent.end()));
    }

    /// `needed` pages would have to be loaded, and there is `room` for so many.
    pub fn outlook(&self, now: Nanos, prices: &Prices, needed: u64, room: u64) -> Outlook {
        let (missing, rent) = (self.size.missing(), self.misses.rent(now));
        match self.scans.first().filter(|scan| scan.is_established()) {
            _ if missing == 0 => Outlook::Cached,
            Some(scan) if scan.is_open() => Outlook::Loading(LoadSource::Scan),
            Some(_) => Outlook::InOrder,
            None if self.misses.move_on() => Outlook::MovingOn,
            None if needed > room => Outlook::NoRoom { needed, room },
            None => Outlook::Renting { rent, threshold: self.threshold(missing, prices) },
        }
    }
}
