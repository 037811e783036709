//! Loads whole regions for readers whose next block nobody knows: rent or buy.
//!
//! Each miss is *rent*. Streaming the region that it falls in is *buying*, at a price that follows
//! from the device's measured streaming rate. Both are seconds of waiting.
//!
//! | The misses are | The region is | It is bought when |
//! |---|---|---|
//! | Scattered over a file | The file | The rent reaches [`Prices::threshold`] |
//! | Scattered, and far denser in one part | That part | The same |
//! | Spread over many files | The files of their size in a folder or tree | The same |
//! | Mostly on pages that were in use before | Those pages | It reaches a quarter of that |
//! | Moving forward | What lies just ahead | The reader waits longer than streaming would take |
//!
//! Waiting for an exact guess counts for less, since the disks are not idle then. A purchase takes
//! only spare memory, pauses when its reader does, and slows down while others need the disks.

mod event;
mod file;
mod loader;
mod misses;
mod price;
mod scan;
mod tree;
mod unread;
mod working_set;

use hashlink::LruCache;
use tip_types::{DomainId, Extent, FileId, Nanos, Read};

use crate::admission::UserFile;
use crate::params::region::*;
use crate::resources::Resources;
use event::TreeKey;
pub use event::{
    ColdRead, FolderId, ListFolder, ListedFile, Load, LoadSource, Outlook, Reader, Response,
};
use file::FileRecord;
use loader::{Owner, Purchase, Purchases};
use price::{Prices, Room};
pub use tree::MAX_LEVELS;
use tree::Trees;
use unread::UnreadPages;
use working_set::WorkingSet;

const MAX_FILES: usize = 4096;
const TIDY_INTERVAL: Nanos = Nanos::millis(250);

#[derive(Debug)]
pub(crate) struct Regions {
    files: LruCache<UserFile, FileRecord>,
    trees: Trees,
    purchases: Purchases,
    unread: UnreadPages,
    off: [bool; LoadSource::ALL.len()],
    /// Until then a reader may be following a scan's loads.
    scanning_until: Nanos,
    tidy_at: Nanos,
}

impl Default for Regions {
    fn default() -> Self {
        Self {
            files: LruCache::new(MAX_FILES),
            trees: Trees::default(),
            purchases: Purchases::default(),
            unread: UnreadPages::default(),
            off: Default::default(),
            scanning_until: Nanos(0),
            tidy_at: Nanos(0),
        }
    }
}

impl Regions {
    fn is_on(&self, source: LoadSource) -> bool {
        !self.off[source.index()]
    }

    /// Whether a file is being streamed, so that scattered prefetches there would only slow it down.
    pub fn is_streaming(&self, now: Nanos, file: FileId) -> bool {
        self.purchases.is_streaming(now, file)
    }

    pub fn files(&self) -> impl Iterator<Item = FileId> {
        let missed = self.files.iter().map(|(key, _)| key.file);
        missed.chain(self.purchases.files()).chain(self.trees.files())
    }

    /// Forgets a domain, unless something is still to be loaded into it. Returns whether it did.
    pub fn leave(&mut self, domain: DomainId) -> bool {
        let unused = !self.purchases.uses(domain) && !self.trees.is_asking();
        if unused {
            let there = self.files.iter().filter(|(_, record)| record.domain == domain);
            let keys: Vec<_> = there.map(|(key, _)| *key).collect();
            keys.iter().for_each(|key| _ = self.files.remove(key));
        }
        unused
    }

    pub fn plan(&mut self, resources: &mut Resources) -> Vec<Load> {
        let now = resources.cache.now;
        if now >= self.tidy_at {
            self.tidy_at = now + TIDY_INTERVAL;
            self.unread.expire(now, &mut resources.cache.tallies);
            self.trees.expire(now);
            while self.files.iter().next().is_some_and(|(_, file)| now - file.read_at >= IDLE_LIFE)
            {
                self.files.remove_lru();
            }
        }
        self.purchases.plan(resources, &mut self.unread)
    }

    pub fn allow(&mut self, source: LoadSource, on: bool) {
        self.off[source.index()] = !on;
        if !on {
            self.purchases.cancel(|purchase| purchase.source == source);
        }
    }

