//! Hints and inference, on the mount.

use std::fs;
use std::io::Read as _;
use std::os::unix::process::CommandExt;
use std::process::Command;

use tip_hint::Pattern;
use tip_rig::{Media, Mpi, command, output_of, reads, shell};

use super::*;

fn hinted_node(lab: &Lab, cluster: &Cluster) -> CacheMount {
    cluster.mount(lab.rig.path(), PATIENT).unwrap()
}

/// The bytes that a source has prefetched from `source` or `remote`, and that were then read.
fn used_from(node: &CacheMount, place: &str, source: &str) -> u64 {
    node.count(&format!("prefetch_used_bytes_total{{from=\"{place}\",source=\"{source}\"")).unwrap()
}

#[track_caller]
fn until_fetched(node: &CacheMount, place: &str, bytes: u64) {
    eventually(|| fetched_from(node, place), |now| *now == bytes);
}

#[test]
fn hints_fill_the_cluster_on_one_node_and_the_buffer_on_the_next() {
    in_cluster(|lab, cluster| {
        let (path, _) = data_file(lab, "data", 32 * MIB);
        let order = reads::shuffled(&path, 4 * BLOCK, 1).unwrap().take(50);
        let order: Vec<_> = order
            .map(|read| Read { range: read.range.map(|(at, _)| (at + 2 * BLOCK, PAGE)), ..read })
            .collect();
        let plain = plain_totals(lab, &order);
        let pattern = Pattern::ranges(order.iter().filter_map(|read| read.range));
        for place in ["source", "remote"] {
            let node = hinted_node(lab, cluster);
            tip_hint::hint_path(node.join("data"), &pattern).unwrap();
            until_fetched(&node, place, 50 * BLOCK);
            assert_eq!(plain_totals(lab, &through(&node, &order)), plain);
            eventually(|| used_from(&node, place, "hints"), |used| *used == 50 * PAGE);
            eventually(|| values(cluster).iter().sum::<u64>(), |count| *count == 50);
        }
    });
}

#[test]
fn hints_and_rules_work_with_no_daemon() {
    in_cluster(|lab, cluster| {
        let (_, node) =
            (["a", "m"].map(|name| data_file(lab, name, 16 * MIB)), hinted_node(lab, cluster));
        let rules = "File=a AND Rows=2 AND Columns=8 AND Element Size=65536 AND Type=Row";
        fs::write(lab.scratch("rules"), rules).unwrap();
        let mut run =
            tip(&[&"run", &"--socket", &"none", &"--rules", &lab.scratch("rules"), &"cat"]);
        let session = Session::start(run.current_dir(node.path()));
        eventually(|| fetched_from(&node, "source"), |bytes| *bytes >= 16 * BLOCK);
        session.finish();

        let rules = format!(
            "File={:?} AND Rows=128 AND Columns=32 AND Element Size=4096 AND Type=Column",
            node.join("m")
        );
        let before = fetched_from(&node, "source");
        let mut session =
            Session::start(Command::new(lab.compile("tests/hinter.c")).args(["rules", &rules]));
        assert_eq!(session.line(), "hinted\n");
        eventually(|| fetched_from(&node, "source") - before, |bytes| *bytes >= 128 * BLOCK);
        assert!(node.count("hints_total{result=\"accepted\"").unwrap() > 0);
    });
}

#[test]
fn a_hint_fetches_nothing_that_its_caller_may_not_read() {
    in_cluster(|lab, cluster| {
        let files = [("private", MIB), ("named", BLOCK), ("opened", BLOCK)]
            .map(|(name, bytes)| data_file(lab, name, bytes).0);
        set_mode(&files[0], 0o600);
        settle();
        let (node, mut hinter) =
            (hinted_node(lab, cluster), Command::new(lab.compile("tests/hinter.c")));
        for (how, name) in
            [("path", "private"), ("handle", "private"), ("path", "named"), ("read", "opened")]
        {
            hinter.arg(how).arg(node.join(name));
        }
        let _hinter = Session::start(hinter.uid(STRANGER).gid(STRANGER));
        let hints = |result| node.count(&format!("hints_total{{result=\"{result}\"")).unwrap();
        eventually(|| ["accepted", "dropped"].map(hints), |counts| *counts == [2, 1]);
        until_fetched(&node, "source", 2 * BLOCK);
    });
}

