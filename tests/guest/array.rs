//! `tip array`.

use std::fs::File;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tip_dm::{Mapper, table};
use tip_rig::{built, reads};

use crate::bed::*;

/// Swaps a mounted volume's table back and forth, under prefetches and writes that are verified.
fn swap_under_load(name: &str, mkfs: &str, fsck: &str, rounds: u32) {
    let (device, table) = (format!("/dev/mapper/{name}"), sh(&format!("dmsetup table {name}")));
    sh(&format!("{mkfs} {device}; mount {device} {MOUNT}"));
    let path = format!("{MOUNT}/prefetched");
    reads::write_file(path.as_ref(), 16 << 20, 1).unwrap();
    // The floods may all fall between the swaps, so each swap meets some prefetches of its own.
    let met = format!("{MOUNT}/met");
    reads::write_file(met.as_ref(), 8 << 20, 2).unwrap();
    let (done, mut prefetches) = (AtomicBool::new(false), 0);
    std::thread::scope(|scope| {
        let until_done = |work: &dyn Fn()| {
            while !done.load(Ordering::Relaxed) {
                work();
            }
        };
        scope.spawn(move || until_done(&|| {
            sh(&format!(
                "fio --name=verified --directory={MOUNT} --size=8M --rw=randwrite --bsrange=4k-256k --direct=1 \
                 --ioengine=libaio --iodepth=8 --fsync=16 --verify=crc32c --verify_backlog=32 --verify_fatal=1 \
                 --loops=3 --rate=6m --randrepeat=0"
            ));
        }));
        let path = &path;
        scope.spawn(move || {
            until_done(&|| {
                flood(path, 200);
                std::thread::sleep(Duration::from_millis(100));
                reads::drop_cache(path.as_ref()).unwrap();
            });
        });
        let swapped = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            sh(&format!("tip array attach {MOUNT}; tip array detach {name}"));
            // Starting a program under emulation takes far longer than a swap.
            let mapper = Mapper::open().unwrap();
            until(|| Path::new(MOUNT).join("verified.0.0").exists());
            for turn in 0..2 * rounds {
                let (volume, first) = (mapper.find(name).unwrap(), 16 * u64::from(turn));
                reads::prefetch(&File::open(&met).unwrap(), (first..first + 16).step_by(2));
                let disks = tip_dm::survey(Some(&mapper), volume.disk).disks;
                prefetches +=
                    disks.iter().filter_map(|disk| Some(disk.queue?.prefetch)).sum::<u64>();
                let other = if turn % 2 == 0 { table::attached } else { table::detached };
                mapper.swap(&volume, &other(&volume.table).unwrap()).unwrap();
                std::thread::sleep(Duration::from_millis(20));
            }
        }));
        done.store(true, Ordering::Relaxed);
        swapped.unwrap();
    });
    assert!(prefetches > 0);
    assert_eq!(sh(&format!("dmsetup table {name}")), table);
    sh(&format!("umount {MOUNT}; {fsck} {device}"));
}

#[test]
#[ignore = "runs in the guest"]
fn ext4_survives_fifty_swaps() {
    begin();
    stripe("a");
    swap_under_load("a", "mkfs.ext4 -qb4096", "e2fsck -fn", 50);
}

#[test]
#[ignore = "runs in the guest"]
fn xfs_survives_fifty_swaps() {
    begin();
    stripe("a");
    swap_under_load("a", "mkfs.xfs -q", "xfs_repair -n", 50);
}

