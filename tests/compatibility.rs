//! What release 0.1.0 wrote must open whole, and what it offered must still be there. That release
//! made the files in `fixtures/0.1.0`, so they are never edited.

use std::collections::BTreeSet;
use std::fs;
use std::path::PathBuf;
use std::process::Command;

use nix::sys::signal::Signal;
use serde_json::Value;
use tip_daemon::config::{Origin, Settings};
use tip_dm::record::{Record, Records};
use tip_rig::{Media, built, top_folder};

use crate::lab::*;

/// It only has to build.
#[allow(dead_code, unused_imports, clippy::all)]
mod api {
    include!("fixtures/0.1.0/api.rs");
}

fn fixture(name: &str) -> PathBuf {
    top_folder().join("tests/fixtures/0.1.0").join(name)
}

#[track_caller]
fn has_all(name: &str, offered: impl IntoIterator<Item = String>) {
    let (offered, released) =
        (BTreeSet::from_iter(offered), fs::read_to_string(fixture(name)).unwrap());
    let gone: Vec<_> = released.lines().filter(|line| !offered.contains(*line)).collect();
    assert!(gone.is_empty() && released.lines().count() > 5, "{name} has lost {gone:?}");
}

#[test]
fn its_sources_keep_their_names_and_numbers() {
    use tip_predict::Kind::*;
    let all = [Postgres, Sqlite, Pattern, Loop, History];
    assert_eq!(
        all.map(|kind| (kind.name(), kind as u8, kind.id().0, kind.patience())),
        [
            ("postgresql", 1, 1, 16),
            ("sqlite", 2, 2, 16),
            ("pattern", 3, 3, 16),
            ("loop", 4, 4, 16),
            ("history", 5, 5, 4)
        ]
    );
}

#[test]
fn its_history_opens_whole() {
    let bytes = fs::read(fixture("history")).unwrap();
    let episodes = tip_predict::history::decode(&bytes).unwrap();
    assert_eq!(tip_predict::history::encode(&episodes), bytes);
    in_lab(|lab| {
        let mut daemon = lab.daemon(&[]);
        daemon.stop(Signal::SIGTERM).unwrap();
        fs::write(daemon.history(), &bytes).unwrap();
        daemon.start_again().unwrap();
        let mut history = tip_predict::history::History::default();
        history.restore(episodes.clone());
        assert_eq!(history.episodes().len(), 2);
        until_count(&daemon, "/history_bytes", history.bytes() as u64);
    });
}

#[test]
fn its_trace_opens_whole() {
    let output = tip(&[&"trace", &"--print", &fixture("trace")]).output().unwrap();
    let expected = fs::read_to_string(fixture("trace.txt")).unwrap();
    assert_eq!((text(&output.stdout), text(&output.stderr)), (&*expected, ""));
}

#[test]
fn its_configuration_and_array_records_open_whole() {
    let settings = Origin { file: Some(fixture("tip.toml")), ..Origin::default() }.read().unwrap();
    let expected = Settings {
        paths: vec!["/srv/data".into()],
        exclude: vec!["/srv/data/backups".into()],
        observe: true,
        max_prefetch_rate: Some(bytesize::ByteSize::mib(200)),
        sources_off: vec!["loop"],
        metrics: "127.0.0.1:9917".parse().ok(),
        cache_size: Some(bytesize::ByteSize::gib(4)),
        history: Some("/var/lib/tip/history".into()),
    };
    assert_eq!(settings, expected);
    let records = Records(fixture("arrays"));
    let disks = ["serial=tip1", "serial=tip0"].map(Into::into).into();
    let created =
        Record::Created { chunk_sectors: 128, disk_sectors: 2_097_152, disks, detached: false };
    assert_eq!(records.get("old").unwrap(), Some(created));
    assert_eq!(records.get("vg-data").unwrap(), Some(Record::Attached { uuid: "LVM-abc".into() }));
}

#[test]
fn its_flags_and_c_symbols_are_still_there() {
    let released = fs::read_to_string(fixture("flags.txt")).unwrap();
    let commands: BTreeSet<_> =
        released.lines().map(|line| line.split(" -").next().unwrap()).collect();
    let flags = commands.into_iter().flat_map(|command| {
        let help = succeed(tip(&[]).args(command.split(' ').skip(1)).arg("--help"));
        let flags = help.split([' ', ',', '\n']).filter(|word| word.starts_with('-'));
        flags.map(|flag| format!("{command} {flag}")).collect::<Vec<_>>()
    });
    has_all("flags.txt", flags);
    let symbols = succeed(
        Command::new("nm").args(["-Dj", "--defined-only"]).arg(built("libtip_hint.so").unwrap()),
    );
    has_all("symbols.txt", symbols.lines().map(Into::into));
}

/// Each field's place and kind, with `*` for an element of a list.
fn fields(value: &Value, place: String) -> Vec<String> {
    let kind = match value {
        Value::Object(all) => {
            return all
                .iter()
                .flat_map(|(name, inner)| fields(inner, format!("{place}/{name}")))
                .collect();
        }
        Value::Array(all) => {
            return all.iter().flat_map(|inner| fields(inner, format!("{place}/*"))).collect();
        }
        Value::Number(_) => "number",
        Value::String(_) => "string",
        Value::Bool(_) => "boolean",
        Value::Null => return vec![place],
    };
    vec![format!("{place} {kind}"), place]
}

#[test]
fn its_json_fields_and_metrics_are_still_there() {
    in_lab(|lab| {
        let path = lab.file("data", 32 * MIB);
        lab.rig.cold(8, Media::Hdd).unwrap();
        let (daemon, list) =
            (lab.daemon(&["--cache-size", "16M"]), lab.list("list", &scattered(&path, 100)));
        succeed(lab.tip_run(Some(&daemon), &list).arg(lab.program("tip-reader")).arg(&list));
        succeed(Command::new("dd").args([
            "iflag=direct",
            "bs=4k",
            "count=1",
            "of=/dev/null",
            &format!("if={}", path.display()),
        ]));
        let commands = [
            ("status", lab.ask(&daemon, "status --json")),
            ("doctor", lab.ask(&daemon, "doctor --json")),
            (
                "sim",
                tip(&[
                    &"sim",
                    &fixture("trace"),
                    &"--cache-blocks=9",
                    &"--policy=lru",
                    &"--estimate",
                    &"--json",
                ]),
            ),
        ];
        let all = commands.into_iter().flat_map(|(name, mut command)| {
            fields(&serde_json::from_str(&succeed(&mut command)).unwrap(), name.into())
        });
        has_all("fields.txt", all);
        let page = daemon.metrics().unwrap();
        let series = page
            .lines()
            .filter(|line| !line.starts_with('#'))
            .map(|line| line.rsplit_once(' ').unwrap().0.split('"').step_by(2).collect::<String>());
        let kinds = page.lines().filter_map(|line| line.strip_prefix("# TYPE ")).map(Into::into);
        has_all("metrics.txt", series.chain(kinds));
    });
}
