//! Managed paths that come and go, links out of them, and files that are renamed.

use std::fs;
use std::os::unix::fs::{chown, lchown, symlink};
use std::path::Path;

use tip_rig::{Daemon, Media};

use crate::lab::*;

fn is_counted(lab: &Lab, daemon: &Daemon, path: &Path) -> bool {
    let total =
        || ["hit", "miss"].map(|fate| daemon.count(&format!("/reads/{fate}_bytes")).unwrap());
    let before = total();
    plain_totals(lab, &[whole(path)]);
    total() != before
}

#[test]
fn a_missing_path_is_warned_of_and_picked_up_when_it_appears() {
    in_lab(|lab| {
        let (present, later) = (lab.file("present/data", MIB), lab.rig.path().join("later"));
        let daemon = Daemon::start(present.parent().unwrap(), &[later.to_str().unwrap()]).unwrap();
        let warnings = || daemon.log().matches("later does not exist").count();
        assert!(warnings() == 1 && is_counted(lab, &daemon, &present));
        assert!(succeed(&mut lab.ask(&daemon, "status")).contains("Missing"));
        for life in 1..=2 {
            let path = lab.file("later/data", MIB);
            eventually(|| is_counted(lab, &daemon, &path), |counted| *counted);
            assert!(daemon.metrics().unwrap().contains("tip_missing_paths 0"));
            fs::remove_dir_all(&later).unwrap();
            eventually(warnings, |count| *count == life + 1);
        }
    });
}

#[test]
fn a_link_out_is_followed_if_one_user_owns_it_all_and_named_if_not() {
    in_lab(|lab| {
        let [inside, own, foreign] = ["db/15/main/pg_tblspc/data", "own/data", "foreign/data"]
            .map(|name| lab.file(name, MIB));
        let [folder, own_folder, foreign_folder] =
            [&inside, &own, &foreign].map(|path| path.parent().unwrap());
        for (name, target) in
            [("1", own_folder), ("2", foreign_folder), ("3", "/usr/share".as_ref())]
        {
            symlink(target, folder.join(name)).unwrap();
            lchown(folder.join(name), Some(STRANGER), None).unwrap();
        }
        [folder, own_folder].iter().for_each(|path| chown(path, Some(STRANGER), None).unwrap());
        let daemon = Daemon::start(&lab.rig.path().join("db"), &[]).unwrap();
        assert!(is_counted(lab, &daemon, &folder.join("1/data")));
        assert!(!is_counted(lab, &daemon, &folder.join("2/data")));
        let report = succeed(&mut lab.ask(&daemon, "doctor"));
        let fix = format!("add {}", foreign_folder.display());
        assert!(
            report.contains(&fix) && daemon.log().contains(&fix) && !report.contains("/usr"),
            "{report}"
        );
    });
}

#[test]
fn a_renamed_file_is_helped_at_once() {
    in_lab(|lab| {
        let paths = ["in/one", "in/folder/two", "out/three"].map(|name| lab.file(name, 32 * MIB));
        let top = lab.rig.path().to_owned();
        let moves = [
            ("in/one", "in/new", "in/new"),
            ("in/folder", "in/moved", "in/moved/two"),
            ("out/three", "in/three", "in/three"),
        ];
        for (path, (from, to, now)) in paths.iter().zip(moves) {
            let off = [Daemon::LOADS, &["history"]].concat();
            let daemon = Daemon::start_without(&off, &top.join("in"), &[]).unwrap();
            plain_totals(lab, &scattered(path, 3));
            fs::rename(top.join(from), top.join(to)).unwrap();
            lab.rig.set_disks(8, Media::Hdd).unwrap();
            plain_totals(lab, &backward(&top.join(now)));
            assert!(used(&daemon, "pattern") > 250, "{now}: {}", daemon.status().unwrap());
        }
    });
}

#[test]
fn the_check_refuses_what_could_not_start_or_does_nothing() {
    let folder = tempfile::tempdir_in("/var/tmp").unwrap();
    let (top, file) = (folder.path().display(), folder.path().join("tip.toml"));
    let many: Vec<_> = (0..1025).map(|n| folder.path().join(n.to_string())).collect();
    many.iter().for_each(|path| fs::create_dir(path).unwrap());
    let check = |text: String| {
        fs::write(&file, text).unwrap();
        tip(&[&"daemon", &"--check", &"--config", &file])
    };
    for (text, cause) in [
        (format!("paths = ['{top}/1']\nhistory = '{top}'"), "not a regular file"),
        (format!("paths = ['{top}/1']\nhistory = '{top}/tip.toml/history'"), "not a regular file"),
        (format!("paths = {many:?}"), "at most 1024 paths"),
        (format!("paths = ['{top}/1']\nexclude = ['{top}/1/*.log']"), "patterns are not expanded"),
    ] {
        let error = fail(&mut check(text));
        assert!(error.contains(cause), "{error}");
    }
    let output = check(format!("paths = ['{top}/later']")).output().unwrap();
    assert!(
        output.status.success() && text(&output.stderr).contains("does not exist"),
        "{output:?}"
    );
}
