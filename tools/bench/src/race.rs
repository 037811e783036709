//! Runs one command cold in several ways, and checks that its output never changes.

use std::cell::RefCell;
use std::ffi::OsString;
use std::path::PathBuf;
use std::process::Command;
use std::time::Instant;

use anyhow::{Result, ensure};
use nix::sys::signal::Signal;
use tip_rig::{Daemon, MariaDb, Postgres, built, command, output_of};

use crate::choice::{is_chosen, runs_in_median};
use crate::sample::Sample;
use crate::stage::Stage;
use crate::table::Table;

const LARGE_READAHEAD_KB: u64 = 4096;
/// Short runs are repeated until they have taken this long.
const ENOUGH_SECONDS: f64 = 3.0;

#[derive(Clone, Copy, PartialEq)]
pub enum Way {
    Plain,
    LargeReadahead,
    /// Loads the files whole first. That time counts.
    Vmtouch,
    /// The same, but that time does not count.
    Cached,
    /// Asks for the exact reads, all at once, beside the program.
    Oracle,
    /// Another program that gives the same lines, in any order.
    Rival(&'static str, &'static [&'static str]),
    TipRun,
    TipRunWithDaemon,
    /// A new daemon, which has learned nothing.
    Daemon,
}

pub const BASELINES: [Way; 4] = [Way::Plain, Way::LargeReadahead, Way::Vmtouch, Way::Oracle];

impl Way {
    /// A real device's settings are not the benchmark's to change.
    pub fn possible(all: &[Self], stage: &Stage) -> impl Iterator<Item = Self> {
        all.iter().copied().filter(|way| stage.rig.is_some() || *way != Self::LargeReadahead)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Plain => "Plain Linux",
            Self::LargeReadahead => "4 MiB readahead",
            Self::Vmtouch => "vmtouch first",
            Self::Cached => "Already cached",
            Self::Oracle => "Oracle",
            Self::Rival(name, _) => name,
            Self::TipRun => "tip run",
            Self::TipRunWithDaemon => "tip run, daemon",
            Self::Daemon => "tip daemon",
        }
    }
}

pub trait Server {
    fn start(&mut self) -> Result<()>;
    fn stop(&mut self) -> Result<()>;
}

impl Server for Postgres {
    fn start(&mut self) -> Result<()> {
        self.start()
    }

    fn stop(&mut self) -> Result<()> {
        self.stop()
    }
}

impl Server for MariaDb {
    fn start(&mut self) -> Result<()> {
        self.start()
    }

    fn stop(&mut self) -> Result<()> {
        self.stop(Signal::SIGTERM)
    }
}

#[derive(Clone, Default)]
pub struct Case<'a> {
    pub name: String,
    /// The program and its options.
    pub command: Vec<OsString>,
    /// The files that it reads, if they are its last arguments.
    pub files: Vec<PathBuf>,
    /// What vmtouch loads.
    pub data: PathBuf,
    /// The exact reads.
    pub reads: PathBuf,
    /// What `tip run` is told, if not just the arguments.
    pub hints: Option<PathBuf>,
    /// Its other flags.
    pub run_flags: Vec<OsString>,
    /// A server that is started for each run.
    pub server: Option<&'a RefCell<dyn Server>>,
    /// A command that fills the server's own cache before the run.
    pub warm_up: Option<Vec<OsString>>,
    /// What that command read stays in the page cache too.
    pub stays_cached: bool,
    /// The daemon starts only after that command.
    pub daemon_comes_late: bool,
    /// The emulated array's readahead, if not the default.
    pub readahead_kb: Option<u64>,
    /// The most that may be cached. A daemon with every source off enforces it for the baselines.
    pub cache_size: Option<&'a str>,
    /// The oracle asks for more at once than that, so it is not held to it.
    pub oracle_has_all_memory: bool,
    /// Only the lines of its output that have this are results, from there on.
    pub result_marker: Option<&'a str>,
    /// The order of those lines is no part of the result.
    pub any_order: bool,
    /// The fewest runs in a median, if more than usual.
    pub least_runs: usize,
}

pub struct Run {
    pub seconds: f64,
    /// What the emulated array read.
    pub bytes: u64,
    pub output: String,
}

fn sorted(output: &str) -> String {
    let mut lines: Vec<_> = output.lines().collect();
    lines.sort_unstable();
    lines.join("\n")
}

