//! One process's hints on their way to the engine. Paths are opened in parallel, and what they
//! name is put back in order.

use std::collections::VecDeque;
use std::path::PathBuf;

use foldhash::HashMap;
use tip_ebpf::Credentials;
use tip_engine::{FileId, Pattern, StreamId};
use tip_wire::{Assembler, Range, Request};

use super::resolve::Outcome;
use super::{Backlog, Caller};

/// One thread opens this many paths in a row. Neighbours in a list mostly share their disk blocks.
const BATCH_WISHES: usize = 16;
/// A batch ends early at this many ranges, since the engine limits those too.
const BATCH_RANGES: usize = 8192;
/// How many batches may wait for a slow one before them.
const MAX_BATCHES: usize = 256;
/// How many of a process's threads may be in the middle of a hint of several messages.
const MAX_PARTIAL_HINTS: usize = 64;

/// The file that a hint is about.
pub(crate) enum Target {
    Open {
        file: FileId,
        size: u64,
    },
    /// To be opened as `caller`, or as this process if there is none.
    Path {
        path: PathBuf,
        caller: Option<Caller>,
    },
}

/// A hint whose file may not be known yet.
pub(crate) struct Wish {
    pub target: Target,
    pub pattern: Pattern,
}

impl Wish {
    pub(super) fn bytes(&self) -> usize {
        let path = match &self.target {
            Target::Path { path, .. } => path.as_os_str().len(),
            Target::Open { .. } => 0,
        };
        2 * size_of::<Self>() + path + self.pattern.ranges.len() * size_of::<Range>()
    }
}

struct Batch {
    ticket: u64,
    wishes: usize,
    bytes: usize,
    outcomes: Option<Vec<Outcome>>,
}

pub(super) struct Discloser {
    pub stream: StreamId,
    pub uid: u32,
    pub report: Backlog,
    partial: HashMap<u32, Assembler>,
    caller: Option<Caller>,
    waiting: VecDeque<Wish>,
    batches: VecDeque<Batch>,
    /// The memory of the wishes that are waiting or in a batch.
    bytes: usize,
}

impl Discloser {
    pub fn new(stream: StreamId, uid: u32) -> Self {
        Self {
            stream,
            uid,
            report: Backlog::default(),
            partial: HashMap::default(),
            caller: None,
            waiting: VecDeque::new(),
            batches: VecDeque::new(),
            bytes: 0,
        }
    }

    pub fn bytes(&self) -> usize {
        let ranges: usize = self.partial.values().map(Assembler::held_ranges).sum();
        self.bytes + ranges * size_of::<Range>()
    }

    pub fn is_drained(&self) -> bool {
        self.waiting.is_empty() && self.batches.is_empty()
    }

    pub fn decode(
        &mut self,
        thread: u32,
        message: &[u8],
    ) -> Result<Option<Request>, tip_wire::Error> {
        let mut assembler = self.partial.remove(&thread).unwrap_or_default();
        let request = assembler.push(message)?;
        if request.is_none() && self.partial.len() < MAX_PARTIAL_HINTS {
            self.partial.insert(thread, assembler);
        }
        Ok(request)
    }

    pub fn share(&mut self, caller: Credentials) -> Caller {
        self.caller.take_if(|known| **known != caller);
        self.caller.get_or_insert_with(|| caller.into()).clone()
    }

    pub fn push(&mut self, wish: Wish) {
        self.bytes += wish.bytes();
        self.waiting.push_back(wish);
    }

    /// The next wishes to resolve, unless `appetite` of them are being resolved already.
    pub fn start_batch(&mut self, ticket: u64, appetite: usize) -> Option<Vec<Wish>> {
        let started = self.batches.iter().map(|batch| batch.wishes).sum::<usize>();
        let bytes_started = self.batches.iter().map(|batch| batch.bytes).sum::<usize>();

        let busy = self.batches.len() >= MAX_BATCHES
            || bytes_started > tip_engine::MAX_QUEUED_RANGES / 4 * size_of::<Range>();
        if self.waiting.is_empty() || started >= appetite || busy {
            return None;
        }
        let mut ranges = 0;
        let fitting = self.waiting.iter().take(BATCH_WISHES).take_while(|wish| {
            let fits = ranges < BATCH_RANGES;
            ranges += wish.pattern.ranges.len();
            fits
        });
        let count = fitting.count();
        let wishes: Vec<_> = self.waiting.drain(..count).collect();
        let bytes = wishes.iter().map(Wish::bytes).sum();
        self.batches.push_back(Batch { ticket, wishes: count, bytes, outcomes: None });
        Some(wishes)
    }

    /// Takes a batch's outcomes, and returns all that are now next in order.
    pub fn finish_batch(&mut self, ticket: u64, outcomes: Vec<Outcome>) -> Vec<Outcome> {
        if let Some(batch) = self.batches.iter_mut().find(|batch| batch.ticket == ticket) {
            batch.outcomes = Some(outcomes);
        }
        let mut ready = Vec::new();
        while let Some(outcomes) = self.batches.front_mut().and_then(|batch| batch.outcomes.take())
        {
            ready.extend(outcomes);
            self.bytes -= self.batches.pop_front().map_or(0, |batch| batch.bytes);
        }
        ready
    }
}