    pub fn cold_read<Folders: IntoIterator<Item = FolderId>>(
        &mut self,
        resources: &mut Resources,
        cold: &ColdRead,
        folders: impl FnOnce() -> Folders,
    ) -> Response {
        let (now, read, reader) = (resources.cache.now, &cold.read, cold.reader);
        let key = UserFile { uid: reader.uid, file: read.extent.file };
        let prices = Prices::of_device(resources.devices.get(key.file.device));
        let wait = wait_of(cold, &prices);
        // A load takes the whole device, so all who wait there at once pay its price.
        let rent = wait / resources.devices.get(key.file.device).waiting.readers();
        if cold.loaded {
            resources.devices.get_mut(key.file.device).streaming.exempt(read.reader);
        }
        let source =
            cold.loaded.then(|| self.unread.note_use(now, cold, &mut resources.cache.tallies));
        let in_tree = cold.loaded && !self.unread.has(key.file);
        let mut served = self.purchases.keep_up(now, reader, rent, |owner| match owner {
            Owner::File(file) => file == key.file,
            Owner::Tree(_) => in_tree,
        });

        let mut response = Response { source: source.flatten(), ..Response::default() };
        let known = self.files.get(&key).is_some_and(|record| record.is_current(now, cold));
        if !known {
            let Some(size) = cold.size.filter(|_| rent > 0.0 && !cold.loaded) else {
                return response;
            };
            self.unread.cap(key.file, size.cached_pages, &mut resources.cache.tallies);
            self.files.insert(key, FileRecord::new(now, size));
            response.wants_working_set = self.is_on(LoadSource::Warm) && size.missing() > 0;
        }
        let record = self.files.get_mut(&key).expect("it is known, or has been inserted");
        let heard = record.hear(now, cold, (wait, rent), &prices, served);
        let pages = record.size.pages;
        (response.in_scan, response.unaided_seconds) = (heard.in_scan, heard.unaided_seconds);
        if heard.unaided_seconds.is_some() {
            served |= self.run_ahead(resources, key);
        }
        if heard.review {
            self.review_file(resources, key, &prices);
        }
        if heard.scattered && self.is_on(LoadSource::Region) {
            let miss = tree::Miss { file: key.file, pages, rent, is_first: !known };
            for folder in self.trees.note(now, reader.uid, miss, folders()) {
                let owner = Owner::Tree(folder);
                if self.purchases.keep_up(now, reader, rent, |other| other == owner) {
                    served = true;
                } else {
                    response.folders.extend(self.review_tree(
                        resources,
                        folder,
                        reader,
                        read.domain,
                    ));
                }
            }
        }
        let streaming = &mut resources.devices.get_mut(key.file.device).streaming;
        if served {
            streaming.exempt(read.reader);
        } else if rent > 0.0 && !cold.loaded {
            streaming.note_wait(now, read.reader);
        }
        response
    }

    pub fn remembered(
        &mut self,
        resources: &Resources,
        key: UserFile,
        extents: impl IntoIterator<Item = Extent>,
    ) {
        let Some(record) = self.files.peek(&key) else { return };
        let set = WorkingSet::new(extents, self.room(resources, record.domain, record.reader));
        if let Some(record) = self.files.peek_mut(&key) {
            record.offer(set);
        }
    }

    pub fn listed(
        &mut self,
        resources: &Resources,
        asked: &ListFolder,
        files: Option<Vec<ListedFile>>,
    ) {
        self.trees.listed(asked.tree, asked.max_pages, files);
        if self.is_on(LoadSource::Region) {
            self.buy_tree(resources, asked.tree, asked.reader, asked.domain);
        }
    }

    pub fn outlook(&self, resources: &Resources, key: UserFile) -> Option<Outlook> {
        let record = self.files.peek(&key)?;
        let loading = self.purchases.source_for(key.file).map(Outlook::Loading);
        let room = self.room(resources, record.domain, record.reader);
        let prices = Prices::of_device(resources.devices.get(key.file.device));
        let peers = self.peers(resources.cache.now, key);
        let needed = if peers > OVERSUBSCRIBED * room { peers } else { record.size.missing() };
        Some(loading.unwrap_or_else(|| record.outlook(resources.cache.now, &prices, needed, room)))
    }

    pub fn is_scanning(&self, now: Nanos) -> bool {
        now < self.scanning_until
    }

    /// A domain's spare pages, less what has been bought and not yet loaded.
    fn room(&self, resources: &Resources, id: DomainId, reader: Reader) -> u64 {
        self.unread.spare(resources, id, reader).saturating_sub(self.purchases.pages(id))
    }

