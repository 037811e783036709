//! Private caches beside the cooperative one.

use std::io::Write;

use tempfile::NamedTempFile;
use tip_sim::*;
use tip_trace::{Read, Record, Writer};

fn both(files: &[NamedTempFile], nodes: usize, cache: u64) -> [ClusterOutcome; 2] {
    let traces: Vec<_> = files.iter().map(|file| Trace::new(file.path(), None).unwrap()).collect();
    let hardware = Hardware::of_the_paper(cache, 4, traces[0].format.stripe_blocks());
    [Caches::Private, Caches::Cooperative].map(|caches| {
        run_cluster(&traces, Cluster { hardware, nodes, caches, remote: Nanos::micros(300) })
            .unwrap()
    })
}

fn listing(blocks: impl Iterator<Item = u64>) -> NamedTempFile {
    let mut file = NamedTempFile::new().unwrap();
    blocks.for_each(|block| writeln!(file, "{block}").unwrap());
    file
}

#[test]
fn a_set_that_fits_only_all_nodes_together_is_read_once() {
    let passes =
        [0, 300, 600].map(|start| listing((start..start + 3000).map(|block| block % 1000)));
    let [private, shared] = both(&passes, 3, 500);
    assert_eq!([private.disk_reads, private.remote_hits], [9000, 0]);
    assert_eq!([shared.disk_reads, shared.remote_hits], [1000, 8000]);
    assert!(shared.elapsed_seconds < private.elapsed_seconds / 5.0);
    assert_eq!(both(&passes, 30, 50).map(|outcome| outcome.disk_reads), [90_000, 1000]);
}

#[test]
fn one_node_with_a_private_cache_is_the_lru_policy() {
    let mut random = fastrand::Rng::with_seed(1);
    let file = listing((0..5000).map(|_| random.u64(..300)));
    let alone = run(
        &Trace::new(file.path(), None).unwrap(),
        Hardware::of_the_paper(100, 4, 1),
        Policy::Lru,
    )
    .unwrap();
    let [private, _] = both(&[file], 1, 100);
    assert_eq!((private.misses, private.elapsed_seconds), (alone.misses, alone.elapsed_seconds));
}

#[test]
fn recorded_files_are_matched_by_their_paths() {
    let recordings = [["/a", "/b", ""], ["/c", "/a", ""]].map(|paths| {
        let file = NamedTempFile::new().unwrap();
        let mut writer = Writer::new(file.reopen().unwrap()).unwrap();
        for (path, number) in paths.into_iter().zip(0..) {
            writer.write(&Record::File { number, path: path.into() }).unwrap();
            writer
                .write(&Record::Read(Read { file: number, bytes: 4096, ..Read::default() }))
                .unwrap();
        }
        writer.finish().unwrap();
        file
    });
    let [private, shared] = both(&recordings, 2, 1000);
    assert_eq!(
        [private.misses, private.disk_reads, shared.misses, shared.disk_reads],
        [6, 6, 5, 5 * 16]
    );
}
