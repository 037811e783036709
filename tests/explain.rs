//! `tip explain`, and the figures behind it.

use std::os::unix::process::CommandExt;
use std::process::Command;

use tip_rig::{Daemon, Media};

use crate::lab::*;

#[test]
fn a_reader_is_told_what_tip_does_or_why_it_does_nothing() {
    in_lab(|lab| {
        let [small, large] =
            [("small", 32), ("large", 1024)].map(|(name, size)| lab.file(name, size * MIB));
        let daemon = lab.daemon(&[]);
        assert!(succeed(&mut lab.ask(&daemon, "explain")).starts_with("No program has waited"));
        read_slowly(lab, &random_pages(&large, 0..1024 * MIB, 40, 1));
        let reader = explained(lab, &daemon, "tip-reader");
        assert_eq!([&reader["pattern"], &reader["reason"]], ["scattered", "too_few_misses"]);
        assert_eq!(
            [&reader["files"][0]["size_bytes"], &reader["files"][0]["cached_bytes"]],
            [1024 * MIB, 40 * PAGE]
        );
        let words = succeed(&mut lab.ask(&daemon, "explain"));
        for part in [
            "tip-reader (user root,",
            "large: 1.0 GiB, 0% cached",
            "does nothing: ",
            "tip warm --whole",
        ] {
            assert!(words.contains(part), "{part}: {words}");
        }
        assert!(
            succeed(lab.ask(&daemon, "explain").uid(STRANGER)).starts_with("No program of yours")
        );

        read_slowly(lab, &random_pages(&small, 0..32 * MIB, 500, 1));
        let reader = explained(lab, &daemon, "tip-reader");
        assert_eq!(reader["source"], "region", "{reader}");
        assert!(reader["reason"].is_null() && reader["gain_seconds"].as_f64().unwrap() > 0.0);

        let (metrics, stalls) = (daemon.metrics().unwrap(), daemon.count("/reads/stalls").unwrap());
        let all = format!("tip_stall_duration_seconds_bucket{{le=\"+Inf\"}} {stalls}\n");
        assert!(stalls >= 40 && metrics.contains(&all), "{stalls}: {metrics}");
    });
}

#[test]
fn waits_for_inodes_and_folders_are_seen() {
    for file_system in [FileSystem::Ext4, FileSystem::Xfs] {
        in_lab_on(file_system, |lab| {
            (0..200).for_each(|n| _ = lab.file(&format!("{n}/file"), 1));
            // Its search for links would leave the folders cached.
            let daemon = lab.daemon(&[]);
            lab.rig.cold(8, Media::Hdd).unwrap();
            // In no order, or tip would follow it.
            let folders = (0..200).map(|n| lab.rig.path().join((n * 77 % 200).to_string()));
            succeed(Command::new("du").args(folders));
            let du = explained(lab, &daemon, "du");
            assert_eq!([&du["pattern"], &du["reason"]], ["metadata"; 2], "{file_system:?}");
            assert!(
                du["metadata_stall_seconds"].as_f64().unwrap() > 0.0 && du["stall_seconds"] == 0.0
            );
        });
    }
}

#[test]
fn readahead_that_fetches_far_more_than_is_used_is_pointed_out() {
    in_lab(|lab| {
        let path = lab.file("data", 512 * MIB);
        for (way, wasteful) in [("mmap", true), ("read", false)] {
            lab.rig.cold(8, Media::Hdd).unwrap();
            let daemon = Daemon::start_without(Daemon::SOURCES, lab.rig.path(), &[]).unwrap();
            let flags = ["--way", way, "--block", "4", "--gap", "4092"];
            succeed(Command::new(lab.program("tip-scanner")).arg(&path).args(flags));
            let words = succeed(&mut lab.ask(&daemon, "explain"));
            assert_eq!(words.contains("lower the disk's read_ahead_kb"), wasteful, "{words}");
        }
    });
}
