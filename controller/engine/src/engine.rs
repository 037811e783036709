//! The engine's interface. It passes each event to the part that it concerns.

use foldhash::HashSet;
use tip_types::{
    DeviceId, DomainId, Extent, FileId, Nanos, Read, Sampling, SourceId, sort_and_merge,
};

use crate::admission::{BackoffLevel, Baselines, Trust, UserFile};
use crate::cache::{Tally, follow, invariants};
use crate::config::{Config, MAX_QUEUED_RANGES, MAX_STREAMS, Refusal};
use crate::event::{Evicted, Fetched, Memory, Plan, StreamId, Striping};
use crate::eviction::arbitrator;
use crate::params::follow::{FEW_BURSTS, FIRST_ENTRIES};
use crate::prefetch::{Prefetcher, window};
use crate::region::{
    ColdRead, FolderId, ListFolder, ListedFile, Load, LoadSource, Outlook, Regions, Response,
};
use crate::report::{DomainReport, Report};
use crate::resources::Resources;
use crate::stream::{Hint, Stream};

/// Neighbouring victims are joined up to this length.
const MAX_VICTIM_PAGES: u64 = 1 << 16;

/// The informed cache manager. A [`StreamId`] is valid from `open_stream` to `close_stream`.
#[derive(Debug)]
pub struct Engine {
    config: Config,
    resources: Resources,
    prefetcher: Prefetcher,
    regions: Regions,
    baselines: Baselines,
    /// The plans until a debug build next checks the invariants.
    plans_to_check: usize,
}

impl Engine {
    /// An engine with an empty cache and no hints.
    pub fn new(config: Config) -> Self {
        assert!(config.block_shift <= 6, "a block's pages must fit a 64-bit mask");
        Self {
            config,
            resources: Resources::new(&config),
            prefetcher: Prefetcher::new(config.cluster_pages),
            regions: Regions::default(),
            baselines: Baselines::default(),
            plans_to_check: 0,
        }
    }

    /// The settings.
    pub fn config(&self) -> &Config {
        &self.config
    }

    /// Caps the pages that prefetches read from the disks each second, or lifts the cap.
    pub fn set_max_rate(&mut self, pages: Option<f64>) {
        self.resources.rate_cap.set_rate(self.resources.cache.now, pages);
    }

    /// Switches a source of loads on or off.
    pub fn allow_loads(&mut self, source: LoadSource, on: bool) {
        self.regions.allow(source, on);
    }

    /// Reports on a device that holds prefetches back, or that it no longer does.
    pub fn striped(&mut self, device: DeviceId, striping: Option<Striping>) {
        self.resources.devices.get_mut(device).set_striping(striping);
    }
}

/// Streams of hints.
impl Engine {
    /// Starts a stream of hints.
    pub fn open_stream(
        &mut self,
        now: Nanos,
        source: SourceId,
        trust: Trust,
    ) -> Result<StreamId, Refusal> {
        let cache = &mut self.resources.cache;
        if cache.streams.0.len() >= MAX_STREAMS {
            return Err(Refusal::TooManyStreams);
        }
        let backoff = cache.backoffs.acquire(now, (source, None));
        let id = StreamId(cache.streams.0.vacant_key() as u32);
        cache.streams.0.insert(Stream::new(id, source, backoff, trust, now));
        Ok(id)
    }

    /// Adds reads to the end of a stream.
    pub fn disclose(&mut self, now: Nanos, id: StreamId, hint: Hint) -> Result<(), Refusal> {
        let Resources { cache, eviction, .. } = &mut self.resources;
        let ranges = hint.pattern.ranges.len();
        let all: usize = cache.streams.iter().map(|stream| stream.backlog.ranges).sum();
        let stream = &mut cache.streams[id];
        if stream.backlog.ranges + ranges > MAX_QUEUED_RANGES
            || all + ranges > 4 * MAX_QUEUED_RANGES
        {
            return Err(Refusal::TooManyRanges);
        }
        stream.bursts = stream.bursts.saturating_add((stream.open_hints() == 0).into());
        stream.backlog.push(hint)?;
        (stream.active_at, cache.now) = (now, now);
        eviction.review_stream(cache, id);
        // The first read may come before the next plan.
        cache.expand(id, FIRST_ENTRIES);
        Ok(())
    }

