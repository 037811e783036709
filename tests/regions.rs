//! Loading regions for readers that follow no pattern. `make bench PARTS="stores files"` times it.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use tip_rig::reads::{self, Read};
use tip_rig::{Daemon, Media};

use crate::lab::*;

#[test]
fn scattered_misses_load_a_file_however_it_is_read() {
    in_lab(|lab| {
        let path = lab.file("data", 64 * MIB);
        let reads = random_pages(&path, 0..64 * MIB, 1500, 1);
        let (list, expected) = (lab.list("reads", &reads), plain_totals(lab, &reads));
        for way in ["pread", "io-uring", "mmap"] {
            lab.rig.cold(8, Media::Hdd).unwrap();
            let (daemon, mut reader) = (lab.daemon(&[]), Command::new(lab.program("tip-reader")));
            assert_eq!(succeed(reader.arg(&list).args(["--way", way])), expected);
            let status = daemon.status().unwrap();
            assert!(daemon.count("/reads/stalls").unwrap() < 150, "{way}: {status}");
            assert!(
                loaded(&daemon) > 48 * MIB && used(&daemon, "region") > 1000,
                "{way}: {status}"
            );
            assert!(lab.rig.traffic().unwrap().bytes < 65 * MIB, "{way}");
        }
    });
}

#[test]
fn a_few_misses_load_nothing_and_neither_does_a_source_that_is_off() {
    in_lab(|lab| {
        let [large, small] =
            [("large", 1024), ("small", 32)].map(|(name, size)| lab.file(name, size * MIB));
        let daemon = lab.daemon(&[]);
        read_slowly(lab, &random_pages(&large, 0..1024 * MIB, 40, 1));
        assert_eq!(loaded(&daemon), 0);
        drop(daemon);
        let daemon = Daemon::start_without(&["region"], lab.rig.path(), &[]).unwrap();
        read_slowly(lab, &random_pages(&small, 0..32 * MIB, 150, 1));
        assert_eq!(
            (loaded(&daemon), &explained(lab, &daemon, "tip-reader")["reason"]),
            (0, &"switched_off".into())
        );
    });
}

#[test]
fn under_a_cache_size_only_a_hot_part_that_fits_is_loaded() {
    in_lab(|lab| {
        let path = lab.file("data", 320 * MIB);
        let daemon = lab.daemon(&["--cache-size", "32M"]);
        read_slowly(lab, &random_pages(&path, 0..320 * MIB, 300, 1));
        assert_eq!(loaded(&daemon), 0);
        assert_eq!(explained(lab, &daemon, "tip-reader")["reason"], "no_room");
        drop(daemon);

        let daemon = lab.daemon(&["--cache-size", "32M"]);
        let mut reads = random_pages(&path, 100 * MIB..116 * MIB, 900, 2);
        reads.extend(random_pages(&path, 0..320 * MIB, 100, 3));
        fastrand::Rng::with_seed(4).shuffle(&mut reads);
        read_slowly(lab, &reads);
        let status = daemon.status().unwrap();
        assert!((12 * MIB..24 * MIB).contains(&loaded(&daemon)), "{status}");
        assert!(
            daemon.count("/reads/stalls").unwrap() < 300 && resident(&path) <= 32 * MIB,
            "{status}"
        );
    });
}

#[test]
fn holes_are_not_filled_with_zeros() {
    in_lab(|lab| {
        let path = lab.rig.path().join("sparse");
        let file = File::create(&path).unwrap();
        let starts = (0..128).map(|n| n * 3 * MIB + 5 * PAGE);
        starts.clone().for_each(|at| file.write_all_at(&[1; 32 * PAGE as usize], at).unwrap());
        let mut reads: Vec<_> =
            starts.flat_map(|at| random_pages(&path, at..at + 32 * PAGE, 3, at)).collect();
        fastrand::Rng::with_seed(1).shuffle(&mut reads);
        let daemon = lab.daemon(&[]);
        read_slowly(lab, &reads);
        assert!(
            loaded(&daemon) > 12 * MIB && cached(&path) < 17 * MIB,
            "{}",
            daemon.status().unwrap()
        );
    });
}

#[test]
fn a_trees_small_files_are_loaded_as_far_as_their_reader_may_read_them() {
    in_lab(|lab| {
        let name = |n: u64| format!("set/{}/{n}", n % 40);
        let mut reads: Vec<Read> =
            (0..400).map(|n| whole(&lab.file(&name(n), 3 * PAGE + n))).collect();
        fastrand::Rng::with_seed(1).shuffle(&mut reads);
        let forbidden =
            ["set/0/private", "set/closed/file", "set/unlisted/file", "set/1/large", "beside/file"];
        let forbidden = forbidden
            .map(|name| lab.file(name, if name.ends_with("large") { 32 * MIB } else { PAGE }));
        set_mode(&forbidden[0], 0o600);
        set_mode(forbidden[1].parent().unwrap(), 0o744);
        set_mode(forbidden[2].parent().unwrap(), 0o711);
        std::os::unix::fs::symlink(&forbidden[4], lab.rig.path().join("set/2/link")).unwrap();
        let times = |path: &Path| fs::metadata(path).unwrap().accessed().unwrap();
        let (list, before) = (lab.list("reads", &reads), times(&lab.rig.path().join("set/3")));
        lab.rig.cold(8, Media::Hdd).unwrap();
        let daemon = lab.daemon(&[]);
        succeed(Command::new(lab.program("tip-reader")).arg(list).uid(STRANGER).gid(STRANGER));
        let status = daemon.status().unwrap();
        assert!(
            used(&daemon, "region") > 1000 && daemon.count("/reads/stalls").unwrap() < 150,
            "{status}"
        );
        assert_eq!(forbidden.map(|path| cached(&path)), [0; 5]);
        assert_eq!(times(&lab.rig.path().join("set/3")), before);
    });
}

#[test]
fn a_daemon_that_observes_loads_nothing_and_says_that_it_would_help() {
    in_lab(|lab| {
        let path = lab.file("data", 32 * MIB);
        let (daemon, reads) =
            (lab.daemon(&["--observe"]), reads::shuffled(&path, PAGE, 1).unwrap());
        read_slowly(lab, &reads.take(200).collect::<Vec<_>>());
        assert!(cached(&path) < 2 * MIB);
        assert!(succeed(&mut lab.ask(&daemon, "status")).contains("tip would help"));
        assert_eq!(explained(lab, &daemon, "tip-reader")["reason"], "observing");
    });
}
