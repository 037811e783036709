//! Takes disclosed hints from the hint call or `tip run` to the engine, in their order.

mod client;
mod resolve;

use foldhash::HashMap;
use tip_ebpf::{HintCall, Subject};
use tip_engine::{Hint, StreamId, Trust};
use tip_wire::Request;

use crate::files::{Opener, Place, Workers};
use crate::shared::Shared;
use crate::sources::{HINTS, HINTS_NAME};
use crate::status::HintCounts;
use crate::sys::channel::Sender;
use crate::sys::filesystem::FileSystem;
use crate::text::printable;
pub use client::Backlog;
use client::HintClient;
use client::Outcome;
pub(crate) use client::{PendingHint, Target};

// One user may have a quarter of each limit, or a third of the threads that open paths.
const MAX_STREAMS_EACH: usize = tip_engine::MAX_STREAMS / 4;
const MAX_RANGES_EACH: usize = tip_engine::MAX_QUEUED_RANGES;
const MAX_OPEN_BATCHES_EACH: usize = 32;
/// The memory that hints may take while they wait for their paths to be opened.
const MAX_WAITING_BYTES: usize = 256 << 20;
const MAX_WAITING_BYTES_EACH: usize = MAX_WAITING_BYTES / 4;

/// The files that a batch of hints names.
pub(crate) struct Resolved {
    pid: u32,
    ticket: u64,
    outcomes: Vec<Outcome>,
}

pub(crate) struct Hints {
    workers: Workers,
    resolved: Sender<Resolved>,
    processes: HashMap<u32, HintClient>,
    /// The user and memory of each batch that a thread has, by ticket. A thread that waits for a disk
    /// cannot be called back, so these count against their users even after a cancel or an exit.
    opening: HashMap<u64, (u32, usize)>,
    next_ticket: u64,
    counts: HintCounts,
}

impl Hints {
    pub fn new(workers: Workers, resolved: Sender<Resolved>) -> Self {
        let (processes, opening, counts) = Default::default();
        Self { workers, resolved, processes, opening, next_ticket: 0, counts }
    }

    pub fn counts(&self) -> HintCounts {
        self.counts.clone()
    }

    /// Forgets the processes that `gone` chooses.
    pub fn forget_if(&mut self, shared: &mut Shared, gone: impl Fn(u32) -> bool) {
        let pids: Vec<_> = self.processes.keys().copied().filter(|pid| gone(*pid)).collect();
        pids.into_iter().for_each(|pid| self.forget(shared, pid));
    }

    pub fn stream_of(&self, pid: u32) -> Option<StreamId> {
        self.processes.get(&pid).map(|process| process.stream)
    }

    pub fn is_empty(&self) -> bool {
        self.processes.is_empty()
    }

    /// Whether some hints have not reached the engine.
    pub fn is_opening(&self) -> bool {
        self.processes.values().any(|process| !process.is_drained())
    }

    pub fn backlog(&self, pid: u32) -> Backlog {
        let Some(process) = self.processes.get(&pid) else { return Backlog::default() };
        Backlog { full: process.bytes() > MAX_WAITING_BYTES_EACH / 16, ..process.report.clone() }
    }

    fn of_user(&self, uid: u32) -> impl Iterator<Item = &HintClient> {
        self.processes.values().filter(move |process| process.uid == uid)
    }

    fn has_room(&self, uid: u32) -> bool {
        let waiting = self.processes.values().map(|process| (process.uid, process.bytes()));
        let (mut own, mut all) = (0, 0);
        for (user, bytes) in waiting.chain(self.opening.values().copied()) {
            (own, all) = (own + if user == uid { bytes } else { 0 }, all + bytes);
        }
        own < MAX_WAITING_BYTES_EACH && all < MAX_WAITING_BYTES
    }

    /// The record of a process's hints, made if the limits allow.
    fn client(&mut self, shared: &mut Shared, pid: u32, uid: u32) -> Option<&mut HintClient> {
        let known = self.processes.get(&pid).map(|process| process.uid);
        if known.is_none()
            && self.of_user(uid).count() < MAX_STREAMS_EACH
            && let Ok(stream) = shared.engine.open_stream(shared.now, HINTS, Trust::DISCLOSED)
        {
            self.processes.insert(pid, HintClient::new(stream, uid));
        }
        if !self.processes.contains_key(&pid) {
            shared.probes.tracer().inspect(|tracer| tracer.unfollow(pid));
        } else if self.has_room(known.unwrap_or(uid)) {
            return self.processes.get_mut(&pid);
        }
        self.counts.over_limit += 1;
        None
    }

