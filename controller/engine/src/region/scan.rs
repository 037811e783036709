//! Readers that move forward through a file, alone or in turns, with gaps or without.
//!
//! The kernel reads ahead of one dense reader, by a window that may keep only a few disks busy. A scan
//! is judged in stretches, and is *open* once its waiting has shown that streaming would be faster.

use std::ops::Range;

use tip_types::{Extent, Nanos, Read};

use super::price::Prices;
use crate::params::scan::*;

#[derive(Debug, Default)]
struct Stretch {
    /// The front when it began.
    from: u64,
    pages: u64,
    /// The sum of those pages' distances past `from`.
    progress: f64,
    waits: u32,
    waited: f64,
    /// The waits past `from`, each shared among all who waited for the device at the time.
    rent: f64,
    /// A bit for each thread that waited, give or take collisions.
    threads: u64,
}

#[derive(Debug)]
struct Open {
    loaded_from: u64,
    loaded_until: u64,
    /// The reader's wait for each page of its way before, in seconds.
    unaided: f64,
    readers: u32,
}

#[derive(Debug)]
pub(super) struct Scan {
    start: u64,
    /// The page after the furthest that has been read.
    front: u64,
    /// The thread that read it.
    leader: u32,
    latest: Extent,
    /// How far that read moved the front.
    step: u64,
    read_at: Nanos,
    stretch: Stretch,
    stretches: u32,
    /// That of all stretches, for one reader.
    waited: f64,
    /// Since the latest read that a guess had fetched.
    misses: u32,
    /// The wait for each page of the latest stretch.
    unaided: f64,
    open: Option<Open>,
}

impl Scan {
    pub fn new(now: Nanos, &Read { extent: read, reader, .. }: &Read) -> Self {
        Self {
            start: read.first,
            front: read.end(),
            leader: reader,
            latest: read,
            step: 0,
            read_at: now,
            stretch: Stretch { from: read.end(), ..Stretch::default() },
            stretches: 0,
            waited: 0.0,
            misses: 0,
            unaided: 0.0,
            open: None,
        }
    }

    pub fn is_open(&self) -> bool {
        self.open.is_some()
    }

    pub fn is_live(&self, now: Nanos) -> bool {
        now - self.read_at < SCAN_LIFE
    }

    pub fn is_established(&self) -> bool {
        self.stretches + u32::from(self.misses >= UNGUESSED_MISSES) >= MIN_STRETCHES
    }

    pub fn is_long(&self) -> bool {
        self.front - self.start >= u64::from(MIN_STRETCHES) * STRETCH_PAGES
    }

    /// What the latest read would have cost its readers, had the scan not been open.
    pub fn unaided_seconds(&self) -> Option<f64> {
        self.open.as_ref().map(|open| open.unaided * f64::from(open.readers) * self.step as f64)
    }

    pub fn is_continued_by(&self, read: Extent) -> bool {
        (self.latest.first..=self.latest.end() + CONTIGUOUS_PAGES).contains(&read.first)
    }

    pub fn takes(&self, &Read { extent, reader, .. }: &Read, prices: &Prices) -> bool {
        let step = ((prices.miss / prices.page) as u64).clamp(STEP.0, STEP.1);
        let behind = match &self.open {
            // A thread that goes back has only looked ahead, as a search of a B-tree does.
            None if reader == self.leader => 1,
            // Or it has begun another pass, which this scan's loads do not cover.
            Some(open) if reader == self.leader => BEHIND[1].min(self.front - open.loaded_from + 1),
            open => BEHIND[usize::from(open.is_some())],
        };
        extent.first + behind >= self.front && extent.first <= self.front + step
    }

    pub fn add(
        &mut self,
        now: Nanos,
        read: &Read,
        (wait, rent): (f64, f64),
        file_pages: u64,
        prices: &Prices,
    ) {
        let extent = read.extent;
        self.step = extent.end().saturating_sub(self.front);
        (self.front, self.latest, self.read_at) = (self.front + self.step, extent, now);
        self.leader = if self.step > 0 { read.reader } else { self.leader };
        if let Some(open) = &self.open {
            if open.unaided < STILL_SLOW * prices.page {
                *self = Self::new(now, read);
            }
            return;
        }
        self.misses = if read.missed { self.misses + u32::from(wait > 0.0) } else { 0 };
        let stretch = &mut self.stretch;
        let middle = extent.first as f64 + extent.pages as f64 / 2.0;
        stretch.pages += extent.pages;
        stretch.progress += extent.pages as f64 * (middle - stretch.from as f64);
        if wait > 0.0 {
            (stretch.waits, stretch.waited) = (stretch.waits + 1, stretch.waited + wait);
            stretch.rent += if extent.first >= stretch.from { rent } else { 0.0 };
            stretch.threads |= 1 << (read.reader % u64::BITS);
        }
        let span = self.front - stretch.from;
        let sparse = 4 * stretch.pages < span;
        // Readers that share a scan wait at the same time.
        let readers = stretch.threads.count_ones();
        let waits = match sparse {
            true => STRETCH_WAITS[1] * readers,
            false => STRETCH_WAITS[usize::from(span < STRETCH_PAGES)],
        };
        let rest = prices.of(file_pages.saturating_sub(self.front), 1);
        let near_end = self.misses >= NEAR_END_MISSES
            && self.front - self.start <= u64::from(self.misses) * CONTIGUOUS_PAGES
            && wait > 0.0
            && self.waited + stretch.waited / f64::from(readers) >= 2.0 * rest;
        // Reads that only wander within a small part of the file make no progress.
        if stretch.waits < waits && !near_end || stretch.progress <= 0.0 || span == 0 {
            return;
        }
        let unaided = stretch.waited / f64::from(readers) / span as f64;
        // Loading the gaps too takes the disks from everyone who is waiting for them.
        let pays = !sparse || stretch.rent > SLOW * prices.of(span, 0);
        self.stretch = Stretch { from: self.front, ..Stretch::default() };
        (self.stretches, self.waited) = (self.stretches + 1, self.waited + unaided * span as f64);
        let before = std::mem::replace(&mut self.unaided, unaided);
        let unaided = if self.stretches > 1 { unaided.min(before) } else { unaided };
        if pays && unaided > SLOW * prices.page && (near_end || self.is_established()) {
            self.open =
                Some(Open { loaded_from: self.front, loaded_until: self.front, unaided, readers });
        }
    }

    /// The pages to load next, once they are enough for a batch.
    pub fn wanted(&self, most_ahead: u64, file_pages: u64, prices: &Prices) -> Option<Range<u64>> {
        let earned = (self.front - self.start).max((self.waited / prices.page) as u64);
        let ahead = (earned / 2).min(MAX_AHEAD).min(most_ahead);
        let start = self.open.as_ref()?.loaded_until.max(self.front - self.step);
        let end = (self.front + ahead).next_multiple_of(STRETCH_PAGES.min(most_ahead));
        (end >= start + ahead / 4 && start < end.min(file_pages))
            .then(|| start..end.min(file_pages))
    }

    pub fn extend_to(&mut self, end: u64) {
        self.open.iter_mut().for_each(|open| open.loaded_until = end);
    }
}