/// Repeats some kinds of run in turns, so that all meet the same noise. Returns the seconds of each
/// kind, and its run in the middle.
fn repeat(
    kinds: usize,
    least_runs: usize,
    mut run: impl FnMut(usize) -> Result<Run>,
) -> Result<Vec<(Sample, Run)>> {
    let (least, most) = runs_in_median(least_runs)?;
    let mut all: Vec<Vec<Run>> = (0..kinds).map(|_| Vec::new()).collect();
    for round in 0..most {
        for (kind, runs) in all.iter_mut().enumerate() {
            if round < least || runs.iter().map(|run| run.seconds).sum::<f64>() < ENOUGH_SECONDS {
                runs.push(run(kind)?);
            }
        }
    }
    let summary = |mut runs: Vec<Run>| {
        ensure!(runs.iter().all(|run| run.output == runs[0].output), "the output differs");
        runs.sort_by(|one, other| one.seconds.total_cmp(&other.seconds));
        Ok((runs.iter().map(|run| run.seconds).collect(), runs.swap_remove(runs.len() / 2)))
    };
    all.into_iter().map(summary).collect()
}

/// A row of a table. Its first cell is the one that the others are compared with.
pub struct Row {
    name: String,
    least_runs: usize,
    first: Option<(Sample, Run)>,
    /// Each column, with its median and the bytes that it read.
    pub cells: Vec<(String, f64, u64)>,
}

impl Row {
    pub fn new(name: &str) -> Self {
        Self { name: name.into(), least_runs: 0, first: None, cells: Vec::new() }
    }

    pub fn add(
        &mut self,
        table: &mut Table,
        column: &str,
        mut run: impl FnMut() -> Result<Run>,
    ) -> Result<()> {
        self.add_in_turns(table, &[(column, ())], |()| run())
    }

    /// Adds several columns, each with what `run` needs to know of it.
    pub fn add_in_turns<Kind>(
        &mut self,
        table: &mut Table,
        columns: &[(&str, Kind)],
        mut run: impl FnMut(&Kind) -> Result<Run>,
    ) -> Result<()> {
        let columns: Vec<_> =
            columns.iter().filter(|(name, _)| is_chosen("TIP_BENCH_COLUMNS", name)).collect();
        let results = repeat(columns.len(), self.least_runs, |index| run(&columns[index].1))?;
        for (&(column, _), (seconds, middle)) in columns.into_iter().zip(results) {
            let first = self.first.as_ref();
            let same = first.is_none_or(|(_, first)| first.output == middle.output);
            ensure!(same, "the output of \"{}\" differs under \"{column}\"", self.name);
            let text = seconds.seconds_against(first.map(|(first, _)| first.median()));
            eprintln!("{}, {column}: {text}, {} MB", self.name, middle.bytes / 1_000_000);
            table.set(&self.name, column, text);
            self.cells.push((column.into(), seconds.median(), middle.bytes));
            self.first.get_or_insert((seconds, middle));
        }
        Ok(())
    }
}

