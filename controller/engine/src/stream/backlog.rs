//! A stream's hints as they were given. They take the same memory whatever they span.

use std::collections::VecDeque;
use std::ops::Range;

use foldhash::HashSet;
use tip_types::{FileId, PAGE_BYTES};
use tip_wire::{Pattern, Stride};

use crate::config::Refusal;
use crate::params::follow::{NEARBY_PAGES, NEARBY_READS};

/// A hint is dropped after this many reads in a row that add no page.
const MAX_EMPTY_READS: u32 = 4096;
/// Each piece pays for this many such reads, as small reads of one page are. Others wait for a plan.
const EMPTY_READS_PER_PIECE: u32 = 64;
/// How many ranges a search for the reader looks at.
const SEARCH_RANGES: usize = 1 << 18;
/// A list of files is seen to repeat if it comes back to one of its first so many.
const FIRST_FILES: usize = 256;

/// Future reads of one file.
#[derive(Clone, Debug)]
pub struct Hint {
    /// The file.
    pub file: FileId,
    /// Its size in bytes. Reads are cut off there.
    pub size: u64,
    /// The reads.
    pub pattern: Pattern,
}

#[derive(Debug)]
struct Queued {
    hint: Hint,
    reads: u64,
}

impl Queued {
    fn bytes(&self, read: u64) -> Range<u64> {
        let range = self.hint.pattern.read(read);
        let size = self.hint.size.min(tip_wire::MAX_OFFSET);
        range.offset.min(size)..range.offset.saturating_add(range.length).min(size)
    }

    fn covers(&self, read: u64, page: u64) -> bool {
        let bytes = self.bytes(read);
        !bytes.is_empty()
            && (bytes.start / PAGE_BYTES..bytes.end.div_ceil(PAGE_BYTES)).contains(&page)
    }

    /// A read at or after `from` that covers `page`. Strides whose turns interleave may hide it.
    fn find(&self, from: u64, page: u64) -> Option<u64> {
        let Pattern { ranges, strides, passes } = &self.hint.pattern;
        let per_pass = self.reads / passes;
        let back = backward_travel(strides);
        let last_byte = i128::from(page + 1) * i128::from(PAGE_BYTES) - 1;
        let found = ranges.iter().enumerate().take(SEARCH_RANGES).filter_map(|(index, range)| {
            // Count each turn from the stride's low end, outermost stride first.
            let lowest = i128::from(range.offset) + back;
            let (mut rest, mut turns) = (u64::try_from(last_byte - lowest).ok()?, 0);
            for stride in strides.iter().rev() {
                let step = stride.step.unsigned_abs();
                let turn = rest.checked_div(step).unwrap_or(0).min(stride.count - 1);
                rest -= turn * step;
                turns = turns * stride.count
                    + if stride.step < 0 { stride.count - 1 - turn } else { turn };
            }
            let read = turns * ranges.len() as u64 + index as u64;
            let read = read
                .checked_add(from.saturating_sub(read).div_ceil(per_pass).checked_mul(per_pass)?)?;
            (read < self.reads && self.covers(read, page)).then_some(read)
        });
        found.min()
    }
}

/// Bytes of one hinted read that lie in one block.
#[derive(Debug)]
pub(crate) struct Piece {
    pub file: FileId,
    pub pages: Range<u64>,
    pub bytes: u32,
}

/// Where in the backlog a reader was found.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Place {
    hint: usize,
    read: u64,
    byte: u64,
}

#[derive(Debug, Default)]
pub(crate) struct Backlog {
    queue: VecDeque<Queued>,
    /// The next read of the first hint, and the lowest byte of it that is still to come.
    read: u64,
    byte: u64,
    last_page: Option<(FileId, u64)>,
    /// The first hint's latest reads that added no page, and how many more any hint may have now.
    empty_reads: u32,
    allowance: u32,
    /// Ranges held.
    pub ranges: usize,
    /// Hints that have left the queue.
    pub finished: u32,
    /// The pages of one pass of each hint so far.
    pub footprint: u64,
    /// Some hint has had several passes.
    pub loops: bool,
    /// The hints are not just one run each of different files.
    pub may_repeat: bool,
    first_files: HashSet<FileId>,
}

impl Backlog {
    pub fn push(&mut self, mut hint: Hint) -> Result<(), Refusal> {
        if hint.pattern.check()? > 0 && !lies_past_the_end(&hint) {
            close_small_gaps(&mut hint.pattern);
            let reads = hint.pattern.check()?;
            self.ranges += hint.pattern.ranges.len();
            self.survey(&hint);
            self.queue.push_back(Queued { hint, reads });
        }
        Ok(())
    }

