//! `tip run`.

mod cached;
mod hints_file;
mod router;
mod rules_file;
mod speculate;

use std::ffi::OsString;
use std::fs::File;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use nix::poll::PollTimeout;
use tip_daemon::log::Logged;
use tip_daemon::say;
use tip_daemon::text::printable;
use tip_hint::{Pattern, Rules};

use crate::wrap::{Launcher, Wrapped, tasks};
use cached::Cached;
use router::Router;
pub use speculate::sandbox;

/// The exit status when tip itself fails, as for `env` and `timeout`.
pub const OWN_FAILURE: u8 = 125;
/// How long the command's start waits for the first hints to be on their way.
const HEAD_START: Duration = Duration::from_millis(20);
/// How long the end of a piped list of hints is waited for, to report its bad lines.
const PIPE_PATIENCE: Duration = Duration::from_millis(100);

/// A path, and the reads of it.
type Hint = (PathBuf, Pattern);

/// Run an unmodified command with hints. Streams, signals and exit status pass through
#[derive(clap::Args)]
pub struct Options {
    /// The command's reads, in order, one a line: PATH, or PATH<TAB>OFFSET<TAB>LENGTH in bytes.
    /// `-` is standard input. Without this, --rules or --speculate, the arguments that name files
    /// are the hints
    #[arg(long, value_name = "FILE")]
    hints: Option<PathBuf>,
    /// Access rules, which describe files as matrices and say how the command walks them
    #[arg(long, value_name = "FILE")]
    rules: Option<PathBuf>,
    /// Learn the reads from a confined copy of the command, which runs ahead of it
    #[arg(long)]
    speculate: bool,
    #[command(flatten)]
    socket: crate::Socket,
    /// The command and its arguments
    #[arg(required = true, trailing_var_arg = true)]
    command: Vec<OsString>,
}

fn open_hints(path: &Path) -> Result<File> {
    let file = match path.to_str() {
        Some("-") => std::io::stdin().as_fd().try_clone_to_owned()?.into(),
        _ => File::open(path)?,
    };
    ensure!(!file.metadata()?.is_dir(), "it is a folder; list its files with `find` instead");
    Ok(file)
}

/// What the helper is to do.
struct Work {
    /// A list of hints, and what to call it.
    list: Option<(File, String)>,
    rules: Option<Rules>,
    speculate: bool,
    socket: PathBuf,
    threads: usize,
}

pub fn main(Options { hints, rules, speculate, socket, command }: Options) -> Result<ExitCode> {
    // Opening a FIFO waits for its writer, so this comes while signals still act on tip itself.
    let rules = rules.as_deref().map(rules_file::load).transpose()?;
    let input_taken = hints.as_deref() == Some(Path::new("-"));
    let list = hints.map(|path| {
        let name = if input_taken { "standard input".into() } else { printable(&path) };
        open_hints(&path)
            .with_context(|| format!("cannot read hints from {name}"))
            .map(|file| (file, name))
    });
    let (list, wrapped) =
        (list.transpose()?, Wrapped { words: &command, input_taken, needs_helper: false });
    let Some(threads) = tasks::allowance() else {
        tracing::warn!(
            "the command runs without tip, since `ulimit -u` or pids.max leaves room for fewer than {} more processes",
            tasks::MIN_ROOM
        );
        return Ok(wrapped.exec());
    };
    let work = Work { list, rules, speculate, socket: socket.socket, threads };
    wrapped.supervise(|launcher| help(launcher, wrapped, work))
}

fn help(launcher: Launcher, wrapped: Wrapped, work: Work) -> Result<ExitCode> {
    let (Work { list, rules, speculate, socket, mut threads }, command) = (work, wrapped.words);
    let piped =
        list.as_ref().is_some_and(|(list, _)| !list.metadata().is_ok_and(|list| list.is_file()));
    let name = list.as_ref().map(|(_, name)| name.clone());
    let for_speculation = if speculate { (threads / 2).min(speculate::MAX_THREADS) } else { 0 };
    threads -= for_speculation;

    let router = Arc::new(Router::new(socket, threads));
    let (progress, feeding) = mpsc::sync_channel(1);
    let feeder = Arc::clone(&router);
    let arguments = if rules.is_some() || speculate { Vec::new() } else { command[1..].to_vec() };
    let feed = std::thread::Builder::new().name("tip-hints".into()).spawn(move || {
        let (mut started, mut cached) = (Some(&progress), Cached::default());
        let mut send = |hints: Vec<Hint>| {
            let mut start = || _ = started.take().map(|progress| progress.send(()));
            feeder.send(cached.filter(hints, &feeder, &mut start));
            start();
            feeder.wait_for_room();
        };
        match list {
            Some((list, name)) => {
                hints_file::read(
                    list,
                    || feeder.is_closed(),
                    &mut send,
                    |problem| say!("{name}: {problem}"),
                );
            }
            None => arguments.chunks(hints_file::BATCH_LINES).for_each(|arguments| {
                send(arguments.iter().map(|path| (path.into(), Pattern::whole_file())).collect());
            }),
        }
        if let Some(mut rules) = rules {
            let mut batch = || rules.by_ref().take(hints_file::BATCH_LINES).collect::<Vec<_>>();
            let batches = std::iter::from_fn(|| Some(batch()).filter(|batch| !batch.is_empty()));
            batches.take_while(|_| !feeder.is_closed()).for_each(send);
        }
    });
    let feed = feed.or_warn("the command gets no hints");
    // The command starts whether or not they are ready.
    let _ = feeding.recv_timeout(HEAD_START);
    router.prepare();
    let prepared =
        speculate.then(|| speculate::Prepared::new(wrapped.input_taken, for_speculation));

    let running = match launcher.start()? {
        Ok(running) => running,
        Err(code) => return Ok(code),
    };
    router.follow(running.pid);
    let speculation =
        prepared.map(|ready| ready.start(command.into(), running.pid, Arc::clone(&router)));
    while !running.has_ended(PollTimeout::NONE)? {}
    router.close();
    feed.inspect(|feed| feed.thread().unpark());
    drop(speculation);
    if let Some(name) = name {
        while feeding.recv_timeout(if piped { PIPE_PATIENCE } else { Duration::MAX }).is_ok() {}
        if let Some((count, first)) = router.unreadable() {
            say!("{name}: {count} of the hinted paths could not be opened; the first is {first}");
        }
    }
    Ok(ExitCode::SUCCESS)
}
