//! The pages that have been loaded and not yet read. They take up room until their reader has left.

use hashlink::LinkedHashMap;
use tip_types::{DomainId, FileId, Nanos, Read};

use super::event::{ColdRead, Load, LoadSource, Reader};
use crate::cache::Tallies;
use crate::params::region::IDLE_LIFE;
use crate::params::scan::SCAN_LIFE;
use crate::resources::Resources;

const MAX_ENTRIES: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Key {
    File(FileId),
    /// All that one user has bought as trees.
    Trees(u32),
}

impl Key {
    fn of(load: &Load) -> Self {
        if load.of_tree { Self::Trees(load.reader.uid) } else { Self::File(load.extent.file) }
    }
}

#[derive(Debug)]
struct Unread {
    pages: u64,
    domain: DomainId,
    /// That of the latest load.
    source: LoadSource,
    /// Only scans have loaded them.
    is_passing: bool,
    active_at: Nanos,
}

#[derive(Debug, Default)]
pub(super) struct UnreadPages(LinkedHashMap<Key, Unread>);

impl UnreadPages {
    /// The pages of a domain that nobody is using, and that no earlier load has taken.
    pub fn spare(&self, resources: &Resources, id: DomainId, reader: Reader) -> u64 {
        let domain = &resources.cache.domains[id];
        if domain.memory.strained {
            return 0;
        }
        let (cached, hinted) = resources.eviction.cached_and_hinted(&resources.cache, id);
        let valued = domain.lru.valued_pages().min(cached) + hinted.max(domain.unread);
        let spare = domain.memory.capacity.saturating_sub(valued).min(reader.spare_pages);
        spare.saturating_sub(self.unread(id))
    }

    fn unread(&self, domain: DomainId) -> u64 {
        self.0.values().filter(|unread| unread.domain == domain).map(|unread| unread.pages).sum()
    }

    pub fn issued(&mut self, now: Nanos, load: &Load, domain: DomainId, tallies: &mut Tallies) {
        let (key, source) = (Key::of(load), load.source);
        let before = self.0.remove(&key);
        if before.is_none() && self.0.len() == MAX_ENTRIES {
            self.0.pop_front().inspect(|(_, old)| tallies[old.source.id()].wasted += old.pages);
        }
        let is_passing =
            source == LoadSource::Scan && before.as_ref().is_none_or(|old| old.is_passing);
        let pages = before.map_or(0, |before| before.pages) + load.extent.pages;
        self.0.insert(key, Unread { pages, domain, source, is_passing, active_at: now });
    }

    /// Takes back the part of a load that did not come from the disk.
    pub fn refund(&mut self, load: &Load, pages: u64) {
        if let Some(unread) = self.0.get_mut(&Key::of(load)) {
            unread.pages = unread.pages.saturating_sub(pages);
        }
    }

    /// Whether a file has been loaded for its own sake, not its tree's.
    pub fn has(&self, file: FileId) -> bool {
        self.0.contains_key(&Key::File(file))
    }

    /// Counts a read of loaded pages, and returns why they were loaded if that is still known.
    pub fn note_use(
        &mut self,
        now: Nanos,
        cold: &ColdRead,
        tallies: &mut Tallies,
    ) -> Option<LoadSource> {
        let Read { extent, stall, .. } = cold.read;
        let key = if self.has(extent.file) {
            Key::File(extent.file)
        } else {
            Key::Trees(cold.reader.uid)
        };
        let unread = self.0.get_mut(&key)?;
        let pages = unread.pages.min(extent.pages);
        (unread.pages, unread.active_at) = (unread.pages - pages, now);
        let tally = &mut tallies[unread.source.id()];
        tally.used += pages;
        tally.late += if stall > Nanos(0) { pages } else { 0 };
        Some(unread.source)
    }

    /// A file has no more unread pages than it has cached.
    pub fn cap(&mut self, file: FileId, cached: u64, tallies: &mut Tallies) {
        if let Some(unread) = self.0.get_mut(&Key::File(file)) {
            let lost = unread.pages.saturating_sub(cached);
            unread.pages -= lost;
            tallies[unread.source.id()].wasted += lost;
        }
    }

    pub fn expire(&mut self, now: Nanos, tallies: &mut Tallies) {
        self.0.retain(|_, unread| {
            let life = if unread.is_passing { SCAN_LIFE } else { IDLE_LIFE };
            let expired = now - unread.active_at >= life;
            tallies[unread.source.id()].wasted += if expired { unread.pages } else { 0 };
            !expired
        });
    }
}
