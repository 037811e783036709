//! The cooperative cache over real NFS. Each node has a client of its own, with its own caches.

use std::fs;
use std::path::Path;
use std::time::Duration;

use nix::mount::{MsFlags, mount};
use tip_rig::{Cluster, eventually, top_folder};

use crate::bed::*;

/// Exports a tmpfs on loopback. It fills in the kernel's tables itself, as `rpc.mountd` would.
fn start_server() {
    in_guest();
    sh(
        r"modprobe -a fuse nfsd nfsv4; mkdir -p /run/export; mount -t tmpfs -o mode=755 export /run/export
        mount -t nfsd nfsd /proc/fs/nfsd; cd /proc/fs/nfsd
        echo -3 +4 >versions; echo 10 >nfsv4gracetime; echo tcp 2049 >portlist; echo 4 >threads
        cd /proc/net/rpc; never=2147483647; flags=$((0x2412))
        echo nfsd 127.0.0.1 $never nodes >auth.unix.ip/channel
        echo nodes /run/export $never $flags 65534 65534 0 >nfsd.export/channel
        echo nodes 1 '\x00000000' $never /run/export >nfsd.fh/channel",
    );
}

/// Mounts of one version would be one client to the server, which recalls no delegation for that
/// client's own changes. NFS itself would then show old files.
fn client<'a>((point, version): (&'a str, &str)) -> &'a Path {
    fs::create_dir(point).unwrap();
    let options = format!("vers={version},addr=127.0.0.1,clientaddr=127.0.0.1,sec=sys");
    mount(Some("127.0.0.1:/"), point, Some("nfs"), MsFlags::empty(), Some(&*options)).unwrap();
    point.as_ref()
}

#[test]
#[ignore = "runs in the guest"]
fn nodes_share_blocks_and_see_changes_over_nfs() {
    start_server();
    let sources = [("/run/one", "4.2"), ("/run/two", "4.1")].map(client);
    assert_eq!(fs::read_dir("/proc/fs/nfsd/clients").unwrap().count(), 2);
    let cluster = Cluster::start(&[]).unwrap();
    let nodes = sources.map(|source| cluster.mount(source, &["--timeout", "60"]).unwrap());
    let [one, two] = nodes.each_ref().map(|node| node.join("data"));
    let replace = |path: &Path, data: &[u8]| {
        fs::write(path.with_extension("new"), data).unwrap();
        fs::rename(path.with_extension("new"), path).unwrap();
    };
    for round in 0..6 {
        let (data, place) = (vec![round; 1 << 20], [&*one, "/run/export/data".as_ref()]);
        match place[usize::from(round % 2)] {
            place if round < 3 => fs::write(place, &data).unwrap(),
            place => replace(place, &data),
        }
        assert!(fs::read(&two).unwrap() == data && fs::read(&one).unwrap() == data, "{round}");
        std::thread::sleep(Duration::from_millis(3200));
        assert!(fs::read(&one).unwrap() == data && fs::read(&two).unwrap() == data, "{round}");
    }
    eventually(
        || nodes[1].count("fetched_bytes_total{from=\"remote\"").unwrap(),
        |bytes| *bytes == 6 << 20,
    );
    assert_eq!(sh(&format!("flock {one:?} flock -nE 9 {two:?} true || echo $?")), "9");

    let script = top_folder().join("tests/cluster/ordinary.sh");
    let [plain, mounted] = [sources[0].join("plain"), nodes[0].join("mounted")]
        .map(|folder| sh(&format!("mkdir {folder:?}; cd {folder:?}; {script:?} 54321")));
    assert_eq!(mounted, plain);
    drop(nodes);
    sh("umount /run/one /run/two");
}
