//! Which bytes of one file will be read, and in what order.

use crate::Error;

/// The largest file offset that Linux has.
pub const MAX_OFFSET: u64 = i64::MAX as u64;
/// The most ranges in one hint.
pub const MAX_RANGES: usize = 1 << 20;
/// The deepest nesting of strides in one hint.
pub const MAX_STRIDES: usize = 4;

/// One future read, in bytes. Whatever lies past the end of the file is ignored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct Range {
    /// The first byte.
    pub offset: u64,
    /// The number of bytes.
    pub length: u64,
}

/// A loop around the reads described so far.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct Stride {
    /// Bytes from the start of one turn to the start of the next. Negative runs backward.
    pub step: i64,
    /// The number of turns.
    pub count: u64,
}

/// A list of ranges inside nested strides, all repeated. Its size does not depend on its counts.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pattern {
    /// The reads of the innermost turn, in order.
    pub ranges: Vec<Range>,
    /// The loops around them, innermost first.
    pub strides: Vec<Stride>,
    /// How many times the whole is read.
    pub passes: u64,
}

impl Pattern {
    /// The whole file, from start to end.
    pub fn whole_file() -> Self {
        Self::range(0, MAX_OFFSET)
    }

    /// One read.
    pub fn range(offset: u64, length: u64) -> Self {
        Self::ranges([(offset, length)])
    }

    /// Reads given as `(offset, length)`, in order.
    pub fn ranges(ranges: impl IntoIterator<Item = (u64, u64)>) -> Self {
        let ranges = ranges.into_iter().map(|(offset, length)| Range { offset, length }).collect();
        Self { ranges, strides: Vec::new(), passes: 1 }
    }

    /// Does the reads so far `count` times, each time `step` bytes further on.
    #[must_use]
    pub fn strided(mut self, step: i64, count: u64) -> Self {
        self.strides.push(Stride { step, count });
        self
    }

    /// Reads everything `times` times in all. This loop is always the outermost.
    #[must_use]
    pub fn repeat(mut self, times: u64) -> Self {
        self.passes = self.passes.saturating_mul(times);
        self
    }

    /// Checks the limits and returns the number of reads.
    pub fn check(&self) -> Result<u64, Error> {
        if self.ranges.len() > MAX_RANGES {
            return Err(Error::TooManyRanges);
        }
        if self.strides.len() > MAX_STRIDES {
            return Err(Error::TooManyStrides);
        }
        let reads = (self.strides.iter().map(|stride| stride.count))
            .chain([self.passes])
            .try_fold(self.ranges.len() as u64, u64::checked_mul)
            .ok_or(Error::TooManyReads)?;
        let (mut back, mut forth) = (0i128, 0i128);
        for stride in &self.strides {
            let travel = i128::from(stride.step) * i128::from(stride.count.saturating_sub(1));
            back = back.saturating_add(travel.min(0));
            forth = forth.saturating_add(travel.max(0));
        }
        let fits = |range: &Range| {
            let offset = i128::from(range.offset);
            offset + back >= 0 && offset.saturating_add(forth) <= i128::from(MAX_OFFSET)
        };
        if self.ranges.iter().all(fits) { Ok(reads) } else { Err(Error::OutOfRange) }
    }

    /// The read at `index`, which must be below the number that [`Self::check`] returned.
    pub fn read(&self, index: u64) -> Range {
        let width = self.ranges.len() as u64;
        let mut range = self.ranges[(index % width) as usize];
        let mut turns = index / width;
        for stride in &self.strides {
            let travel = stride.step.wrapping_mul((turns % stride.count) as i64);
            range.offset = range.offset.wrapping_add_signed(travel);
            turns /= stride.count;
        }
        range
    }
}
