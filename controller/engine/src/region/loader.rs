//! Turns what has been bought into loads, as the disks, the memory and the cap on the rate allow.

use std::collections::VecDeque;

use super::IDLE_LIFE;
use super::event::{Load, LoadSource, Reader};
use super::price::Prices;
use super::tree;
use crate::engine::Engine;
use crate::units::{DomainId, Extent, FileId, Nanos};

/// The largest load. They are aligned to this, and so to the usual stripes.
pub(super) const LOAD_PAGES: u64 = 256;
/// Purchases take turns of this many pages. Shorter ones are fairer, and cost more seeks.
const TURN_PAGES: u64 = 1 << 14;
/// A purchase pauses when its reader has not needed the disk for this long, and then is dropped.
pub(super) const PAUSE_AFTER: Nanos = Nanos::millis(100);
const DROP_AFTER: Nanos = Nanos::millis(5000);
/// The most purchases for one user, and in all.
const MAX_PURCHASES: (usize, usize) = (64, 256);
/// A purchase waits for more rent if streaming turns out this many times slower than was thought.
const PRICE_SLACK: f64 = 2.0;
const TIDY_INTERVAL: Nanos = Nanos::millis(250);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Owner {
    File(FileId),
    Tree(tree::Key),
}

#[derive(Debug)]
pub(super) struct Purchase {
    owner: Owner,
    pub source: LoadSource,
    reader: Reader,
    domain: DomainId,
    wanted_at: Nanos,
    /// Each with whether it is known to follow the one before on the disk.
    extents: VecDeque<(Extent, bool)>,
    pages: u64,
    issued: u64,
    /// No more of them than this are data that is not cached.
    missing: u64,
    /// The rent when it was bought, and since, and the price of a page then.
    rent: (f64, f64),
    page_price: f64,
    /// The device has turned out slower than the rent so far allows for.
    too_dear: bool,
}

impl Purchase {
    pub fn new(
        now: Nanos,
        owner: Owner,
        source: LoadSource,
        reader: Reader,
        domain: DomainId,
    ) -> Self {
        let extents = VecDeque::new();
        Self {
            owner,
            source,
            reader,
            domain,
            wanted_at: now,
            extents,
            pages: 0,
            issued: 0,
            missing: u64::MAX,
            rent: (0.0, 0.0),
            page_price: f64::MAX,
            too_dear: false,
        }
    }

    /// Notes what made it worth buying, in case the price was wrong.
    pub fn justified_by(self, rent: f64, prices: &Prices) -> Self {
        Self { rent: (rent, 0.0), page_price: prices.page, ..self }
    }

    pub fn taking_at_most(self, missing: u64) -> Self {
        Self { missing, ..self }
    }

    fn review_price(&mut self, prices: &Prices) {
        let (then, since) = self.rent;
        self.too_dear = then * prices.page / self.page_price > PRICE_SLACK * (then + since);
    }

    fn is_active(&self, now: Nanos) -> bool {
        now - self.wanted_at < PAUSE_AFTER
    }

    fn next(&self) -> Option<(Extent, bool)> {
        let &(extent, follows) = self.extents.front()?;
        Some((
            Extent { pages: extent.pages.min(LOAD_PAGES - extent.first % LOAD_PAGES), ..extent },
            follows,
        ))
    }

    fn advance(&mut self, pages: u64) {
        (self.pages, self.issued) = (self.pages - pages, self.issued + pages);
        let (front, _) = &mut self.extents[0];
        (front.first, front.pages) = (front.first + pages, front.pages - pages);
        if front.pages == 0 {
            self.extents.pop_front();
        }
    }
}

#[derive(Debug, Default)]
pub(super) struct Purchases {
    /// In the order of buying, which is that of density.
    all: Vec<Purchase>,
    tidy_at: Nanos,
}

impl Purchases {
    /// Returns whether there was a place for it.
    pub fn add(
        &mut self,
        purchase: Purchase,
        extents: impl IntoIterator<Item = (Extent, bool)>,
    ) -> bool {
        let own = self.all.iter().filter(|other| other.reader.uid == purchase.reader.uid).count();
        let fits = own < MAX_PURCHASES.0 && self.all.len() < MAX_PURCHASES.1;
        if fits {
            let extents = VecDeque::from_iter(extents);
            let pages = extents.iter().map(|(extent, _)| extent.pages).sum();
            self.all.push(Purchase { extents, pages, ..purchase });
        }
        fits
    }

    pub fn cancel(&mut self, unwanted: impl Fn(&Purchase) -> bool) {
        self.all.retain(|purchase| !unwanted(purchase));
    }

