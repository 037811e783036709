//! Patterns to bytes and back. All integers are little-endian.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::{Error, MAX_RANGES, Pattern, Range, Stride};

/// The `prctl` option that marks a hint: "TIPH" in ASCII.
pub const OPTION: i32 = 0x5449_5048;
/// The version of the message layout.
pub const VERSION: u8 = 1;
/// The longest message. A longer list of ranges travels in several.
pub const MAX_MESSAGE_BYTES: usize = 8192;
/// The longest path, as in Linux.
pub const MAX_PATH_BYTES: usize = 4095;

const HEADER_BYTES: usize = 16;
const PAIR_BYTES: usize = 16;
const OP_HINT: u8 = 1;
const OP_CANCEL: u8 = 2;
/// More ranges of this hint follow in the thread's next message.
const FLAG_MORE: u8 = 1;

/// What a program asked for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Request {
    /// These reads will follow those disclosed so far.
    Hint {
        /// The file, or `None` for the descriptor that the call carried.
        path: Option<PathBuf>,
        /// The reads.
        pattern: Pattern,
    },
    /// The reads disclosed so far will not happen.
    Cancel,
}

/// Passes the messages of one hint to `send`, in order.
pub fn encode_hint(
    path: Option<&Path>,
    pattern: &Pattern,
    mut send: impl FnMut(&[u8]),
) -> Result<(), Error> {
    if pattern.check()? == 0 {
        return Ok(());
    }
    let path = path.map_or(Ok(&[][..]), |path| check_path(path.as_os_str().as_bytes()))?;
    let fixed = HEADER_BYTES + pattern.strides.len() * PAIR_BYTES + path.len();
    let mut chunks = pattern.ranges.chunks((MAX_MESSAGE_BYTES - fixed) / PAIR_BYTES).peekable();
    let mut message = Vec::new();
    while let Some(ranges) = chunks.next() {
        let flags = if chunks.peek().is_some() { FLAG_MORE } else { 0 };
        message.clear();
        message.reserve(fixed + ranges.len() * PAIR_BYTES);
        message.extend([VERSION, OP_HINT, flags, pattern.strides.len() as u8]);
        message.extend((ranges.len() as u16).to_le_bytes());
        message.extend((path.len() as u16).to_le_bytes());
        message.extend(pattern.passes.to_le_bytes());
        let strides = pattern.strides.iter().map(|stride| [stride.step as u64, stride.count]);
        let ranges = ranges.iter().map(|range| [range.offset, range.length]);
        for word in strides.chain(ranges).flatten() {
            message.extend(word.to_le_bytes());
        }
        message.extend(path);
        send(&message);
    }
    Ok(())
}

/// The message that withdraws all of a process's hints.
pub fn encode_cancel() -> [u8; HEADER_BYTES] {
    let mut message = [0; HEADER_BYTES];
    message[..2].copy_from_slice(&[VERSION, OP_CANCEL]);
    message
}

fn check_path(path: &[u8]) -> Result<&[u8], Error> {
    let good = path.starts_with(b"/") && path.len() <= MAX_PATH_BYTES && !path.contains(&0);
    good.then_some(path).ok_or(Error::BadPath)
}

/// Decodes the messages of one thread, and joins those that belong to one hint.
#[derive(Debug, Default)]
pub struct Assembler {
    ranges: Vec<Range>,
}

impl Assembler {
    /// Takes one message from an untrusted program. `None` means that the hint goes on.
    pub fn push(&mut self, message: &[u8]) -> Result<Option<Request>, Error> {
        let mut ranges = std::mem::take(&mut self.ranges);
        let (header, body) = message.split_first_chunk::<HEADER_BYTES>().ok_or(Error::Malformed)?;
        let [version, op, flags, strides, r0, r1, p0, p1, passes @ ..] = *header;
        if version != VERSION {
            return Err(Error::UnknownVersion(version));
        }
        let stride_bytes = usize::from(strides) * PAIR_BYTES;
        let range_bytes = usize::from(u16::from_le_bytes([r0, r1])) * PAIR_BYTES;
        let path_bytes = usize::from(u16::from_le_bytes([p0, p1]));
        if body.len() != stride_bytes + range_bytes + path_bytes || flags & !FLAG_MORE != 0 {
            return Err(Error::Malformed);
        }
        match op {
            OP_HINT => {}
            OP_CANCEL => return Ok(Some(Request::Cancel)),
            _ => return Err(Error::Malformed),
        }
        let (strides, body) = body.split_at(stride_bytes);
        let (more_ranges, path) = body.split_at(range_bytes);
        if ranges.len() + range_bytes / PAIR_BYTES > MAX_RANGES {
            return Err(Error::TooManyRanges);
        }
        ranges.extend(pairs(more_ranges).map(|(offset, length)| Range { offset, length }));
        if flags & FLAG_MORE != 0 {
            self.ranges = ranges;
            return Ok(None);
        }
        let strides = pairs(strides).map(|(step, count)| Stride { step: step as i64, count });
        let pattern =
            Pattern { ranges, strides: strides.collect(), passes: u64::from_le_bytes(passes) };
        pattern.check()?;
        let path = match path {
            [] => None,
            path => Some(OsStr::from_bytes(check_path(path)?).into()),
        };
        Ok(Some(Request::Hint { path, pattern }))
    }

    /// The ranges held for a hint that is not complete yet.
    pub fn held_ranges(&self) -> usize {
        self.ranges.len()
    }
}

fn pairs(bytes: &[u8]) -> impl Iterator<Item = (u64, u64)> {
    let (words, _) = bytes.as_chunks::<8>();
    let (pairs, _) = words.as_chunks::<2>();
    pairs.iter().map(|[first, second]| (u64::from_le_bytes(*first), u64::from_le_bytes(*second)))
}
