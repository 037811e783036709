//! One level of the cache: an engine, which measures what a fetch costs there, and the threads that
//! carry out its commands.

use std::sync::Arc;
use std::sync::mpsc::SyncSender;
use std::time::{Duration, Instant};

use hashlink::LruCache;
use tip_daemon::pool::Pool;
use tip_engine::{
    Config, DomainId, Engine, Evicted, Extent, Fetched, FileId, LoadSource, Nanos, Read,
};

use super::message::{Command, Completion, Message, ReadReport, Tier};
use crate::blocks::Blocks;
use crate::counters::Origin;
use crate::params::BLOCK_SHIFT;
use crate::params::buffer::UNREAD_FOR;
use crate::params::prefetch::{BUFFER_PAGES, MAX_MARKS, MAX_RUN_BLOCKS, REACTION, THREADS};
use crate::source::Snapshot;

/// The pages of a block that have been asked for ahead, and not read since.
struct Mark {
    pages: u64,
    by_load: bool,
    since: Nanos,
}

pub struct Level {
    pub engine: Engine,
    tier: Tier,
    marks: LruCache<(FileId, u64), Mark>,
    blocks: Arc<Blocks>,
    /// The engine bounds its commands in flight.
    pool: Pool,
    messages: SyncSender<Message>,
}

fn extent_of(command: Command) -> Extent {
    match command {
        Command::Prefetch(request) => request.extent,
        Command::Load(load) => load.extent,
    }
}

/// Returns the blocks that it has fetched, and when the last of them came.
fn fetch(
    blocks: &Blocks,
    snapshot: &Snapshot,
    tier: Tier,
    asked: &[u64],
    wanted_soon: bool,
) -> Option<(Vec<u64>, Instant)> {
    let (mut fetched, mut end) = (Vec::new(), Instant::now());
    for run in
        asked.chunk_by(|one, next| one + 1 == *next).flat_map(|run| run.chunks(MAX_RUN_BLOCKS))
    {
        let (numbers, mut transfer) =
            (run[0]..run[0] + run.len() as u64, blocks.transfer(snapshot));
        fetched.extend(match tier {
            Tier::Source => transfer.prefetch_from_source(numbers, wanted_soon)?,
            Tier::Cluster => transfer.prefetch_from_cluster(numbers),
        });
        end = Instant::now();
    }
    Some((fetched, end))
}

impl Level {
    pub fn new(tier: Tier, blocks: Arc<Blocks>, messages: SyncSender<Message>) -> Self {
        let mut engine =
            Engine::new(Config { reaction: REACTION, ..Config::advisory(BUFFER_PAGES) });
        engine.allow_loads(LoadSource::Warm, false);
        engine.allow_loads(LoadSource::Region, tier == Tier::Source);
        let pool = Pool::new("tip-fetch", THREADS[tier as usize]);
        Self { engine, tier, marks: LruCache::new(MAX_MARKS), blocks, pool, messages }
    }

    /// A read as this level sees it, and whether a load had fetched it.
    pub fn classify(&mut self, report: &ReadReport) -> (Read, bool) {
        let (extent, mut by_load) = (Extent::holding(report.snapshot.id, &report.bytes), None);
        for (block, pages) in extent.groups(BLOCK_SHIFT) {
            let key = (extent.file, block);
            if let Some(mark) = self.marks.peek_mut(&key).filter(|mark| mark.pages & pages != 0) {
                (mark.pages, by_load) = (mark.pages & !pages, Some(mark.by_load));
                (mark.pages == 0).then(|| self.marks.remove(&key));
            }
        }
        let (missed, stall) = match (self.tier, report.origin) {
            (_, Origin::Local) | (Tier::Source, Origin::Remote) => (false, Nanos(0)),
            // Another node's prefetch is as good as this one's.
            (Tier::Source, Origin::Leased) => (by_load.is_none(), report.took),
            (Tier::Source, Origin::Source) | (Tier::Cluster, Origin::Remote) => {
                (report.is_miss, report.took)
            }
            (Tier::Cluster, Origin::Leased | Origin::Source) => (true, Read::UNTIMED),
        };
        let prefetched = by_load.is_some() && !missed;
        let read = Read {
            reader: report.thread,
            domain: DomainId::FIRST,
            extent,
            missed,
            prefetched,
            stall,
        };
        (read, prefetched && by_load == Some(true))
    }

