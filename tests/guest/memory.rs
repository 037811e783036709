//! Caching under real cgroup limits. `make bench PARTS=pressure` runs every setting.

use tip_rig::pressure::{Help, Yard};
use tip_rig::reads::{self, Read};
use tip_rig::{Cgroup, FileSystem, Session, built};

use crate::bed::*;

/// The two kernels take opposite settings.
fn yard(file_system: FileSystem) -> Yard {
    begin();
    let older = sh("uname -r").starts_with("6.1.");
    Yard::new(file_system, older == (file_system == FileSystem::Xfs)).unwrap()
}

#[test]
#[ignore = "runs in the guest"]
fn a_loop_keeps_most_of_itself_cached() {
    for file_system in [FileSystem::Ext4, FileSystem::Xfs] {
        let yard = yard(file_system);
        let daemon = yard.daemon().unwrap();
        let disclosed = yard.passes(170, 120, 3, Help::Hints(Some(&daemon))).unwrap();
        let discovered = yard.passes(170, 120, 4, Help::None).unwrap();
        assert!(disclosed[2] <= 75.0 && discovered[3] <= 85.0, "{disclosed:?} {discovered:?}");
    }
}

#[test]
#[ignore = "runs in the guest"]
fn buffers_go_to_whoever_gains_most() {
    let yard = yard(FileSystem::Xfs);
    let daemon = yard.daemon().unwrap();
    let hints = Help::Hints(Some(&daemon));
    let [small, large] = [36, 56].map(|memory| yard.compete(memory, hints).unwrap());
    assert!(small[0] < 0.8 && small[1] > 0.9 && large[1] < 0.1, "{small:?} {large:?}");
    let misses = yard.backups(&[(hints, true)]).unwrap();
    assert!(misses[0] <= 1.1, "{misses:?}");
}

#[test]
#[ignore = "runs in the guest"]
fn quick_the_reader_pays_and_its_limit_is_followed() {
    let yard = yard(FileSystem::Ext4);
    let (daemon, path) = (yard.daemon().unwrap(), yard.file(0, 24).unwrap());
    let [home, cgroup] = ["daemon", "reader"].map(|name| Cgroup::new(name, 512).unwrap());
    home.set("cgroup.procs", daemon.pid().into()).unwrap();
    let list: Vec<Read> = reads::shuffled(&path, 64 << 10, 1).unwrap().collect();
    reads::save("list".as_ref(), &list).unwrap();
    let mut command = cgroup.command(built("tip").unwrap());
    command.args(["run", "--hints", "list", "--socket"]).arg(daemon.socket());
    let reader = Session::start(command.arg(built("tip-reader").unwrap()).arg("-"));
    until(|| daemon.tally("hints", "prefetched_bytes").unwrap() == 24 << 20);
    until(|| cgroup.get("memory.stat", "file").unwrap() >= 24 << 20);
    assert!(home.get("memory.stat", "file").unwrap() < 4 << 20);

    cgroup.set("memory.max", 100 << 20).unwrap();
    until(|| daemon.count("/memories/1/limit_bytes").unwrap() == 100 << 20);
    assert_eq!(daemon.status().unwrap()["memories"][1]["name"], "/reader");
    reader.finish();
    until(|| sh("cat /sys/fs/cgroup/reader/cgroup.procs").is_empty());
}

#[test]
#[ignore = "runs in the guest"]
fn a_region_takes_only_spare_memory_of_its_readers_cgroup() {
    let yard = yard(FileSystem::Ext4);
    let (daemon, cgroup) = (yard.daemon().unwrap(), Cgroup::new("both", 96).unwrap());
    let home = Cgroup::new("daemon", 512).unwrap();
    home.set("cgroup.procs", daemon.pid().into()).unwrap();
    let start = || Session::start(cgroup.command(built("tip-reader").unwrap()).arg("-"));
    let (mut neighbour, mut reader) = (start(), start());
    let counts = format!("/proc/{}/io", neighbour.process.id());
    let fetched_by_neighbour = || sh(&format!("grep ^read_bytes {counts}"));
    let hot: Vec<Read> =
        reads::shuffled(&yard.file(1, 40).unwrap(), 128 << 10, 1).unwrap().collect();
    // The cgroup is full, partly of pages that nobody will read again.
    reader.read(&[Read { path: yard.file(0, 100).unwrap(), range: None }]);
    (0..4).for_each(|_| _ = neighbour.read(&hot));
    let before = fetched_by_neighbour();
    // The guest's disks answer so soon that misses might never cost as much as a load.
    sh("cd /sys/fs/cgroup; echo +io >cgroup.subtree_control
        echo $(cat /sys/block/vda/dev) riops=400 >both/io.max");

    let loaded = || daemon.tally("region", "prefetched_bytes").unwrap();
    for (size, fits) in [(24, true), (64, false)] {
        let (path, already) = (yard.file(0, size).unwrap(), loaded());
        let pages: Vec<Read> = reads::shuffled(&path, 4096, 2).unwrap().take(4000).collect();
        for turn in pages.chunks(1000) {
            reader.read(turn);
            neighbour.read(&hot);
        }
        let bytes = loaded() - already;
        assert!(
            if fits { bytes > 8 << 20 } else { bytes == 0 },
            "{size}: {}",
            daemon.status().unwrap()
        );
    }
    assert_eq!(fetched_by_neighbour(), before);
    assert!(home.get("memory.stat", "file").unwrap() < 4 << 20);
    assert_eq!(cgroup.get("memory.events", "oom").unwrap(), 0);
    neighbour.finish();
    reader.finish();
}
