//! The dashboard and the alerts, with a real Prometheus. The guest has the queries that need dm-tip.

use std::fs::{self, File};
use std::process::Command;

use tip_rig::prometheus::{Prometheus, dashboard_queries, program};
use tip_rig::{or_skip, output_of, top_folder};

use crate::lab::*;

#[test]
fn every_query_returns_data() {
    let Some(promtool) = or_skip(program("promtool")) else { return };
    in_lab(|lab| {
        let (path, daemon) = (lab.file("data", 32 * MIB), lab.daemon(&[]));
        let prometheus = Prometheus::start(&daemon).unwrap();
        eventually(|| prometheus.answers("tip_build_info"), |scraped| *scraped);
        read_slowly(lab, &backward(&path));
        let queries = dashboard_queries().unwrap();
        assert!(queries.len() > 20);
        for (query, _) in queries.iter().filter(|(_, needs_module)| !needs_module) {
            eventually(|| (query, prometheus.answers(query)), |(_, answered)| *answered);
        }
        eventually(|| prometheus.query(&queries[0].0).unwrap(), |saved| saved[0] > 0.0);

        let metrics = daemon.metrics().unwrap();
        fs::write(lab.scratch("metrics"), &metrics).unwrap();
        succeed(
            Command::new(&promtool)
                .args(["check", "metrics"])
                .stdin(File::open(lab.scratch("metrics")).unwrap()),
        );
        let alerts = include_str!("../grafana/prometheus/alerts.yml")
            .split(|c: char| !c.is_ascii_lowercase() && c != '_');
        for name in alerts.filter(|word| {
            word.starts_with("tip_")
                && !word.starts_with("tip_member")
                && !word.starts_with("tip_cluster")
        }) {
            assert!(metrics.contains(&format!("# TYPE {name} ")), "{name}");
        }
    });
}

#[test]
fn the_alerts_fire_when_they_should() {
    let Some(promtool) = or_skip(program("promtool")) else { return };
    let mut command = Command::new(promtool);
    command.current_dir(top_folder().join("grafana/prometheus"));
    assert!(succeed(command.args(["test", "rules", "alerts.test.yml"])).contains("SUCCESS"));
}

#[test]
fn the_dashboard_follows_grafanas_schema() {
    let Some(_) = or_skip(output_of(Command::new("npm").arg("--version"))) else { return };
    assert!(
        succeed(&mut Command::new(top_folder().join("tools/check-dashboard.sh")))
            .ends_with(" valid\n")
    );
}