    fn survey(&mut self, Hint { file, size, pattern }: &Hint) {
        let lengths =
            pattern.ranges.iter().map(|range| range.length.min(size.saturating_sub(range.offset)));
        let turn = lengths.map(|bytes| bytes.div_ceil(PAGE_BYTES)).fold(0, u64::saturating_add);
        let pass =
            pattern.strides.iter().map(|stride| stride.count).fold(turn, u64::saturating_mul);
        self.footprint = self.footprint.saturating_add(pass.min(size.div_ceil(PAGE_BYTES)));
        self.loops |= pattern.passes > 1;
        self.may_repeat |= self.loops
            || pattern.ranges.len() + pattern.strides.len() > 1
            || self.first_files.contains(file);
        if self.first_files.len() < FIRST_FILES && !self.may_repeat {
            self.first_files.insert(*file);
        }
    }

    pub fn len(&self) -> usize {
        self.queue.len()
    }

    pub fn files(&self) -> impl Iterator<Item = FileId> {
        self.queue.iter().map(|queued| queued.hint.file)
    }

    pub fn allow_empty_reads(&mut self, count: u32) {
        self.allowance = self.allowance.max(count);
    }

    /// Takes the next piece, for blocks of `block_bytes`, unless the allowance runs out first. A read
    /// that starts in the page where the last one ended does not count that page again.
    pub fn next(&mut self, block_bytes: u64) -> Option<Piece> {
        loop {
            let queued = self.queue.front()?;
            if self.read >= queued.reads || self.empty_reads >= MAX_EMPTY_READS {
                self.pop();
                continue;
            }
            let (file, bytes) = (queued.hint.file, queued.bytes(self.read));
            let start = bytes.start.max(self.byte);
            let end = bytes.end.min((start | (block_bytes - 1)) + 1);
            (self.read, self.byte) =
                if end < bytes.end { (self.read, end) } else { (self.read + 1, 0) };
            let repeated = self.last_page == Some((file, start / PAGE_BYTES));
            let pages = start / PAGE_BYTES + u64::from(repeated)..end.div_ceil(PAGE_BYTES);
            if start < end && !pages.is_empty() {
                self.last_page = Some((file, pages.end - 1));
                self.empty_reads = 0;
                self.allow_empty_reads(
                    (self.allowance + EMPTY_READS_PER_PIECE).min(MAX_EMPTY_READS),
                );
                return Some(Piece { file, pages, bytes: (end - start) as u32 });
            }
            self.empty_reads += 1;
            self.allowance = self.allowance.checked_sub(1)?;
        }
    }

    fn pop(&mut self) {
        if let Some(queued) = self.queue.pop_front() {
            self.ranges -= queued.hint.pattern.ranges.len();
            self.finished = self.finished.wrapping_add(1);
        }
        (self.read, self.byte, self.empty_reads) = (0, 0, 0);
    }

    pub fn clear(&mut self) {
        *self = Self::default();
    }

    /// Finds the place where the hints have the page `earlier`, with `later` close behind.
    pub fn search(&self, earlier: (FileId, u64), later: (FileId, u64)) -> Option<Place> {
        let mut looked_at = 0;
        let mut candidates = self.queue.iter().enumerate().take_while(|(_, queued)| {
            let affordable = looked_at < SEARCH_RANGES;
            looked_at += queued.hint.pattern.ranges.len();
            affordable
        });
        candidates.find_map(|(hint, queued)| {
            let from = if hint == 0 { self.read } else { 0 };
            let read = (queued.hint.file == earlier.0).then(|| queued.find(from, earlier.1))??;
            let onward = self.queue.iter().enumerate().skip(hint).flat_map(|(index, queued)| {
                let first = if index == hint { read } else { 0 };
                (first..queued.reads).map(move |read| (index, queued, read))
            });
            let close = later.1 > earlier.1 && later.1 - earlier.1 <= NEARBY_PAGES;
            let mut onward = onward.take(NEARBY_READS).skip(usize::from(!close));
            let (hint, _, read) = onward.find(|(_, queued, read)| {
                queued.hint.file == later.0 && queued.covers(*read, later.1)
            })?;
            Some(Place { hint, read, byte: later.1 * PAGE_BYTES })
        })
    }

    /// Drops everything before `place`.
    pub fn skip_to(&mut self, place: Place) {
        (0..place.hint).for_each(|_| self.pop());
        (self.read, self.byte, self.last_page) = (place.read, place.byte, None);
    }
}

/// How far a pattern's strides take a range back, as a negative number.
fn backward_travel(strides: &[Stride]) -> i128 {
    let travel = |stride: &Stride| i128::from(stride.step) * i128::from(stride.count - 1);
    strides.iter().map(|stride| travel(stride).min(0)).sum()
}

fn lies_past_the_end(Hint { size, pattern, .. }: &Hint) -> bool {
    let back = backward_travel(&pattern.strides);
    pattern.ranges.iter().all(|range| i128::from(range.offset) + back >= i128::from(*size))
}

/// Turns strides that skip no whole page into one range.
fn close_small_gaps(pattern: &mut Pattern) {
    while let ([range], [stride, ..]) = (&mut pattern.ranges[..], &pattern.strides[..]) {
        let step = stride.step as u64;
        let dense = stride.step > 0 && step >= range.length && step - range.length < PAGE_BYTES;
        if !dense || range.length == 0 {
            break;
        }
        range.length += step * (stride.count - 1);
        pattern.strides.remove(0);
    }
}