    pub fn take_call(&mut self, shared: &mut Shared, call: HintCall) {
        let HintCall { pid, uid, thread, cgroup, subject, message } = call;
        if message == tip_wire::encode_cancel() {
            return self.forget(shared, pid);
        }
        if shared.mode.is_off(HINTS_NAME) {
            self.counts.switched_off += 1;
            return self.forget(shared, pid);
        }
        let new = self.stream_of(pid).is_none();
        let Some(stream) = self.client(shared, pid, uid).map(|process| process.stream) else {
            return;
        };
        if new {
            shared.placement().assign_cgroup(stream, cgroup, pid);
        }
        let Some(process) = self.processes.get_mut(&pid) else { return };
        let (target, pattern) = match (process.decode(thread, &message), subject) {
            (Ok(None), _) => return,
            (Ok(Some(Request::Cancel)), _) => return self.forget(shared, pid),
            (Ok(Some(Request::Hint { path: None, pattern })), Subject::Open { fd, file, size }) => {
                shared.names.set_holder(shared.now, file, (pid, fd));
                (Target::Open { file, size }, pattern)
            }
            (Ok(Some(Request::Hint { path: Some(path), pattern })), Subject::Caller(caller)) => {
                let Some(caller) = caller else { return self.counts.over_limit += 1 };
                (Target::Path { path, caller: Some(process.share(caller)) }, pattern)
            }
            _ => return self.counts.malformed += 1,
        };
        self.take(shared, pid, uid, PendingHint { target, pattern });
    }

    pub fn take(&mut self, shared: &mut Shared, pid: u32, uid: u32, pending: PendingHint) {
        let Some(process) = self.client(shared, pid, uid) else { return };
        match pending.target {
            // The reads of this hint may be the very next events.
            Target::Open { file, size } if process.is_drained() => {
                let (stream, uid) = (process.stream, process.uid);
                self.disclose(shared, stream, uid, Hint { file, size, pattern: pending.pattern });
            }
            _ => process.push(pending),
        }
    }

    fn disclose(&mut self, shared: &mut Shared, stream: StreamId, uid: u32, hint: Hint) {
        let queued: usize =
            self.of_user(uid).map(|process| shared.engine.queued_ranges(process.stream)).sum();
        match queued + hint.pattern.ranges.len() <= MAX_RANGES_EACH
            && shared.engine.disclose(shared.now, stream, hint).is_ok()
        {
            true => self.counts.accepted += 1,
            false => self.counts.over_limit += 1,
        }
    }

    /// Ends a process's stream, because it has cancelled its hints or exited.
    pub fn forget(&mut self, shared: &mut Shared, pid: u32) {
        if let Some(process) = self.processes.remove(&pid) {
            shared.placement().close_stream(process.stream);
        }
        shared.probes.tracer().inspect(|tracer| tracer.unfollow(pid));
    }

    /// Starts opening as many hinted paths as the engine has use for.
    pub fn open_paths(&mut self, shared: &Shared) {
        let mut open = HashMap::<u32, usize>::default();
        self.opening.values().for_each(|(uid, _)| *open.entry(*uid).or_default() += 1);
        for (&pid, process) in self.processes.iter_mut().filter(|(_, one)| !one.is_drained()) {
            let open = open.entry(process.uid).or_default();
            let appetite = shared.engine.appetite(process.stream);
            while *open < MAX_OPEN_BATCHES_EACH
                && let Some(hints) = process.start_batch(self.next_ticket, appetite)
            {
                *open += 1;
                let (ticket, resolved) = (self.next_ticket, self.resolved.clone());
                self.next_ticket += 1;
                let bytes = hints.iter().map(PendingHint::bytes).sum();
                self.opening.insert(ticket, (process.uid, bytes));
                self.workers.run(move |opener| {
                    resolved.send(Resolved {
                        pid,
                        ticket,
                        outcomes: resolve::resolve(opener, pid, hints),
                    });
                });
            }
        }
    }

    pub fn paths_opened(
        &mut self,
        shared: &mut Shared,
        Resolved { pid, ticket, outcomes }: Resolved,
    ) {
        self.opening.remove(&ticket);
        let Some(process) = self.processes.get_mut(&pid) else { return };
        let (stream, uid, outcomes) =
            (process.stream, process.uid, process.finish_batch(ticket, outcomes));
        for outcome in &outcomes {
            if let Outcome::Unreadable(path) = outcome {
                process.report.unreadable += 1;
                process.report.first_unreadable.get_or_insert_with(|| printable(path));
            }
        }
        for outcome in outcomes {
            match outcome {
                Outcome::Found { hint, name } => {
                    if let (Opener::Own, Some((path, kind))) = (self.workers.opener(), name) {
                        shared.names.set(
                            shared.now,
                            hint.file,
                            Place { path: path.into(), holder: None },
                        );
                        shared.probes.watch(hint.file.device, kind != FileSystem::Overlay);
                    }
                    self.disclose(shared, stream, uid, hint);
                }
                Outcome::Unreadable(_) => self.counts.unreadable += 1,
                Outcome::Unmanaged => self.counts.unmanaged += 1,
            }
        }
    }
}
