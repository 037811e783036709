//! Takes disclosed hints from the hint call or `tip run` to the engine, in their order.

mod discloser;
mod resolve;

use std::sync::Arc;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};
use tip_ebpf::{Credentials, HintCall, Subject};
use tip_engine::{Hint, SourceId, StreamId, Trust};
use tip_wire::Request;

use crate::cache::{FileSystem, Opener, Place};
use crate::controller::Controller;
use crate::status::HintCounts;
use crate::text::printable;
use discloser::Discloser;
pub(crate) use discloser::{Target, Wish};
use resolve::Outcome;

pub(crate) const SOURCE: SourceId = SourceId(0);
pub(crate) const NAME: &str = "hints";

// One user may have a quarter of each limit, or a third of the threads that open paths.
const MAX_STREAMS_EACH: usize = tip_engine::MAX_STREAMS / 4;
const MAX_RANGES_EACH: usize = tip_engine::MAX_QUEUED_RANGES;
const MAX_OPEN_BATCHES_EACH: usize = 32;
/// The memory that hints may take while they wait for their paths to be opened.
const MAX_WAITING_BYTES: usize = 256 << 20;
const MAX_WAITING_BYTES_EACH: usize = MAX_WAITING_BYTES / 4;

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

#[derive(Default)]
pub(crate) struct Disclosures {
    processes: HashMap<u32, Discloser>,
    /// The user and memory of each batch that a thread has, by ticket. A thread that waits for a disk
    /// cannot be called back, so these count against their users even after a cancel or an exit.
    opening: HashMap<u64, (u32, usize)>,
    next_ticket: u64,
    pub counts: HintCounts,
}

impl Disclosures {
    pub fn stream_of(&self, pid: u32) -> Option<StreamId> {
        self.processes.get(&pid).map(|process| process.stream)
    }

    pub fn is_empty(&self) -> bool {
        self.processes.is_empty()
    }

    pub fn pids(&self) -> Vec<u32> {
        self.processes.keys().copied().collect()
    }

    /// Whether some hints have not reached the engine.
    pub fn is_opening(&self) -> bool {
        self.processes.values().any(|process| !process.is_drained())
    }

    pub fn backlog(&self, pid: u32) -> Backlog {
        let Some(process) = self.processes.get(&pid) else { return Backlog::default() };
        Backlog { full: process.bytes() > MAX_WAITING_BYTES_EACH / 16, ..process.report.clone() }
    }

    fn of_user(&self, uid: u32) -> impl Iterator<Item = &Discloser> {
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
}

impl Controller {
    /// The record of a process's hints, made if the limits allow.
    fn discloser(&mut self, pid: u32, uid: u32) -> Option<&mut Discloser> {
        let known = self.hints.processes.get(&pid).map(|process| process.uid);
        if known.is_none()
            && self.hints.of_user(uid).count() < MAX_STREAMS_EACH
            && let Ok(stream) = self.engine.open_stream(self.now, SOURCE, Trust::DISCLOSED)
        {
            self.hints.processes.insert(pid, Discloser::new(stream, uid));
        }
        if !self.hints.processes.contains_key(&pid) {
            self.tracer().inspect(|tracer| tracer.unfollow(pid));
        } else if self.hints.has_room(known.unwrap_or(uid)) {
            return self.hints.processes.get_mut(&pid);
        }
        self.hints.counts.over_limit += 1;
        None
    }

