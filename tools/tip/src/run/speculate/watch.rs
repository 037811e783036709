//! Starts a copy while the command waits for its disks, drops one that costs too much or does not help,
//! and starts another.
//!
//! A copy goes astray when it acts on data that it was not given. A new one finds all that the command
//! has read in the cache, so it reaches the command's place with the real data, and goes on from there.

use std::ffi::OsString;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use anyhow::Result;
use tip_daemon::progress::Tree;

use super::MAX_MEMORY;
use super::copy::Copy;
use super::files::Input;
use super::supervisor::SeccompSupervisor;
use crate::run::Router;

/// The copy starts once the command has read this much from disk, so a cached run has none.
const COLD_BYTES: u64 = 16 << 10;
const FIRST_LOOK: Duration = Duration::from_millis(2);
const LATER_LOOK: Duration = Duration::from_millis(20);
const JUDGING_INTERVAL: Duration = Duration::from_millis(100);
/// Each hint earns the copy processor time, of which it can save up a bounded amount.
const CPU_PER_HINT: Duration = Duration::from_millis(10);
const MAX_SAVED_CPU: Duration = Duration::from_secs(1);
/// A command that fetches nearly all its data itself for this many intervals has no use for the
/// hints: the copy is behind it, or on a wrong path. The second is for a copy that has ended.
const MAX_USELESS_INTERVALS: [u32; 2] = [5, 1];
/// Until it has given this many, a copy may still be going through a slow start with the command.
const JUDGED_HINTS: u64 = 64;
/// A copy has helped if the command has since read this much that it did not fetch itself.
const HELPED_BYTES: u64 = 64 << 10;
/// The next starts no sooner than this many times the processor time that it took, from its own start.
const TIME_PER_CPU: u32 = 10;
/// After one that has not helped, the next also waits this long, and twice as long each further time. Its
/// wrong hints can take an array of hard disks a third of a second.
const FIRST_DELAY: Duration = Duration::from_secs(10);
/// No copy starts after this many of those in a row.
const MAX_FAILURES: u32 = 8;

pub struct Watch {
    pub command: u32,
    pub threads: usize,
    pub router: Arc<Router>,
    pub end: mpsc::Receiver<()>,
}

/// How a copy has fared.
#[derive(Default)]
struct Outcome {
    helped: bool,
    cpu: Duration,
    /// It ran out of processor time or memory, as the next one would.
    too_costly: bool,
}

impl Watch {
    /// Returns `None` once the command has ended.
    fn sleep(&self, time: Duration) -> Option<()> {
        (self.end.recv_timeout(time) == Err(RecvTimeoutError::Timeout)).then_some(())
    }

    /// Waits until the command has fetched more than `bytes` itself.
    fn until_fetched(&self, bytes: u64) -> Option<()> {
        let mut look = FIRST_LOOK;
        while Tree::of(self.command).reads().from_disk < bytes + COLD_BYTES {
            self.sleep(look)?;
            look = (look + look / 2).min(LATER_LOOK);
        }
        Some(())
    }

    pub fn run(&self, words: &[OsString], input: &std::io::Result<Input>) -> Result<()> {
        let (mut fetched, mut failures) = (0, 0);
        while failures < MAX_FAILURES && self.until_fetched(fetched).is_some() {
            let input = input.as_ref().map_err(|error| anyhow::anyhow!("{error}"))?.open()?;
            let (started, (copy, listener)) = (Instant::now(), Copy::start(words, input)?);
            let hints = Arc::new(AtomicU64::new(0));
            let supervisor = SeccompSupervisor::new(
                listener,
                copy.pid(),
                self.router.clone(),
                hints.clone(),
                self.threads,
            );
            let serving = std::thread::Builder::new()
                .name("tip-supervise".into())
                .spawn(|| supervisor.serve())?;
            let Some(outcome) = self.judge(copy, &hints) else { break };
            self.router.withdraw();
            // A panic there has ended this process.
            let _ = serving.join();
            failures = if outcome.helped { 0 } else { failures + 1 };
            let delay = FIRST_DELAY * ((1 << failures) / 2);
            let delay = delay.max((outcome.cpu * TIME_PER_CPU).saturating_sub(started.elapsed()));
            if outcome.too_costly || self.sleep(delay).is_none() {
                break;
            }
            self.router.reopen();
            fetched = Tree::of(self.command).reads().from_disk;
        }
        Ok(())
    }

    /// Drops the copy if it costs too much. Returns once its hints are of no use, unless the command ends first.
    fn judge(&self, copy: Copy, hints: &AtomicU64) -> Option<Outcome> {
        let (mut copy, mut saved, mut paid) = (Some(copy), MAX_SAVED_CPU, 0);
        let (mut before, mut useless) = (Tree::of(self.command).reads(), 0);
        let (mut outcome, mut served) = (Outcome::default(), 0);
        loop {
            self.sleep(JUDGING_INTERVAL)?;
            if let Some(usage) = copy.as_ref().map(|copy| Tree::of(copy.pid()).usage()) {
                let count = hints.load(Ordering::Relaxed);
                saved += CPU_PER_HINT * (count - paid) as u32;
                saved =
                    saved.saturating_sub(usage.cpu.saturating_sub(outcome.cpu)).min(MAX_SAVED_CPU);
                (outcome.cpu, paid) = (usage.cpu.max(outcome.cpu), count);
                outcome.too_costly = saved.is_zero() || usage.memory > MAX_MEMORY;
                copy.take_if(|_| outcome.too_costly || usage.tasks <= 1);
            }
            let now = Tree::of(self.command).reads();
            let [all, from_disk] = [(now.all, before.all), (now.from_disk, before.from_disk)]
                .map(|(now, before)| now.saturating_sub(before));
            before = now;
            if all > 0 && (paid >= JUDGED_HINTS || copy.is_none()) {
                useless = if from_disk >= all - all / 10 { useless + 1 } else { 0 };
            }
            served += if 2 * from_disk < all { all - from_disk } else { 0 };
            if useless >= MAX_USELESS_INTERVALS[usize::from(copy.is_none())] {
                return Some(Outcome { helped: paid > 0 && served >= HELPED_BYTES, ..outcome });
            }
        }
    }
}