    /// Has a stream's gains and waste count for one user and file alone.
    pub fn attribute(&mut self, id: StreamId, reader: UserFile) {
        let cache = &mut self.resources.cache;
        let stream = &mut cache.streams[id];
        let own = cache.backoffs.acquire(cache.now, (stream.source, Some(reader)));
        cache.backoffs.release(std::mem::replace(&mut stream.backoff, own));
    }

    /// Says where a stream's reader runs. Until then, that is the first domain. A buffer has none of what
    /// has been fetched elsewhere.
    pub fn assign(&mut self, stream: StreamId, domain: DomainId) {
        let Resources { cache, eviction, .. } = &mut self.resources;
        if std::mem::replace(&mut cache.streams[stream].domain, domain) != domain {
            cache.streams[stream].posthint = None;
            if cache.domains[domain].is_buffer {
                follow::fetch_again(cache, stream);
            }
            eviction.review_stream(cache, stream);
        }
    }

    /// Withdraws a stream's hints. What it has learned about their accuracy stays.
    pub fn cancel(&mut self, id: StreamId) {
        let cache = &mut self.resources.cache;
        follow::empty_window(cache, id);
        cache.streams[id].backlog.clear();
        cache.streams[id].progress = Default::default();
        follow::release(cache, id, cache.streams[id].in_use.len());
    }

    /// Ends a stream.
    pub fn close_stream(&mut self, id: StreamId) {
        self.cancel(id);
        let Resources { cache, eviction, .. } = &mut self.resources;
        let stream = cache.streams.0.remove(id.0 as usize);
        cache.backoffs.release(stream.backoff);
        if stream.role.owns() {
            eviction.review_domain(cache, stream.domain);
        }
        cache.blocks.shrink();
    }

    /// Whose hints a stream has.
    pub fn source_of(&self, id: StreamId) -> SourceId {
        self.resources.cache.streams[id].source
    }

    /// How many more hints a stream has use for. This paces hints that cost I/O to prepare.
    pub fn appetite(&self, id: StreamId) -> usize {
        window::appetite(&self.resources, id)
    }

    /// How many of a stream's hints have not been read to their end.
    pub fn open_hints(&self, id: StreamId) -> usize {
        self.resources.cache.streams[id].open_hints()
    }

    /// How many of a stream's ranges are waiting.
    pub fn queued_ranges(&self, id: StreamId) -> usize {
        self.resources.cache.streams[id].backlog.ranges
    }

    /// Whether a stream has hints that the prefetcher has yet to consider.
    pub fn has_unfetched(&self, id: StreamId) -> bool {
        let stream = &self.resources.cache.streams[id];
        stream.backlog.len() > 0 || stream.lanes.iter().any(|lane| !lane.wanted.is_empty())
    }

    /// Whether a stream's hints come a few at a time, and so say little about how long its reader goes on.
    pub fn comes_in_bursts(&self, id: StreamId) -> bool {
        self.resources.cache.streams[id].bursts > FEW_BURSTS
    }

    /// Whether a guess is paused or stopped, because its reader's waiting has shown no clear gain.
    pub fn is_in_doubt(&self, id: StreamId) -> bool {
        !self.resources.cache.streams[id].stall_check.allows_prefetching()
    }
}

/// Memory domains.
impl Engine {
    /// Adds a domain, unless [`MAX_DOMAINS`](crate::MAX_DOMAINS) are open or the engine enforces one size for all.
    pub fn open_domain(&mut self, now: Nanos, memory: Memory) -> Option<DomainId> {
        self.resources.cache.now = now;
        self.resources.eviction.open_domain(&mut self.resources.cache, memory)
    }

