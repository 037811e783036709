//! The pages that were in use: loaded when their reader returns, and by `tip warm`.

use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use nix::sys::signal::Signal;
use serde_json::Value;
use tip_rig::Daemon;
use tip_rig::reads::{self, Read};

use crate::lab::*;

const HOT_PAGES: u64 = 300;

fn hot_set(path: &Path, order: u64) -> Vec<Read> {
    let mut reads = scattered(path, HOT_PAGES as usize);
    fastrand::Rng::with_seed(order).shuffle(&mut reads);
    reads
}

/// Too little room for the file, and no sequences, so that nothing else could fetch the set.
fn daemon(lab: &Lab) -> Daemon {
    Daemon::start_without(&["history"], lab.rig.path(), &["--cache-size", "8M"]).unwrap()
}

fn listed(command: &mut Command) -> Vec<Value> {
    serde_json::from_str::<Value>(&succeed(command)).unwrap()["files"].as_array().unwrap().clone()
}

#[test]
fn a_hot_set_is_loaded_after_a_restart_in_whatever_order_it_is_read() {
    in_lab(|lab| {
        let path = lab.file("data", 128 * MIB);
        let mut daemon = daemon(lab);
        read_slowly(lab, &hot_set(&path, 1));
        assert_eq!(loaded(&daemon), 0);
        daemon.stop(Signal::SIGTERM).unwrap();
        daemon.start_again().unwrap();
        read_slowly(lab, &hot_set(&path, 2));
        let status = daemon.status().unwrap();
        assert!(
            used(&daemon, "warm") > HOT_PAGES - 40 && loaded(&daemon) <= HOT_PAGES * PAGE,
            "{status}"
        );

        // A reader that wants other pages is not given these.
        let before = loaded(&daemon);
        read_slowly(lab, &random_pages(&path, 0..128 * MIB, 100, 3));
        assert_eq!(loaded(&daemon), before);
    });
}

#[test]
fn it_is_loaded_listed_and_forgotten_on_request_by_its_own_user() {
    in_lab(|lab| {
        let path = lab.file("odd %0A\x1b/data", 128 * MIB);
        let (daemon, folder) = (daemon(lab), path.parent().unwrap());
        read_slowly(lab, &hot_set(&path, 1));
        let files = listed(lab.ask(&daemon, "warm --list --json").arg(folder));
        assert_eq!((files.len(), &files[0]["bytes"]), (1, &(HOT_PAGES * PAGE).into()));
        let shown = succeed(&mut lab.ask(&daemon, "warm --list"));
        assert!(
            shown.contains("today") && shown.contains("root") && !shown.contains('\x1b'),
            "{shown}"
        );
        assert!(listed(lab.ask(&daemon, "warm --list --json").uid(STRANGER)).is_empty());
        assert!(succeed(lab.ask(&daemon, "warm --forget /").uid(STRANGER)).contains(" 0 files"));

        reads::drop_cache(&path).unwrap();
        assert!(succeed(lab.ask(&daemon, "warm").arg(folder)).starts_with("1.2 MiB of 1 file"));
        assert_eq!(cached(&path), HOT_PAGES * PAGE);
        assert!(succeed(lab.ask(&daemon, "warm --forget").arg(folder)).contains(" 1 file"));
        assert!(succeed(&mut lab.ask(&daemon, "warm --list")).contains("Nothing is remembered"));
    });
}

#[test]
fn pages_that_were_cached_before_the_daemon_started_are_remembered_but_not_unread_ones() {
    in_lab(|lab| {
        let path = lab.file("data", 128 * MIB);
        let reads = hot_set(&path, 1);
        plain_totals(lab, &reads);
        let daemon =
            Daemon::start_without(&["region"], lab.rig.path(), &["--cache-size", "64M"]).unwrap();
        reads::prefetch(&std::fs::File::open(&path).unwrap(), (0..200).map(|n| 8 * n + 4));
        plain_totals(lab, &reads[..10]);
        let bytes = || {
            listed(&mut lab.ask(&daemon, "warm --list --json"))
                .pop()
                .map(|file| file["bytes"].clone())
        };
        eventually(bytes, |bytes| *bytes == Some((HOT_PAGES * PAGE).into()));
    });
}

#[test]
fn with_nothing_remembered_files_are_loaded_whole_under_a_progress_bar() {
    in_lab(|lab| {
        let files =
            [("top/a", 48 * MIB), ("top/b/c", 5 * PAGE)].map(|(name, size)| lab.file(name, size));
        let (top, socket) = (lab.rig.path().join("top"), lab.scratch("no-socket"));
        let missing = fail(&mut tip(&[&"warm", &"--socket", &socket, &top.join("none")]));
        assert!(missing.contains("name a folder or file that exists"), "{missing}");
        assert!(fail(&mut tip(&[&"warm", &"--list", &"--socket", &socket])).contains("no daemon"));

        // `script` gives it a terminal, and prints all that was ever drawn there.
        lab.rig.set_disks(1, tip_rig::Media::NetworkSsd).unwrap();
        let line = format!(
            "stty cols 100 rows 24; {:?} warm --socket {socket:?} {top:?}",
            lab.program("tip")
        );
        let drawn =
            succeed(Command::new("script").env("TERM", "xterm").args(["-qec", &line, "/dev/null"]));
        for part in ["loading all of", "of 48.02 MiB", "48.0 MiB of 2 files"] {
            assert!(drawn.contains(part), "{part}: {drawn}");
        }
        assert_eq!(files.map(|path| cached(&path)), [48 * MIB, 5 * PAGE]);
    });
}

#[test]
fn warming_keeps_to_the_daemons_cap() {
    in_lab(|lab| {
        let (path, file) = (lab.file("data", 64 * MIB), lab.scratch("tip.toml"));
        std::fs::write(&file, "max_prefetch_rate = '2M'").unwrap();
        let daemon = lab.daemon(&["--config", file.to_str().unwrap()]);
        let mut warming = lab.ask(&daemon, "warm --whole").arg(&path).spawn().unwrap();
        eventually(|| cached(&path), |bytes| *bytes > 2 * MIB);
        let (bytes, status) = (cached(&path), daemon.status().unwrap());
        warming.kill().unwrap();
        warming.wait().unwrap();
        let allowed = (status["uptime_seconds"].as_f64().unwrap() + 0.5) * (2 * MIB) as f64;
        assert!(bytes as f64 <= allowed, "{bytes}");
    });
}

#[test]
fn a_damaged_list_is_set_aside_and_the_history_stays() {
    in_lab(|lab| {
        let mut daemon = lab.daemon(&[]);
        daemon.stop(Signal::SIGTERM).unwrap();
        let list = daemon.history().with_extension("warm");
        std::fs::write(&list, "tip pages in use\n\x09").unwrap();
        daemon.start_again().unwrap();
        assert!(
            daemon.log().contains("version 9") && list.with_extension("warm.damaged-1").exists()
        );
    });
}
