//! The buffer for direct readers, by itself and with the daemon.

use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::Stdio;

use nix::sys::signal::Signal;
use tip_rig::guest::SHARE;
use tip_rig::prometheus::{Prometheus, dashboard_queries};
use tip_rig::{Daemon, MariaDb, built, command, direct, output_of, reads};

use crate::bed::*;

const MIB: u64 = 1 << 20;
const SYSBENCH: &str = "oltp_read_write --table-size=50000";
const RANGE: &str =
    "select sum(length(pad)) from (select pad from t force index (k) order by k limit 300) first";

/// Makes MariaDB's files, on the host.
pub fn load(program: &Path, data: &Path) {
    let mut database = MariaDb::create(program, data, &[]).unwrap();
    database.count_to(30_000).unwrap();
    database.run("create table t (id int primary key, k int, pad varchar(1500)) charset latin1;
        insert into t select n, conv(left(md5(n), 7), 16, 10), repeat('x', 1500) from numbers; create index k on t (k)").unwrap();
    output_of(&mut command(&database.sysbench(&format!("{SYSBENCH} prepare")))).unwrap();
    database.stop(Signal::SIGTERM).unwrap();
}

/// Reads some bytes of the device, 64 KiB at a time.
fn read(bytes: std::ops::Range<u64>, tagged: bool) {
    let work = move || {
        tagged.then(reads::tag_as_prefetch);
        let (device, mut buffer) =
            (direct::open("/dev/mapper/a").unwrap(), direct::buffer(64 << 10).unwrap());
        bytes.step_by(buffer.len()).for_each(|at| device.read_exact_at(&mut buffer, at).unwrap());
    };
    std::thread::spawn(work).join().unwrap();
}

fn buffer_counts<const N: usize>(fields: [&str; N]) -> [u64; N] {
    fields.map(|field| counts("a", field)[0])
}

#[test]
#[ignore = "runs in the guest"]
fn quick_it_is_off_until_asked_for_and_keeps_its_size() {
    begin();
    sh(
        "printf '0 8192 striped 2 128 /dev/vda 0 /dev/vdb 0\\n8192 8192 linear /dev/vdc 0' | dmsetup create a; tip array attach a",
    );
    read(0..MIB, true);
    assert!(
        !sh("dmsetup status a; dmsetup table a").contains("buffer") && total("a", "prefetch") == 0
    );
    assert!(refusal("tip array attach a --buffer 2G").contains("1M to 1G"));

    sh("tip array attach a --buffer 2M");
    read(2 * MIB..5 * MIB, true);
    assert_eq!(
        buffer_counts(["size", "peak", "used", "filled", "wasted"]),
        [2, 2, 2, 3, 1].map(|n| n * MIB)
    );
    let demand = total("a", "demand");
    read(4 * MIB..5 * MIB, false);
    assert_eq!((buffer_counts(["hit", "used"]), total("a", "demand")), ([MIB; 2], demand));
    sh("dd if=/dev/zero of=/dev/mapper/a bs=512 seek=6200 count=1 oflag=direct");
    assert_eq!(buffer_counts(["invalidated"]), [64 << 10]);
    assert!(sh("tip array status").contains("1.0 MiB hit"));

    sh("dmsetup load a --table '0 8192 linear /dev/vdc 0'; dmsetup resume a; tip array assemble");
    assert_eq!(buffer_counts(["size", "filled"]), [2 * MIB, 0]);
    assert!(
        !sh("tip array attach a --buffer 0 >/dev/null; dmsetup table a; cat $TIP_RECORDS/a.json")
            .contains("buffer")
    );
}

#[test]
#[ignore = "runs in the guest"]
fn it_gives_way_under_memory_pressure() {
    begin();
    sh(&format!("tip array create a {} --buffer 256M", DISKS.join(" ")));
    read(0..200 * MIB, true);
    assert_eq!(buffer_counts(["used"]), [200 * MIB]);
    // This fits only if most of the buffer goes.
    let meminfo = sh("sed -n 's/^MemAvailable: *\\([0-9]*\\).*/\\1/p' /proc/meminfo");
    let bytes = (meminfo.parse::<usize>().unwrap() << 10) + (100 << 20);
    direct::buffer(bytes).unwrap().chunks_mut(4096).for_each(|page| page[0] = 1);
    assert!(buffer_counts(["reclaimed"])[0] > 50 * MIB);
}

#[test]
#[ignore = "runs in the guest"]
fn a_volume_that_other_hosts_may_write_gets_none() {
    begin();
    sh(
        "vgcreate -q vg /dev/vda /dev/vdb; lvcreate -qy -i2 -L64M -n data vg; tip array attach vg-data --buffer 8M",
    );
    assert_eq!(counts("vg-data", "size"), [8 * MIB]);
    sh("lvchange --refresh vg/data; vgcfgbackup -qf saved vg
        sed -i '0,/^\\textent_size/s//\\tlock_type = \"dlm\"\\n\\tlock_args = \"1.0.0:other\"\\n&/' saved
        vgcfgrestore -qy --force --nolocking -f saved vg");
    assert!(refusal("tip array attach vg-data --buffer 8M").contains("shared or clustered"));
    assert!(sh("tip array assemble 2>&1").contains("gets no buffer"));
    assert!(targets("vg-data") == "tip" && counts("vg-data", "size").is_empty());
}

fn mount_slow(mkfs: &str, flags: &str) {
    sh(&format!(
        "tip array create a {} {flags}; {mkfs} /dev/mapper/a; mount /dev/mapper/a {MOUNT}",
        slow_disks().join(" ")
    ));
}

fn cached_pages(path: &Path) -> String {
    sh(&format!("fincore --noheadings --output PAGES {path:?}"))
}

#[test]
#[ignore = "runs in the guest"]
fn each_way_of_reading_is_served_once_it_is_on() {
    for mkfs in ["mkfs.ext4 -qb4096", "mkfs.xfs -q"] {
        begin();
        mount_slow(mkfs, "");
        let path = Path::new(MOUNT).join("data");
        reads::write_file(&path, 32 * MIB, 1).unwrap();
        let daemon = Daemon::start(MOUNT.as_ref(), &[]).unwrap();
        let fio = |options: &str| {
            sh(&format!(
                "fio --name=a --filename={path:?} --direct=1 --bs=16k --number_ios=200 {options}"
            ))
        };
        fio("--rw=read:80k --number_ios=10");
        let open = direct::open(&path).unwrap();
        for action in [format!("explain --socket {:?}", daemon.socket()), format!("doctor {MOUNT}")]
        {
            assert!(sh(&format!("tip {action}")).contains("sudo tip array attach a --buffer 64M"));
        }
        sh("tip array attach a --buffer 64M");
        assert!(sh(&format!("tip doctor {MOUNT}")).contains("dm-tip's buffer serves it"));
        drop(open);
        until(|| daemon.count("/buffers/0/size_bytes").is_ok());
        for (engine, gap) in [("psync", 80), ("libaio", 96), ("io_uring", 112), ("psync", 0)] {
            // It ends with the file, so that nothing is wasted which would count against the next.
            let (before, start) = (total("a", "hit"), 32 * 1024 - 200 * (16 + gap));
            fio(&format!("--rw=read:{gap}k --ioengine={engine} --offset={start}k"));
            assert!(
                total("a", "hit") - before > 150 * (16 << 10),
                "{engine} {gap}: {}",
                daemon.status().unwrap()
            );
        }
        assert_eq!(cached_pages(&path), "0");
        assert!(daemon.tally("pattern", "used_bytes").unwrap() > 600 * (16 << 10));
        assert!(daemon.status().unwrap()["direct_readers"].as_array().unwrap().is_empty());

        let list: Vec<_> = reads::shuffled(&path, 16 << 10, 1).unwrap().take(200).collect();
        reads::save("list".as_ref(), &list).unwrap();
        let (before, reader) =
            (total("a", "hit"), format!("{:?} --way direct list", built("tip-reader").unwrap()));
        let totals =
            sh(&format!("tip run --socket {:?} --hints list -- {reader}", daemon.socket()));
        assert!(total("a", "hit") - before > 150 * (16 << 10), "{}", daemon.status().unwrap());
        assert_eq!(totals, sh(&reader.replace("direct", "pread")));
    }
}

#[test]
#[ignore = "runs in the guest"]
fn mariadb_is_served_and_survives_a_crash() {
    begin();
    mount_slow("mkfs.ext4 -qb4096", "--buffer 64M");
    sh(&format!("cp -a {SHARE}/mariadb {MOUNT}"));
    let settings = ["innodb-buffer-pool-size=8M"];
    let mut database =
        MariaDb::open(&MariaDb::program().unwrap(), &Path::new(MOUNT).join("mariadb"), &settings)
            .unwrap();
    database.start().unwrap();
    let daemon = Daemon::start(MOUNT.as_ref(), &[]).unwrap();
    let prometheus = Prometheus::start(&daemon).unwrap();
    // InnoDB itself reads a file's start through the page cache when it opens it.
    database.run("select id from t limit 1").unwrap();
    reads::drop_cache(&database.file_of("t")).unwrap();
    assert_eq!(database.run(RANGE).unwrap().trim(), "450000");
    assert!(total("a", "hit") > 220 * (16 << 10), "{}", daemon.status().unwrap());
    assert!(daemon.tally("innodb", "used_bytes").unwrap() > 200 * (16 << 10));
    assert_eq!(cached_pages(&database.file_of("t")), "0");
    for (query, _) in
        dashboard_queries().unwrap().iter().filter(|(query, _)| query.contains("tip_buffer"))
    {
        until(|| prometheus.answers(query));
    }
    drop(prometheus);

    for (n, disk) in DISKS.iter().enumerate() {
        sh(&format!(
            "dmsetup load slow{n} --table '0 262144 linear {disk} 0'; dmsetup resume slow{n}"
        ));
    }
    // sysbench's own reads are hard to foresee, so scans keep the buffer full of the pages that it writes.
    let scan = "select count(pad) from (select pad from sbtest1 force index (k_1) order by k limit 1500) first";
    let (hit, mut load) = (
        total("a", "hit"),
        command(&database.sysbench(&format!("{SYSBENCH} --threads=4 --time=0 run"))),
    );
    let mut load = load.stdout(Stdio::null()).spawn().unwrap();
    let commits = || {
        database
            .run("show global status like 'Com_commit'")
            .unwrap()
            .split_whitespace()
            .last()
            .unwrap()
            .parse::<u64>()
            .unwrap()
    };
    while commits() < 200 {
        assert_eq!(database.run(scan).unwrap().trim(), "1500");
        assert!(load.try_wait().unwrap().is_none());
    }
    database.stop(Signal::SIGKILL).unwrap();
    load.wait().unwrap();
    assert!(total("a", "hit") > hit && total("a", "invalidated") > 0, "{}", sh("dmsetup status a"));
    database.settings.push("innodb-buffer-pool-size=128M".into());
    database.start().unwrap();
    let checked =
        database.run("check table sbtest1, t extended; select count(*) from sbtest1").unwrap();
    assert_eq!(checked, "test.sbtest1\tcheck\tstatus\tOK\ntest.t\tcheck\tstatus\tOK\n50000\n");
}
