//! Loads whole regions for readers whose next block nobody knows: rent or buy.
//!
//! Each miss is *rent*. Streaming the region that it falls in is *buying*, at a price that follows
//! from the device's measured streaming rate. Both are seconds of waiting.
//!
//! | The misses are | The region is | It is bought when |
//! |---|---|---|
//! | Scattered over a file | The file | The rent reaches [`price::threshold`] |
//! | Scattered, and far denser in one part | That part | The same |
//! | Spread over many files | The files of their size in a folder or tree | The same |
//! | Mostly on pages that were in use before | Those pages | It reaches a quarter of that |
//! | Moving forward | What lies just ahead | The reader waits longer than streaming would take |
//!
//! Waiting for an exact guess counts for less, since the disks are not idle then. A purchase takes
//! only spare memory, pauses when its reader does, and slows down while others need the disks.

mod event;
mod file;
mod ledger;
mod loader;
mod misses;
mod price;
mod scan;
mod streaming;
mod tree;
mod working_set;

use hashlink::LruCache;

use crate::backoff::UserFile;
use crate::blocks::Queue;
use crate::engine::Engine;
use crate::event::Read;
use crate::units::{DeviceId, DomainId, Extent, FileId, Nanos};
pub use event::{
    ColdRead, FileSize, FolderId, ListFolder, ListedFile, Load, LoadSource, Outlook, Reader,
    Response,
};
use file::FileRecord;
use ledger::Ledger;
use loader::{Owner, Purchase, Purchases};
use price::{EARLY, Prices};
pub(crate) use streaming::Streaming;
pub use tree::MAX_LEVELS;
use tree::Trees;
use working_set::WorkingSet;

const MAX_FILES: usize = 4096;
/// Evidence is forgotten after this long without a read.
const IDLE_LIFE: Nanos = Nanos::millis(60_000);
/// Files that are as densely missed must fit in this many times the room. Past that, loading some of
/// them would remove few of the misses.
const OVERSUBSCRIBED: u64 = 2;

#[derive(Debug)]
pub(crate) struct Regions {
    files: LruCache<UserFile, FileRecord>,
    trees: Trees,
    purchases: Purchases,
    ledger: Ledger,
    off: [bool; LoadSource::ALL.len()],
    /// Until then a reader may be following a scan's loads.
    scanning_until: Nanos,
}

