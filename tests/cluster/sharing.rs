//! One copy of each block, and one fetch of it.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::process::Command;

use nix::sys::signal::Signal;
use tip_rig::prometheus::{Prometheus, cluster_queries, program};
use tip_rig::{Media, or_skip, reads};

use super::*;

#[test]
fn a_second_node_reads_nothing_from_source() {
    in_cluster(|lab, cluster| {
        let (_, data) = data_file(lab, "data", 12 * MIB + 5);
        let [first, second] = nodes(cluster, lab.rig.path());
        warm(&first, "data");
        let shares = values(cluster);
        assert_eq!(shares.iter().sum::<u64>(), 12 * MIB / BLOCK + 1);
        assert!(shares.iter().all(|share| *share > 20), "{shares:?}");
        lab.rig.traffic().unwrap();
        assert!(fs::read(second.join("data")).unwrap() == data);
        assert_eq!((fetched_from(&second, "source"), lab.rig.traffic().unwrap().bytes), (0, 0));
        assert_eq!(cached(&lab.rig.path().join("data")), 0);
    });
}

#[test]
fn the_servers_see_no_data_and_another_key_shares_nothing() {
    in_cluster(|lab, cluster| {
        fs::write(lab.rig.path().join("secret"), "a plain secret ".repeat(40_000)).unwrap();
        settle();
        let [first] = nodes(cluster, lab.rig.path());
        warm(&first, "secret");
        let mut seen = Vec::new();
        for mut client in cluster.servers.iter().map(|server| server.client().unwrap()) {
            for key in client.keys().unwrap() {
                client.get(&[key], |value| seen.extend(value)).unwrap();
            }
        }
        assert!(seen.len() > 600_000 && !String::from_utf8_lossy(&seen).contains("secret"));
        fs::write(cluster.key.path(), [7; 32]).unwrap();
        let [other] = nodes(cluster, lab.rig.path());
        warm(&other, "secret");
        assert_eq!(fetched_from(&other, "remote"), 0);
    });
}

#[test]
fn nodes_that_start_cold_together_fetch_each_block_once() {
    in_cluster(|lab, cluster| {
        let (path, _) = data_file(lab, "data", 16 * MIB);
        let order: Vec<_> = reads::shuffled(&path, BLOCK, 1).unwrap().collect();
        let (plain, all) = (plain_totals(lab, &order), nodes::<3>(cluster, lab.rig.path()));
        reads::drop_cache(&path).unwrap();
        lab.rig.set_disks(8, Media::Hdd).unwrap();
        let readers = [0, 1, 2].map(|number| {
            let list = lab.list(&format!("list{number}"), &through(&all[number], &order));
            Session::start(Command::new(lab.program("tip-reader")).arg(list))
        });
        assert_eq!(readers.map(|mut reader| (reader.line(), reader.finish()).0), [&*plain; 3]);
        assert_eq!(all.iter().map(|node| fetched_from(node, "source")).sum::<u64>(), 16 * MIB);
        assert!(all.iter().any(|node| node.count("lease_waits_total").unwrap() > 0));
    });
}

#[test]
fn a_node_takes_over_from_one_that_has_died_in_its_fetch() {
    in_cluster(|lab, cluster| {
        let (_, data) = data_file(lab, "data", BLOCK);
        let [mut doomed, heir] = nodes(cluster, lab.rig.path());
        let [theirs, ours] = [&doomed, &heir].map(|node| File::open(node.join("data")).unwrap());
        lab.rig.set_disks(1, Media::Hdd).unwrap();
        lab.rig.slow_down(255).unwrap();
        let reader = std::thread::spawn(move || theirs.read_at(&mut [0], 0));
        eventually(|| values(cluster).iter().sum::<u64>(), |leases| *leases == 1);
        std::thread::scope(|scope| {
            scope.spawn(|| doomed.stop(Signal::SIGKILL).unwrap());
            let mut block = vec![0; data.len()];
            ours.read_exact_at(&mut block, 0).unwrap();
            assert!(block == data);
        });
        assert!(reader.join().unwrap().is_err());
        assert_eq!(heir.count("lease_takeovers_total").unwrap(), 1);
    });
}

#[test]
fn the_dashboards_row_and_the_alerts_have_their_metrics() {
    let Some(promtool) = or_skip(program("promtool")) else { return };
    in_cluster(|lab, cluster| {
        let ((path, _), [node]) =
            (data_file(lab, "data", 32 * MIB), nodes(cluster, lab.rig.path()));
        let prometheus = Prometheus::scraping(&node.metrics_address().unwrap()).unwrap();
        eventually(|| prometheus.answers("tip_cluster_info"), |scraped| *scraped);
        plain_totals(lab, &through(&node, &backward(&path)));
        let queries = cluster_queries().unwrap();
        assert!(queries.len() > 5);
        for query in &queries {
            eventually(|| (query, prometheus.answers(query)), |(_, answered)| *answered);
        }
        let metrics = node.metrics().unwrap();
        fs::write(lab.scratch("metrics"), &metrics).unwrap();
        succeed(
            Command::new(&promtool)
                .args(["check", "metrics"])
                .stdin(File::open(lab.scratch("metrics")).unwrap()),
        );
        let alerts = include_str!("../../grafana/prometheus/alerts.yml")
            .split(|c: char| !c.is_ascii_lowercase() && c != '_');
        for name in alerts.filter(|word| word.starts_with("tip_cluster")) {
            assert!(metrics.contains(&format!("# TYPE {name} ")), "{name}");
        }
        for line in metrics.lines().filter_map(|line| line.strip_prefix("# TYPE tip_")) {
            let name = line.split(' ').next().unwrap();
            assert!(include_str!("../../docs/metrics.md").contains(name), "{name}");
        }
    });
}
