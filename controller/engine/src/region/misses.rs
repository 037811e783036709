//! One user's scattered misses in one file, and where they are dense.

use std::collections::VecDeque;
use std::ops::Range;

use tip_types::Nanos;

use crate::params::region::*;

/// The latest misses stand for all.
const SAMPLES: usize = 256;
const MAX_THREADS: usize = 32;

/// Which way the latest steps from miss to miss have led.
#[derive(Clone, Copy, Debug, Default)]
struct Heading {
    forward: bool,
    steps: u8,
    has_turned: bool,
}

impl Heading {
    fn step(&mut self, forward: bool) {
        if self.steps > 0 && forward != self.forward {
            (self.steps, self.has_turned) = (0, true);
        }
        (self.forward, self.steps) = (forward, self.steps.saturating_add(1));
    }
}

#[derive(Debug, Default)]
struct Thread {
    id: u32,
    page: u64,
    heading: Heading,
    /// The lowest and the highest page that it has moved on from.
    passed: Option<(u64, u64)>,
    /// It keeps to one direction, over pages that it has passed before.
    repeats: bool,
}

impl Thread {
    fn step_to(&mut self, page: u64) {
        self.heading.step(page > self.page);
        let moves = self.heading.steps >= MOVING_STEPS;
        // Only the page before counts, since this one may be a short visit to an index.
        let before = std::mem::replace(&mut self.page, page);
        if moves {
            let (low, high) = self.passed.unwrap_or((before, before));
            self.repeats = low < page && page < high;
            self.passed = Some((low.min(before), high.max(before)));
        }
    }
}

#[derive(Debug, Default)]
pub(super) struct Misses {
    /// Oldest first.
    pages: VecDeque<u64>,
    rent: f64,
    /// The waiting of threads that moved on. It becomes rent if one of them comes back.
    deferred: f64,
    at: Nanos,
    /// The latest last.
    threads: Vec<Thread>,
    together: Heading,
}

/// The densest part of a file.
pub(super) struct Zone {
    pub pages: Range<u64>,
    pub rent: f64,
    /// It is too dense for chance, and its reader stays in it.
    pub is_hot: bool,
}

/// Whether later misses fall among the earlier ones. A reader that moves on needs nothing behind it.
fn stays(pages: impl Iterator<Item = u64> + Clone) -> bool {
    let half = pages.clone().count() / 2;
    let earlier = pages.clone().take(half);
    let Some((low, high)) = earlier.clone().min().zip(earlier.max()) else { return false };
    2 * pages.skip(half).filter(|page| (low..=high).contains(page)).count() >= half
}

impl Misses {
    pub fn len(&self) -> usize {
        self.pages.len()
    }

    pub fn rent(&self, now: Nanos) -> f64 {
        self.rent * self.fading(now)
    }

    fn fading(&self, now: Nanos) -> f64 {
        (-(now - self.at).seconds() / RENT_SECONDS).exp()
    }

    fn note_heading(&mut self, id: u32, page: u64) {
        let own = self.threads.iter().position(|thread| thread.id == id);
        let oldest = (self.threads.len() == MAX_THREADS).then_some(0);
        let before = own.or(oldest).map(|place| self.threads.remove(place));
        let mut thread = Thread { id, page, ..Thread::default() };
        if let Some(before) = before.filter(|_| own.is_some()) {
            self.together.step(page > before.page);
            thread = before;
            thread.step_to(page);
        }
        self.threads.push(thread);
    }

    pub fn add(&mut self, now: Nanos, thread: u32, page: u64, rent: f64) {
        self.note_heading(thread, page);
        let fading = self.fading(now);
        (self.rent, self.deferred, self.at) = (self.rent * fading, self.deferred * fading, now);
        // Several threads that move on would look scattered together.
        if self.move_on() {
            self.deferred += rent;
            return;
        }
        if self.pages.len() == SAMPLES {
            self.pages.pop_front();
        }
        self.pages.push_back(page);
        self.rent += rent + if self.repeat() { std::mem::take(&mut self.deferred) } else { 0.0 };
    }

    /// Forgets the misses in some pages, with their share of the rent.
    pub fn forget(&mut self, pages: Range<u64>) {
        let before = self.len();
        self.pages.retain(|page| !pages.contains(page));
        self.rent *= self.len() as f64 / before.max(1) as f64;
    }

    /// Whether the latest thread to miss is making another pass, as through an index with many rows
    /// for each key.
    pub fn repeat(&self) -> bool {
        self.threads.last().is_some_and(|thread| thread.repeats)
    }

    /// Whether it keeps to one direction in its first pass, or all threads do.
    pub fn move_on(&self) -> bool {
        let alone = self.threads.last().is_some_and(|thread| thread.heading.steps >= MOVING_STEPS);
        (alone || self.together.steps >= MOVING_STEPS_TOGETHER) && !self.repeat()
    }

    /// The same, or no step so far has said otherwise. Many threads that start together have made
    /// their first pages look hot before any has shown its direction.
    pub fn may_move_on(&self) -> bool {
        self.move_on() || self.together.steps > 0 && !self.together.has_turned
    }

    pub fn stay(&self) -> bool {
        self.repeat() || stays(self.pages.iter().copied())
    }

    /// The run of pages whose rent most exceeds `page_price` for each, in a file of `file_pages`.
    pub fn densest(&self, now: Nanos, file_pages: u64, page_price: f64) -> Option<Zone> {
        let (count, file_pages) = (self.len() as f64, file_pages.max(1));
        let (each, mean_density) = (self.rent(now) / count, count / file_pages as f64);
        let least_density = (page_price / each).max(DENSER * mean_density);
        let mut sorted: Vec<_> = self.pages.iter().copied().collect();
        sorted.sort_unstable();
        // Kadane's search, in which a miss gains one and a page costs `least_density`.
        let (mut best, mut best_gain, mut start) = (0..0, 0.0, 0);
        for (last, page) in sorted.iter().enumerate() {
            let gain = (last - start) as f64 - (page - sorted[start]) as f64 * least_density;
            if gain < 0.0 {
                start = last;
            } else if gain > best_gain {
                (best, best_gain) = (start..last + 1, gain);
            }
        }
        let within = sorted.get(best).filter(|within| within.len() >= MIN_ZONE_MISSES)?;
        let (low, high, misses) = (within[0], within[within.len() - 1], within.len() as f64);
        // On average the true ends lie one gap beyond the outermost misses.
        let gap = (high - low) / (within.len() as u64 - 1);
        let pages = low.saturating_sub(gap)..(high + gap + 1).min(file_pages).max(high + 1);
        let expected = (pages.end - pages.start) as f64 * mean_density;
        let is_hot = misses * (misses / expected).ln() - (misses - expected) >= SIGNIFICANT
            && stays(self.pages.iter().copied().filter(|page| pages.contains(page)));
        Some(Zone { pages, rent: misses * each, is_hot })
    }
}