    /// The same for memory that keeps a block only until it is read, and that the kernel does not read
    /// ahead into. Report each read from it as [removed](Self::removed) too.
    pub fn open_buffer(&mut self, now: Nanos, memory: Memory) -> Option<DomainId> {
        self.open_domain(now, memory)
            .inspect(|id| self.resources.cache.domains[*id].is_buffer = true)
    }

    /// Removes a domain unless it is in use, and returns whether it did.
    pub fn close_domain(&mut self, id: DomainId) -> bool {
        let cache = &mut self.resources.cache;
        let domain = &cache.domains[id];
        let used = id == DomainId::FIRST
            || domain.unread + domain.leaving + cache.blocks.owned_pages(id) > 0
            || cache.streams.iter().any(|stream| stream.domain == id)
            || !self.regions.leave(id);
        if !used {
            cache.domains.close(id);
        }
        !used
    }

    /// Reports a domain's memory. While it [holds](Self::holds) pages, do so many times a second.
    pub fn measured(&mut self, now: Nanos, id: DomainId, memory: Memory) {
        self.resources.cache.now = now;
        self.resources.eviction.measured(&mut self.resources.cache, id, memory);
    }

    /// The unhinted hits in a domain that the engine must hear of. One that evicts must hear of all.
    pub fn sampling(&self, domain: DomainId) -> Sampling {
        self.resources.cache.domains[domain].lru.sampling()
    }

    /// Whether the engine may drop pages of a domain that the kernel manages.
    pub fn holds(&self, domain: DomainId) -> bool {
        self.resources.cache.owns_in(domain)
    }

    /// Whether those include pages that unhinted reads fetched. It must then hear of each miss.
    pub fn is_contested(&self, domain: DomainId) -> bool {
        self.resources.cache.domains[domain].contested
    }
}

/// Events.
impl Engine {
    /// Reports a read by a process that `streams` speak for. Returns the source of the first of
    /// them that had hinted it.
    pub fn read(&mut self, now: Nanos, streams: &[StreamId], read: &Read) -> Option<SourceId> {
        self.resources.cache.now = now;
        if read.extent.pages == 0 {
            return None;
        }
        self.resources.cache.mark_read(read);
        let stream = self.follow(streams, read);
        let Resources { cache, eviction, devices, .. } = &mut self.resources;
        if read.missed || read.prefetched || read.stall > Nanos(0) {
            devices.get_mut(read.extent.file.device).read(now, read, stream.is_some());
        }
        // A guess at the next few reads says nothing about their reuse.
        let informed = stream.filter(|id| cache.streams[*id].knows_reuse());
        if informed.is_none() {
            cache.domains[read.domain].note_unhinted(now, read);
        }
        eviction.read(cache, read, informed);
        stream.map(|id| cache.streams[id].source)
    }

    /// Reports a hit that was not reported at its time, only to keep `streams` in step.
    pub fn recall(&mut self, now: Nanos, streams: &[StreamId], read: &Read) {
        self.resources.cache.now = now;
        if read.extent.pages > 0 {
            self.follow(streams, read);
        }
    }

    /// Returns the first of `streams` that had hinted the read.
    fn follow(&mut self, streams: &[StreamId], read: &Read) -> Option<StreamId> {
        let Resources { cache, devices, .. } = &mut self.resources;
        follow::check_stalls(cache, devices, &mut self.baselines, streams, read);
        streams
            .iter()
            .fold(None, |first, id| first.or(follow::follow(cache, *id, read).then_some(*id)))
    }

    /// Takes it that the next `bytes` of a stream have been read, for when reads cannot be traced.
    /// The count may include other reads, so it never passes a hint that is still to be fetched,
    /// unless the kernel is fetching it.
    pub fn advance(&mut self, now: Nanos, id: StreamId, bytes: u64) {
        self.resources.cache.now = now;
        follow::advance(&mut self.resources.cache, id, bytes);
    }

