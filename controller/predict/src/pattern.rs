//! Strides, nested strides, and irregular steps that repeat.
//!
//! A reader's past in one file is a path through a graph of intervals and sizes, as in Cortés's
//! ISG, with repeated steps counted rather than listed. The guess is that it will go on as it did
//! after the earlier point whose lead-up matches the present for longest.
//!
//! A scan in order can look like a stride: a mapped one faults once a window, and workers that share
//! one take turns. The kernel reads ahead of those, and stops when it meets pages that tip fetched.
//! What gives them away is that the gaps behind the reader have been filled, whoever did it.

use std::collections::VecDeque;
use std::ops::Range;

use tip_engine::{Extent, FileId, PAGE_BYTES};

use crate::SourceKind;
use crate::access::Access;
use crate::guess::Walk;
use crate::params::guess::ENOUGH;
use crate::params::pattern::*;
use crate::params::reader::READER_IDLE;
use crate::recent::{Active, MAX_READERS};
use crate::source::{About, Context, Source};
use crate::view::{FileView, MetadataLoader};

pub(crate) const ABOUT: About =
    About::of::<Patterns>("pattern", "follows its stride, and fetches ahead of it");

/// A pattern must repeat within this many changes of step.
const MAX_RUNS: usize = 256;
const MAX_STEPS_AT_ONCE: usize = 1 << 14;
const MAX_MERGED_PAGES: u64 = 256;

/// `count` reads of `bytes`, each starting `gap` after the end of the one before.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Run {
    gap: i64,
    bytes: u64,
    count: u64,
    /// The kernel does not read ahead of them.
    direct: bool,
}

impl Run {
    fn same_step(&self, other: &Self) -> bool {
        (self.gap, self.bytes) == (other.gap, other.bytes)
    }

    fn jumps(&self) -> u64 {
        if (0..PAGE_BYTES as i64).contains(&self.gap) && !self.direct { 0 } else { self.count }
    }
}

#[derive(Default)]
struct Steps {
    end: Option<u64>,
    runs: VecDeque<Run>,
    /// The whole pages that the latest forward jumps passed over, oldest first.
    gaps: VecDeque<Range<u64>>,
    /// How many such jumps there have been since the first guess about this reader.
    jumps: u64,
    /// A bit for each of the last gaps that were looked at: whether it was cached.
    filled: u8,
}

impl Steps {
    /// Notes a forward jump. A reader with no pattern pays for no look at the cache.
    fn note_gap(&mut self, gap: Range<u64>, file: FileId, files: &mut dyn FileView) {
        self.gaps.push_back(gap);
        let due = self.jumps < 2 * GAP_INTERVAL || self.jumps.is_multiple_of(GAP_INTERVAL);
        let old = (self.gaps.len() > GAP_AGE).then(|| self.gaps.pop_front()).flatten();
        if let Some(gap) = old.filter(|_| self.jumps > 0 && due) {
            let margin = (gap.end - gap.start).saturating_sub(GAP_SAMPLE_BYTES) / 2;
            let margin = margin / PAGE_BYTES * PAGE_BYTES;
            let middle = gap.start + margin..gap.end - margin;
            let filled = files.cached(file, middle.clone()).first() == Some(&middle);
            self.filled = self.filled << 1 | u8::from(filled);
        }
        self.jumps += u64::from(self.jumps > 0);
    }

    /// Whether most of the last gaps were filled.
    fn is_part_of_a_scan(&self) -> bool {
        self.filled.count_ones() > u8::BITS / 2
    }

    /// Whether too few of its gaps have been looked at to tell.
    fn is_unchecked(&self) -> bool {
        self.jumps <= 1 + u64::from(u8::BITS / 2)
    }

    /// Whether it leaves gaps, and some were filled or may have been.
    fn may_be_a_scan(&self) -> bool {
        self.filled != 0 || !self.gaps.is_empty() && self.is_unchecked()
    }

    fn add(&mut self, access: &Access, direct: bool) {
        let Some(end) = self.end.replace(access.bytes.end) else { return };
        let gap = access.bytes.start.wrapping_sub(end) as i64;
        let step = Run { gap, bytes: access.bytes.end - access.bytes.start, count: 1, direct };
        // The probes join small sequential reads into one.
        let joined =
            |run: &Run| !direct && (gap, run.gap) == (0, 0) && step.bytes.is_multiple_of(run.bytes);
        match self.runs.back_mut().filter(|run| run.same_step(&step) || joined(run)) {
            Some(run) => run.count += step.bytes / run.bytes,
            None => {
                if self.runs.len() == MAX_RUNS {
                    self.runs.pop_front();
                }
                self.runs.push_back(step);
            }
        }
    }

