//! Unmodified programs that walk a tree of folders, under the daemon alone.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use nix::sys::signal::Signal;
use tip_rig::{Daemon, Media};

use crate::lab::*;

/// Files of two pages, in folders that lie two deep below `tree`.
fn plant(lab: &Lab, folders: u64, files_each: u64) -> Vec<PathBuf> {
    let mut random = fastrand::Rng::with_seed(1);
    let names = (0..folders * files_each).map(|n| {
        let folder = n / files_each;
        format!("tree/{}/{}/{}", folder % 7, folder * 37 % folders, random.u32(..))
    });
    names.map(|name| lab.file(&name, 2 * PAGE)).collect()
}

/// Runs a script in the array's folder, freshly mounted, and checks that tip does not change its output.
fn walk(lab: &mut Lab, script: &str, user: u32, start: impl FnOnce(&Lab) -> Daemon) -> Daemon {
    let run = |lab: &Lab| {
        let mut command = Command::new("sh");
        succeed(
            command
                .args(["-c", script])
                .arg(lab.scratch("copy"))
                .current_dir(lab.rig.path())
                .uid(user)
                .gid(user),
        )
    };
    let expected = run(lab);
    // The daemon's search for links would leave the folders cached. It searches when it starts, and
    // again if it sees the file system go and come back.
    let daemon = start(lab);
    daemon.signal(Signal::SIGSTOP).unwrap();
    lab.rig.cold(8, Media::Hdd).unwrap();
    daemon.signal(Signal::SIGCONT).unwrap();
    assert_eq!(run(lab), expected);
    lab.rig.set_disks(1, Media::Instant).unwrap();
    daemon
}

fn guessing(lab: &Lab) -> Daemon {
    lab.guessing_daemon(&[])
}

#[test]
fn the_files_of_a_walk_are_fetched_in_each_programs_order() {
    for file_system in [FileSystem::Ext4, FileSystem::Xfs] {
        in_lab_on(file_system, |lab| {
            let pages = 2 * plant(lab, 40, 15).len() as u64;
            for script in [
                "tar -cf - tree | cksum",
                "grep -rca x tree",
                r#"rsync -a tree "$0" && rm -r "$0""#,
                r#"cp -r tree "$0" && rm -r "$0""#,
                "cat tree/*/*/* | cksum",
            ] {
                let daemon = walk(lab, script, 0, guessing);
                let used = used(&daemon, "directory");
                assert!(used > pages * 2 / 3, "{used} of {pages} pages for {script}");
            }
        });
    }
}

#[test]
fn a_walk_that_reads_no_file_gets_folders_and_inodes_and_no_data() {
    in_lab(|lab| {
        let files = plant(lab, 300, 1);
        // git reads a file again if it is as new as the index.
        let add = "find tree -type f -exec touch -d yesterday {} + && git init -q && git add tree";
        succeed(Command::new("sh").args(["-c", add]).current_dir(lab.rig.path()));
        for (program, script) in [
            ("du", "du tree"),
            ("find", "find tree -size +1"),
            ("git", "git --no-optional-locks status --short"),
        ] {
            let daemon = walk(lab, script, 0, guessing);
            let loaded = daemon.tally("directory", "scouted_bytes").unwrap() / PAGE;
            assert!(loaded > 150, "{loaded} pages for {script}");
            assert_eq!(explained(lab, &daemon, program)["source"], "directory");
            assert!(files.iter().all(|file| cached(file) == 0), "{script}");
        }
    });
}

#[test]
fn a_walk_never_fetches_a_file_that_its_reader_may_not_read() {
    in_lab(|lab| {
        let files = plant(lab, 40, 15);
        let folder = |number: usize| files[15 * number].parent().unwrap();
        let is_closed =
            |file: &Path| [5, 17, 29, 38].iter().any(|number| file.starts_with(folder(*number)));
        // Some may not be listed, and some may be listed but not entered.
        [(5, 0o700), (17, 0o711), (29, 0o744), (38, 0o700)]
            .iter()
            .for_each(|(number, mode)| set_mode(folder(*number), *mode));
        let private: Vec<_> = files.iter().skip(3).step_by(10).cloned().collect();
        private.iter().for_each(|file| set_mode(file, 0o600));
        let outside = lab.file("outside/secret", 2 * PAGE);
        for number in 0..40 {
            std::os::unix::fs::symlink(&outside, folder(number).join("link")).unwrap();
            std::os::unix::fs::symlink(outside.parent().unwrap(), folder(number).join("way"))
                .unwrap();
        }
        let daemon = walk(lab, "grep -rcas x tree; true", STRANGER, guessing);
        assert!(used(&daemon, "directory") > 600, "{}", used(&daemon, "directory"));
        let forbidden =
            files.iter().filter(|file| is_closed(file)).chain(&private).chain([&outside]);
        assert_eq!(
            forbidden.filter(|file| cached(file) > 0).collect::<Vec<_>>(),
            [] as [&PathBuf; 0]
        );
    });
}

#[test]
fn a_walk_is_left_alone_where_tip_is_told_to() {
    in_lab(|lab| {
        let files = plant(lab, 40, 15);
        let script = "grep -rca x tree --exclude-dir=3; du tree --exclude=3";
        let daemon = walk(lab, script, 0, |lab| lab.daemon(&["--observe"]));
        assert_eq!(daemon.tally("directory", "scouted_bytes").unwrap(), 0);
        drop(daemon);

        let (config, excluded) = (lab.scratch("tip.toml"), lab.rig.path().join("tree/3"));
        fs::write(&config, format!("exclude = [{excluded:?}]\nsources.region = false")).unwrap();
        let daemon =
            walk(lab, script, 0, |lab| lab.daemon(&["--config", config.to_str().unwrap()]));
        assert!(used(&daemon, "directory") > 600);
        assert!(
            files.iter().filter(|file| file.starts_with(&excluded)).all(|file| cached(file) == 0)
        );
    });
}

#[test]
fn folders_keep_their_access_times() {
    in_lab(|lab| {
        let files = plant(lab, 40, 15);
        // Each file system lists in an order of its own, and a walk's first folder is not foreseen.
        let third = |folder: &Path| fs::read_dir(folder).unwrap().nth(2).unwrap().unwrap().path();
        let skipped = third(&third(&lab.rig.path().join("tree")));
        let name = skipped.file_name().unwrap().display();
        let script = format!(
            "mount -o remount,strictatime . && touch -ad @1 {skipped:?} && grep -rca x tree --exclude-dir={name}"
        );
        let daemon = walk(lab, &script, 0, guessing);
        assert!(used(&daemon, "directory") > 600, "{}", used(&daemon, "directory"));
        assert!(files.iter().any(|file| file.starts_with(&skipped) && cached(file) > 0));
        assert_eq!(skipped.metadata().unwrap().atime(), 1);
    });
}
