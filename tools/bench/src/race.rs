//! Runs one command cold in several ways, and checks that its output never changes.

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use tip_rig::{Daemon, built};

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
    Daemon,
}

pub const BASELINES: [Way; 4] = [Way::Plain, Way::LargeReadahead, Way::Vmtouch, Way::Oracle];

impl Way {
    fn name(self) -> &'static str {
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

pub struct Case {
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
}

pub fn output_of(command: &mut Command) -> Result<String> {
    let name = command.get_program().display().to_string();
    let output = command.env("LC_ALL", "C").stdin(Stdio::null()).stderr(Stdio::inherit()).output();
    let output = output.with_context(|| format!("cannot run {name}; `make deps` installs it"))?;
    ensure!(output.status.success(), "{name} failed: {}", output.status);
    Ok(String::from_utf8_lossy(&output.stdout).into())
}

pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// A time, and how many times faster than `plain` it is.
pub fn against(seconds: f64, plain: Option<f64>) -> String {
    let digits = if seconds < 1.0 { 3 } else { 2 };
    let gain = plain.map(|plain| format!(" ({:.2}x)", plain / seconds));
    format!("{seconds:.digits$} s{}", gain.unwrap_or_default())
}

impl Case {
    fn command(&self, way: Way, socket: PathBuf) -> Result<Command> {
        let mut words: Vec<OsString> = Vec::new();
        if matches!(way, Way::TipRun | Way::TipRunWithDaemon) {
            words.extend([built("tip")?.into(), "run".into(), "--socket".into(), socket.into()]);
            words.extend(self.hints.iter().flat_map(|hints| ["--hints".into(), hints.into()]));
            words.push("--".into());
        }
        match way {
            Way::Rival(_, rival) => words.extend(rival.iter().map(Into::into)),
            _ => words.extend_from_slice(&self.command),
        }
        let mut command = Command::new(&words[0]);
        command.args(&words[1..]).args(&self.files);
        Ok(command)
    }

    fn run_cold(&self, stage: &mut Stage, way: Way) -> Result<(f64, String)> {
        if let Some(rig) = &mut stage.rig {
            rig.set_readahead((way == Way::LargeReadahead).then_some(LARGE_READAHEAD_KB))?;
        }
        let managed = matches!(way, Way::Daemon | Way::TipRunWithDaemon);
        let daemon = managed.then(|| Daemon::start(&stage.data(), &[])).transpose()?;
        let socket = daemon.as_ref().map_or_else(|| stage.scratch("no-socket"), Daemon::socket);
        let mut command = self.command(way, socket)?;
        let mut oracle = Command::new(built("tip-reader")?);
        stage.cold()?;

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
        Ok((seconds, output))
    }

    /// Adds a row to `table`. The first way is the one that the others are compared with.
    pub fn race(&self, stage: &mut Stage, ways: &[Way], table: &mut Table) -> Result<()> {
        let sorted = |output: &str| {
            let mut lines: Vec<_> = output.lines().collect();
            lines.sort_unstable();
            lines.join("\n")
        };
        let (mut plain, mut expected) = (None, None);
        for &way in ways {
            if way == Way::LargeReadahead && stage.rig.is_none() {
                // A real device's settings are not the benchmark's to change.
                continue;
            }
            eprint!("{}, {}: ", self.name, way.name());
            let mut times = Vec::new();
            while times.is_empty() || (times[0] < REPEAT_BELOW_SECONDS && times.len() < 3) {
                let (seconds, output) = self.run_cold(stage, way)?;
                let expected = expected.get_or_insert_with(|| output.clone());
                let same = output == *expected
                    || (matches!(way, Way::Rival(..)) && sorted(&output) == sorted(expected));
                ensure!(same, "the output differs");
                times.push(seconds);
            }
            let seconds = median(times);
            eprintln!("{}", against(seconds, plain));
            table.set(&self.name, way.name(), against(seconds, plain));
            plain.get_or_insert(seconds);
        }
        stage.hurry()
    }
}