impl Default for Regions {
    fn default() -> Self {
        Self {
            files: LruCache::new(MAX_FILES),
            trees: Trees::default(),
            purchases: Purchases::default(),
            ledger: Ledger::default(),
            off: Default::default(),
            scanning_until: Nanos(0),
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

impl Engine {
    /// Switches a source of loads on or off.
    pub fn allow_loads(&mut self, source: LoadSource, on: bool) {
        self.regions.off[source.index()] = !on;
        if !on {
            self.regions.purchases.cancel(|purchase| purchase.source == source);
        }
    }

    /// Reports a read that needed the disk, after [`Self::read`], unless hints show where its
    /// reader will end. `folders` gives the file's folder and those above it, of which [`MAX_LEVELS`] count.
    pub fn cold_read<Folders: IntoIterator<Item = FolderId>>(
        &mut self,
        now: Nanos,
        cold: &ColdRead,
        folders: impl FnOnce() -> Folders,
    ) -> Response {
        self.now = now;
        let (read, reader) = (&cold.read, cold.reader);
        let key = UserFile { uid: reader.uid, file: read.extent.file };
        let prices = self.prices(key.file.device);
        let wait = wait_of(cold, &prices);
        // A load takes the whole device, so all who wait there at once pay its price.
        let rent = wait / self.waiting_readers(key.file.device);
        let regions = &mut self.regions;
        if cold.loaded {
            self.devices.get_mut(key.file.device).streaming.excuse(read.reader);
        }
        let source = cold.loaded.then(|| regions.ledger.note_use(now, cold, &mut self.tallies));
        let in_tree = cold.loaded && !regions.ledger.has(key.file);
        let mut served = regions.purchases.keep_up(now, reader, rent, |owner| match owner {
            Owner::File(file) => file == key.file,
            Owner::Tree(_) => in_tree,
        });

        let mut response = Response { source: source.flatten(), ..Response::default() };
        let known = regions.files.get(&key).is_some_and(|record| record.is_current(now, cold));
        if !known {
            let Some(size) = cold.size.filter(|_| rent > 0.0 && !cold.loaded) else {
                return response;
            };
            regions.ledger.cap(key.file, size.cached_pages, &mut self.tallies);
            regions.files.insert(key, FileRecord::new(now, size));
            response.wants_working_set = regions.is_on(LoadSource::Warm) && size.missing() > 0;
        }
        let record = regions.files.get_mut(&key).expect("it is known, or has been inserted");
        let heard = record.hear(now, cold, (wait, rent), &prices, served);
        let pages = record.size.pages;
        (response.in_scan, response.unaided_seconds) = (heard.in_scan, heard.unaided_seconds);
        if heard.unaided_seconds.is_some() {
            served |= self.run_ahead(key);
        }
        if heard.review {
            self.review_file(key, &prices);
        }
        if heard.scattered && self.regions.is_on(LoadSource::Region) {
            let miss = tree::Miss { file: key.file, pages, rent, is_first: !known };
            for folder in self.regions.trees.note(now, reader.uid, miss, folders()) {
                let owner = Owner::Tree(folder);
                if self.regions.purchases.keep_up(now, reader, rent, |other| other == owner) {
                    served = true;
                } else {
                    response.folders.extend(self.review_tree(folder, reader, read.domain));
                }
            }
        }
        let streaming = &mut self.devices.get_mut(key.file.device).streaming;
        if served {
            streaming.excuse(read.reader);
        } else if rent > 0.0 && !cold.loaded {
            streaming.note_wait(now, read.reader);
        }
        response
    }

    /// Answers [`Response::wants_working_set`] with the pages that were in use before, hottest first.
    pub fn remembered(&mut self, key: UserFile, extents: impl IntoIterator<Item = Extent>) {
        let Some(record) = self.regions.files.peek(&key) else { return };
        let set = WorkingSet::new(extents, self.room(record.domain, record.reader));
        if let Some(record) = self.regions.files.peek_mut(&key) {
            record.offer(set);
        }
    }

    /// Answers a [`ListFolder`] with its files in their order on the disk, or `None` if it has too many.
    pub fn listed(&mut self, now: Nanos, asked: &ListFolder, files: Option<Vec<ListedFile>>) {
        self.now = now;
        self.regions.trees.listed(asked.tree, asked.max_pages, files);
        if self.regions.is_on(LoadSource::Region) {
            self.buy_tree(asked.tree, asked.reader, asked.domain);
        }
    }

    /// Why a user's file is being loaded or not, if the user has lately waited for it.
    pub fn outlook(&self, key: UserFile) -> Option<Outlook> {
        let record = self.regions.files.peek(&key)?;
        let loading = self.regions.purchases.source_for(key.file).map(Outlook::Loading);
        let room = self.room(record.domain, record.reader);
        let prices = self.prices(key.file.device);
        let peers = self.regions.peers(self.now, key);
        let needed = if peers > OVERSUBSCRIBED * room { peers } else { record.size.missing() };
        Some(loading.unwrap_or_else(|| record.outlook(self.now, &prices, needed, room)))
    }

    /// Whether a reader is following a scan's loads, so that its progress should be reported soon.
    pub fn is_scanning(&self) -> bool {
        self.now < self.regions.scanning_until
    }

    fn prices(&self, device: DeviceId) -> Prices {
        let device = self.devices.get(device);
        Prices::new(device.disk.get(), device.streaming.page_seconds())
    }

    /// The pages of a domain that nobody is using, and that no earlier load has taken.
    fn spare(&self, id: DomainId, reader: Reader) -> u64 {
        let domain = &self.domains[id];
        if domain.memory.strained {
            return 0;
        }
        let held = self.blocks.held_pages(id);
        let queued = [Queue::Lru, Queue::Spent].map(|queue| self.blocks.queued_pages(id, queue));
        let (cached, hinted) = match self.config.evicts {
            true => (held, held.saturating_sub(queued.into_iter().sum())),
            false => (domain.memory.cached, held),
        };
        let valued = domain.lru.valued_pages().min(cached) + hinted.max(domain.unread);
        let spare = domain.memory.capacity.saturating_sub(valued).min(reader.spare_pages);
        spare.saturating_sub(self.regions.ledger.unread(id))
    }

    /// The same, less what has been bought and not yet loaded.
    fn room(&self, id: DomainId, reader: Reader) -> u64 {
        self.spare(id, reader).saturating_sub(self.regions.purchases.pages(id))
    }

    /// Extends the loads ahead of a file's latest scan. Returns whether scans get any.
    fn run_ahead(&mut self, key: UserFile) -> bool {
        let on = self.regions.is_on(LoadSource::Scan);
        let Some(record) = self.regions.files.peek(&key).filter(|_| on) else { return false };
        let (domain, reader) = (record.domain, record.reader);
        self.regions.scanning_until = self.now + loader::PAUSE_AFTER;
        let most = self.domains[domain].share();
        let Some(pages) =
            record.scans[0].wanted(most, record.size.pages, &self.prices(key.file.device))
        else {
            return true;
        };
        let extent = Extent { file: key.file, first: pages.start, pages: pages.end - pages.start };
        let purchase =
            Purchase::new(self.now, Owner::File(key.file), LoadSource::Scan, reader, domain);
        if extent.pages <= self.room(domain, reader)
            && self.regions.purchases.add(purchase, [(extent, false)])
            && let Some(record) = self.regions.files.peek_mut(&key)
        {
            record.scans[0].extend_to(extent.end());
        }
        true
    }

    fn review_file(&mut self, key: UserFile, prices: &Prices) {
        let (now, regions) = (self.now, &self.regions);
        let Some(record) = regions.files.peek(&key) else { return };
        let (domain, reader) = (record.domain, record.reader);
        let room = self.room(domain, reader);
        let crowded = || regions.peers(now, key) > OVERSUBSCRIBED * room;
        let warm = record.due_working_set(prices, room).filter(|_| regions.is_on(LoadSource::Warm));
        let (source, extents) = match warm {
            Some(set) => (LoadSource::Warm, set.in_loading_order()),
            None if !regions.is_on(LoadSource::Region) => return,
            // An engine that evicts would take the holes for cached pages.
            None if self.config.evicts && record.size.data_pages < record.size.pages / 8 * 7 => {
                return;
            }
            None => (LoadSource::Region, record.due_region(now, key.file, prices, room, crowded)),
        };
        let purchase = Purchase::new(now, Owner::File(key.file), source, reader, domain)
            .justified_by(record.rent(now), prices)
            .taking_at_most(record.size.missing());
        if !extents.is_empty()
            && self.regions.purchases.add(purchase, extents.iter().map(|extent| (*extent, false)))
            && let Some(record) = self.regions.files.peek_mut(&key)
        {
            record.bought(source, &extents);
        }
    }

    fn review_tree(
        &mut self,
        tree: tree::Key,
        reader: Reader,
        domain: DomainId,
    ) -> Option<ListFolder> {
        self.buy_tree(tree, reader, domain);
        let prices = self.prices(tree.device);
        let (file, max_files, max_pages) = self.regions.trees.ask(tree, &prices)?;
        Some(ListFolder { file, level: tree.level, max_files, max_pages, reader, tree, domain })
    }

    fn buy_tree(&mut self, tree: tree::Key, reader: Reader, domain: DomainId) {
        let (prices, room) = (self.prices(tree.device), || self.room(domain, reader));
        let Some((extents, rent)) = self.regions.trees.due(tree, &prices, room) else { return };
        let purchase =
            Purchase::new(self.now, Owner::Tree(tree), LoadSource::Region, reader, domain)
                .justified_by(rent, &prices);
        if self.regions.purchases.add(purchase, extents) {
            self.regions.trees.bought(tree);
        }
    }
}