    pub(crate) fn take_hint_call(&mut self, call: HintCall) {
        let HintCall { pid, uid, thread, cgroup, subject, message } = call;
        if message == tip_wire::encode_cancel() {
            return self.forget_hints(pid);
        }
        if self.sources_off.contains(&NAME) {
            self.hints.counts.switched_off += 1;
            return self.forget_hints(pid);
        }
        let new = self.hints.stream_of(pid).is_none();
        let Some(stream) = self.discloser(pid, uid).map(|process| process.stream) else { return };
        if new {
            self.lodge(stream, cgroup, pid);
        }
        let Some(process) = self.hints.processes.get_mut(&pid) else { return };
        let (target, pattern) = match (process.decode(thread, &message), subject) {
            (Ok(None), _) => return,
            (Ok(Some(Request::Cancel)), _) => return self.forget_hints(pid),
            (Ok(Some(Request::Hint { path: None, pattern })), Subject::Open { fd, file, size }) => {
                self.names.set_holder(self.now, file, (pid, fd));
                (Target::Open { file, size }, pattern)
            }
            (Ok(Some(Request::Hint { path: Some(path), pattern })), Subject::Caller(caller)) => {
                let Some(caller) = caller else { return self.hints.counts.over_limit += 1 };
                (Target::Path { path, caller: Some(process.share(caller)) }, pattern)
            }
            _ => return self.hints.counts.malformed += 1,
        };
        self.take_wish(pid, uid, Wish { target, pattern });
    }

    pub(crate) fn take_wish(&mut self, pid: u32, uid: u32, wish: Wish) {
        let Some(process) = self.discloser(pid, uid) else { return };
        match wish.target {
            // The reads of this hint may be the very next events.
            Target::Open { file, size } if process.is_drained() => {
                let (stream, uid) = (process.stream, process.uid);
                self.disclose(stream, uid, Hint { file, size, pattern: wish.pattern });
            }
            _ => process.push(wish),
        }
    }

    fn disclose(&mut self, stream: StreamId, uid: u32, hint: Hint) {
        let queued: usize =
            self.hints.of_user(uid).map(|process| self.engine.queued_ranges(process.stream)).sum();
        match queued + hint.pattern.ranges.len() <= MAX_RANGES_EACH
            && self.engine.disclose(self.now, stream, hint).is_ok()
        {
            true => self.hints.counts.accepted += 1,
            false => self.hints.counts.over_limit += 1,
        }
    }

    /// Ends a process's stream, because it has cancelled its hints or exited.
    pub(crate) fn forget_hints(&mut self, pid: u32) {
        if let Some(process) = self.hints.processes.remove(&pid) {
            self.close_stream(process.stream);
        }
        self.tracer().inspect(|tracer| tracer.unfollow(pid));
    }

    /// Starts opening as many hinted paths as the engine has use for.
    pub(crate) fn open_paths(&mut self) {
        let mut open = HashMap::<u32, usize>::default();
        self.hints.opening.values().for_each(|(uid, _)| *open.entry(*uid).or_default() += 1);
        for (&pid, process) in self.hints.processes.iter_mut().filter(|(_, one)| !one.is_drained())
        {
            let open = open.entry(process.uid).or_default();
            let appetite = self.engine.appetite(process.stream);
            while *open < MAX_OPEN_BATCHES_EACH
                && let Some(wishes) = process.start_batch(self.hints.next_ticket, appetite)
            {
                *open += 1;
                let (ticket, opener) = (self.hints.next_ticket, self.opener.clone());
                let mailbox = self.mailbox.clone();
                self.hints.next_ticket += 1;
                let bytes = wishes.iter().map(Wish::bytes).sum();
                self.hints.opening.insert(ticket, (process.uid, bytes));
                self.path_pool.run(move || {
                    let outcomes = resolve::resolve(&opener, pid, wishes);
                    mailbox.post(move |controller| controller.paths_opened(pid, ticket, outcomes));
                });
            }
        }
    }

    fn paths_opened(&mut self, pid: u32, ticket: u64, outcomes: Vec<Outcome>) {
        self.hints.opening.remove(&ticket);
        let Some(process) = self.hints.processes.get_mut(&pid) else { return };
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
                    if let (Opener::Own, Some((path, kind))) = (&self.opener, name) {
                        self.names.set(
                            self.now,
                            hint.file,
                            Place { path: path.into(), holder: None },
                        );
                        self.watch(hint.file.device, kind != FileSystem::Overlay);
                    }
                    self.disclose(stream, uid, hint);
                }
                Outcome::Unreadable(_) => self.hints.counts.unreadable += 1,
                Outcome::Unmanaged => self.hints.counts.unmanaged += 1,
            }
        }
    }
}

/// Shared by a process's hints, since it seldom changes between them.
type Caller = Arc<Credentials>;