    /// Notes that a reader still wants what its user has bought. Returns whether that is anything.
    pub fn keep_up(
        &mut self,
        now: Nanos,
        reader: Reader,
        rent: f64,
        wants: impl Fn(Owner) -> bool,
    ) -> bool {
        let own =
            self.all.iter_mut().filter(|one| one.reader.uid == reader.uid && wants(one.owner));
        own.map(|one| (one.wanted_at, one.rent.1) = (now, one.rent.1 + rent)).count() > 0
    }

    pub fn pages(&self, domain: DomainId) -> u64 {
        self.all
            .iter()
            .filter(|one| one.domain == domain)
            .map(|one| one.pages.min(one.missing))
            .sum()
    }

    pub fn uses(&self, domain: DomainId) -> bool {
        self.all.iter().any(|one| one.domain == domain)
    }

    pub fn source_for(&self, file: FileId) -> Option<LoadSource> {
        self.all.iter().find(|one| one.owner == Owner::File(file)).map(|one| one.source)
    }

    pub fn is_streaming(&self, now: Nanos, file: FileId) -> bool {
        self.all
            .iter()
            .any(|one| one.owner == Owner::File(file) && one.is_active(now) && !one.too_dear)
    }

    pub fn files(&self) -> impl Iterator<Item = FileId> {
        let trees = self.all.iter().filter(|one| matches!(one.owner, Owner::Tree(_)));
        trees.flat_map(|one| one.extents.iter().map(|(extent, _)| extent.file))
    }
}

impl Engine {
    /// Decides what to load. Call this before [`Self::plan`], which makes room for it.
    pub fn plan_loads(&mut self, now: Nanos) -> Vec<Load> {
        self.now = now;
        self.tidy_regions();
        let mut loads = Vec::new();
        if self.regions.purchases.all.is_empty() {
            return loads;
        }
        self.ration.refill(now);
        let mut all = std::mem::take(&mut self.regions.purchases.all);
        let mut active: Vec<_> = all.iter_mut().filter(|one| one.is_active(now)).collect();
        active.sort_by_key(|purchase| purchase.issued / TURN_PAGES);
        active.into_iter().for_each(|purchase| self.load_from(purchase, &mut loads));
        all.retain(|one| !one.extents.is_empty() && now - one.wanted_at < DROP_AFTER);
        self.regions.purchases.all = all;
        loads
    }

    fn load_from(&mut self, purchase: &mut Purchase, loads: &mut Vec<Load>) {
        let (now, Purchase { source, reader, domain, owner, .. }) = (self.now, &*purchase);
        let (source, reader, domain) = (*source, *reader, *domain);
        let (of_tree, mut spare) = (matches!(owner, Owner::Tree(_)), None);
        while let Some((extent, follows)) = purchase.next().filter(|_| !self.ration.is_spent()) {
            let prices = self.prices(extent.file.device);
            let device = self.devices.get_mut(extent.file.device);
            purchase.review_price(&prices);
            if purchase.too_dear
                || !device.streaming.has_room(now, prices.miss, device.holds_back())
            {
                return;
            }
            let spare = spare.get_or_insert_with(|| self.spare(domain, reader));
            let Some(left) = spare.checked_sub(extent.pages) else {
                return purchase.extents.clear();
            };
            *spare = left;
            purchase.advance(extent.pages);
            let streaming = &mut self.devices.get_mut(extent.file.device).streaming;
            let weight = streaming
                .issue(extent, if follows { 0 } else { (prices.request / prices.page) as u64 });
            let load = Load { extent, source, reader, weight, of_tree };
            self.regions.ledger.issued(now, &load, domain, &mut self.tallies);
            self.tallies[source.id()].predicted += extent.pages;
            self.ration.spend(extent.pages as f64);
            if self.config.evicts {
                self.inserted(now, extent, 0);
            }
            loads.push(load);
        }
    }

    /// Reports the end of a load, with the pages that came from the disk; `None` if its file is gone.
    pub fn loaded(&mut self, now: Nanos, load: &Load, pages: Option<u64>) {
        self.now = now;
        let (extent, fetched) = (load.extent, pages.unwrap_or(0).min(load.extent.pages));
        self.devices.get_mut(extent.file.device).end_load(now, load, fetched);
        self.ration.spend(fetched as f64 - extent.pages as f64);
        self.regions.ledger.refund(load, extent.pages - fetched);
        self.tallies[load.source.id()].prefetched += fetched;
        if pages.is_none() {
            self.regions.purchases.cancel(|purchase| purchase.owner == Owner::File(extent.file));
            self.removed(extent);
        }
    }

    fn tidy_regions(&mut self) {
        let (now, regions) = (self.now, &mut self.regions);
        if now < regions.purchases.tidy_at {
            return;
        }
        regions.purchases.tidy_at = now + TIDY_INTERVAL;
        regions.ledger.expire(now, &mut self.tallies);
        regions.trees.expire(now);
        while regions.files.iter().next().is_some_and(|(_, file)| now - file.read_at >= IDLE_LIFE) {
            regions.files.remove_lru();
        }
    }
}
