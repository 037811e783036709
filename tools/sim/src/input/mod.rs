//! Opens a trace of any format as a stream of reads.

mod text;

use std::cell::Cell;
use std::fs::File;
use std::io::{self, BufRead, BufReader};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use anyhow::{Context, Result, ensure};
use tip_engine::{DeviceId, Extent, FileId, Nanos, PAGE_BYTES};
use tip_trace::Record;

/// The longest read.
const MAX_READ_BLOCKS: u64 = 1 << 19;
/// A block's number has its file above this bit.
pub(crate) const FILE_SHIFT: u32 = 32;
pub(crate) const DEVICE: DeviceId = DeviceId(1);

/// How a trace is written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    /// From `tip trace`. A block is 4 KiB
    Tip,
    /// A block number on each line. A block is taken to be 8 KiB
    Blocks,
    /// A first block and a count on each line. A block is 512 bytes
    Arc,
    /// `version,time,op,size,lbn`. A block is 4 KiB, and writes are left out
    Cloudphysics,
}

impl Format {
    /// The size of its blocks.
    pub fn block_bytes(self) -> u64 {
        match self {
            Self::Tip | Self::Cloudphysics => PAGE_BYTES,
            Self::Blocks => 8192,
            Self::Arc => 512,
        }
    }

    /// The usual stripe unit. Numbers that are not addresses give no neighbours to read together.
    pub fn stripe_blocks(self) -> u64 {
        if self == Self::Blocks { 1 } else { (64 << 10) / self.block_bytes() }
    }
}

/// One read, of one or more blocks.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Op {
    pub thread: u32,
    pub first: u64,
    pub count: u64,
    /// What the thread does before it.
    pub compute: Nanos,
    /// How many blocks the trace reads before it.
    pub position: u64,
}

pub(crate) fn blocks_of(extent: Extent) -> Range<u64> {
    let first = (extent.file.inode << FILE_SHIFT).saturating_add(extent.first);
    first..first.saturating_add(extent.pages)
}

/// Where a block lies on the array. Files start far apart, on different disks.
pub(crate) fn address_of(block: u64) -> u64 {
    (block & u64::from(u32::MAX)) + (block >> FILE_SHIFT) * 16 * 8191
}

impl Op {
    fn new(first: u64, count: u64) -> Result<Self> {
        ensure!(
            count <= MAX_READ_BLOCKS,
            "one read may have at most {MAX_READ_BLOCKS} blocks; split it"
        );
        ensure!(
            first.checked_add(count).is_some(),
            "block numbers must be below 2^64 - 1; renumber them"
        );
        Ok(Self { first, count, ..Self::default() })
    }

    pub fn blocks(&self) -> Range<u64> {
        self.first..self.first + self.count
    }

    pub fn extent(&self) -> Extent {
        let file = FileId { device: DEVICE, inode: self.first >> FILE_SHIFT, generation: 0 };
        Extent { file, first: self.first & u64::from(u32::MAX), pages: self.count }
    }
}

/// The program that compressed a file, by its first bytes.
pub fn compression_of(start: &[u8]) -> Option<&'static str> {
    Some(match start {
        [0x1f, 0x8b, ..] => "gzip",
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => "zstd",
        [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => "xz",
        [b'B', b'Z', b'h', b'1'..=b'9', 0x31, 0x41, 0x59, ..] => "bzip2",
        [0x04, 0x22, 0x4d, 0x18, ..] => "lz4",
        [b'P', b'K', 3, 4, ..] => "zip",
        _ => return None,
    })
}

/// Opens a file, and undoes its compression if it has any.
pub fn open(path: &Path) -> io::Result<Box<dyn BufRead>> {
    let mut file = BufReader::new(File::open(path)?);
    Ok(match compression_of(file.fill_buf()?) {
        None => Box::new(file),
        Some("gzip") => Box::new(BufReader::new(flate2::bufread::MultiGzDecoder::new(file))),
        Some("zstd") => Box::new(BufReader::new(zstd::Decoder::with_buffer(file)?)),
        Some(other) => {
            let message = format!("it is compressed with {other}; unpack it, or use gzip or zstd");
            return Err(io::Error::other(message));
        }
    })
}

