//! The probes, the daemon and the module together.

use std::fs::File;
use std::num::NonZero;
use std::path::{Path, PathBuf};

use nix::sys::mman::{MapFlags, MmapAdvise, ProtFlags, madvise, mmap, munmap};
use nix::sys::signal::Signal;
use tip_rig::guest::SHARE;
use tip_rig::prometheus::{Prometheus, dashboard_queries};
use tip_rig::reads::{self, Read};
use tip_rig::{Daemon, Postgres, built};

use crate::bed::*;

pub const SCHEMA: [&str; 3] = [
    "create table t with (fillfactor = 10) as select id, hashint4(id) as k, repeat('x', 700) as pad from generate_series(1, 3000) id",
    "create index on t (k)",
    "vacuum freeze",
];

fn mount(mkfs: &str, device: &str) {
    sh(&format!("{mkfs} {device}; mount {device} {MOUNT}"));
}

/// A file, and a list of 400 scattered pages of it.
fn scattered_file() -> PathBuf {
    let path = Path::new(MOUNT).join("data");
    reads::write_file(&path, 32 << 20, 1).unwrap();
    let blocks = reads::shuffled(&path, 32 << 10, 1).unwrap().take(400);
    let list: Vec<_> = blocks
        .map(|read| Read { range: read.range.map(|(at, _)| (at + 4096, 4096)), ..read })
        .collect();
    reads::save("list".as_ref(), &list).unwrap();
    path
}

fn reader() -> String {
    format!("{:?} list", built("tip-reader").unwrap())
}

fn disclosed_reader(daemon: &Daemon) -> String {
    format!("tip run --socket {:?} --hints list -- {}", daemon.socket(), reader())
}

#[test]
#[ignore = "runs in the guest"]
fn the_probes_count_reads_faults_and_direct_reads() {
    begin();
    mount("mkfs.xfs -q", DISKS[0]);
    let path = scattered_file();
    let daemon = Daemon::start_without(Daemon::LOADS, MOUNT.as_ref(), &[]).unwrap();
    let pages = || {
        ["hit", "miss", "direct"]
            .map(|fate| daemon.count(&format!("/reads/{fate}_bytes")).unwrap() / 4096)
    };
    sh(&format!("{0}; {0}; dd if={path:?} of=/dev/null iflag=direct bs=64k count=2", reader()));
    assert_eq!(pages(), [400, 400, 32]);
    reads::drop_cache(&path).unwrap();
    sh(&format!("cat {path:?} {path:?} >/dev/null"));
    assert_eq!(pages(), [400 + 8192, 400 + 8192, 32]);

    reads::drop_cache(&path).unwrap();
    let (file, length) = (File::open(&path).unwrap(), NonZero::new(32 << 20).unwrap());
    // SAFETY: the mapping is new and read within its length, and nothing changes the file.
    unsafe {
        let map = mmap(None, length, ProtFlags::PROT_READ, MapFlags::MAP_SHARED, &file, 0).unwrap();
        madvise(map, length.get(), MmapAdvise::MADV_RANDOM).unwrap();
        [70, 3, 41, 9, 99]
            .into_iter()
            .for_each(|n| _ = map.cast::<u8>().add(n * 300_000).read_volatile());
        munmap(map, length.get()).unwrap();
    }
    assert_eq!((pages()[1], daemon.count("/reads/faults").unwrap()), (400 + 8192 + 5, 5));
}

#[test]
#[ignore = "runs in the guest"]
fn hints_and_an_index_scan_reach_every_disks_queue() {
    begin();
    sh(&format!("tip array create a {}", slow_disks().join(" ")));
    mount("mkfs.ext4 -qb4096", "/dev/mapper/a");
    let (path, data) = (scattered_file(), Path::new(MOUNT).join("postgres"));
    let mut daemon = Daemon::start_without(Daemon::LOADS, MOUNT.as_ref(), &[]).unwrap();
    let totals = sh(&disclosed_reader(&daemon));
    let hinted = counts("a", "prefetch");
    assert!(hinted.len() == 4 && hinted.iter().all(|count| *count > 40), "{hinted:?}");
    until(|| daemon.count("/arrays/0/disks/3/queue/prefetch").unwrap() > 40);
    assert_eq!(daemon.status().unwrap()["arrays"][0]["layout"], "dm-tip");

    sh(&format!("cp -a {SHARE}/postgres {MOUNT}; chown -R nobody {data:?}"));
    let mut server = Postgres::open(&Postgres::programs().unwrap(), &data).unwrap();
    server.settings.push("fsync=off".into());
    server.start().unwrap();
    reads::drop_cache(&server.file_of("t").unwrap()).unwrap();
    let query = "set enable_seqscan = off; select sum(length(pad)) from (select pad from t order by k limit 600) rows";
    assert_eq!(server.run(&[query]).unwrap().trim(), "420000");
    let scanned = counts("a", "prefetch");
    assert!(
        scanned.iter().zip(&hinted).all(|(after, before)| after - before > 60),
        "{scanned:?}: {}",
        daemon.status().unwrap()
    );
    assert!(daemon.tally("postgresql", "used_bytes").unwrap() > 300 * 8192);
    drop(server);

    // The daemon dies while its prefetches are held.
    reads::drop_cache(&path).unwrap();
    sh("dmsetup message a 0 depth 1");
    let command = disclosed_reader(&daemon);
    std::thread::scope(|scope| {
        let reader = scope.spawn(|| sh(&command));
        until(|| total("a", "prefetch") > scanned.iter().sum());
        daemon.stop(Signal::SIGKILL).unwrap();
        assert_eq!(reader.join().unwrap(), totals);
    });
    daemon.start_again().unwrap();
    sh("tip array detach a");
    until(|| daemon.log().contains("no longer on dm-tip"));
}

