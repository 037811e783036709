//! Programs that use `O_DIRECT`, on a device with no buffer. The guest has the tests with one.

use std::path::Path;
use std::process::Command;

use tip_ebpf::{Events, Scope, Top, Tracer};
use tip_engine::Sampling;
use tip_rig::Media;

use crate::lab::*;

/// Reads or writes 8 KiB of each 64.
fn fio(lab: &mut Lab, path: &Path, options: &str) {
    lab.rig.set_disks(8, Media::Hdd).unwrap();
    let mut fio = Command::new("fio");
    fio.args(["--name=a", "--direct=1", "--bs=8k", "--number_ios=64"]).args(options.split(' '));
    succeed(fio.arg("--filename").arg(path));
    lab.rig.set_disks(1, Media::Instant).unwrap();
}

#[test]
fn each_way_of_reading_is_reported_in_order_with_its_waiting() {
    for file_system in [FileSystem::Ext4, FileSystem::Xfs] {
        in_lab_on(file_system, |lab| {
            let (path, top) =
                (lab.file("data", 4 * MIB), Top::of(&lab.rig.path().metadata().unwrap()));
            let scope = Scope::Paths { roots: &[top], report_all: false };
            let tracer = Tracer::load(scope, Sampling { block_shift: 0, threshold: 0 }).unwrap();
            let mut ring = Events::new(&tracer).unwrap();
            for (engine, depth) in [
                ("psync", 1),
                ("pvsync", 1),
                ("libaio", 1),
                ("libaio", 4),
                ("io_uring", 1),
                ("io_uring", 4),
            ] {
                for way in ["write", "read"] {
                    fio(
                        lab,
                        &path,
                        &format!("--rw={way}:56k --ioengine={engine} --iodepth={depth}"),
                    );
                }
                ring.drain(&mut Vec::new(), 10_000);
                let reads = ring.direct_reads();
                let bytes: Vec<_> = reads.iter().map(|read| read.bytes.clone()).collect();
                assert_eq!(
                    bytes,
                    Vec::from_iter((0..64).map(|n| n << 16..(n << 16) + 8192)),
                    "{engine}"
                );
                let waits =
                    reads.iter().filter(|read| read.read.stall > tip_engine::Read::UNTIMED).count();
                assert!(
                    reads.iter().all(|read| read.direct && read.read.missed) && waits >= 60 / depth,
                    "{engine}: {waits}"
                );
            }
        });
    }
}

#[test]
fn a_reader_is_left_alone_and_told_of_the_buffer() {
    for flags in [&[][..], &["--observe"]] {
        in_lab(|lab| {
            let (path, daemon) = (lab.file("ibdata1", 4 * MIB), lab.daemon(flags));
            assert!(!succeed(&mut lab.ask(&daemon, "status")).contains("O_DIRECT"));
            fio(lab, &path, "--rw=read:56k");
            until_count(&daemon, "/reads/stalls", 64);
            let said = explained(lab, &daemon, "fio");
            let remedy = said["remedy"].as_str().unwrap();
            assert!(
                said["reason"] == "direct" && said["stall_seconds"].as_f64() > Some(0.0),
                "{said}"
            );
            assert!(remedy.contains("tip array attach VOLUME --buffer 64M"));
            let shown = succeed(&mut lab.ask(&daemon, "status"));
            assert!(
                shown.contains("of waiting is for direct reads, as by fio")
                    && shown.contains(remedy),
                "{shown}"
            );
            assert_eq!(shown.contains("tip would need dm-tip's buffer"), !flags.is_empty());
            assert_eq!(
                (daemon.count("/reads/direct_bytes").unwrap(), fetched(&daemon), cached(&path)),
                (64 * 8192, 0, 0)
            );
        });
    }
}
