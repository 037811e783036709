//! What the daemon leaves alone, and how it takes trouble.

use std::fs::{self, File, FileTimes};
use std::process::Command;
use std::time::UNIX_EPOCH;

use nix::sys::signal::Signal;
use tip_rig::Media;

use crate::lab::*;

#[test]
fn it_holds_no_file_system_and_no_deleted_file() {
    in_lab(|lab| {
        let (kept, deleted) = (lab.file("kept", 32 * MIB), lab.file("deleted", 256 * MIB));
        let daemon = lab.daemon(&[]);
        read_slowly(lab, &backward(&kept));
        lab.rig.set_disks(1, Media::Hdd).unwrap();
        let list = lab.list("hints", &scattered(&deleted, 8000));
        let _reader = lab.reader(&mut lab.tip_run(Some(&daemon), &list));
        eventually(|| daemon.tally("hints", "prefetched_bytes").unwrap(), |bytes| *bytes > 0);
        let free = |lab: &Lab| nix::sys::statvfs::statvfs(lab.rig.path()).unwrap().blocks_free();
        let before = free(lab);
        fs::remove_file(&deleted).unwrap();
        eventually(|| free(lab) - before, |blocks| *blocks >= 256 * MIB / PAGE);
        assert!(daemon.tally("hints", "prefetched_bytes").unwrap() < 4000 * PAGE);

        // The rig gives an unmount five seconds.
        let _reader =
            lab.reader(&mut lab.tip_run(Some(&daemon), &lab.list("more", &[whole(&kept)])));
        until_count(&daemon, "/model/streams", 2);
        lab.rig.cold(1, Media::Instant).unwrap();
    });
}

#[test]
fn it_changes_no_access_time() {
    in_lab(|lab| {
        let path = lab.file("folder/data", 8 * MIB);
        std::os::unix::fs::chown(&path, Some(STRANGER), None).unwrap();
        let other = lab.file("folder/other", 8 * MIB);
        plain_totals(lab, &[whole(&other)]);
        succeed(
            Command::new("mount").args(["-o", "remount,atime,strictatime"]).arg(lab.rig.path()),
        );
        let all = [&path, &other, path.parent().unwrap()];
        all.iter().for_each(|path| {
            File::open(path).unwrap().set_times(FileTimes::new().set_accessed(UNIX_EPOCH)).unwrap();
        });
        let daemon = lab.daemon(&["--cache-size", "4M"]);
        let _reader =
            lab.reader(&mut lab.tip_run(Some(&daemon), &lab.list("hints", &[whole(&path)])));
        eventually(
            || (fetched(&daemon), daemon.count("/cache/evicted_bytes").unwrap()),
            |(fetched, evicted)| fetched * evicted > 0,
        );
        let untouched =
            || all.map(|path| path.metadata().unwrap().accessed().unwrap() == UNIX_EPOCH);
        assert_eq!(untouched(), [true; 3]);
        fs::read(&path).unwrap();
        assert_eq!(untouched(), [false, true, true]);
    });
}

#[test]
fn an_overflow_of_the_ring_is_counted_and_recovered_from() {
    in_lab(|lab| {
        let (path, small) = (lab.file("data", 32 * MIB), lab.file("small", PAGE));
        let daemon = lab.daemon(&["--cache-size", "1G"]);
        daemon.signal(Signal::SIGSTOP).unwrap();
        plain_totals(lab, &vec![whole(&small); 150_000]);
        daemon.signal(Signal::SIGCONT).unwrap();
        assert!(daemon.count("/lost_events").unwrap() > 10_000);
        assert_eq!(daemon.count("/reads/hit_bytes").unwrap(), 149_999 * PAGE);
        read_slowly(lab, &backward(&path));
        assert!(used(&daemon, "pattern") > 200);
    });
}

#[test]
fn a_full_disk_is_named_and_the_old_history_stays() {
    in_lab(|lab| {
        let (path, mut daemon) = (lab.file("data", 32 * MIB), lab.daemon(&[]));
        daemon.stop(Signal::SIGTERM).unwrap();
        let home = Mounted::new("tmpfs", "size=8k", daemon.history().parent().unwrap().into());
        daemon.start_again().unwrap();
        read_slowly(lab, &scattered(&path, 100));
        daemon.stop(Signal::SIGTERM).unwrap();
        let saved = fs::read(daemon.history()).unwrap();
        fs::write(home.0.join("filler"), [1; 8192]).unwrap_err();
        daemon.start_again().unwrap();
        read_slowly(lab, &scattered(&path, 400)[200..]);
        assert!(daemon.stop(Signal::SIGTERM).unwrap().success());
        assert_eq!(fs::read(daemon.history()).unwrap(), saved);
        drop(home);
        assert!(
            daemon.log().contains("No space left on device") && daemon.log().contains("Make room")
        );
    });
}

#[test]
fn its_lists_stay_bounded() {
    in_lab(|lab| {
        let files: Vec<_> = (0..1500).map(|n| lab.rig.path().join(n.to_string())).collect();
        files.iter().for_each(|path| File::create(path).unwrap().set_len(PAGE).unwrap());
        let daemon = lab.daemon(&[]);
        plain_totals(lab, &files.iter().map(|path| whole(path)).collect::<Vec<_>>());
        assert_eq!(daemon.status().unwrap()["files"].as_array().unwrap().len(), 32);
        assert!(
            daemon.metrics().unwrap().lines().filter(|line| !line.starts_with('#')).count() < 200
        );
    });
}
