//! Takes each process's disclosed hints to the levels in their order, while their files are looked up in parallel.

use std::collections::VecDeque;
use std::sync::mpsc::SyncSender;
use std::sync::{Arc, OnceLock};

use foldhash::HashMap;
use hashlink::LruCache;
use tip_daemon::pool::Pool;
use tip_engine::{Hint, Nanos, Pattern, Trust};

use super::files::Files;
use super::level::Level;
use super::message::{Message, Target};
use super::streams::{HINTS, Stream};
use crate::caller::{OWN, parent_of};
use crate::params::hints::*;
use crate::params::prefetch::MAX_READERS;
use crate::source::{Snapshot, Source};
use crate::tree::Tree;

struct Pending {
    /// `None` once its lookup has begun.
    target: Option<Target>,
    file: Arc<OnceLock<Option<Arc<Snapshot>>>>,
    pattern: Pattern,
    bytes: usize,
}

struct Client {
    uid: u32,
    stream: Stream,
    waiting: VecDeque<Pending>,
    bytes: usize,
}

pub struct Hints {
    source: Arc<Source>,
    tree: Arc<Tree>,
    messages: SyncSender<Message>,
    pool: Pool,
    clients: HashMap<u32, Client>,
    /// The nearest client among each reader and its ancestors.
    owners: LruCache<u32, Option<Stream>>,
    /// Each user's lookups that have not ended.
    lookups: HashMap<u32, usize>,
    pub accepted: u64,
    pub dropped: u64,
}

fn find(source: &Source, tree: &Tree, target: Target) -> Option<Arc<Snapshot>> {
    match target {
        Target::Known(snapshot) => Some(snapshot),
        Target::Path(caller, path) => source.find(&caller, path),
        Target::Node(id) => {
            let (node, path) = (tree.nodes.get(id).ok()?, tree.nodes.path_of(id)?);
            source.find(&OWN, path).filter(|found| found.inode == node.inode)
        }
    }
}

impl Hints {
    pub fn new(source: Arc<Source>, tree: Arc<Tree>, messages: SyncSender<Message>) -> Self {
        let (pool, owners) =
            (Pool::new("tip-hints", 4 * MAX_LOOKUPS_EACH), LruCache::new(MAX_READERS));
        let (clients, lookups, accepted, dropped) = Default::default();
        Self { source, tree, messages, pool, clients, owners, lookups, accepted, dropped }
    }

    pub fn is_empty(&self) -> bool {
        self.clients.is_empty()
    }

    /// The stream that speaks for a reader. A program's hints cover its children's reads.
    pub fn stream_for(&mut self, pid: u32) -> Option<Stream> {
        if !self.clients.is_empty() && !self.owners.contains_key(&pid) {
            let mut line =
                std::iter::successors(Some(pid), |pid| parent_of(*pid)).take(MAX_ANCESTORS);
            self.owners.insert(pid, line.find_map(|pid| Some(self.clients.get(&pid)?.stream)));
        }
        self.owners.get(&pid).copied().flatten()
    }

    /// An id may have passed to another process by now.
    pub fn forget_readers(&mut self) {
        self.owners.clear();
    }

    /// The record of a process's hints, if the limits allow it another. A user may have a quarter of each.
    fn client(
        &mut self,
        levels: &mut [Level; 2],
        now: Nanos,
        pid: u32,
        uid: u32,
    ) -> Option<&mut Client> {
        let has_room = |limit: usize, amount: &dyn Fn(&Client) -> usize| {
            let own = self.clients.values().filter(|client| client.uid == uid);
            own.map(amount).sum::<usize>() < limit / 4
                && self.clients.values().map(amount).sum::<usize>() < limit
        };
        let ranges = |client: &Client| levels[0].engine.queued_ranges(client.stream.0[0]);
        (has_room(MAX_WAITING_BYTES, &|client| client.bytes) && has_room(MAX_RANGES, &ranges))
            .then_some(())?;
        if !self.clients.contains_key(&pid) && has_room(MAX_CLIENTS, &|_| 1) {
            let stream = Stream::open(levels, now, HINTS, Trust::DISCLOSED)?;
            self.clients.insert(pid, Client { uid, stream, waiting: VecDeque::new(), bytes: 0 });
            self.owners.clear();
        }
        self.clients.get_mut(&pid)
    }

    pub fn take(
        &mut self,
        levels: &mut [Level; 2],
        now: Nanos,
        [pid, uid]: [u32; 2],
        target: Target,
        pattern: Pattern,
    ) {
        let Some(client) = self.client(levels, now, pid, uid) else { return self.dropped += 1 };
        let (path, target, file) = match target {
            Target::Known(snapshot) => (0, None, Some(snapshot).into()),
            Target::Node(_) => (0, Some(target), OnceLock::new()),
            Target::Path(_, ref path) => (path.as_os_str().len(), Some(target), OnceLock::new()),
        };
        let bytes = 2 * size_of::<Pending>() + path + size_of_val(&*pattern.ranges);
        client.bytes += bytes;
        client.waiting.push_back(Pending { target, file: file.into(), pattern, bytes });
    }

    pub fn cancel(&mut self, levels: &mut [Level; 2], pid: u32) {
        if let Some(client) = self.clients.remove(&pid) {
            client.stream.close(levels);
            self.owners.clear();
        }
    }

    pub fn resolved(&mut self, uid: u32) {
        self.lookups.entry(uid).and_modify(|count| *count -= 1);
        self.lookups.retain(|_, count| *count > 0);
    }

    /// Discloses the hints that are next and whose files are known.
    pub fn disclose(&mut self, levels: &mut [Level; 2], now: Nanos, files: &mut Files) {
        for client in self.clients.values_mut() {
            while let Some(found) = client.waiting.front().and_then(|next| next.file.get().cloned())
                && let Some(Pending { pattern, bytes, .. }) = client.waiting.pop_front()
            {
                client.bytes -= bytes;
                let hint = found.map(|found| files.learn(found)).map(|(file, size)| Hint {
                    file,
                    size,
                    pattern,
                });
                let is_taken = hint.is_some_and(|hint| client.stream.disclose(levels, now, hint));
                *if is_taken { &mut self.accepted } else { &mut self.dropped } += 1;
            }
        }
    }

    /// Starts as many lookups as the engine has use for.
    pub fn look_up(&mut self, levels: &[Level; 2]) {
        for Client { uid, stream, waiting, .. } in
            self.clients.values_mut().filter(|one| !one.waiting.is_empty())
        {
            let appetite = levels[0].engine.appetite(stream.0[0]).min(4 * MAX_LOOKUPS_EACH);
            for next in waiting.iter_mut().take(appetite) {
                let has_room = self.lookups.get(uid).is_none_or(|count| *count < MAX_LOOKUPS_EACH);
                let Some(target) = next.target.take_if(|_| has_room) else { continue };
                *self.lookups.entry(*uid).or_default() += 1;
                let (source, tree, file) =
                    (Arc::clone(&self.source), Arc::clone(&self.tree), Arc::clone(&next.file));
                let (messages, uid) = (self.messages.clone(), *uid);
                self.pool.run(move || {
                    file.get_or_init(|| find(&source, &tree, target));
                    // This fails only if the prefetcher has ended.
                    let _ = messages.send(Message::HintResolved(uid));
                });
            }
        }
    }
}