#[test]
fn ranks_that_share_a_file_share_its_prefetching() {
    in_cluster(|lab, cluster| {
        let Some(mpi) = or_skip(Mpi::build(&lab.scratch(""))) else { return };
        let ((path, data), node) =
            (data_file(lab, "data", 2 * 509 * 2 * PAGE), hinted_node(lab, cluster));
        let plain = output_of(&mut command(&mpi.command(false, &path, "nested"))).unwrap();
        let mut session = Session::start(
            command(&mpi.command(true, &node.join("data"), "nested")).args(["1", "plain"]),
        );
        assert_eq!(session.line(), "waiting\n");
        let ahead = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            eventually(|| fetched_from(&node, "source"), |bytes| *bytes > data.len() as u64 / 2);
        }));
        fs::write(path.with_extension("go"), "").unwrap();
        assert_eq!(session.line(), plain);
        // MPICH's launcher dies of SIGPIPE if its input closes just as the ranks end.
        let _input = session.process.stdin.take();
        session.finish();
        assert!(ahead.is_ok() && used_from(&node, "source", "hints") > 0);
        assert_eq!(fetched_from(&node, "source"), values(cluster).iter().sum::<u64>() * BLOCK);
    });
}

#[test]
fn an_index_scan_is_followed_through_both_levels() {
    in_cluster(|lab, cluster| {
        let sqlite = |top: &Path, query: &str| {
            succeed(Command::new("sqlite3").arg(top.join("db")).arg(query))
        };
        sqlite(
            lab.rig.path(),
            "create table t(k, b); insert into t select value * 7919 % 200003, zeroblob(400) from generate_series(1, 200000);
            create index by_k on t(k)",
        );
        let query = "select sum(length(b || k)) from t where k between 5000 and 6500";
        let plain = sqlite(lab.rig.path(), query);
        settle();
        lab.rig.cold(8, Media::Hdd).unwrap();
        let [first, second] = nodes(cluster, lab.rig.path());
        for (node, place) in [(first, "source"), (second, "remote")] {
            assert_eq!(sqlite(&node.path(), query), plain);
            eventually(
                || (place, used_from(&node, place, "sqlite")),
                |(_, used)| *used > 20 * PAGE,
            );
        }
    });
}

#[test]
fn strides_walks_and_regions_are_inferred() {
    in_cluster(|lab, cluster| {
        (0..200).for_each(|number| _ = lab.file(&format!("tree/{}/{number}", number / 50), 20_000));
        let [(strided, _), (random, _)] =
            ["strided", "random"].map(|name| data_file(lab, name, 32 * MIB));
        let lists = [backward(&strided), random_pages(&random, 0..32 * MIB, 300, 1)];
        let plain = lists.each_ref().map(|list| plain_totals(lab, list));
        let archive = |top: &Path| shell(&format!("tar -C {top:?} -cf - tree | cksum")).unwrap();
        let archived = archive(lab.rig.path());
        lab.rig.cold(8, Media::Hdd).unwrap();
        let [node] = nodes(cluster, lab.rig.path());
        assert_eq!(lists.map(|list| plain_totals(lab, &through(&node, &list))), plain);
        assert_eq!(archive(&node.path()), archived);
        for (source, least) in
            [("pattern", 100 * PAGE), ("region", 50 * PAGE), ("directory", 50 * 20_000)]
        {
            eventually(|| (source, used_from(&node, "source", source)), |(_, used)| *used > least);
        }
    });
}

#[test]
fn a_reader_of_whole_files_gets_the_next_one_at_its_first_read() {
    in_cluster(|lab, cluster| {
        // One to a folder, so that no order of names foretells them.
        let names = ["whole", "next", "other", "last"].map(|folder| {
            fs::create_dir(lab.rig.path().join(folder)).unwrap();
            format!("{folder}/data")
        });
        let data = names.each_ref().map(|name| data_file(lab, name, MIB).1);
        let [first, second] = nodes(cluster, lab.rig.path());
        names.iter().for_each(|name| warm(&first, name));
        let read = |number: usize, bytes: u64| {
            let mut got = vec![0; bytes as usize];
            let mut file = fs::File::open(second.join(&names[number])).unwrap();
            got.chunks_mut(PAGE as usize).for_each(|page| file.read_exact(page).unwrap());
            assert!(data[number].starts_with(&got));
        };
        read(0, MIB);
        read(1, PAGE);
        until_fetched(&second, "remote", 2 * MIB);
        // It has stopped short in that one, so the following gets only what is asked for.
        read(2, PAGE);
        read(3, MIB);
        assert_eq!(fetched_from(&second, "remote"), 3 * MIB + BLOCK);
        assert_eq!(fetched_from(&second, "source"), 0);
    });
}
