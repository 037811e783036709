//! The cooperative cache: real mounts and real memcached servers, over the emulated array.

mod coherence;
mod faults;
mod prefetch;
mod semantics;
mod sharing;
mod start;

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use tip_rig::reads::Read;
use tip_rig::{CacheMount, Cluster, or_skip};

use crate::lab::*;

const BLOCK: u64 = 64 << 10;
/// A busy test machine must not get a server left out.
const PATIENT: &[&str] = &["--timeout", "30"];

fn in_cluster(test: impl Fn(&mut Lab, &mut Cluster)) {
    in_lab(|lab| {
        let Some(mut cluster) = or_skip(Cluster::start(&["-m", "64"])) else { return };
        test(lab, &mut cluster);
    });
}

/// Nodes that take no hints, and so start quickly.
fn nodes<const COUNT: usize>(cluster: &Cluster, source: &Path) -> [CacheMount; COUNT] {
    [(); COUNT].map(|()| cluster.mount(source, &[PATIENT, &["--no-hints"]].concat()).unwrap())
}

/// Waits until the files that have just been written may be cached.
fn settle() {
    std::thread::sleep(Duration::from_millis(80));
}

/// A new file on the array that may be cached, with its bytes.
fn data_file(lab: &Lab, name: &str, bytes: u64) -> (PathBuf, Vec<u8>) {
    let path = lab.file(name, bytes);
    let data = fs::read(&path).unwrap();
    tip_rig::reads::drop_cache(&path).unwrap();
    settle();
    (path, data)
}

/// The same reads of files in the top folder, through a node.
fn through(node: &CacheMount, reads: &[Read]) -> Vec<Read> {
    reads
        .iter()
        .map(|read| Read { path: node.join(read.path.file_name().unwrap()), ..*read })
        .collect()
}

/// The bytes that a node has fetched from `source` or `remote`.
fn fetched_from(node: &CacheMount, place: &str) -> u64 {
    node.count(&format!("fetched_bytes_total{{from=\"{place}\"")).unwrap()
}

/// How many values the servers have, leases included.
fn values(cluster: &Cluster) -> [u64; 3] {
    cluster.servers.each_ref().map(|server| server.client().unwrap().keys().unwrap().len() as u64)
}

/// Has a node read a file, and waits until the servers have all of it.
fn warm(node: &CacheMount, name: &str) {
    let before = node.count("stored_bytes_total").unwrap();
    let bytes = fs::read(node.join(name)).unwrap().len() as u64;
    let sealed = bytes + 28 * bytes.div_ceil(BLOCK);
    eventually(|| node.count("stored_bytes_total").unwrap() - before, |stored| *stored >= sealed);
}