    /// The runs that are expected to repeat, starting with the present one, and the evidence.
    fn cycle(&mut self) -> Option<(Vec<Run>, u64)> {
        let (present, past) = self.runs.make_contiguous().split_last()?;
        let alike = |at: &usize| past[*at].same_step(present) && past[*at].count >= present.count;
        // Of equals, a lead-up that nothing contradicts is best, and then the latest.
        let rank = |at: usize| {
            let pairs = past[..at].iter().rev().zip(past.iter().rev());
            let same = pairs.take_while(|(then, now)| then == now);
            let (runs, jumps) =
                same.fold((0, 0), |(runs, jumps), (run, _)| (runs + 1, jumps + run.jumps()));
            (jumps, runs == at, at)
        };
        Some(match (0..past.len()).filter(alike).map(rank).max() {
            Some((jumps, _, at)) => (past[at..].to_vec(), jumps + present.jumps()),
            None => (vec![Run { count: u64::MAX, ..*present }], present.jumps()),
        })
    }
}

fn is_mostly_sequential(cycle: &[Run]) -> bool {
    let sequential =
        cycle.iter().filter(|run| run.jumps() == 0).map(|run| run.count.saturating_mul(run.bytes));
    let jumps = cycle.iter().map(Run::jumps).fold(0, u64::saturating_add);
    sequential.fold(0, u64::saturating_add) / jumps.max(1) >= KERNEL_RUN_BYTES
}

struct Repeat {
    file: FileId,
    size: u64,
    end: u64,
    cycle: Vec<Run>,
    run: usize,
    /// The steps of that run that have been taken.
    taken: u64,
}

impl Walk for Repeat {
    fn advance(&mut self, wanted: usize, _: &mut MetadataLoader, reads: &mut Vec<Extent>) -> bool {
        for _ in 0..MAX_STEPS_AT_ONCE {
            if self.taken >= self.cycle[self.run].count {
                (self.run, self.taken) = ((self.run + 1) % self.cycle.len(), 0);
            }
            let Run { gap, bytes, .. } = self.cycle[self.run];
            let start = self.end.checked_add_signed(gap).filter(|start| *start < self.size);
            let Some(start) = start else { return false };
            let read =
                Extent::holding(self.file, &(start..start.saturating_add(bytes).min(self.size)));
            let joins = |last: &&mut Extent| {
                (last.first..=last.end()).contains(&read.first) && last.pages < MAX_MERGED_PAGES
            };
            if let Some(last) = reads.last_mut().filter(joins) {
                last.pages = last.pages.max(read.end() - last.first);
            } else if reads.len() < wanted {
                reads.push(read);
            } else {
                break;
            }
            (self.end, self.taken) = (start.saturating_add(bytes), self.taken + 1);
        }
        true
    }
}

#[derive(Default)]
pub(crate) struct Patterns(Active<(u32, FileId), Steps, MAX_READERS>);

impl Source for Patterns {
    fn observe(&mut self, access: &Access, context: &mut Context) {
        if access.vague {
            return;
        }
        let steps = self.0.touch(context.now, (access.pid, access.file), Steps::default);
        let gap = steps.end.unwrap_or(u64::MAX).div_ceil(PAGE_BYTES)..access.extent().first;
        if !gap.is_empty() {
            steps.note_gap(
                gap.start * PAGE_BYTES..gap.end * PAGE_BYTES,
                access.file,
                context.files,
            );
        }
        steps.add(access, context.files.is_direct(access.file));
        if steps.is_part_of_a_scan() {
            return context.guesses.withdraw(SourceKind::Pattern, access);
        }
        if context.needs_guess(SourceKind::Pattern, access)
            && let Some((cycle, evidence)) =
                steps.cycle().filter(|(_, jumps)| *jumps as f64 >= ENOUGH)
            && !is_mostly_sequential(&cycle)
            && let Some(size) = context.files.size(access.file)
        {
            steps.jumps = steps.jumps.max(1);
            // A guess is fetched at once on a fast disk, and on any if its steps go back a long way.
            let doubtful = steps.may_be_a_scan() && evidence < ABOUT.min_matches.into();
            if doubtful || !gap.is_empty() && steps.is_unchecked() {
                return;
            }
            let taken = steps.runs.back().map_or(0, |run| run.count);
            let walk =
                Repeat { file: access.file, size, end: access.bytes.end, cycle, run: 0, taken };
            context.propose(SourceKind::Pattern, access, evidence as f64, walk);
        }
    }

    fn tidy(&mut self, context: &mut Context) {
        self.0.expire(context.now, READER_IDLE);
    }
}
