//! A Prometheus server of its own that scrapes one daemon, and the dashboard's queries.

use std::fs::{self, File};
use std::io::Write;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::path::PathBuf;
use std::process::{Child, Command};

use anyhow::{Context, Result, ensure};
use nix::sys::signal::Signal;
use serde_json::Value;
use tempfile::TempDir;

use crate::process::spawn_tied;
use crate::{Daemon, top_folder};

/// `prometheus` or `promtool`.
pub fn program(name: &str) -> Result<PathBuf> {
    let path = top_folder().join("target/prometheus/usr/bin").join(name);
    ensure!(path.exists(), "{name} is not unpacked; run tools/fetch-prometheus.sh on Debian");
    Ok(path)
}

/// The dashboard's queries of the daemon, with its variables filled in, each with whether it needs dm-tip.
pub fn dashboard_queries() -> Result<Vec<(String, bool)>> {
    Ok(all_queries()?.into_iter().filter(|(query, _)| !query.contains("tip_cluster")).collect())
}

/// Those of the cooperative cache.
pub fn cluster_queries() -> Result<Vec<String>> {
    Ok(all_queries()?
        .into_iter()
        .map(|(query, _)| query)
        .filter(|query| query.contains("tip_cluster"))
        .collect())
}

fn all_queries() -> Result<Vec<(String, bool)>> {
    let dashboard: Value =
        serde_json::from_slice(&fs::read(top_folder().join("grafana/dashboards/tip.json"))?)?;
    let queries = dashboard["panels"].as_array().into_iter().flatten().flat_map(|panel| {
        let needs_module = panel["title"].as_str().is_some_and(|title| title.contains("dm-tip"));
        let targets = panel["targets"]
            .as_array()
            .into_iter()
            .flatten()
            .filter_map(|target| target["expr"].as_str());
        targets.map(move |query| {
            (
                query
                    .replace("$instance", ".+")
                    .replace("$__rate_interval", "5m")
                    .replace("$__range", "5m"),
                needs_module,
            )
        })
    });
    Ok(queries.collect())
}

/// A server on loopback, which is killed when this is dropped.
pub struct Prometheus {
    process: Child,
    address: SocketAddr,
    _home: TempDir,
}

impl Prometheus {
    /// Starts it with the project's own configuration, and does not wait for it.
    pub fn start(daemon: &Daemon) -> Result<Self> {
        Self::scraping(&daemon.metrics_address()?)
    }

    /// The same for any target.
    pub fn scraping(target: &str) -> Result<Self> {
        let (home, shipped) = (tempfile::tempdir()?, top_folder().join("grafana/prometheus"));
        let settings = fs::read_to_string(shipped.join("prometheus.yml"))?;
        fs::write(
            home.path().join("prometheus.yml"),
            settings.replace("127.0.0.1:9917", target).replace("15s", "1s"),
        )?;
        fs::copy(shipped.join("alerts.yml"), home.path().join("alerts.yml"))?;
        let address = TcpListener::bind("127.0.0.1:0")?.local_addr()?;
        let mut command = Command::new(program("prometheus")?);
        command.args([
            "--config.file=prometheus.yml",
            "--storage.tsdb.path=data",
            &format!("--web.listen-address={address}"),
        ]);
        command.current_dir(&home).stderr(File::create(home.path().join("log"))?);
        Ok(Self { process: spawn_tied(&mut command, Signal::SIGKILL)?, address, _home: home })
    }

    /// The numbers that a query gives now.
    pub fn query(&self, query: &str) -> Result<Vec<f64>> {
        let escaped: String = query.bytes().map(|byte| format!("%{byte:02x}")).collect();
        let mut server = TcpStream::connect(self.address)?;
        server
            .write_all(format!("GET /api/v1/query?query={escaped} HTTP/1.0\r\n\r\n").as_bytes())?;
        let answer = std::io::read_to_string(server)?;
        let body: Value = serde_json::from_str(
            answer.split_once("\r\n\r\n").context("the answer has no body")?.1,
        )?;
        let series = body["data"]["result"].as_array().with_context(|| body.to_string())?;
        Ok(series.iter().filter_map(|one| one["value"][1].as_str()?.parse().ok()).collect())
    }

    /// Whether a query gives numbers, and only those.
    pub fn answers(&self, query: &str) -> bool {
        self.query(query).is_ok_and(|numbers| {
            !numbers.is_empty() && numbers.iter().all(|number| number.is_finite())
        })
    }
}

impl Drop for Prometheus {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