impl Case<'_> {
    pub fn command(&self, way: Way, socket: PathBuf) -> Result<Command> {
        let mut words: Vec<OsString> = Vec::new();
        if matches!(way, Way::TipRun | Way::TipRunWithDaemon) {
            words.extend([built("tip")?.into(), "run".into(), "--socket".into(), socket.into()]);
            words.extend(self.hints.iter().flat_map(|hints| ["--hints".into(), hints.into()]));
            words.extend_from_slice(&self.run_flags);
            words.push("--".into());
        }
        match way {
            Way::Rival(_, rival) => words.extend(rival.iter().map(Into::into)),
            _ => words.extend_from_slice(&self.command),
        }
        words.extend(self.files.iter().map(Into::into));
        Ok(command(&words))
    }

    /// Empties the caches and starts the server. The disks are left without their delay.
    pub fn prepare(&self, stage: &mut Stage) -> Result<()> {
        self.finish(stage)?;
        stage.cold()?;
        stage.hurry()?;
        self.server.iter().try_for_each(|server| server.borrow_mut().start())?;
        if let Some(warm_up) = &self.warm_up {
            output_of(&mut command(warm_up))?;
            if !self.stays_cached {
                stage.drop_cache()?;
            }
        }
        Ok(())
    }

    pub fn finish(&self, stage: &mut Stage) -> Result<()> {
        stage.hurry()?;
        self.server.iter().try_for_each(|server| server.borrow_mut().stop())
    }

    /// A new daemon, with these sources off.
    pub fn daemon(&self, stage: &Stage, off: &[&str]) -> Result<Daemon> {
        let flags: Vec<_> =
            self.cache_size.iter().flat_map(|size| ["--cache-size", size]).collect();
        Daemon::start_without(off, &stage.data(), &flags)
    }

    pub fn run_cold(&self, stage: &mut Stage, way: Way) -> Result<Run> {
        let managed = matches!(way, Way::Daemon | Way::TipRunWithDaemon);
        let off = if managed { &[] } else { Daemon::SOURCES };
        let limited =
            self.cache_size.is_some() && !(way == Way::Oracle && self.oracle_has_all_memory);
        let start =
            |stage: &Stage| (managed || limited).then(|| self.daemon(stage, off)).transpose();
        let early = if self.daemon_comes_late { None } else { start(stage)? };
        self.get_ready(stage, way)?;
        let daemon = if self.daemon_comes_late { start(stage)? } else { early };
        self.run_beside(stage, way, daemon.as_ref())
    }

    /// Runs after `before` has, and the daemon has been restarted.
    pub fn run_after(&self, stage: &mut Stage, before: &Self) -> Result<Run> {
        let mut daemon = self.daemon(stage, &[])?;
        before.get_ready(stage, Way::Daemon)?;
        before.run_beside(stage, Way::Daemon, Some(&daemon))?;
        daemon.stop(Signal::SIGTERM)?;
        daemon.start_again()?;
        self.get_ready(stage, Way::Daemon)?;
        self.run_beside(stage, Way::Daemon, Some(&daemon))
    }

    fn get_ready(&self, stage: &mut Stage, way: Way) -> Result<()> {
        if let Some(rig) = &mut stage.rig {
            rig.set_readahead(
                (way == Way::LargeReadahead).then_some(LARGE_READAHEAD_KB).or(self.readahead_kb),
            )?;
        }
        self.prepare(stage)
    }

    fn run_beside(&self, stage: &mut Stage, way: Way, daemon: Option<&Daemon>) -> Result<Run> {
        let socket = daemon.map_or_else(|| stage.scratch("no-socket"), Daemon::socket);
        let mut command = self.command(way, socket)?;
        let mut oracle = Command::new(built("tip-reader")?);
        let vmtouch =
            || output_of(Command::new("vmtouch").args(["-tq", "-m", "100G"]).arg(&self.data));
        (way == Way::Cached).then(vmtouch).transpose()?;
        stage.slow_down()?;

        let start = Instant::now();
        let oracle = (way == Way::Oracle).then(|| oracle.arg("--oracle").arg(&self.reads).spawn());
        (way == Way::Vmtouch).then(vmtouch).transpose()?;
        let output = output_of(&mut command)?;
        let seconds = start.elapsed().as_secs_f64();
        if let Some(oracle) = oracle {
            ensure!(oracle?.wait()?.success(), "the oracle failed");
        }
        let bytes =
            stage.rig.as_mut().map_or(Ok(0), |rig| rig.traffic().map(|traffic| traffic.bytes))?;
        if let Some(daemon) = daemon.filter(|_| std::env::var_os("TIP_BENCH_STATUS").is_some()) {
            eprintln!("\n{}", daemon.status()?);
        }
        self.finish(stage)?;
        let results =
            |marker| output.lines().filter_map(|line| Some(&line[line.find(marker)?..])).collect();
        let output = self.result_marker.map_or_else(|| output.clone(), results);
        ensure!(self.result_marker.is_none() || !output.is_empty(), "it printed no result");
        let output = if self.any_order { sorted(&output) } else { output };
        Ok(Run { seconds, bytes, output })
    }

    /// Adds a row to `table`. The first way is the one that the others are compared with.
    pub fn race(&self, stage: &mut Stage, ways: &[Way], table: &mut Table) -> Result<Row> {
        let mut row = Row { least_runs: self.least_runs, ..Row::new(&self.name) };
        let columns: Vec<_> = Way::possible(ways, stage).map(|way| (way.name(), way)).collect();
        let mut expected: Option<String> = None;
        row.add_in_turns(table, &columns, |&way| {
            let run = self.run_cold(stage, way)?;
            let expected = expected.get_or_insert_with(|| run.output.clone());
            let reordered =
                matches!(way, Way::Rival(..)) && sorted(&run.output) == sorted(expected);
            Ok(if reordered { Run { output: expected.clone(), ..run } } else { run })
        })?;
        Ok(row)
    }
}