#[test]
#[ignore = "runs in the guest"]
fn an_lvm_volume_survives_too_and_its_refresh_is_noticed() {
    begin();
    let name = "my--vg-data";
    sh(&format!(
        "vgcreate -q my-vg {}; lvcreate -qy -i4 -L128M -n data my-vg
         lvextend -q -i3 -I128k -L+96M my-vg/data; lvextend -q -i1 -L+32M my-vg/data",
        DISKS.join(" ")
    ));
    assert_eq!(targets(name), "striped striped linear");
    swap_under_load(name, "mkfs.ext4 -qb4096", "e2fsck -fn", 50);

    sh("tip array attach /dev/my-vg/data; lvs my-vg; tip array status");
    assert_eq!(targets(name), "tip tip tip");
    sh("lvchange --refresh my-vg/data");
    assert!(refusal("tip array status").contains("LVM has put its own table back"));
    assert!(sh("tip array assemble; tip array status --json").contains(r#""state": "attached""#));
    sh(
        "lvextend -q -i1 -L+32M my-vg/data; tip array assemble; e2fsck -fn /dev/my-vg/data; vgremove -qy my-vg",
    );
}

#[test]
#[ignore = "runs in the guest"]
fn create_refuses_what_it_would_harm() {
    begin();
    sh(&format!("mkfs.ext4 -q /dev/vda; mkfs.ext4 -q /dev/vdb; mount /dev/vdb {MOUNT}"));
    for (arguments, cause) in [
        ("new /dev/vdc /dev/vda", "/dev/vda: it holds ext4"),
        ("new /dev/vdb --force", "in use"),
        ("new /dev/vdc /dev/vdc", "named twice"),
        ("new /dev/null", "not a block device"),
        ("/dev/vdc /dev/vdd", "give a name"),
        ("new /dev/vdc --chunk 6K", "multiple of 4K"),
    ] {
        let error = refusal(&format!("tip array create {arguments}"));
        assert!(error.contains(cause), "{error}");
    }
    let plan = sh("tip array create new /dev/vda /dev/vdc --force --dry-run");
    assert!(plan.contains("0 4190208 tip 2 128 "), "{plan}");
    assert_eq!(sh("dmsetup ls; test ! -e $TIP_RECORDS"), "No devices found");

    sh(
        "tip array create new /dev/vda /dev/vdc --force; tip array detach new --dry-run; tip array remove new --dry-run",
    );
    assert_eq!(targets("new"), "tip");
    let open = File::open("/dev/mapper/new").unwrap();
    assert!(refusal("tip array remove new").contains("in use"));
    drop(open);
    assert_eq!(
        sh("tip array remove new >/dev/null; tip array assemble; dmsetup ls"),
        "No devices found"
    );
}

#[test]
#[ignore = "runs in the guest"]
fn a_swap_that_fails_or_is_killed_leaves_a_live_table() {
    begin();
    create("other", "0 8 error");
    assert!(refusal("tip array attach other").contains("\"error\""));
    stripe("a");
    sh("dmsetup load a --table '0 8 error'");
    assert!(refusal("tip array attach a").contains("another table is waiting"));
    sh("dmsetup clear a; modprobe -r dm-tip");
    assert!(refusal("MODPROBE_OPTIONS= tip array attach a").contains("module cannot be loaded"));
    assert_eq!(
        sh(
            "tip array attach a --dry-run >/dev/null; test ! -e $TIP_RECORDS; dmsetup targets | grep -c ^tip || true"
        ),
        "0"
    );

    // A read that takes seconds keeps the swap waiting in its suspend.
    create("slow", "0 8192 delay /dev/vda 1048576 3000");
    create("b", "0 8192 striped 2 8 /dev/mapper/slow 0 /dev/mapper/slow 4096");
    sh("modprobe dm-tip");
    for signal in [Signal::SIGINT, Signal::SIGKILL] {
        let verb = if targets("b") == "tip" { "detach" } else { "attach" };
        let (_device, started) = (flood("/dev/mapper/b", 1), Instant::now());
        let mut swap = Command::new(built("tip").unwrap())
            .args(["array", verb, "b"])
            .stdout(Stdio::null())
            .spawn()
            .unwrap();
        let waits = || {
            std::fs::read_to_string(format!("/proc/{}/wchan", swap.id()))
                .is_ok_and(|place| place.contains("dm_wait"))
        };
        while !waits() && started.elapsed() < Duration::from_secs(3) {
            std::thread::sleep(Duration::from_millis(20));
        }
        kill(Pid::from_raw(swap.id() as i32), signal).unwrap();
        swap.wait().unwrap();
        assert_eq!(sh("dmsetup info -c --noheadings -o suspended b"), "Active");
    }
    sh("tip array attach b; tip array detach b");
}

#[test]
#[ignore = "runs in the guest"]
fn before_a_reboot() {
    begin();
    reads::write_file("/run/share/data".as_ref(), 4 << 20, 1).unwrap();
    sh("tip array create kept /dev/vd{b,a,d} --chunk 96K
        dd if=/run/share/data of=/dev/mapper/kept bs=1M oflag=direct");
    assert_eq!(sh("cat /sys/block/vda/serial"), "tip0");
}

#[test]
#[ignore = "runs in the guest"]
fn after_a_reboot() {
    in_guest();
    assert_eq!(sh("cat /sys/block/vda/serial"), "tip3");
    assert!(refusal("tip array status").contains("not active"));
    assert!(refusal("tip array create other /dev/vda").contains("belongs to the array kept"));
    for (environment, target) in [("MODPROBE_OPTIONS=", "striped"), ("", "tip")] {
        sh(&format!(
            "{environment} tip array assemble; cmp -n 4M /run/share/data /dev/mapper/kept"
        ));
        assert_eq!(targets("kept"), target);
    }
}

#[test]
#[ignore = "runs in the guest"]
fn quick_labels_hide_the_file_system_and_rebuild_a_lost_record() {
    begin();
    let uuid = sh("tip array create new /dev/vd{b,a} >/dev/null; mkfs.ext4 -q /dev/mapper/new 64M
                   blkid -ps UUID -o value /dev/mapper/new");
    assert_eq!(sh("blkid -ps TYPE -o value /dev/vd{a,b} | xargs"), "LVM1_member LVM1_member");
    let table = sh("dmsetup table new");
    assert!(table.ends_with(" 2048"), "{table}");
    sh("dmsetup remove new; mv $TIP_RECORDS/new.json lost; rm /dev/mapper/new || true");
    assert!(refusal("tip array create other /dev/vda").contains("disk 2 of the array new"));
    assert!(refusal("tip array recover /dev/vda").contains("disk 1 of 2 is missing"));
    assert!(
        !sh("tip array recover; cmp lost $TIP_RECORDS/new.json; tip array status")
            .contains("Warning")
    );
    assert_eq!(
        (sh("dmsetup table new"), sh("blkid -ps UUID -o value /dev/mapper/new")),
        (table, uuid)
    );
}

#[test]
#[ignore = "runs in the guest"]
fn quick_an_array_without_labels_assembles_whole_and_is_warned_of() {
    begin();
    create("plain", "0 4194304 striped 2 128 /dev/vdb 0 /dev/vda 0");
    reads::write_file("data".as_ref(), 1 << 20, 1).unwrap();
    let record = tip_rig::top_folder().join("tests/fixtures/0.1.0/arrays/old.json");
    let status = sh(&format!(
        "dd if=data of=/dev/mapper/plain bs=1M oflag=direct; dmsetup remove plain
         mkdir -p $TIP_RECORDS; cp {record:?} $TIP_RECORDS; tip array assemble; cmp -n 1M data /dev/mapper/old
         tip array detach old; tip array attach old; cmp {record:?} $TIP_RECORDS/old.json; tip array status"
    ));
    assert!(status.contains("no labels") && status.contains("copy the data"), "{status}");
    assert_eq!(sh("blockdev --getsz /dev/mapper/old"), "4194304");
}

#[test]
#[ignore = "runs in the guest"]
fn a_disk_that_has_been_replaced_is_not_assembled_and_a_forced_one_is_saved() {
    begin();
    sh("mkfs.ext4 -q /dev/vda; head -c 1M /dev/vda >start; tip array create new /dev/vd{a,b} --force
        cmp start $TIP_RECORDS/new.*.disk-0.overwritten; dmsetup remove new; blkdiscard -f /dev/vdb");
    assert!(refusal("tip array assemble").contains("vdb is not labelled as its disk 2"));
}

#[test]
#[ignore = "runs in the guest"]
fn a_linear_segment_of_odd_length_takes_whole_requests() {
    begin();
    create("odd", "0 99999 linear /dev/vda 0");
    sh("tip array attach odd; dd if=/dev/mapper/odd of=/dev/null iflag=direct bs=64k count=4");
    assert_eq!(total("odd", "demand"), 4);
}

#[test]
#[ignore = "runs in the guest"]
fn a_udev_that_never_answers_holds_up_neither_the_swap_nor_lvm() {
    begin();
    sh(
        "vgcreate -q vg /dev/vda /dev/vdb; lvcreate -qy -i2 -L32M -n data vg; mkdir -p /run/udev; touch /run/udev/control",
    );
    let output = std::thread::scope(|scope| {
        let tip = built("tip").unwrap();
        let attach = scope.spawn(move || {
            tip_rig::shell(&format!("timeout -sKILL 40 {tip:?} array attach vg-data 2>&1"))
        });
        until(|| targets("vg-data") == "tip");
        sh("rm /run/udev/control; flock -w 3 /run/lock/lvm/V_vg true");
        attach.join().unwrap().unwrap()
    });
    assert!(output.contains("udev has not answered"), "{output}");
    sh("vgremove -qy vg");
}
