//! Moves blocks between SOURCE, the cluster and this node's buffer.
//!
//! A missing block is fetched by one thread of one node: the buffer's claim settles which thread, and the
//! server's lease which node. Nobody waits for another's block before storing those that it has the
//! lease of, so waits form no circle.

use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use crate::buffer::{Block, Buffer, Claim, Class, Slot};
use crate::cluster::{Answer, Cluster, Request};
use crate::counters::{Counters, Origin};
use crate::key::Sealer;
use crate::params::buffer::STREAMING_BLOCKS;
use crate::params::cluster::{LEASE_POLLS, MAX_LEASE_WAIT};
use crate::source::{Snapshot, Source};

/// How often a reader may find that the fetch which it waited for has come to nothing.
const MAX_ATTEMPTS: usize = 3;

pub struct Blocks {
    pub source: Arc<Source>,
    pub cluster: Cluster,
    pub buffer: Buffer,
    pub counters: Counters,
}

/// A block as a reader has got it.
#[derive(Clone)]
pub struct Served {
    pub block: Block,
    pub origin: Origin,
    /// The reader had to fetch it, rather than wait for it or find it.
    pub is_miss: bool,
}

/// Work on one file's blocks. When it is dropped, it stores those that it has read from SOURCE. So a
/// reader can have its answer first.
pub struct Transfer<'a> {
    blocks: &'a Blocks,
    snapshot: &'a Snapshot,
    sealer: Sealer,
    /// The blocks that the cluster expects of it. `None` could not be read.
    owed: Vec<(u64, Option<Block>)>,
}

/// A block that is to be read from SOURCE.
struct Missing<'a> {
    number: u64,
    claim: Option<Claim<'a>>,
    /// Whether its server would take it.
    is_wanted: bool,
}

impl Blocks {
    pub fn transfer<'a>(&'a self, snapshot: &'a Snapshot) -> Transfer<'a> {
        Transfer { blocks: self, snapshot, sealer: snapshot.key.sealer(), owed: Vec::new() }
    }
}