    /// Extends the loads ahead of a file's latest scan. Returns whether scans get any.
    fn run_ahead(&mut self, resources: &Resources, key: UserFile) -> bool {
        let on = self.is_on(LoadSource::Scan);
        let Some(record) = self.files.peek(&key).filter(|_| on) else { return false };
        let (domain, reader) = (record.domain, record.reader);
        self.scanning_until = resources.cache.now + PAUSE_AFTER;
        let most = resources.cache.domains[domain].share();
        let Some(pages) = record.scans[0].wanted(
            most,
            record.size.pages,
            &Prices::of_device(resources.devices.get(key.file.device)),
        ) else {
            return true;
        };
        let extent = Extent { file: key.file, first: pages.start, pages: pages.end - pages.start };
        let purchase = Purchase::new(
            resources.cache.now,
            Owner::File(key.file),
            LoadSource::Scan,
            reader,
            domain,
        );
        if extent.pages <= self.room(resources, domain, reader)
            && self.purchases.add(purchase, [(extent, false)])
            && let Some(record) = self.files.peek_mut(&key)
        {
            record.scans[0].extend_to(extent.end());
        }
        true
    }

    fn review_file(&mut self, resources: &Resources, key: UserFile, prices: &Prices) {
        let now = resources.cache.now;
        let Some(record) = self.files.peek(&key) else { return };
        let (domain, reader) = (record.domain, record.reader);
        let room = self.room(resources, domain, reader);
        let crowded = || self.peers(now, key) > OVERSUBSCRIBED * room;
        let warm = record.due_working_set(prices, room).filter(|_| self.is_on(LoadSource::Warm));
        let (source, extents) = match warm {
            Some(set) => (LoadSource::Warm, set.in_loading_order()),
            None if !self.is_on(LoadSource::Region) => return,
            None if !resources.eviction.may_load(record.size) => return,
            None => {
                let room = Room { spare: room, small: resources.cache.domains[domain].share() };
                (LoadSource::Region, record.due_region(now, key.file, prices, room, crowded))
            }
        };
        let purchase = Purchase::new(now, Owner::File(key.file), source, reader, domain)
            .justified_by(record.rent(now), prices)
            .taking_at_most(record.size.missing());
        if !extents.is_empty()
            && self.purchases.add(purchase, extents.iter().map(|extent| (*extent, false)))
            && let Some(record) = self.files.peek_mut(&key)
        {
            record.bought(source, &extents);
        }
    }

    fn review_tree(
        &mut self,
        resources: &Resources,
        tree: TreeKey,
        reader: Reader,
        domain: DomainId,
    ) -> Option<ListFolder> {
        self.buy_tree(resources, tree, reader, domain);
        let prices = Prices::of_device(resources.devices.get(tree.device));
        let (file, max_files, max_pages) = self.trees.ask(tree, &prices)?;
        Some(ListFolder { file, level: tree.level, max_files, max_pages, reader, tree, domain })
    }

    fn buy_tree(&mut self, resources: &Resources, tree: TreeKey, reader: Reader, domain: DomainId) {
        let prices = Prices::of_device(resources.devices.get(tree.device));
        let small = resources.cache.domains[domain].share();
        let room = || Room { spare: self.room(resources, domain, reader), small };
        let Some((extents, rent)) = self.trees.due(tree, &prices, room) else { return };
        let purchase = Purchase::new(
            resources.cache.now,
            Owner::Tree(tree),
            LoadSource::Region,
            reader,
            domain,
        )
        .justified_by(rent, &prices);
        if self.purchases.add(purchase, extents) {
            self.trees.bought(tree);
        }
    }

    pub fn loaded(&mut self, resources: &mut Resources, load: &Load, pages: Option<u64>) {
        let (extent, fetched) = (load.extent, pages.unwrap_or(0).min(load.extent.pages));
        resources.devices.get_mut(extent.file.device).end_load(
            resources.cache.now,
            load.issued,
            fetched,
        );
        resources.rate_cap.spend(fetched as f64 - extent.pages as f64);
        self.unread.refund(load, extent.pages - fetched);
        resources.cache.tallies[load.source.id()].prefetched += fetched;
        if pages.is_none() {
            self.purchases.cancel(|purchase| purchase.owner == Owner::File(extent.file));
            resources.cache.removed(extent);
        }
    }

    /// The missing pages of a user's files that are missed at least half as densely as one of them.
    fn peers(&self, now: Nanos, key: UserFile) -> u64 {
        let Some(own) = self.files.peek(&key) else { return 0 };
        let least = own.density(now) / 2.0;
        let peers = self.files.iter().filter(|(other, record)| {
            other.uid == key.uid && record.domain == own.domain && record.density(now) >= least
        });
        peers.map(|(_, record)| record.size.missing()).sum()
    }
}

/// What a read's wait counts for.
fn wait_of(cold: &ColdRead, prices: &Prices) -> f64 {
    let stall = cold.read.stall;
    let seconds = if stall == Read::UNTIMED { prices.miss } else { stall.seconds() };
    if cold.was_guessed() { EARLY * seconds } else { seconds }
}