    /// Marks a command's pages, and returns its blocks that no other has just asked for.
    fn mark(&mut self, now: Nanos, command: Command, snapshot: &Snapshot) -> Vec<u64> {
        let (extent, by_load) = (extent_of(command), matches!(command, Command::Load(_)));
        let groups = extent.groups(BLOCK_SHIFT).filter(|(block, _)| snapshot.length_of(*block) > 0);
        let new = groups.filter(|&(block, pages)| {
            let key = (extent.file, block);
            let recent = self.marks.remove(&key).filter(|old| now - old.since < UNREAD_FOR.into());
            let (before, since) = recent.as_ref().map_or((0, now), |old| (old.pages, old.since));
            self.marks.insert(key, Mark { pages: pages | before, by_load, since });
            recent.is_none()
        });
        new.map(|(block, _)| block).collect()
    }

    /// Has the engine plan, and starts what it asks for. Returns whether it may have more to ask at once.
    pub fn run(
        &mut self,
        now: Nanos,
        mut snapshot_of: impl FnMut(FileId) -> Option<Arc<Snapshot>>,
    ) -> bool {
        let (loads, plan, mut has_room) =
            (self.engine.plan_loads(now), self.engine.plan(now), false);
        // The servers and the buffer do their own evicting.
        for extent in plan.evict {
            self.engine.evicted(now, &Evicted { extent, kept: Vec::new(), dirty: false });
        }
        for command in loads
            .into_iter()
            .map(Command::Load)
            .chain(plan.prefetch.into_iter().map(Command::Prefetch))
        {
            let snapshot =
                snapshot_of(extent_of(command).file).filter(|snapshot| !snapshot.is_outdated());
            let asked = snapshot.as_ref().map(|snapshot| self.mark(now, command, snapshot));
            match snapshot.zip(asked) {
                Some((snapshot, asked)) if !asked.is_empty() => {
                    self.start(command, snapshot, asked);
                }
                known => {
                    let fetched = known.map(|_| Vec::new());
                    self.complete(
                        now,
                        Completion { command, asked: Vec::new(), fetched, latency: Nanos(0) },
                    );
                    has_room = true;
                }
            }
        }
        has_room
    }

    fn start(&self, command: Command, snapshot: Arc<Snapshot>, asked: Vec<u64>) {
        let (blocks, messages) = (Arc::clone(&self.blocks), self.messages.clone());
        let (tier, start) = (self.tier, Instant::now());
        self.pool.run(move || {
            let (fetched, end) =
                fetch(&blocks, &snapshot, tier, &asked, matches!(command, Command::Prefetch(_)))
                    .unzip();
            let latency = end.map_or(Duration::ZERO, |end| end - start).into();
            // This fails only if the prefetcher has ended.
            let _ = messages
                .send(Message::Completed(tier, Completion { command, asked, fetched, latency }));
        });
    }

    pub fn complete(
        &mut self,
        now: Nanos,
        Completion { command, asked, fetched, latency }: Completion,
    ) {
        let extent = extent_of(command);
        let came =
            |block: &u64| fetched.as_ref().is_some_and(|all| all.binary_search(block).is_ok());
        asked
            .iter()
            .filter(|block| !came(block))
            .for_each(|block| _ = self.marks.remove(&(extent.file, *block)));
        let counts = extent.groups(BLOCK_SHIFT).filter(|(block, _)| came(block));
        let pages =
            fetched.is_some().then(|| counts.map(|(_, pages)| u64::from(pages.count_ones())).sum());
        match command {
            Command::Prefetch(request) => {
                self.engine.fetched(now, &Fetched { latency, ..Fetched::new(request, pages) });
            }
            Command::Load(load) => self.engine.loaded(now, &load, pages),
        }
    }
}
