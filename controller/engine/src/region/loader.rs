//! Turns what has been bought into loads, as the disks, the memory and the cap on the rate allow.

use std::collections::VecDeque;

use tip_types::{DomainId, Extent, FileId, Nanos};

use super::event::{Load, LoadSource, Reader, TreeKey};
use super::price::Prices;
use super::unread::UnreadPages;
use crate::params::region::*;
use crate::resources::Resources;

/// The most purchases for one user, and in all.
const MAX_PURCHASES: (usize, usize) = (64, 256);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Owner {
    File(FileId),
    Tree(TreeKey),
}

#[derive(Debug)]
pub(super) struct Purchase {
    pub owner: Owner,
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

    fn issue(
        &mut self,
        resources: &mut Resources,
        unread: &mut UnreadPages,
        loads: &mut Vec<Load>,
    ) {
        let (now, Self { source, reader, domain, owner, .. }) = (resources.cache.now, &*self);
        let (source, reader, domain) = (*source, *reader, *domain);
        let (of_tree, mut spare) = (matches!(owner, Owner::Tree(_)), None);
        while let Some((extent, follows)) = self.next().filter(|_| !resources.rate_cap.is_empty()) {
            let device = resources.devices.get_mut(extent.file.device);
            let prices = Prices::of_device(device);
            self.review_price(&prices);
            if self.too_dear || !device.streaming.has_room(now, prices.miss, device.holds_back()) {
                return;
            }
            let spare = spare.get_or_insert_with(|| unread.spare(resources, domain, reader));
            let Some(left) = spare.checked_sub(extent.pages) else {
                return self.extents.clear();
            };
            *spare = left;
            self.advance(extent.pages);
            let streaming = &mut resources.devices.get_mut(extent.file.device).streaming;
            let issued = streaming
                .issue(extent, if follows { 0 } else { (prices.request / prices.page) as u64 });
            let load = Load { extent, source, reader, issued, of_tree };
            unread.issued(now, &load, domain, &mut resources.cache.tallies);
            resources.cache.tallies[source.id()].predicted += extent.pages;
            resources.rate_cap.spend(extent.pages as f64);
            resources.eviction.loading(&mut resources.cache, extent);
            loads.push(load);
        }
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

    /// Decides what to load now. The purchases take turns.
    pub fn plan(&mut self, resources: &mut Resources, unread: &mut UnreadPages) -> Vec<Load> {
        let (now, mut loads) = (resources.cache.now, Vec::new());
        if self.all.is_empty() {
            return loads;
        }
        resources.rate_cap.refill(now);
        let mut active: Vec<_> = self.all.iter_mut().filter(|one| one.is_active(now)).collect();
        active.sort_by_key(|purchase| purchase.issued / TURN_PAGES);
        active.into_iter().for_each(|purchase| purchase.issue(resources, unread, &mut loads));
        self.all.retain(|one| !one.extents.is_empty() && now - one.wanted_at < DROP_AFTER);
        loads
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
