//! `tip doctor`.

mod host;
pub mod probes;
mod storage;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use serde::Serialize;
use tip_daemon::coverage::Coverage;
use tip_daemon::log::Logged;
use tip_daemon::text::printable;

/// Check that tip can work on this machine, and on PATH. Exits with 1 if it cannot
#[derive(clap::Args)]
pub struct Options {
    /// A folder or file that tip is to manage [default: the running daemon's]
    #[arg(value_name = "PATH")]
    paths: Vec<PathBuf>,
    #[command(flatten)]
    socket: crate::Socket,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Level {
    Ok,
    /// tip works, but could do better.
    Note,
    Fail,
}

#[derive(Serialize)]
struct Finding {
    level: Level,
    topic: &'static str,
    text: String,
    fix: Option<String>,
}

#[derive(Default, Serialize)]
struct Report {
    findings: Vec<Finding>,
}

impl Report {
    fn ok(&mut self, topic: &'static str, text: impl Into<String>) {
        self.findings.push(Finding { level: Level::Ok, topic, text: text.into(), fix: None });
    }

    fn note(&mut self, topic: &'static str, text: impl Into<String>, fix: impl Into<String>) {
        self.findings.push(Finding {
            level: Level::Note,
            topic,
            text: text.into(),
            fix: Some(fix.into()),
        });
    }

    fn fail(&mut self, topic: &'static str, text: impl Into<String>, fix: impl Into<String>) {
        self.findings.push(Finding {
            level: Level::Fail,
            topic,
            text: text.into(),
            fix: Some(fix.into()),
        });
    }
}

impl std::fmt::Display for Report {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        for Finding { level, topic, text, fix } in &self.findings {
            writeln!(out, "{:<5} {topic:<12} {text}", ["ok", "note", "FAIL"][*level as usize])?;
            fix.iter().try_for_each(|fix| writeln!(out, "{:<18} Fix: {fix}", ""))?;
        }
        Ok(())
    }
}

pub fn main(Options { mut paths, socket, json }: Options) -> Result<ExitCode> {
    let (mut report, daemon) =
        (Report::default(), socket.client().status().or_debug("no daemon is checked"));
    let can_trace = host::check(&mut report);
    host::check_daemon(&mut report, daemon.as_ref());
    if paths.is_empty() {
        paths.extend(daemon.iter().flat_map(|status| &status.paths).map(PathBuf::from));
    }
    let (Coverage { territory: managed, missing, links, .. }, errors) =
        Coverage::survey(&paths, &[], None);
    let missing = missing.iter().map(|path| format!("{} does not exist", printable(path)));
    for problem in missing.chain(errors.iter().map(|error| format!("{error:#}"))) {
        report.fail("path", problem, "name the folder that holds the data");
    }
    storage::check_links(&mut report, &links, daemon.as_ref().map_or(&[], |status| &status.paths));
    if paths.is_empty() {
        report.note("path", "no file system is checked", "name the data's folder: tip doctor PATH");
    }
    storage::check(&mut report, &managed);
    if can_trace {
        probes::check(&mut report, &managed);
    }
    crate::print(if json {
        serde_json::to_string_pretty(&report)? + "\n"
    } else {
        report.to_string()
    })?;
    Ok(u8::from(report.findings.iter().any(|finding| finding.level == Level::Fail)).into())
}