    /// Reports a read that needed the disk, after [`Self::read`], unless hints show where its
    /// reader will end. `folders` gives the file's folder and those above it, of which [`MAX_LEVELS`](crate::MAX_LEVELS) count.
    pub fn cold_read<Folders: IntoIterator<Item = FolderId>>(
        &mut self,
        now: Nanos,
        cold: &ColdRead,
        folders: impl FnOnce() -> Folders,
    ) -> Response {
        self.resources.cache.now = now;
        self.regions.cold_read(&mut self.resources, cold, folders)
    }

    /// Answers [`Response::wants_working_set`] with the pages that were in use before, hottest first.
    pub fn remembered(&mut self, key: UserFile, extents: impl IntoIterator<Item = Extent>) {
        self.regions.remembered(&self.resources, key, extents);
    }

    /// Answers a [`ListFolder`] with its files in their order on the disk, or `None` if it has too many.
    pub fn listed(&mut self, now: Nanos, asked: &ListFolder, files: Option<Vec<ListedFile>>) {
        self.resources.cache.now = now;
        self.regions.listed(&self.resources, asked, files);
    }

    /// Reports pages that entered the cache other than by a prefetch, in folios of
    /// `1 << folio_shift` pages. An engine that evicts must hear of all. Another needs only
    /// the large folios, after their first read.
    pub fn inserted(&mut self, now: Nanos, extent: Extent, folio_shift: u8) {
        let Resources { cache, eviction, .. } = &mut self.resources;
        cache.now = now;
        cache.inserted(extent, folio_shift, |cache, slot| eviction.inserted(cache, slot));
    }

    /// Reports pages that left the cache.
    pub fn removed(&mut self, extent: Extent) {
        self.resources.cache.removed(extent);
    }

    /// Counts pages that were read for another reason against the cap.
    pub fn spend(&mut self, pages: u64) {
        self.resources.rate_cap.spend(pages as f64);
    }
}

/// Commands, and their ends.
impl Engine {
    /// Decides what to load. Call this before [`Self::plan`], which makes room for it.
    pub fn plan_loads(&mut self, now: Nanos) -> Vec<Load> {
        self.resources.cache.now = now;
        self.regions.plan(&mut self.resources)
    }

    /// Decides what to evict and to prefetch, given the events so far.
    pub fn plan(&mut self, now: Nanos) -> Plan {
        let resources = &mut self.resources;
        resources.cache.now = now;
        resources.rate_cap.refill(now);
        follow::review_guesses(&mut resources.cache);
        window::fill_all(resources);
        let mut next = resources.cache.domains.from(0);
        while let Some(domain) = next {
            arbitrator::make_room(
                &mut resources.cache,
                &resources.devices,
                resources.eviction,
                domain,
            );
            next = resources.cache.domains.from(domain.0 + 1);
        }
        let prefetch =
            self.prefetcher.plan(resources, &|file| self.regions.is_streaming(now, file));
        let mut evict = std::mem::take(&mut resources.cache.victims);
        sort_and_merge(&mut evict, MAX_VICTIM_PAGES);
        if cfg!(debug_assertions) {
            self.check_now_and_then();
        }
        Plan { evict, prefetch }
    }

    /// Reports the end of a prefetch.
    pub fn fetched(&mut self, now: Nanos, fetched: &Fetched) {
        self.resources.cache.now = now;
        let unfetched = fetched.request.extent.pages as f64 - fetched.pages.unwrap_or(0) as f64;
        self.resources.rate_cap.spend(-unfetched);
        self.resources.devices.complete(now, fetched);
        self.resources.cache.fetched(fetched);
    }

    /// Reports the end of a load, with the pages that came from the disk; `None` if its file is gone.
    pub fn loaded(&mut self, now: Nanos, load: &Load, pages: Option<u64>) {
        self.resources.cache.now = now;
        self.regions.loaded(&mut self.resources, load, pages);
    }

