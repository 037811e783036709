//! `tip trace`: writes the reads and hints under some paths to a file.

use std::io::Write;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use foldhash::HashMap;
use tip_ebpf::{Access, Event, Events, HintCall, Scope, Subject, Tracer};
use tip_engine::{FileId, Nanos, Sampling};
use tip_trace::{Read, Record, Writer};
use tip_wire::{Assembler, Request};

use crate::paths::roots::ManagedPaths;

const POLL: Duration = Duration::from_millis(2);
const BATCH_EVENTS: usize = 1 << 14;
/// A table that reaches this size starts afresh, so a file or thread may be introduced again.
const MAX_KNOWN: usize = 1 << 20;
const MAX_PARTIAL_HINTS: usize = 64;

/// What a trace holds.
#[derive(Clone, Copy, Debug, Default)]
pub struct Summary {
    /// Reads.
    pub reads: u64,
    /// Hints.
    pub hints: u64,
    /// Events that came faster than they could be written.
    pub lost: u64,
}

/// The probes, ready to record.
pub struct Recorder {
    tracer: Tracer,
    managed: ManagedPaths,
}

struct TraceWriter<'a, W> {
    recorder: &'a Recorder,
    out: Writer<W>,
    summary: Summary,
    files: HashMap<FileId, u32>,
    next_file: u32,
    /// When each thread last read.
    threads: HashMap<u32, Nanos>,
    partial: HashMap<u32, Assembler>,
}

impl Recorder {
    /// Starts tracing. The reads of the process `daemon` are left out.
    pub fn new(paths: &[PathBuf], daemon: Option<u32>) -> Result<Self> {
        ManagedPaths::find(paths, &[])?;
        let managed = crate::paths::coverage::Coverage::find(paths, &[])?.territory;
        let tracer = Tracer::load(
            Scope::Recording(&managed.tops()),
            Sampling { block_shift: 0, threshold: 0 },
        )?;
        daemon.map(|pid| tracer.adopt(pid));
        Ok(Self { tracer, managed })
    }

    /// Records until `stop` says so.
    pub fn run(&self, out: impl Write, mut stop: impl FnMut() -> bool) -> Result<Summary> {
        let mut writer = TraceWriter {
            recorder: self,
            out: Writer::new(out)?,
            summary: Summary::default(),
            files: HashMap::default(),
            next_file: 0,
            threads: HashMap::default(),
            partial: HashMap::default(),
        };
        let (mut ring, mut events) = (Events::new(&self.tracer)?, Vec::new());
        // After the stop, what the ring holds is written, but a busy reader is not waited for.
        let mut last_batches = 16;
        while last_batches > 0 {
            let stopping = last_batches < 16 || stop();
            last_batches -= u32::from(stopping);
            let emptied = ring.drain(&mut events, BATCH_EVENTS);
            events.drain(..).try_for_each(|event| writer.hear(event))?;
            let lost = self.tracer.counters().lost_events;
            if lost > writer.summary.lost {
                writer.out.write(&Record::Lost(
                    lost - std::mem::replace(&mut writer.summary.lost, lost),
                ))?;
            }
            if emptied && !stopping {
                // A kill then loses only the last moment.
                writer.out.flush()?;
                std::thread::sleep(POLL);
            }
        }
        writer.out.finish()?;
        Ok(writer.summary)
    }
}

impl<W: Write> TraceWriter<'_, W> {
    fn hear(&mut self, event: Event) -> Result<()> {
        match event {
            Event::Read(access) => self.read(&access),
            Event::Hint(call) => self.hint(*call),
            Event::Name { file, root, path } => self
                .number(file, self.recorder.managed.path(root, &path).unwrap_or_default())
                .map(drop),
            _ => Ok(()),
        }
    }

    fn number(&mut self, file: FileId, path: PathBuf) -> Result<u32> {
        if let Some(number) = self.files.get(&file) {
            return Ok(*number);
        }
        if self.files.len() == MAX_KNOWN {
            self.files.clear();
            self.recorder.tracer.resend_names();
        }
        let number = self.next_file;
        self.next_file = number.wrapping_add(1);
        self.files.insert(file, number);
        self.out.write(&Record::File { number, path: path.into_os_string().into_vec() })?;
        Ok(number)
    }

    fn read(&mut self, Access { pid, read, bytes, time, .. }: &Access) -> Result<()> {
        let (thread, file) = (read.reader, self.number(read.extent.file, PathBuf::new())?);
        if self.threads.len() == MAX_KNOWN {
            self.threads.clear();
        }
        let before = self.threads.insert(thread, *time);
        if before.is_none() {
            self.out.write(&Record::Thread { thread, pid: *pid })?;
        }
        self.summary.reads += 1;
        Ok(self.out.write(&Record::Read(Read {
            thread,
            file,
            offset: bytes.start,
            bytes: bytes.end - bytes.start,
            compute_ns: (*time - before.unwrap_or(*time) - read.stall).0,
            stall_ns: read.stall.0,
            missed: read.missed,
        }))?)
    }

    fn hint(&mut self, HintCall { pid, thread, subject, message, .. }: HintCall) -> Result<()> {
        let mut assembler = self.partial.remove(&thread).unwrap_or_default();
        let (path, pattern) = match assembler.push(&message) {
            Ok(Some(Request::Hint { path, pattern })) => (path, pattern),
            Ok(Some(Request::Cancel)) => return Ok(self.out.write(&Record::Cancel { pid })?),
            Ok(None) if self.partial.len() < MAX_PARTIAL_HINTS => {
                self.partial.insert(thread, assembler);
                return Ok(());
            }
            _ => return Ok(()),
        };
        let subject = match (subject, path) {
            (Subject::Open { file, .. }, _) => {
                tip_trace::Subject::File(self.number(file, PathBuf::new())?)
            }
            (_, path) => {
                tip_trace::Subject::Path(path.unwrap_or_default().into_os_string().into_vec())
            }
        };
        self.summary.hints += 1;
        Ok(self.out.write(&Record::Hint {
            pid,
            subject,
            ranges: pattern.ranges.iter().map(|range| (range.offset, range.length)).collect(),
            strides: pattern.strides.iter().map(|stride| (stride.step, stride.count)).collect(),
            passes: pattern.passes,
        })?)
    }
}
