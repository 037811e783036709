//! What the daemon says when something goes wrong.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::process::Command;

use tip_rig::Daemon;

use crate::lab::*;

#[test]
fn a_failed_save_of_the_history_is_shown_and_tried_again() {
    in_lab(|lab| {
        let (path, daemon) = (lab.file("data", 32 * MIB), lab.daemon(&[]));
        let obstacle = daemon.history().with_extension("new");
        fs::create_dir(&obstacle).unwrap();
        plain_totals(lab, &scattered(&path, 100));
        let shown = || succeed(&mut lab.ask(&daemon, "status"));
        eventually(shown, |shown| shown.contains("NOT SAVED"));
        assert!(daemon.metrics().unwrap().contains("tip_warnings_total 1\n"));
        fs::remove_dir(obstacle).unwrap();
        eventually(shown, |shown| shown.contains("kept in"));
        assert!(daemon.history().exists() && daemon.log().matches("cannot save").count() == 1);
    });
}

#[test]
fn verbose_shows_decisions_and_a_flood_is_cut_short() {
    in_lab(|lab| {
        let path = lab.file("data", 32 * MIB);
        for flags in [&[][..], &["--verbose"]] {
            let daemon = lab.daemon(flags);
            read_slowly(lab, &backward(&path));
            assert_eq!(daemon.log().contains("pattern follows user 0"), !flags.is_empty());
        }
        let absent: Vec<_> = (0..100).map(|n| format!("/nonexistent/{n}")).collect();
        let flags: Vec<_> = absent.iter().map(String::as_str).collect();
        let daemon = Daemon::start(lab.rig.path(), &flags).unwrap();
        assert_eq!(
            (daemon.log().matches("does not exist").count(), daemon.count("/warnings").unwrap()),
            (20, 100)
        );
    });
}

#[test]
fn the_journal_is_told_each_lines_level() {
    let folder = tempfile::tempdir().unwrap();
    let (log, config) = (folder.path().join("log"), folder.path().join("tip.toml"));
    let stream = File::create(&log).unwrap();
    let status = stream.metadata().unwrap();
    let run = |text: &str| {
        fs::write(&config, text).unwrap();
        let mut command: Command = tip(&[&"daemon", &"--check", &"--config", &config]);
        command.env("JOURNAL_STREAM", format!("{}:{}", status.dev(), status.ino()));
        command.stderr(stream.try_clone().unwrap()).output().unwrap();
    };
    ["paths = ['/nonexistent']", "paths = 1"].into_iter().for_each(run);
    let lines = fs::read_to_string(log).unwrap();
    assert_eq!(lines.lines().map(|line| &line[..3]).collect::<Vec<_>>(), ["<4>", "<3>"], "{lines}");
}