/// A trace that can be replayed, and replayed again unless it comes through a pipe.
pub struct Trace {
    path: PathBuf,
    /// Its format.
    pub format: Format,
    unread: Cell<Option<Box<dyn BufRead>>>,
    cut_off: Rc<Cell<Option<u64>>>,
}

impl Trace {
    /// Without a format, it is `tip` if the trace starts as one, and otherwise `blocks`.
    pub fn new(path: &Path, format: Option<Format>) -> Result<Self> {
        let mut input = open(path)?;
        let is_own = input
            .fill_buf()
            .context("it is cut off, damaged or not a file")?
            .starts_with(tip_trace::MAGIC.as_bytes());
        let format = format.unwrap_or(if is_own { Format::Tip } else { Format::Blocks });
        ensure!(!is_own || format == Format::Tip, "it comes from `tip trace`; give --format tip");
        Ok(Self { path: path.into(), format, unread: Some(input).into(), cut_off: Rc::default() })
    }

    /// If a replay has found a recording to be cut off, how many whole records it had.
    pub fn cut_off_after(&self) -> Option<u64> {
        self.cut_off.get()
    }

    /// Whether it can be read more than once.
    pub fn is_file(&self) -> bool {
        self.path.is_file()
    }

    /// Its path, safe to print.
    pub(crate) fn name(&self) -> String {
        self.path.to_string_lossy().escape_debug().to_string()
    }

    pub(crate) fn ops(&self) -> Result<Ops> {
        let input = self.unread.take().map_or_else(|| open(&self.path), Ok)?;
        let source = match self.format {
            Format::Tip => Source::Own(tip_trace::Reader::new(input)?),
            format => Source::Text(text::Lines::new(input, format)),
        };
        Ok(Ops { source, position: 0, writes: 0, lost: 0, cut_off: Rc::clone(&self.cut_off) })
    }
}

enum Source {
    Own(tip_trace::Reader<Box<dyn BufRead>>),
    Text(text::Lines),
}

/// A trace's reads, and a count of what else it has had so far.
pub(crate) struct Ops {
    source: Source,
    position: u64,
    pub writes: u64,
    pub lost: u64,
    cut_off: Rc<Cell<Option<u64>>>,
}

fn op_of(read: tip_trace::Read) -> Result<Op> {
    let (first, end) =
        (read.offset / PAGE_BYTES, read.offset.saturating_add(read.bytes).div_ceil(PAGE_BYTES));
    ensure!(end >> FILE_SHIFT == 0, "it reads past 16 TiB in one file, which cannot be modelled");
    let op = Op::new(u64::from(read.file) << FILE_SHIFT | first, end - first)?;
    Ok(Op { thread: read.thread, compute: Nanos(read.compute_ns), ..op })
}

impl Ops {
    pub fn next(&mut self) -> Result<Option<Op>> {
        self.next_with(|_, _| Ok(()))
    }

    /// The same, and `note` is given the number and path of each file that comes before it.
    pub fn next_with(
        &mut self,
        mut note: impl FnMut(u32, Vec<u8>) -> Result<()>,
    ) -> Result<Option<Op>> {
        loop {
            let op = match &mut self.source {
                Source::Text(lines) => lines.next(&mut self.writes)?,
                Source::Own(records) => match records.next() {
                    None => None,
                    Some(Err(tip_trace::Error::CutOff(records))) => {
                        self.cut_off.set(Some(records));
                        None
                    }
                    Some(Err(error)) => return Err(error.into()),
                    Some(Ok(Record::Read(read))) => Some(op_of(read)?),
                    Some(Ok(other)) => {
                        match other {
                            Record::Lost(events) => self.lost = self.lost.saturating_add(events),
                            Record::File { number, path } => note(number, path)?,
                            _ => {}
                        }
                        continue;
                    }
                },
            };
            let Some(op) = op else { return Ok(None) };
            if op.count > 0 {
                self.position += op.count;
                return Ok(Some(Op { position: self.position - op.count, ..op }));
            }
        }
    }
}
