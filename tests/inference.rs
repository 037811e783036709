//! Patterns, loops and history, for a program that gives no hints.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use nix::sys::signal::Signal;
use tip_rig::Media;
use tip_rig::reads::Read;

use crate::lab::*;

/// Does the reads cold on hard disks, and checks their result.
fn read_cold(lab: &mut Lab, reads: &[Read], expected: &str) {
    lab.rig.cold(8, Media::Hdd).unwrap();
    assert_eq!(plain_totals(lab, reads), expected);
    lab.rig.set_disks(1, Media::Instant).unwrap();
}

fn strides(lab: &Lab, offset: fn(u64) -> u64) -> (Vec<Read>, String) {
    let path = lab.file("data", 64 * MIB);
    let reads: Vec<_> =
        (0..600).map(|n| Read { path: path.clone(), range: Some((offset(n), 3000)) }).collect();
    let expected = plain_totals(lab, &reads);
    (reads, expected)
}

#[test]
fn backward_and_nested_strides_are_prefetched() {
    in_lab(|lab| {
        for offset in [|n| (600 - n) * 100_001, |n| n / 20 * 2_000_000 + n % 20 * 70_000] {
            let (reads, expected) = strides(lab, offset);
            let daemon = lab.guessing_daemon(&[]);
            read_cold(lab, &reads, &expected);
            assert!(daemon.count("/reads/miss_bytes").unwrap() < 150 * PAGE);
            assert!(used(&daemon, "pattern") > 800);
        }
    });
}

#[test]
fn an_observer_predicts_and_fetches_nothing() {
    in_lab(|lab| {
        let (reads, expected) = strides(lab, |n| n * 100_000);
        let daemon = lab.guessing_daemon(&["--observe"]);
        read_cold(lab, &reads[..], &expected);
        assert!(daemon.tally("pattern", "predicted_bytes").unwrap() > 500 * PAGE);
        assert_eq!(daemon.count("/reads/prefetch_hit_bytes").unwrap() + fetched(&daemon), 0);
    });
}

#[test]
fn random_and_sequential_reads_are_left_alone() {
    in_lab(|lab| {
        let reads = [
            scattered(&lab.file("random", 32 * MIB), 400),
            vec![whole(&lab.file("whole", 32 * MIB))],
        ]
        .concat();
        let (expected, daemon) = (plain_totals(lab, &reads), lab.guessing_daemon(&[]));
        read_cold(lab, &reads, &expected);
        // A file's first page is read to see whether it is a database.
        assert!(fetched(&daemon) <= 1);
    });
}

#[test]
fn a_loop_that_nobody_disclosed_keeps_most_of_itself_cached() {
    in_lab(|lab| {
        let pass = [whole(&lab.file("loop", 70 * MIB))];
        lab.rig.cold(8, Media::Hdd).unwrap();
        let _daemon = lab.guessing_daemon(&["--cache-size", "50M"]);
        let shares = [(); 5].map(|()| {
            plain_totals(lab, &pass);
            lab.rig.traffic().unwrap().bytes as f64 / (70 * MIB) as f64
        });
        assert!(shares[2..].iter().all(|share| *share < 0.5), "{shares:?}");
    });
}

/// Scattered reads of a large file, between whole small ones.
fn service_start(lab: &Lab) -> (Vec<Read>, String) {
    let large = scattered(&lab.file("large", 32 * MIB), 400);
    let small = |n: usize| whole(&lab.file(&format!("{}/{n}", n % 9), 2 * PAGE));
    let reads: Vec<_> =
        large.chunks(4).enumerate().flat_map(|(n, reads)| [reads, &[small(n)]].concat()).collect();
    let expected = plain_totals(lab, &reads);
    (reads, expected)
}

#[test]
fn a_sequence_is_prefetched_after_a_restart_or_a_crash() {
    in_lab(|lab| {
        let (reads, expected) = service_start(lab);
        for signal in [Signal::SIGTERM, Signal::SIGKILL] {
            let mut daemon = lab.guessing_daemon(&[]);
            read_cold(lab, &reads, &expected);
            assert_eq!(used(&daemon, "history"), 0);
            eventually(|| signal == Signal::SIGTERM || daemon.history().exists(), |saved| *saved);
            daemon.stop(signal).unwrap();
            assert_eq!(daemon.history().metadata().unwrap().permissions().mode() & 0o777, 0o600);
            // A file that is replaced is found again by its name.
            fs::remove_file(&reads[9].path).unwrap();
            lab.file("1/1", 2 * PAGE);
            daemon.start_again().unwrap();
            read_cold(lab, &reads, &expected);
            assert!(used(&daemon, "history") > 500, "{}", daemon.status().unwrap());
        }
    });
}

#[test]
fn a_damaged_history_is_set_aside_with_a_warning() {
    in_lab(|lab| {
        let mut daemon = lab.guessing_daemon(&[]);
        service_start(lab);
        daemon.stop(Signal::SIGTERM).unwrap();
        let mut damaged = fs::read(daemon.history()).unwrap();
        damaged.truncate(damaged.len() / 2);
        fs::write(daemon.history(), &damaged).unwrap();
        daemon.start_again().unwrap();
        assert!(daemon.log().contains("cut short or corrupt; it is set aside"), "{}", daemon.log());
        assert_eq!(fs::read(daemon.history().with_extension("damaged-1")).unwrap(), damaged);
    });
}
