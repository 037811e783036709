//! `tip trace`.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{BufWriter, ErrorKind, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use nix::poll::PollTimeout;
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use tip_daemon::log::Logged;
use tip_daemon::record::Recorder;
use tip_daemon::text::printable;
use tip_daemon::{Client, say};
use tip_trace::{Error, Read, Reader, Record, Subject};

use crate::wrap::{Launcher, Wrapped};

/// Record all programs' reads and hints under each PATH, for `tip sim`. Needs root
#[derive(clap::Args)]
pub struct Options {
    /// A folder or file to watch, with the disks mounted under it
    #[arg(required_unless_present = "print", value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// The file to create
    #[arg(long, short, value_name = "FILE", default_value = "tip.trace")]
    output: PathBuf,
    /// Stop after this long, rather than at Ctrl-C
    #[arg(long, value_name = "SECONDS", value_parser = tip_daemon::config::seconds)]
    duration: Option<Duration>,
    /// Record nothing, but show a trace as text
    #[arg(long, value_name = "FILE", conflicts_with_all = ["paths", "output", "duration", "command"])]
    print: Option<PathBuf>,
    #[command(flatten)]
    socket: crate::Socket,
    /// Run this, and stop when it ends
    #[arg(last = true, conflicts_with = "duration")]
    command: Vec<OsString>,
}

fn line(record: Record) -> String {
    let name = |path: &[u8]| printable(OsStr::from_bytes(path));
    match record {
        Record::File { number, path } => format!("file\t{number}\t{}", name(&path)),
        Record::Thread { thread, pid } => format!("thread\t{thread}\tprocess {pid}"),
        Record::Read(Read { thread, file, offset, bytes, compute_ns, stall_ns, missed }) => {
            let result = if missed { "miss" } else { "hit" };
            format!("read\t{thread}\t{file}\t{offset}\t{bytes}\t{compute_ns}\t{stall_ns}\t{result}")
        }
        Record::Hint { pid, subject, ranges, strides, passes } => {
            let subject = match subject {
                Subject::File(number) => number.to_string(),
                Subject::Path(path) => name(&path),
            };
            format!("hint\t{pid}\t{subject}\t{ranges:?}\t{strides:?}\t{passes}")
        }
        Record::Cancel { pid } => format!("cancel\t{pid}"),
        Record::Lost(events) => format!("lost\t{events}"),
        Record::End => "end".into(),
    }
}

/// The warning for a trace that has no end mark.
pub fn cut_short(path: &Path, records: u64) -> String {
    format!(
        "{} is cut off, as by a kill or a full disk; its {records} whole records are used",
        printable(path)
    )
}

fn print(path: &Path) -> Result<()> {
    let mut out = BufWriter::new(std::io::stdout().lock());
    for record in Reader::new(tip_sim::open(path)?)? {
        if let Err(Error::CutOff(records)) = record {
            tracing::warn!("{}", cut_short(path, records));
            break;
        }
        match writeln!(out, "{}", line(record?)) {
            Err(error) if error.kind() == ErrorKind::BrokenPipe => break,
            other => other?,
        }
    }
    Ok(())
}

/// A trace names other users' files, so only its owner may read it.
fn create(path: &Path) -> Result<File> {
    let file = File::options().write(true).create_new(true).mode(0o600).open(path);
    file.map_err(|error| match error.kind() {
        ErrorKind::AlreadyExists => {
            anyhow!("{} exists; remove it, or choose another --output", printable(path))
        }
        _ => anyhow!("cannot create {}: {error}; choose another --output", printable(path)),
    })
}

pub fn main(options: Options) -> Result<ExitCode> {
    if let Some(path) = &options.print {
        print(path).with_context(|| format!("cannot read {}", printable(path)))?;
        return Ok(ExitCode::SUCCESS);
    }
    if options.command.is_empty() {
        return record(&options, None);
    }
    let wrapped = Wrapped { words: &options.command, input_taken: false, needs_helper: true };
    wrapped.supervise(|launcher| record(&options, Some(launcher)))
}

fn record(options: &Options, launcher: Option<Launcher>) -> Result<ExitCode> {
    let client = Client { socket: options.socket.socket.clone(), patience: Duration::from_secs(1) };
    let daemon = client.status().or_debug("no daemon's reads are left out");
    let recorder = Recorder::new(&options.paths, daemon.map(|status| status.pid))?;
    let stop: SigSet = [Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP].into_iter().collect();
    stop.thread_block()?;
    let signals = SignalFd::with_flags(&stop, SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC)?;
    let file = create(&options.output)?;
    let Ok(running) = launcher.map(Launcher::start).transpose()?.transpose() else {
        std::fs::remove_file(&options.output)?;
        return Ok(ExitCode::FAILURE);
    };
    if running.is_none() {
        say!("recording to {}", printable(&options.output));
    }

    let start = Instant::now();
    let summary = recorder.run(BufWriter::new(file), || match &running {
        // Signals are for the command, and what it reads on its way out belongs in the trace.
        Some(running) => {
            running.has_ended(PollTimeout::ZERO).or_warn("recording stops") != Some(false)
        }
        None => {
            options.duration.is_some_and(|duration| start.elapsed() >= duration)
                || signals.read_signal().is_ok_and(|signal| signal.is_some())
        }
    });
    let summary = summary.with_context(|| {
        format!(
            "cannot write {}; make room there, or choose another --output",
            printable(&options.output)
        )
    })?;
    say!(
        "recorded {} reads and {} hints; {} events were lost",
        summary.reads,
        summary.hints,
        summary.lost
    );
    Ok(ExitCode::SUCCESS)
}
