//! Runs one command cold in several ways, and checks that its output never changes.

use std::cell::RefCell;
use std::ffi::OsString;
use std::path::PathBuf;
use std::process::Command;
use std::time::Instant;

use anyhow::{Result, ensure};
use tip_rig::{Daemon, Postgres, built, command, output_of};

use crate::stage::Stage;
use crate::table::Table;

const LARGE_READAHEAD_KB: u64 = 4096;
/// A run shorter than this is the median of three.
const REPEAT_BELOW_SECONDS: f64 = 3.0;

#[derive(Clone, Copy, PartialEq)]
pub enum Way {
    Plain,
    LargeReadahead,
    /// Loads the files whole first. That time counts.
    Vmtouch,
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
    pub fn name(self) -> &'static str {
        match self {
            Self::Plain => "Plain Linux",
            Self::LargeReadahead => "4 MiB readahead",
            Self::Vmtouch => "vmtouch",
            Self::Oracle => "Oracle",
            Self::Rival(name, _) => name,
            Self::TipRun => "tip run",
            Self::TipRunWithDaemon => "tip run, daemon",
            Self::Daemon => "tip daemon",
        }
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
    pub server: Option<&'a RefCell<Postgres>>,
    /// A command that fills the server's own cache before the run.
    pub warm_up: Option<Vec<OsString>>,
    /// What that command read stays in the page cache too.
    pub stays_cached: bool,
    /// The emulated array's readahead, if not the default.
    pub readahead_kb: Option<u64>,
}

pub struct Run {
    pub seconds: f64,
    /// What the emulated array read.
    pub bytes: u64,
    pub output: String,
}

/// A time, and how many times faster than `plain` it is.
pub fn against(seconds: f64, plain: Option<f64>) -> String {
    let digits = if seconds < 1.0 { 3 } else { 2 };
    let gain = plain.map(|plain| format!(" ({:.2}x)", plain / seconds));
    format!("{seconds:.digits$} s{}", gain.unwrap_or_default())
}

/// A row of a table. Its first cell is the one that the others are compared with.
pub struct Row {
    name: String,
    first: Option<Run>,
}

impl Row {
    pub fn new(name: &str) -> Self {
        Self { name: name.into(), first: None }
    }

    pub fn add(
        &mut self,
        table: &mut Table,
        column: &str,
        run: impl FnMut() -> Result<Run>,
    ) -> Result<()> {
        self.add_repeating(REPEAT_BELOW_SECONDS, table, column, run)
    }

    /// The same, but with three runs however long they take.
    pub fn add_median(
        &mut self,
        table: &mut Table,
        column: &str,
        run: impl FnMut() -> Result<Run>,
    ) -> Result<()> {
        self.add_repeating(f64::MAX, table, column, run)
    }

    fn add_repeating(
        &mut self,
        below_seconds: f64,
        table: &mut Table,
        column: &str,
        mut run: impl FnMut() -> Result<Run>,
    ) -> Result<()> {
        eprint!("{}, {column}: ", self.name);
        let mut runs = vec![run()?];
        while runs[0].seconds < below_seconds && runs.len() < 3 {
            runs.push(run()?);
        }
        let expected = &self.first.as_ref().unwrap_or(&runs[0]).output;
        ensure!(runs.iter().all(|run| run.output == *expected), "the output differs");
        runs.sort_by(|one, other| one.seconds.total_cmp(&other.seconds));
        let middle = runs.swap_remove(runs.len() / 2);
        let text = against(middle.seconds, self.first.as_ref().map(|first| first.seconds));
        eprintln!("{text}");
        table.set(&self.name, column, text);
        self.first.get_or_insert(middle);
        Ok(())
    }

    fn expects(&self) -> &str {
        self.first.as_ref().map_or("", |first| &first.output)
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

    pub fn run_cold(&self, stage: &mut Stage, way: Way) -> Result<Run> {
        let managed = matches!(way, Way::Daemon | Way::TipRunWithDaemon);
        let daemon = managed.then(|| Daemon::start(&stage.data(), &[])).transpose()?;
        self.run_beside(stage, way, daemon.as_ref())
    }

    pub fn run_beside(&self, stage: &mut Stage, way: Way, daemon: Option<&Daemon>) -> Result<Run> {
        if let Some(rig) = &mut stage.rig {
            rig.set_readahead(
                (way == Way::LargeReadahead).then_some(LARGE_READAHEAD_KB).or(self.readahead_kb),
            )?;
        }
        let socket = daemon.map_or_else(|| stage.scratch("no-socket"), Daemon::socket);
        let mut command = self.command(way, socket)?;
        let mut oracle = Command::new(built("tip-reader")?);
        self.prepare(stage)?;
        stage.slow_down()?;

        let start = Instant::now();
        let oracle = (way == Way::Oracle).then(|| oracle.arg("--oracle").arg(&self.reads).spawn());
        if way == Way::Vmtouch {
            output_of(Command::new("vmtouch").args(["-tq", "-m", "100G"]).arg(&self.data))?;
        }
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
        Ok(Run { seconds, bytes, output })
    }

    /// Adds a row to `table`. The first way is the one that the others are compared with.
    pub fn race(&self, stage: &mut Stage, ways: &[Way], table: &mut Table) -> Result<Row> {
        let sorted = |output: &str| {
            let mut lines: Vec<_> = output.lines().collect();
            lines.sort_unstable();
            lines.join("\n")
        };
        let mut row = Row::new(&self.name);
        // A real device's settings are not the benchmark's to change.
        let emulated = stage.rig.is_some();
        for &way in ways.iter().filter(|way| emulated || **way != Way::LargeReadahead) {
            let expected = row.expects().to_owned();
            row.add(table, way.name(), || {
                let run = self.run_cold(stage, way)?;
                let reordered =
                    matches!(way, Way::Rival(..)) && sorted(&run.output) == sorted(&expected);
                Ok(if reordered { Run { output: expected.clone(), ..run } } else { run })
            })?;
        }
        Ok(row)
    }
}
