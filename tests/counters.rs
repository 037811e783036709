//! The daemon's counts, against what is known to have happened.

use std::fs::{self, File};
use std::num::NonZero;
use std::process::Command;

use nix::sys::mman::{MapFlags, MmapAdvise, ProtFlags, madvise, mmap, munmap};
use tip_rig::{Daemon, Media, reads};

use crate::lab::*;

/// Hits, prefetch hits and misses, in pages.
fn pages(daemon: &Daemon) -> [u64; 3] {
    ["hit", "prefetch_hit", "miss"]
        .map(|kind| daemon.count(&format!("/reads/{kind}_bytes")).unwrap() / PAGE)
}

#[test]
fn random_data_misses_once_and_then_hits() {
    in_lab(|lab| {
        let path = lab.file("data", 32 * MIB);
        lab.rig.cold(8, Media::Hdd).unwrap();
        let (daemon, reads) = (lab.guessing_daemon(&[]), scattered(&path, 300));
        plain_totals(lab, &reads);
        assert_eq!(pages(&daemon), [0, 0, 300]);
        // A reader that is descheduled at the wrong moment loses a stall.
        assert!((280..=300).contains(&daemon.count("/reads/stalls").unwrap()));
        assert_eq!(daemon.count("/cache/inserted_bytes").unwrap(), cached(&path));

        plain_totals(lab, &reads);
        assert_eq!(pages(&daemon), [300, 0, 300]);
        assert!(daemon.count("/reads/stalls").unwrap() <= 300);
        let before = cached(&path);
        reads::drop_cache(&path).unwrap();
        assert_eq!(daemon.count("/cache/removed_bytes").unwrap(), before);
        assert_eq!(daemon.count("/lost_events").unwrap(), 0);
    });
}

#[test]
fn a_reader_that_has_long_had_only_hits_is_still_counted_exactly() {
    in_lab(|lab| {
        let [hot, cold, outside] =
            ["in/hot", "in/cold", "out"].map(|name| lab.file(name, 32 * MIB));
        plain_totals(lab, &[whole(&hot), whole(&outside)]);
        let daemon = Daemon::start_without(Daemon::SOURCES, hot.parent().unwrap(), &[]).unwrap();
        let mut reader = lab.reader(&mut Command::new("env"));
        let pairs = reads::shuffled(&hot, 2 * PAGE, 1).unwrap().take(1000).collect::<Vec<_>>();
        reader.read(&random_pages(&hot, 0..32 * MIB, 6000, 1));
        reader.read(&scattered(&outside, 500));
        reader.read(&pairs);
        reader.read(&scattered(&cold, 300));
        reader.finish();
        assert_eq!(pages(&daemon), [8000, 0, 300]);
    });
}

fn the_kernels_readahead_is_no_hit(lab: &mut Lab) {
    let path = lab.file("data", 16 * MIB + 1);
    let (daemon, all) = (lab.guessing_daemon(&[]), 16 * MIB / PAGE + 1);
    for (pass, block) in [(1, "bs=4k"), (2, "bs=128k"), (3, "bs=4M")] {
        reads::drop_cache(&path).unwrap();
        let mut dd = Command::new("dd");
        dd.args([block, "of=/dev/null", &format!("if={}", path.display())]);
        succeed(&mut dd);
        assert_eq!(pages(&daemon), [(pass - 1) * all, 0, pass * all], "cold, {block}");
        succeed(&mut dd);
        assert_eq!(pages(&daemon), [pass * all, 0, pass * all], "warm, {block}");
    }
}

#[test]
fn sequential_reads_on_ext4() {
    in_lab_on(FileSystem::Ext4, the_kernels_readahead_is_no_hit);
}

#[test]
fn sequential_reads_on_xfs() {
    in_lab_on(FileSystem::Xfs, the_kernels_readahead_is_no_hit);
}

#[test]
fn data_that_was_just_written_is_a_hit() {
    in_lab(|lab| {
        let (daemon, path) = (lab.daemon(&[]), lab.rig.path().join("new"));
        fs::write(&path, vec![1; MIB as usize]).unwrap();
        plain_totals(lab, &[whole(&path)]);
        assert_eq!(pages(&daemon), [MIB / PAGE, 0, 0]);
    });
}

#[test]
fn files_outside_the_managed_folder_are_not_counted() {
    in_lab(|lab| {
        let (inside, outside) = (lab.file("in/deep/data", MIB), lab.file("out/data", 2 * MIB));
        let daemon = Daemon::start(&lab.rig.path().join("in"), &[]).unwrap();
        plain_totals(lab, &[whole(&outside), whole(&inside), whole(&outside)]);
        assert_eq!(pages(&daemon), [0, 0, MIB / PAGE]);
    });
}

#[test]
fn faults_on_a_mapping_are_reads() {
    in_lab(|lab| {
        let (path, length) = (lab.file("data", 32 * MIB), NonZero::new(32 << 20).unwrap());
        let (daemon, file) = (lab.guessing_daemon(&[]), File::open(&path).unwrap());
        // None is near the first page, which tip loads to see whether the file is a database.
        let places = reads::shuffled(&path, 64 * PAGE, 1)
            .unwrap()
            .take(100)
            .map(|read| read.range.unwrap().0 + 32 * PAGE);
        // SAFETY: the mapping is new and read within its length, and nothing changes the file.
        unsafe {
            let map =
                mmap(None, length, ProtFlags::PROT_READ, MapFlags::MAP_SHARED, &file, 0).unwrap();
            madvise(map, length.get(), MmapAdvise::MADV_RANDOM).unwrap();
            places.for_each(|at| _ = map.cast::<u8>().add(at as usize).read_volatile());
            munmap(map, length.get()).unwrap();
        }
        assert_eq!(pages(&daemon), [0, 0, 100]);
        assert_eq!(daemon.count("/reads/faults").unwrap(), 100);
    });
}

#[test]
fn prefetches_are_used_or_wasted_and_are_not_workload() {
    in_lab(|lab| {
        let path = lab.file("data", 32 * MIB);
        let (daemon, reads) = (lab.guessing_daemon(&[]), scattered(&path, 500));
        let mut reader = lab.reader(&mut lab.tip_run(Some(&daemon), &lab.list("hints", &reads)));
        until_count(&daemon, "/sources/0/prefetched_bytes", 500 * PAGE);
        assert_eq!((pages(&daemon), cached(&path)), ([0, 0, 0], 500 * PAGE));

        reader.read(&reads[..400]);
        reader.finish();
        until_count(&daemon, "/model/streams", 0);
        assert_eq!(pages(&daemon), [0, 400, 0]);
        let fate = ["used", "late", "wasted"]
            .map(|fate| daemon.count(&format!("/sources/0/{fate}_bytes")).unwrap());
        assert_eq!(fate, [400 * PAGE, 0, 100 * PAGE]);
    });
}

#[test]
fn a_reader_that_outruns_the_disk_finds_prefetches_late() {
    in_lab(|lab| {
        let path = lab.file("data", 32 * MIB);
        lab.rig.cold(1, Media::Hdd).unwrap();
        let (daemon, list) = (lab.daemon(&[]), lab.list("hints", &scattered(&path, 300)));
        succeed(lab.tip_run(Some(&daemon), &list).arg(lab.program("tip-reader")).arg(&list));
        let [hits, prefetch_hits, misses] = pages(&daemon);
        assert!(
            hits == 0 && prefetch_hits + misses == 300 && prefetch_hits > 200,
            "{prefetch_hits}"
        );
        assert!(daemon.count("/sources/0/late_bytes").unwrap() > 0);
    });
}
