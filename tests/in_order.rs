//! Scans in order, which the kernel reads ahead of. `make bench PARTS=order` times them.

use std::process::Command;

use tip_rig::{Daemon, Media};

use crate::lab::*;

/// Scans the file `data` cold, and returns the daemon that saw it.
fn scan(lab: &mut Lab, flags: &str, disks: usize, media: Media) -> Daemon {
    let mut scan = Command::new(lab.program("tip-scanner"));
    lab.rig.set_disks(1, Media::Instant).unwrap();
    let expected = succeed(scan.arg(lab.rig.path().join("data")).args(flags.split(' ')));
    lab.rig.cold(disks, media).unwrap();
    let daemon = lab.daemon(&[]);
    assert_eq!(succeed(&mut scan), expected);
    daemon
}

#[test]
fn a_scan_is_not_taken_for_a_stride() {
    in_lab(|lab| {
        lab.file("data", 48 * MIB);
        for flags in ["--way mmap", "--way mmap-sequential", "--way mmap --gap 8", "--way read"] {
            let daemon = scan(lab, flags, 8, Media::Hdd);
            let fetched = daemon.tally("pattern", "prefetched_bytes").unwrap();
            assert_eq!(fetched, 0, "{flags}: {}", daemon.status().unwrap());
        }
    });
}

#[test]
fn a_scan_that_leaves_disks_idle_is_run_ahead_of_in_large_requests() {
    in_lab(|lab| {
        lab.file("data", 48 * MIB);
        lab.rig.set_readahead(Some(32)).unwrap();
        for flags in
            ["--way mmap", "--way read", "--way io-uring", "--way mmap-random", "--readers 8"]
        {
            let daemon = scan(lab, flags, 8, Media::NetworkSsd);
            let (status, traffic) = (daemon.status().unwrap(), lab.rig.traffic().unwrap());
            // How far a shared scan is followed depends on how its readers are scheduled.
            if flags == "--readers 8" {
                assert!(loaded(&daemon) > 0, "{status}");
            } else {
                assert!(loaded(&daemon) >= 32 * MIB, "{flags}: {status}");
                // The kernel alone makes 1,536 or more.
                assert!(traffic.reads < 1024, "{flags}: {traffic:?}");
            }
            assert!(traffic.bytes <= 49 * MIB, "{flags}: {traffic:?}");
        }
    });
}

#[test]
fn a_mapped_stride_that_the_kernel_does_not_fill_in_is_still_followed() {
    in_lab(|lab| {
        let path = lab.file("data", 128 * MIB);
        lab.rig.cold(8, Media::Hdd).unwrap();
        let (daemon, mut scan) = (lab.daemon(&[]), Command::new(lab.program("tip-scanner")));
        succeed(scan.arg(&path).args(["--way", "mmap", "--block", "4", "--gap", "396"]));
        assert!(used(&daemon, "pattern") > 250, "{}", daemon.status().unwrap());
    });
}
