//! Scans in order, which the kernel reads ahead of. `make bench PARTS=order` times them.

use std::process::Command;

use tip_rig::Media;

use crate::lab::*;

#[test]
fn scans_that_look_like_strides_are_left_to_the_kernel() {
    in_lab(|lab| {
        let path = lab.file("data", 48 * MIB);
        for flags in ["--way mmap", "--way mmap-sequential", "--way mmap --gap 8", "--way read"] {
            let mut scan = Command::new(lab.program("tip-scanner"));
            let expected = succeed(scan.arg(&path).args(flags.split(' ')));
            lab.rig.cold(8, Media::Hdd).unwrap();
            let daemon = lab.daemon(&[]);
            assert_eq!(succeed(&mut scan), expected);
            let status = daemon.status().unwrap();
            assert_eq!(
                daemon.tally("pattern", "prefetched_bytes").unwrap(),
                0,
                "{flags}: {status}"
            );
            assert!(
                status["savings"]["saved_seconds"].as_f64().unwrap() < 0.01,
                "{flags}: {status}"
            );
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

#[test]
fn scans_that_the_kernel_serves_badly_are_run_ahead_of() {
    in_lab(|lab| {
        let path = lab.file("data", 48 * MIB);
        // How far a shared scan is followed depends on how its readers are scheduled.
        for (flags, least) in [("--way mmap-random", 32 * MIB), ("--readers 8", PAGE)] {
            let mut scan = Command::new(lab.program("tip-scanner"));
            let expected = succeed(scan.arg(&path).args(flags.split(' ')));
            lab.rig.cold(8, Media::Hdd).unwrap();
            let daemon = lab.daemon(&[]);
            assert_eq!(succeed(&mut scan), expected);
            let (used, fetched) = (used(&daemon, "pattern") * PAGE, fetched(&daemon) * PAGE);
            assert!(used >= least && fetched <= 48 * MIB, "{flags}: {used} of {fetched}");
        }
    });
}
