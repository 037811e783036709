//! The configuration file, and changing a daemon while it runs.

use std::fs;
use std::os::unix::net::UnixDatagram;
use std::os::unix::process::CommandExt;

use nix::sys::signal::Signal;
use tip_rig::Daemon;

use crate::lab::*;

fn configure(lab: &Lab, text: &str) -> String {
    fs::write(lab.scratch("tip.toml"), text.replace("TOP", lab.rig.path().to_str().unwrap()))
        .unwrap();
    lab.scratch("tip.toml").display().to_string()
}

#[test]
fn a_reload_changes_the_paths_and_a_bad_file_changes_nothing() {
    in_lab(|lab| {
        let [first, second, inner] =
            ["one/data", "two/data", "one/skip/data"].map(|name| lab.file(name, MIB));
        let file = configure(lab, r#"exclude = ["TOP/one/skip"]"#);
        let daemon = Daemon::start(first.parent().unwrap(), &["--config", &file]).unwrap();
        let seen = || {
            [&first, &second, &inner].map(|path| {
                let total = || {
                    ["hit", "miss"]
                        .map(|fate| daemon.count(&format!("/reads/{fate}_bytes")).unwrap())
                };
                let before = total();
                plain_totals(lab, &[whole(path)]);
                total() != before
            })
        };
        assert_eq!(seen(), [true, false, false]);

        configure(lab, "paths = ['TOP/two']\ncache_size = '1G'");
        daemon.signal(Signal::SIGHUP).unwrap();
        eventually(
            || daemon.log(),
            |log| log.contains("reloaded; the change of `cache_size` needs a restart"),
        );
        assert_eq!(seen(), [true, true, true]);

        for (text, cause) in
            [("\nobserve = maybe", "line 2"), ("paths = ['/proc']", "not stored on a disk")]
        {
            configure(lab, text);
            let error = fail(&mut lab.ask(&daemon, "reload"));
            assert!(error.contains(cause) && error.contains("old configuration stays"), "{error}");
        }
        assert_eq!(
            (seen(), daemon.status().unwrap()["reload_failed"].as_bool()),
            ([true; 3], Some(true))
        );
        configure(lab, "");
        succeed(&mut lab.ask(&daemon, "reload"));
        assert_eq!(seen(), [true, false, true]);
    });
}

#[test]
fn sources_are_switched_off_and_root_alone_pauses() {
    in_lab(|lab| {
        let (path, hinted) = (lab.file("data", 32 * MIB), lab.file("hinted", MIB));
        let file = configure(
            lab,
            "[sources]\nhints = false\npattern = false\nhistory = false\nregion = false",
        );
        let daemon = lab.daemon(&["--config", &file]);
        let reader =
            lab.reader(&mut lab.tip_run(Some(&daemon), &lab.list("hints", &[whole(&hinted)])));
        until_count(&daemon, "/hints/switched_off", 1);
        reader.finish();
        read_slowly(lab, &backward(&path));
        assert_eq!((daemon.count("/reads/prefetch_hit_bytes").unwrap(), cached(&hinted)), (0, 0));
        assert_eq!(daemon.count("/history_bytes").unwrap(), 0);

        configure(lab, "[sources]\nhistory = false\nregion = false\nwarm = false");
        for action in ["reload", "pause"] {
            assert!(fail(lab.ask(&daemon, action).uid(STRANGER)).contains("only root"));
            succeed(&mut lab.ask(&daemon, action));
        }
        let before = fetched(&daemon);
        read_slowly(lab, &backward(&path));
        assert_eq!(fetched(&daemon), before);
        succeed(&mut lab.ask(&daemon, "resume"));
        read_slowly(lab, &backward(&path));
        assert!(used(&daemon, "pattern") > 200);
        assert!(succeed(&mut lab.ask(&daemon, "status")).contains("tip has saved about"));
    });
}

#[test]
fn a_capped_daemon_goes_on_prefetching_within_its_cap() {
    in_lab(|lab| {
        let (path, file) = (lab.file("data", 64 * MIB), configure(lab, "max_prefetch_rate = '2M'"));
        let daemon = lab.daemon(&["--config", &file]);
        let _reader =
            lab.reader(&mut lab.tip_run(Some(&daemon), &lab.list("hints", &[whole(&path)])));
        eventually(|| cached(&path), |bytes| *bytes > 2 * MIB);
        let (bytes, status) = (cached(&path), daemon.status().unwrap());
        assert!(
            bytes as f64 <= (status["uptime_seconds"].as_f64().unwrap() + 0.5) * (2 * MIB) as f64
        );
        configure(lab, "");
        succeed(&mut lab.ask(&daemon, "reload"));
        until_cached(&path, 64 * MIB);
    });
}

#[test]
fn an_observer_ends_with_a_verdict() {
    in_lab(|lab| {
        let path = lab.file("data", 1024 * MIB);
        for (reads, verdict) in
            [(scattered(&path, 40), "would not help much"), (backward(&path), "would help")]
        {
            let mut daemon = lab.daemon(&["--observe"]);
            read_slowly(lab, &reads);
            assert!(succeed(&mut lab.ask(&daemon, "status")).contains(verdict));
            daemon.stop(Signal::SIGINT).unwrap();
            let log = daemon.log();
            let named =
                log.contains("in tip-reader (user root)") && log.contains(path.to_str().unwrap());
            assert!(log.contains(verdict) && named == (verdict == "would help"), "{log}");
        }
    });
}

#[test]
fn systemd_hears_of_readiness_and_of_life() {
    in_lab(|lab| {
        let path = lab.scratch("notify");
        let systemd = UnixDatagram::bind(&path).unwrap();
        systemd.set_read_timeout(Some(std::time::Duration::from_secs(45))).unwrap();
        let environment = [("NOTIFY_SOCKET", path.to_str().unwrap()), ("WATCHDOG_USEC", "300000")];
        let _daemon = Daemon::start_with(&environment, lab.rig.path(), &[]).unwrap();
        let mut heard = [0; 3].map(|_| {
            let mut message = [0; 64];
            let length = systemd.recv(&mut message).unwrap();
            text(&message[..length]).trim().to_owned()
        });
        heard.sort();
        assert_eq!(heard, ["READY=1", "WATCHDOG=1", "WATCHDOG=1"]);
    });
}
