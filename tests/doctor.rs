//! `tip doctor`.

use std::fs::File;
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::process::CommandExt;
use std::process::Command;

use serde_json::Value;
use tip_rig::Media;

use crate::lab::*;

fn doctor(lab: &Lab) -> Command {
    let mut command = Command::new(lab.program("tip"));
    command.args(["doctor", "--socket"]).arg(lab.scratch("no-socket"));
    command
}

#[test]
fn every_probe_fires_on_each_file_system() {
    for file_system in [FileSystem::Ext4, FileSystem::Xfs, FileSystem::Btrfs] {
        in_lab_on(file_system, |lab| {
            lab.rig.set_disks(8, Media::Hdd).unwrap();
            let entries = || lab.rig.path().read_dir().unwrap().count();
            let (before, report) = (entries(), succeed(doctor(lab).arg(lab.rig.path())));
            assert!(
                report.contains("all fire") && report.contains("exits, direct reads"),
                "{report}"
            );
            assert_eq!(entries(), before);
        });
    }
}

#[test]
fn each_finding_has_its_fix() {
    in_lab(|lab| {
        let path = lab.file("data", MIB);
        let _direct = File::options().read(true).custom_flags(libc::O_DIRECT).open(&path).unwrap();
        lab.rig.set_readahead(Some(0)).unwrap();
        let findings = |command: &mut Command| {
            let output = command.arg("--json").output().unwrap();
            let report: Value = serde_json::from_slice(&output.stdout).unwrap();
            let all = report["findings"]
                .as_array()
                .unwrap()
                .iter()
                .filter(|finding| finding["level"] != "ok");
            let all = all.map(|finding| {
                ["level", "topic", "fix"].map(|field| finding[field].as_str().unwrap()).join(": ")
            });
            (output.status.code().unwrap(), all.collect::<Vec<_>>().join("\n"))
        };
        for ((code, found), expected, wanted) in [
            (findings(doctor(lab).arg(&path)), 0, "note: readahead: sudo blockdev --setra"),
            (findings(doctor(lab).arg(&path)), 0, "note: O_DIRECT: keep its files on an LVM"),
            (findings(doctor(lab).arg(&path).uid(STRANGER)), 1, "fail: privileges: use sudo"),
            (
                findings(doctor(lab).arg(lab.scratch("absent\x1b"))),
                1,
                "fail: path: name the folder",
            ),
        ] {
            assert!(code == expected && found.contains(wanted), "{code}: {found}");
        }
    });
}

#[test]
fn its_own_direct_read_is_not_held_against_the_workload() {
    in_lab(|lab| {
        let daemon = lab.daemon(&[]);
        assert!(succeed(&mut lab.ask(&daemon, "doctor")).contains("direct reads"));
        assert!(!succeed(&mut lab.ask(&daemon, "status")).contains("O_DIRECT"));
    });
}
