//! The rig as a whole.

use std::fs;
use std::path::Path;
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tip_rig::{FileSystem, Media, Rig, or_skip, reads};

fn device_under(folder: &Path) -> Option<String> {
    let mounts = fs::read_to_string("/proc/self/mounts").unwrap();
    let line = mounts.lines().find(|line| line.contains(folder.to_str().unwrap()))?;
    Some(line.split(' ').next()?.trim_start_matches("/dev/").into())
}

#[test]
fn it_keeps_files_counts_reads_and_leaves_nothing_behind() {
    for (file_system, interrupt) in [(FileSystem::Ext4, true), (FileSystem::Xfs, false)] {
        let Some(mut rig) = or_skip(Rig::start(file_system)) else { return };
        let (folder, path) = (rig.path().to_owned(), rig.path().join("file"));
        reads::write_file(&path, 1 << 20, 1).unwrap();
        let written = fs::read(&path).unwrap();
        rig.cold(16, Media::Hdd).unwrap();
        assert_eq!(fs::read(&path).unwrap(), written);
        assert!((1 << 20..2 << 20).contains(&rig.traffic().unwrap().bytes));
        assert!(rig.set_disks(17, Media::Hdd).unwrap_err().to_string().contains("1 to 16"));

        let attachment = format!("/sys/block/{}/loop", device_under(&folder).unwrap());
        let left = || folder.exists() || Path::new(&attachment).exists();
        if interrupt {
            kill(Pid::from_raw(rig.pid() as i32), Signal::SIGINT).unwrap();
        } else {
            drop(rig);
        }
        (0..1000)
            .take_while(|_| left())
            .for_each(|_| std::thread::sleep(Duration::from_millis(20)));
        assert!(!left() && device_under(&folder).is_none());
    }
}