impl<'a> Transfer<'a> {
    fn find(&self, number: u64, class: Option<Class>) -> Slot<'a> {
        self.blocks.buffer.find((self.snapshot.key.tag(), number), class)
    }

    fn claim(&self, number: u64) -> Option<Claim<'a>> {
        if let Slot::Claimed(claim) = self.find(number, None) { Some(claim) } else { None }
    }

    fn ask(&self, numbers: impl Iterator<Item = u64>, request: fn() -> Request) -> Vec<Answer> {
        let requests: Vec<_> =
            numbers.map(|number| (self.sealer.name(number), request())).collect();
        self.blocks.cluster.exchange(&requests)
    }

    /// The block in an answer, if it has one and that is genuine.
    fn open(&self, number: u64, answer: Answer) -> Option<Block> {
        let data = match answer {
            Answer::Value(value) => self.sealer.open(number, value),
            Answer::Oversized | Answer::Done => None,
            _ => return None,
        };
        let Some(data) = data.filter(|data| data.len() == self.snapshot.length_of(number)) else {
            let server = self.blocks.cluster.server_of(self.sealer.name(number));
            server.invalid.add(1);
            tracing::warn!(
                "server {} gave a value that fails authentication, so the block comes from SOURCE",
                server.address
            );
            return None;
        };
        self.blocks.counters.from_cluster.add(data.len() as u64);
        Some(data.into())
    }

    /// Reads blocks that are in order from SOURCE, and returns those that it could.
    fn read_source(&mut self, mut missing: Vec<Missing>, class: Class) -> Vec<(u64, Block)> {
        let mut read = Vec::new();
        for run in missing.chunk_by_mut(|one, next| next.number == one.number + 1) {
            let numbers = run[0].number..run[0].number + run.len() as u64;
            let mut data = self.blocks.source.read(self.snapshot, numbers).into_iter().flatten();
            for Missing { number, claim, is_wanted } in run {
                let block = data.next().map(Block::new);
                self.owed.extend(is_wanted.then(|| (*number, block.clone())));
                let Some(block) = block else { continue };
                self.blocks.counters.from_source.add(block.len() as u64);
                match claim.take() {
                    Some(claim) => claim.deliver(&block, Origin::Source, class),
                    None => {
                        self.blocks.buffer.keep((self.snapshot.key.tag(), *number), &block, class);
                    }
                }
                read.push((*number, block));
            }
        }
        read
    }

    /// Stores the blocks that are owed, and gives up the leases of those that cannot be.
    fn store(&mut self) {
        let requests = std::mem::take(&mut self.owed).into_iter().map(|(number, block)| {
            let value = block.and_then(|block| self.sealer.seal(number, &block));
            (self.sealer.name(number), value.map_or(Request::Delete, Request::Store))
        });
        let (requests, mut refused) = (requests.collect::<Vec<_>>(), Vec::new());
        for ((name, request), answer) in
            requests.iter().zip(self.blocks.cluster.exchange(&requests))
        {
            match (request, answer) {
                (Request::Store(value), Answer::Done) => {
                    self.blocks.counters.stored.add(value.len() as u64);
                }
                (Request::Store(_), Answer::Refused) => refused.push((*name, Request::Delete)),
                _ => {}
            }
        }
        self.blocks.cluster.exchange(&refused);
    }

    /// Gets claimed blocks from wherever they are. `None` means that SOURCE could not give one.
    fn fetch(
        &mut self,
        mut claims: Vec<Claim<'a>>,
        class: Class,
        mut take: impl FnMut(u64, Served),
    ) -> Option<()> {
        let (start, counters, mut origin) = (Instant::now(), &self.blocks.counters, Origin::Remote);
        while !claims.is_empty() {
            let answers = self.ask(claims.iter().map(|claim| claim.id.1), || Request::GetOrLease);
            let mut missing = Vec::new();
            for (claim, answer) in std::mem::take(&mut claims).into_iter().zip(answers) {
                let (number, is_wanted) =
                    (claim.id.1, !matches!(answer, Answer::Unavailable | Answer::Refused));
                if answer == Answer::Leased && start.elapsed() < MAX_LEASE_WAIT {
                    claims.push(claim);
                } else if let Some(block) = self.open(number, answer) {
                    claim.deliver(&block, origin, class);
                    take(number, Served { block, origin, is_miss: origin == Origin::Remote });
                } else {
                    missing.push(Missing { number, claim: Some(claim), is_wanted });
                }
            }
            match std::mem::replace(&mut origin, Origin::Leased) {
                Origin::Leased => counters.lease_takeovers.add(missing.len() as u64),
                _ => counters.lease_waits.add(claims.len() as u64),
            }
            let (wanted, read) = (missing.len(), self.read_source(missing, class));
            (read.len() == wanted).then_some(())?;
            for (number, block) in read {
                take(number, Served { block, origin: Origin::Source, is_miss: true });
            }
            if !claims.is_empty() {
                self.store();
                std::thread::sleep((start.elapsed() / 8).clamp(LEASE_POLLS[0], LEASE_POLLS[1]));
            }
        }
        Some(())
    }

    /// Gets a reader's blocks. `None` means that it must read SOURCE itself, which will tell it of any error.
    pub fn read(&mut self, numbers: Range<u64>) -> Option<Vec<Served>> {
        let mut served: Vec<Option<Served>> = numbers.clone().map(|_| None).collect();
        let class = if numbers.end - numbers.start < STREAMING_BLOCKS {
            Class::Read
        } else {
            Class::Streamed
        };
        let place = |number: u64| (number - numbers.start) as usize;
        let found = |(block, origin)| Served { block, origin, is_miss: false };
        for _ in 0..MAX_ATTEMPTS {
            let (mut claims, mut coming) = (Vec::new(), Vec::new());
            for (number, slot) in
                numbers.clone().zip(&mut served).filter(|(_, slot)| slot.is_none())
            {
                match self.find(number, Some(class)) {
                    Slot::Here(block) => *slot = Some(found((block, Origin::Local))),
                    Slot::Coming(arrival) => coming.push((number, arrival)),
                    Slot::Claimed(claim) => claims.push(claim),
                }
            }
            self.fetch(claims, class, |number, block| served[place(number)] = Some(block))?;
            if coming.is_empty() {
                break;
            }
            self.store();
            for (number, arrival) in coming {
                served[place(number)] = arrival.wait().clone().map(found);
            }
        }
        served.into_iter().collect()
    }

    /// Brings into the cluster those blocks that it lacks and nobody is fetching, and returns their numbers.
    /// Those that it cannot take are fetched only if they are `wanted_soon`.
    pub fn prefetch_from_source(
        &mut self,
        numbers: Range<u64>,
        wanted_soon: bool,
    ) -> Option<Vec<u64>> {
        let answers = self.ask(numbers.clone(), || Request::Lease);
        let missing = numbers.zip(answers).filter_map(|(number, answer)| match answer {
            Answer::Won => Some(Missing { number, claim: self.claim(number), is_wanted: true }),
            Answer::Unavailable | Answer::Refused if wanted_soon => {
                Some(Missing { number, claim: Some(self.claim(number)?), is_wanted: false })
            }
            _ => None,
        });
        let missing: Vec<_> = missing.collect();
        let (wanted, read) = (missing.len(), self.read_source(missing, Class::AheadFromSource));
        (read.len() == wanted).then(|| read.into_iter().map(|(number, _)| number).collect())
    }

    /// Brings into the buffer those blocks that the cluster has, and returns their numbers.
    pub fn prefetch_from_cluster(&self, numbers: Range<u64>) -> Vec<u64> {
        let claims: Vec<_> = numbers.filter_map(|number| self.claim(number)).collect();
        let answers = self.ask(claims.iter().map(|claim| claim.id.1), || Request::Get);
        let fetched = claims.into_iter().zip(answers).filter_map(|(claim, answer)| {
            let (number, block) = (claim.id.1, self.open(claim.id.1, answer)?);
            claim.deliver(&block, Origin::Remote, Class::AheadFromCluster);
            Some(number)
        });
        fetched.collect()
    }
}

impl Drop for Transfer<'_> {
    fn drop(&mut self) {
        self.store();
    }
}
