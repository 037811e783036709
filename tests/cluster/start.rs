//! Starting, stopping and dying.

use std::fs;

use nix::sys::signal::Signal;

use super::*;

fn is_mounted(point: &Path) -> bool {
    tip_daemon::mounts::all().iter().any(|mount| mount.point == point)
}

#[test]
fn with_no_servers_it_starts_its_own_and_sigterm_ends_both() {
    in_lab(|lab| {
        let (_, data) = data_file(lab, "data", 4 * MIB);
        let mut node =
            CacheMount::start(lab.rig.path(), &[PATIENT, &["--memory", "16M"]].concat()).unwrap();
        let server =
            fs::read_to_string(format!("/proc/{0}/task/{0}/children", node.pid())).unwrap();
        warm(&node, "data");
        assert!(fs::read(node.join("data")).unwrap() == data);
        assert_eq!(node.count("server_size_bytes").unwrap(), 16 * MIB);
        let _in_use = fs::File::open(node.join("data")).unwrap();
        assert!(node.stop(Signal::SIGTERM).unwrap().success(), "{}", node.log());
        assert!(!is_mounted(&node.path()) && !Path::new("/proc").join(server.trim()).exists());
    });
}

#[test]
fn after_its_death_programs_get_errors_until_it_is_started_again() {
    in_cluster(|lab, cluster| {
        let [mut node] = nodes(cluster, lab.rig.path());
        let again = fail(&mut tip(&[&"cache", &"mount", &lab.rig.path(), &node.path()]));
        assert!(again.contains("mounted there already"), "{again}");
        fs::write(node.join("data"), "written").unwrap();
        node.stop(Signal::SIGKILL).unwrap();
        assert_eq!(fs::read(node.join("data")).unwrap_err().raw_os_error(), Some(libc::ENOTCONN));
        node.start_again().unwrap();
        assert_eq!(fs::read(node.join("data")).unwrap(), b"written");
        nix::mount::umount2(&node.path(), nix::mount::MntFlags::MNT_DETACH).unwrap();
        eventually(|| node.metrics().is_err(), |has_ended| *has_ended);
        assert!(node.stop(Signal::SIGTERM).unwrap().success() && !is_mounted(&node.path()));
    });
}

#[test]
fn each_mistake_gets_its_cause_and_its_fix() {
    let home = tempfile::tempdir().unwrap();
    for (name, bytes, mode) in [("good", 32, 0o600), ("short", 31, 0o600), ("open", 32, 0o644)] {
        fs::write(home.path().join(name), vec![0x80; bytes]).unwrap();
        set_mode(&home.path().join(name), mode);
    }
    ["source/inner", "point"]
        .iter()
        .for_each(|name| fs::create_dir_all(home.path().join(name)).unwrap());
    for (arguments, wanted) in [
        ("source point --servers /none --key-file missing", "does not exist; make one with"),
        (
            "source point --servers /none --key-file short",
            "too short, with 31 of at least 32 bytes",
        ),
        ("source point --servers /none --key-file open", "world-readable"),
        ("source point --servers /none --key-file source", "not a regular file"),
        ("source point --servers /none", "--servers needs --key-file"),
        ("source point --servers node1:x --key-file good", "give HOST:PORT"),
        ("good point", "as SOURCE; name a folder"),
        ("source missing", "make that folder first"),
        ("source source/inner", "it overlaps SOURCE"),
        ("source point --timeout 0", "give 0.01 to 60 seconds"),
    ] {
        let error = fail(tip(&[&"cache", &"mount"]).args(arguments.split(' ')).current_dir(&home));
        assert!(error.contains(wanted), "{arguments}: {error}");
    }
}
