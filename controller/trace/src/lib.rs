//! The format that `tip trace` writes and `tip sim` reads.
//!
//! The first line is `tip trace 1`. Each [`Record`] after it is a length in LEB128, and then that
//! many bytes in the postcard encoding. A read carries the time that its thread computed before it,
//! rather than a timestamp, so a replay on faster disks speeds up as the program would.

#![forbid(unsafe_code)]

use std::io::{self, BufRead, ErrorKind, Read as _, Write};

use serde::{Deserialize, Serialize};

/// How every trace starts, before its version.
pub const MAGIC: &str = "tip trace ";
/// The version that is written.
pub const VERSION: u32 = 1;
/// Holds the largest hint.
const MAX_RECORD_BYTES: u64 = 32 << 20;

/// One read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Read {
    /// The thread.
    pub thread: u32,
    /// The number of a [`Record::File`].
    pub file: u32,
    /// The first byte.
    pub offset: u64,
    /// The length.
    pub bytes: u64,
    /// The time since the thread's last read, less the stall; 0 for its first.
    pub compute_ns: u64,
    /// How long it waited for the data.
    pub stall_ns: u64,
    /// Some of the data came from the disk for this read.
    pub missed: bool,
}

/// What a hint is about.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Subject {
    /// The number of a [`Record::File`].
    File(u32),
    /// A path, as the program gave it.
    Path(Vec<u8>),
}

/// One entry of a trace.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Record {
    /// Comes before the first use of a file's number.
    File {
        /// The number.
        number: u32,
        /// Its path; empty if that is not known.
        path: Vec<u8>,
    },
    /// Comes before a thread's first read.
    Thread {
        /// The thread.
        thread: u32,
        /// Its process.
        pid: u32,
    },
    /// A read.
    Read(Read),
    /// A hint, in the terms of the hint call.
    Hint {
        /// The process.
        pid: u32,
        /// The file.
        subject: Subject,
        /// Offsets and lengths.
        ranges: Vec<(u64, u64)>,
        /// Steps and counts, innermost first.
        strides: Vec<(i64, u64)>,
        /// How many times all that is read.
        passes: u64,
    },
    /// A process withdrew its hints.
    Cancel {
        /// The process.
        pid: u32,
    },
    /// So many events are missing from about here.
    Lost(u64),
    /// The last record of a whole trace.
    End,
}

/// Why a trace cannot be read.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// It does not start as one.
    #[error("it is not a trace from `tip trace`; name its format with --format")]
    NotATrace,
    /// A later release wrote it.
    #[error("its format has version {0}, which is newer than this tip understands; upgrade tip")]
    Newer(u32),
    /// It has no last record.
    #[error("it is cut off after {0} records; copy or record it again")]
    CutOff(u64),
    /// A record makes no sense.
    #[error("it is damaged after {0} records; copy or record it again")]
    Damaged(u64),
    /// The file failed.
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// Writes a trace.
pub struct Writer<W> {
    out: W,
    buffer: Vec<u8>,
}

impl<W: Write> Writer<W> {
    /// Writes the first line.
    pub fn new(mut out: W) -> io::Result<Self> {
        writeln!(out, "{MAGIC}{VERSION}")?;
        Ok(Self { out, buffer: Vec::new() })
    }

    /// Adds a record.
    pub fn write(&mut self, record: &Record) -> io::Result<()> {
        self.buffer.clear();
        postcard::to_io(record, &mut self.buffer).map_err(io::Error::other)?;
        let mut length = [0; 10];
        self.out.write_all(
            postcard::to_slice(&self.buffer.len(), &mut length).map_err(io::Error::other)?,
        )?;
        self.out.write_all(&self.buffer)
    }

    /// Passes on what has been written so far.
    pub fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }

    /// Ends the trace.
    pub fn finish(mut self) -> io::Result<W> {
        self.write(&Record::End)?;
        self.out.flush()?;
        Ok(self.out)
    }
}

/// Yields a trace's records, without the last. It stops after an error.
pub struct Reader<R> {
    from: R,
    buffer: Vec<u8>,
    records: u64,
    ended: bool,
}

impl<R: BufRead> Reader<R> {
    /// Checks the first line.
    pub fn new(mut from: R) -> Result<Self, Error> {
        let mut line = Vec::new();
        from.by_ref().take(32).read_until(b'\n', &mut line)?;
        let version = str::from_utf8(&line)
            .ok()
            .and_then(|line| line.strip_prefix(MAGIC)?.trim().parse().ok());
        match version {
            Some(VERSION) => Ok(Self { from, buffer: line, records: 0, ended: false }),
            Some(later @ 2..) => Err(Error::Newer(later)),
            _ => Err(Error::NotATrace),
        }
    }

    fn record(&mut self) -> Result<Record, Error> {
        let mut length = 0;
        for shift in (0..35).step_by(7) {
            let mut byte = [0];
            self.from.read_exact(&mut byte).map_err(|error| match error.kind() {
                ErrorKind::UnexpectedEof => Error::CutOff(self.records),
                _ => error.into(),
            })?;
            length |= u64::from(byte[0] & 0x7f) << shift;
            if byte[0] < 0x80 {
                break;
            }
        }
        if length > MAX_RECORD_BYTES {
            return Err(Error::Damaged(self.records));
        }
        self.buffer.clear();
        if self.from.by_ref().take(length).read_to_end(&mut self.buffer)? < length as usize {
            return Err(Error::CutOff(self.records));
        }
        match postcard::take_from_bytes(&self.buffer) {
            Ok((record, [])) => Ok(record),
            _ => Err(Error::Damaged(self.records)),
        }
    }
}

impl<R: BufRead> Iterator for Reader<R> {
    type Item = Result<Record, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        let record = (!self.ended).then(|| self.record())?;
        self.records += 1;
        self.ended = matches!(record, Err(_) | Ok(Record::End));
        Some(record).filter(|record| !matches!(record, Ok(Record::End)))
    }
}