    /// Reports the end of an eviction. What could not go waits with the orphans (section 5.1).
    pub fn evicted(&mut self, now: Nanos, evicted: &Evicted) {
        self.resources.cache.now = now;
        self.resources.cache.evicted(evicted);
    }

    /// Whether the cap holds prefetches back, so that a later plan may have some with no new event.
    pub fn is_rationed(&self) -> bool {
        self.resources.rate_cap.is_empty()
    }

    /// Whether a reader is following a scan's loads, so that its progress should be reported soon.
    pub fn is_scanning(&self) -> bool {
        self.regions.is_scanning(self.resources.cache.now)
    }
}

/// Estimates and counts.
impl Engine {
    /// The state of the model.
    pub fn report(&self) -> Report {
        Report::of(&self.resources)
    }

    /// The state of one domain.
    pub fn domain_report(&self, id: DomainId) -> DomainReport<'_> {
        DomainReport::of(&self.resources.cache, id)
    }

    /// What became of a source's prefetches.
    pub fn tally(&self, source: SourceId) -> Tally {
        self.resources.cache.tallies[source]
    }

    /// Why a user's file is being loaded or not, if the user has lately waited for it.
    pub fn outlook(&self, key: UserFile) -> Option<Outlook> {
        self.regions.outlook(&self.resources, key)
    }

    /// The back-off of a source's guesses that are attributed to nobody.
    pub fn caution(&self, source: SourceId) -> BackoffLevel {
        self.resources.cache.backoffs.level_for(&(source, None))
    }

    /// The users and files for which a source needs more evidence than usual, or is off.
    pub fn backoffs(&self) -> impl Iterator<Item = (SourceId, UserFile, BackoffLevel)> {
        self.resources.cache.backoffs.raised()
    }

    /// Changes whenever those do.
    pub fn backoff_revision(&self) -> u64 {
        self.resources.cache.backoffs.revision
    }

    /// `T_disk` for a device, in seconds, once it has been measured.
    pub fn disk_time(&self, device: DeviceId) -> Option<f64> {
        self.resources.devices.get(device).disk.measured()
    }

    /// Whether a device has had a prefetch or a load in flight at any moment since then.
    pub fn has_fetched_since(&self, device: DeviceId, since: Nanos) -> bool {
        self.resources.devices.get(device).has_fetched_since(since)
    }

    /// How many readers have lately waited for a device at once, and at least one.
    pub fn waiting_readers(&self, device: DeviceId) -> f64 {
        self.resources.devices.get(device).waiting.readers()
    }

    /// The pages that a device streams each second, once that has been measured.
    pub fn streaming_rate(&self, device: DeviceId) -> Option<f64> {
        self.resources.devices.get(device).streaming.measured()
    }

    /// The seconds that a device is taken to need for each page that it streams.
    pub fn streaming_time(&self, device: DeviceId) -> f64 {
        self.resources.devices.get(device).streaming.page_seconds()
    }

    /// The files that hints, regions or cached blocks refer to.
    pub fn files(&self) -> HashSet<FileId> {
        let hinted = self.resources.cache.streams.iter().flat_map(|stream| stream.backlog.files());
        self.resources.cache.blocks.files().chain(hinted).chain(self.regions.files()).collect()
    }

    /// Panics unless the engine's records agree with each other. This looks at all of them, so it is for tests.
    pub fn check_invariants(&self) {
        invariants::check(&self.resources.cache);
    }

    /// Checks the more seldom the more records there are, so that a debug build stays usable.
    fn check_now_and_then(&mut self) {
        self.plans_to_check = self.plans_to_check.checked_sub(1).unwrap_or_else(|| {
            self.check_invariants();
            let cache = &self.resources.cache;
            (cache.blocks.len()
                + cache.streams.iter().map(|stream| stream.window.len()).sum::<usize>())
                / 8
        });
    }
}
