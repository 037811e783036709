//! A server's faults cost only time.

use std::fs::{self, File};
use std::io::Read as _;

use nix::sys::signal::Signal;
use tip_rig::Memcached;

use super::*;

fn servers_up(node: &CacheMount) -> u64 {
    node.count("server_up").unwrap()
}

/// Reads a file that the servers have, with a fault after a quarter of it, and then has the server mended.
fn read_across(fault: impl Fn(&mut Memcached), mend: impl Fn(&mut Memcached)) {
    in_cluster(|lab, cluster| {
        let ((_, data), [first]) =
            (data_file(lab, "data", 48 * MIB), nodes(cluster, lab.rig.path()));
        warm(&first, "data");
        let node = cluster.mount(lab.rig.path(), &["--no-hints", "--timeout", "2"]).unwrap();
        let (mut file, mut read) = (File::open(node.join("data")).unwrap(), vec![0; 12 << 20]);
        file.read_exact(&mut read).unwrap();
        std::thread::scope(|scope| {
            scope.spawn(|| file.by_ref().take(4 * MIB).read_to_end(&mut read).unwrap());
            fault(&mut cluster.servers[1]);
        });
        file.read_to_end(&mut read).unwrap();
        assert!(read == data);
        assert!((1..24 * MIB).contains(&fetched_from(&node, "source")));
        let name = cluster.servers[1].address();
        assert_eq!(node.count(&format!("server_failures_total{{server=\"{name}\"")).unwrap(), 1);
        assert!(node.log().contains(&format!("server {name} is left out")), "{}", node.log());

        mend(&mut cluster.servers[1]);
        eventually(|| servers_up(&node), |up| *up == 3);
        data_file(lab, "later", 4 * MIB);
        warm(&node, "later");
    });
}

#[test]
fn a_server_that_is_killed_fails_no_read() {
    read_across(
        |server| server.signal(Signal::SIGKILL).unwrap(),
        |server| server.restart().unwrap(),
    );
}

#[test]
fn a_server_that_is_stopped_is_waited_for_once() {
    read_across(
        |server| server.signal(Signal::SIGSTOP).unwrap(),
        |server| server.signal(Signal::SIGCONT).unwrap(),
    );
}

#[test]
fn a_server_that_is_restarted_fails_no_read() {
    read_across(|server| server.restart().unwrap(), |_| {});
}

#[test]
fn altered_values_are_counted_logged_and_replaced() {
    in_cluster(|lab, cluster| {
        let ((_, data), [first, second, third]) =
            (data_file(lab, "data", 8 * MIB), nodes(cluster, lab.rig.path()));
        warm(&first, "data");
        let mut client = cluster.servers[0].client().unwrap();
        let (keys, mut values) = (client.keys().unwrap(), Vec::new());
        client.get(&keys, |value| values.push(value.to_vec())).unwrap();
        for (number, key) in keys.iter().enumerate() {
            let mut value = values[number].clone();
            match number % 5 {
                0 => value[number] ^= 1,
                1 => value.truncate(number),
                2 => value.clear(),
                3 => value.resize(900_000, b'\n'),
                _ => value.clone_from(&values[number - 1]),
            }
            client.set(key, &value).unwrap();
        }
        assert!(fs::read(second.join("data")).unwrap() == data);
        let altered = keys.len() as u64;
        assert!(second.count("server_invalid_values_total").unwrap() >= altered);
        assert_eq!((fetched_from(&second, "source"), servers_up(&second)), (altered * BLOCK, 3));
        assert!(second.log().contains("fails authentication"));
        eventually(
            || second.count("stored_bytes_total").unwrap(),
            |stored| *stored == altered * (BLOCK + 28),
        );
        assert!(fs::read(third.join("data")).unwrap() == data);
        assert_eq!(fetched_from(&third, "source"), 0);
    });
}

#[test]
fn servers_that_are_full_or_absent_fail_no_read() {
    in_lab(|lab| {
        // With -M a server refuses values rather than evict others.
        let Some(cluster) = or_skip(Cluster::start(&["-m", "4", "-M"])) else { return };
        let ((_, data), all) =
            (data_file(lab, "data", 24 * MIB), nodes::<2>(&cluster, lab.rig.path()));
        for node in &all {
            assert!(fs::read(node.join("data")).unwrap() == data);
            assert!(node.count("server_refusals_total").unwrap() > 0);
        }
        cluster.servers.iter().for_each(|server| server.signal(Signal::SIGKILL).unwrap());
        let [alone] = nodes(&cluster, lab.rig.path());
        assert!(fs::read(alone.join("data")).unwrap() == data);
        assert_eq!(servers_up(&alone), 0);
    });
}
