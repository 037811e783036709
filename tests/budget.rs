//! `--cache-size`.

use std::fs;

use tip_rig::Media;

use crate::lab::*;

fn a_disclosed_loop_keeps_most_of_itself_cached(lab: &mut Lab) {
    let path = lab.file("loop", 70 * MIB);
    let passes = vec![whole(&path); 6];
    let expected = plain_totals(lab, &passes);
    lab.rig.cold(8, Media::Hdd).unwrap();
    let daemon = lab.daemon(&["--cache-size", "50M"]);
    let mut reader = lab.reader(&mut lab.tip_run(Some(&daemon), &lab.list("hints", &passes)));
    until_count(&daemon, "/hints/accepted", 1);
    let mut totals = String::new();
    for pass in 1..=6 {
        totals = reader.read(&passes[..1]);
        let share = lab.rig.traffic().unwrap().bytes as f64 / (70 * MIB) as f64;
        assert!(pass == 1 || share <= 0.4, "pass {pass} read {share} of the file");
        eventually(|| resident(&path), |bytes| *bytes <= 50 * MIB);
    }
    assert_eq!(totals, expected);
}

#[test]
fn a_loop_on_ext4() {
    in_lab_on(FileSystem::Ext4, a_disclosed_loop_keeps_most_of_itself_cached);
}

#[test]
fn a_loop_on_xfs() {
    in_lab_on(FileSystem::Xfs, a_disclosed_loop_keeps_most_of_itself_cached);
}

#[test]
fn the_budget_covers_what_was_cached_before_and_no_other_files() {
    in_lab(|lab| {
        let (inside, outside) = (lab.file("in/data", 48 * MIB), lab.file("out/data", 48 * MIB));
        plain_totals(lab, &[whole(&inside), whole(&outside)]);
        let daemon =
            tip_rig::Daemon::start(inside.parent().unwrap(), &["--cache-size", "16M"]).unwrap();
        eventually(|| resident(&inside), |bytes| (8 * MIB..=16 * MIB).contains(bytes));
        assert_eq!(cached(&outside), 48 * MIB);
        eventually(
            || daemon.count("/cache/evicted_bytes").unwrap() + cached(&inside),
            |all| *all == 48 * MIB,
        );
    });
}

#[test]
fn dirty_pages_go_once_they_are_written() {
    in_lab(|lab| {
        let (_daemon, path) = (lab.daemon(&["--cache-size", "8M"]), lab.rig.path().join("written"));
        let data: Vec<u8> = (0..32 * MIB).map(|n| (n % 251) as u8).collect();
        fs::write(&path, &data).unwrap();
        eventually(|| resident(&path), |bytes| *bytes <= 8 * MIB);
        assert!(fs::read(&path).unwrap() == data);
    });
}

#[test]
fn a_hinted_scan_does_not_displace_what_another_reader_reuses() {
    in_lab(|lab| {
        let (hot, scanned) = (lab.file("hot", 8 * MIB), lab.file("scanned", 160 * MIB));
        let daemon = lab.daemon(&["--cache-size", "32M"]);
        plain_totals(lab, &vec![whole(&hot); 4]);
        let mut scan =
            lab.reader(&mut lab.tip_run(Some(&daemon), &lab.list("hints", &[whole(&scanned)])));
        until_count(&daemon, "/hints/accepted", 1);
        scan.read(&[whole(&scanned)]);
        eventually(|| resident(&scanned), |bytes| *bytes <= 24 * MIB);
        assert_eq!(cached(&hot), 8 * MIB);
    });
}
