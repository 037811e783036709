//! `tip warm`.

mod load;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::{Instant, SystemTime};

use anyhow::{Context, Result};
use bytesize::ByteSize;
use serde_json::json;
use tip_daemon::status::{time, user_name};
use tip_daemon::text::printable;
use tip_daemon::warm::StoredSet;
use tip_daemon::{Client, say};
use tip_engine::PAGE_BYTES;
use walkdir::WalkDir;

use load::Part;

/// Load now the pages that were in use under each PATH, hottest first
///
/// The daemon remembers them, and loads them by itself when their reader returns. Where it remembers
/// nothing, or is not running, the files are loaded whole. Loading stops when spare memory is used up.
#[derive(clap::Args)]
pub struct Options {
    /// A folder or file
    #[arg(required_unless_present = "list", value_name = "PATH")]
    paths: Vec<PathBuf>,
    #[command(flatten)]
    socket: crate::Socket,
    /// Load the files whole, whatever is remembered
    #[arg(long, group = "action")]
    whole: bool,
    /// Only show what is remembered
    #[arg(long, group = "action")]
    list: bool,
    /// Have the daemon forget it
    #[arg(long, group = "action")]
    forget: bool,
    /// With --list, print JSON
    #[arg(long, requires = "list")]
    json: bool,
}

/// As the daemon knows it. What is to be forgotten may have been deleted.
fn whole_path(path: &Path, must_exist: bool) -> Result<PathBuf> {
    let found = match path.canonicalize() {
        Err(_) if !must_exist => std::path::absolute(path),
        found => found,
    };
    found.with_context(|| {
        format!("cannot find {}; name a folder or file that exists", printable(path))
    })
}

fn files(count: u64) -> String {
    format!("{count} file{}", if count == 1 { "" } else { "s" })
}

fn list(client: &Client, paths: &[PathBuf], as_json: bool) -> Result<ExitCode> {
    let mut all = BTreeMap::new();
    for path in paths {
        let files = client.remembered(path, false)?.files.into_iter();
        all.extend(files.map(|file| ((file.path().to_owned(), file.uid), file.set)));
    }
    let today = SystemTime::UNIX_EPOCH.elapsed()?.as_secs() / 86_400;
    let rows = all.iter().map(|((path, uid), set)| {
        (printable(path), *uid, set.pages() * PAGE_BYTES, today.saturating_sub(set.day().into()))
    });
    if as_json {
        let rows = rows.map(|(path, uid, bytes, days)| json!({ "path": path, "uid": uid, "bytes": bytes, "days_ago": days }));
        return crate::print(format_args!("{:#}\n", json!({ "files": rows.collect::<Vec<_>>() })));
    }
    if all.is_empty() {
        return crate::print("Nothing is remembered there\n");
    }
    let (mut names, mut text) =
        (BTreeMap::new(), format!("{:>10}  {:<12} {:<12} File\n", "In use", "Last", "User"));
    for (path, uid, bytes, days) in rows {
        let last = match days {
            0 => "today".into(),
            1 => "yesterday".into(),
            _ => format!("{days} days ago"),
        };
        let user = names.entry(uid).or_insert_with(|| user_name(uid));
        text += &format!("{:>10}  {last:<12} {user:<12} {path}\n", ByteSize(bytes).to_string());
    }
    crate::print(text)
}

fn remembered_parts(files: &[StoredSet]) -> impl Iterator<Item = (f64, Part)> {
    files.iter().flat_map(|file| {
        let (path, pages, mut before) = (file.path().into(), file.set.pages() as f64, 0);
        file.set.hottest_first().map(move |run| {
            // The hottest tenth of each file comes before the second tenth of any.
            let rank = before as f64 / pages;
            before += run.end - run.start;
            (
                rank,
                Part {
                    path: Clone::clone(&path),
                    bytes: run.start * PAGE_BYTES..run.end * PAGE_BYTES,
                },
            )
        })
    })
}

fn whole_parts(top: &Path) -> impl Iterator<Item = (f64, Part)> {
    let entries = WalkDir::new(top).sort_by_key(walkdir::DirEntryExt::ino).into_iter();
    let files = entries.filter_map(|entry| {
        let found = entry.and_then(|entry| Ok((entry.metadata()?, entry.into_path())));
        found.inspect_err(|error| tracing::warn!("{}", printable(error.to_string()))).ok()
    });
    let files = files.filter(|(status, _)| status.is_file());
    files.map(|(status, path)| (1.0, Part { path: path.into(), bytes: 0..status.len() }))
}

fn warm(client: &Client, paths: &[PathBuf], whole: bool) -> Result<ExitCode> {
    let (mut parts, start) = (Vec::new(), Instant::now());
    for path in paths {
        let files = client.remembered(path, true).map(|remembered| remembered.files);
        match files {
            Ok(files) if !whole && !files.is_empty() => parts.extend(remembered_parts(&files)),
            _ if whole => parts.extend(whole_parts(path)),
            none => {
                let why = none.map_or_else(
                    |error| error.to_string(),
                    |_| "nothing is remembered there".into(),
                );
                say!("loading all of {}: {why}", printable(path));
                parts.extend(whole_parts(path));
            }
        }
    }
    parts.sort_by(|one, other| one.0.total_cmp(&other.0));
    let spare = tip_daemon::warm::spare_bytes();
    let max_rate = client.status().ok().and_then(|status| status.max_prefetch_rate);
    if let Some(rate) = max_rate {
        say!("keeping to the daemon's max_prefetch_rate of {} a second", ByteSize(rate));
    }
    let outcome = load::all(parts.into_iter().map(|(_, part)| part).collect(), spare, max_rate);
    let (bytes, took) = (ByteSize(outcome.bytes), time(Some(start.elapsed().as_secs_f64())));
    crate::print(format_args!(
        "{bytes} of {} is cached, after {took}\n",
        files(outcome.files as u64)
    ))?;
    if outcome.left_out > 0 {
        say!("{} more does not fit in spare memory; name fewer files", ByteSize(outcome.left_out));
    }
    Ok(u8::from(outcome.failed).into())
}

pub fn main(options: Options) -> Result<ExitCode> {
    let Options { paths, socket, whole, list: lists, forget, json } = options;
    let paths = if paths.is_empty() { vec!["/".into()] } else { paths };
    let paths = paths.iter().map(|path| whole_path(path, !lists && !forget));
    let (paths, client) = (paths.collect::<Result<Vec<_>>>()?, socket.client());
    if lists {
        return list(&client, &paths, json);
    }
    if forget {
        let count = paths.iter().map(|path| client.forget(path)).sum::<Result<u64>>()?;
        return crate::print(format_args!("The pages of {} are forgotten\n", files(count)));
    }
    warm(&client, &paths, whole)
}
