//! One process's hints on their way to the engine. Paths are opened in parallel, and what they
//! name is put back in order.

use std::collections::VecDeque;
use std::path::PathBuf;
use std::sync::Arc;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};
use tip_ebpf::Credentials;
use tip_engine::{FileId, Hint, Pattern, StreamId};
use tip_wire::{Assembler, Range, Request};

use crate::params::hints::BATCH_HINTS;
use crate::sys::filesystem::FileSystem;

/// A batch ends early at this many ranges, since the engine limits those too.
const BATCH_RANGES: usize = 8192;
/// How many batches may wait for a slow one before them.
const MAX_BATCHES: usize = 256;
/// How many of a process's threads may be in the middle of a hint of several messages.
const MAX_PARTIAL_HINTS: usize = 64;

/// How far the controller is with one process's hints.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Backlog {
    /// It has enough for now. More would only wait, and past a limit be refused.
    pub full: bool,
    /// Paths that name nothing that the process may read.
    pub unreadable: u64,
    /// The first of them.
    pub first_unreadable: Option<String>,
}

/// Shared by a process's hints, since it seldom changes between them.
type Caller = Arc<Credentials>;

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
pub(crate) struct PendingHint {
    pub target: Target,
    pub pattern: Pattern,
}

impl PendingHint {
    pub(super) fn bytes(&self) -> usize {
        let path = match &self.target {
            Target::Path { path, .. } => path.as_os_str().len(),
            Target::Open { .. } => 0,
        };
        2 * size_of::<Self>() + path + self.pattern.ranges.len() * size_of::<Range>()
    }
}

/// What it turns out to name.
pub(super) enum Outcome {
    Found {
        hint: Hint,
        name: Option<(PathBuf, FileSystem)>,
    },
    /// Missing and forbidden are one outcome, so that a hint cannot tell them apart.
    Unreadable(PathBuf),
    /// Readable, but not a regular file that tip looks after.
    Unmanaged,
}

struct Batch {
    ticket: u64,
    hints: usize,
    bytes: usize,
    outcomes: Option<Vec<Outcome>>,
}

pub(super) struct HintClient {
    pub stream: StreamId,
    pub uid: u32,
    pub report: Backlog,
    partial: HashMap<u32, Assembler>,
    caller: Option<Caller>,
    waiting: VecDeque<PendingHint>,
    batches: VecDeque<Batch>,
    /// The memory of the hints that are waiting or in a batch.
    bytes: usize,
}

impl HintClient {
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

    pub fn push(&mut self, pending: PendingHint) {
        self.bytes += pending.bytes();
        self.waiting.push_back(pending);
    }

    /// The next hints to resolve, unless `appetite` of them are being resolved already.
    pub fn start_batch(&mut self, ticket: u64, appetite: usize) -> Option<Vec<PendingHint>> {
        let started = self.batches.iter().map(|batch| batch.hints).sum::<usize>();
        let bytes_started = self.batches.iter().map(|batch| batch.bytes).sum::<usize>();

        let busy = self.batches.len() >= MAX_BATCHES
            || bytes_started > tip_engine::MAX_QUEUED_RANGES / 4 * size_of::<Range>();
        if self.waiting.is_empty() || started >= appetite || busy {
            return None;
        }
        let mut ranges = 0;
        let fitting = self.waiting.iter().take(BATCH_HINTS).take_while(|pending| {
            let fits = ranges < BATCH_RANGES;
            ranges += pending.pattern.ranges.len();
            fits
        });
        let count = fitting.count();
        let hints: Vec<_> = self.waiting.drain(..count).collect();
        let bytes = hints.iter().map(PendingHint::bytes).sum();
        self.batches.push_back(Batch { ticket, hints: count, bytes, outcomes: None });
        Some(hints)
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