#[test]
#[ignore = "runs in the guest"]
fn the_members_of_other_arrays_are_found() {
    begin();
    stripe("a");
    for (device, layout, disks) in [("/dev/mapper/a", "device-mapper", 4), ("/dev/md0", "md", 3)] {
        if layout == "md" {
            sh(
                "dmsetup remove a; MDADM_NO_UDEV=1 mdadm -q --create --run /dev/md0 -l0 -n3 /dev/vd[abc]",
            );
        }
        mount("mkfs.ext4 -qFb4096", device);
        scattered_file();
        let daemon = Daemon::start(MOUNT.as_ref(), &[]).unwrap();
        sh(&disclosed_reader(&daemon).replace("-- ", "-- sh -c 'sleep 1; exec \"$@\"' sh "));
        let status = daemon.status().unwrap();
        let array = &status["arrays"][0];
        assert!(
            array["layout"] == layout && array["disks"].as_array().unwrap().len() == disks,
            "{array}"
        );
        assert!(daemon.tally("hints", "used_bytes").unwrap() > 100 * 4096);
        drop(daemon);
        sh(&format!("umount {MOUNT}"));
    }
    sh("mdadm --stop /dev/md0");
}

#[test]
#[ignore = "runs in the guest"]
fn the_doctor_and_the_dashboard_see_dm_tip() {
    begin();
    // The doctor can test the timing of stalls only on disks that make it wait.
    create("a", &format!("0 1048576 striped 4 128 {} 0", slow_disks().join(" 0 ")));
    mount("mkfs.ext4 -qb4096", "/dev/mapper/a");
    let report = sh(&format!("tip doctor {MOUNT}"));
    assert!(report.contains("all fire") && report.contains("tip array attach a"), "{report}");
    scattered_file();
    sh("tip array attach a");
    let daemon = Daemon::start(MOUNT.as_ref(), &[]).unwrap();
    let prometheus = Prometheus::start(&daemon).unwrap();
    until(|| prometheus.answers("tip_build_info"));
    sh(&disclosed_reader(&daemon));
    for (query, _) in
        dashboard_queries().unwrap().iter().filter(|(query, _)| query.contains("tip_member"))
    {
        until(|| prometheus.answers(query));
        assert_eq!(prometheus.query(query).unwrap().len(), DISKS.len(), "{query}");
    }
}

#[test]
#[ignore = "runs in the guest"]
fn splices_are_seen_by_the_probes_on_functions() {
    begin();
    mount("mkfs.ext4 -qb4096", DISKS[0]);
    scattered_file();
    std::fs::write("tip.toml", "sources = { region = false, scan = false }").unwrap();
    let (environment, flags) = ([("TIP_BPF_FUNCTIONS", "1")], ["--config", "tip.toml"]);
    let daemon = Daemon::start_with(&environment, MOUNT.as_ref(), &flags).unwrap();
    sh(&format!("{0} --way sendfile; {0} --way sendfile", reader()));
    let pages =
        ["hit", "miss"].map(|fate| daemon.count(&format!("/reads/{fate}_bytes")).unwrap() / 4096);
    assert_eq!(pages, [400, 400]);
}

#[test]
#[ignore = "runs in the guest"]
fn under_btrfs_the_doctor_says_that_dm_tip_is_not_used() {
    begin();
    stripe("a");
    sh("tip array attach a; modprobe btrfs");
    mount("mkfs.btrfs -q", "/dev/mapper/a");
    let report = sh(&format!("tip doctor {MOUNT}"));
    assert!(
        report.contains("not used under btrfs") && !report.contains("holds the prefetches"),
        "{report}"
    );
}
