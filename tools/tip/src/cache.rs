//! `tip cache`.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use bytesize::ByteSize;
use tip_cache::{Address, Settings};
use tip_daemon::config;

/// Share one cache, in memcached servers, among the nodes of a cluster
#[derive(clap::Args)]
pub struct Options {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    Mount(Mount),
}

/// Show a folder through the cluster's memory. Runs in the foreground, and SIGTERM unmounts
#[derive(clap::Args)]
struct Mount {
    /// The folder to show, such as an NFS mount
    source: PathBuf,
    /// Where to show it
    #[arg(value_name = "MOUNTPOINT")]
    mount_point: PathBuf,
    /// The memcached servers, named alike on all nodes [default: a private one, for this mount alone]
    #[arg(long, value_name = "HOST:PORT", value_delimiter = ',')]
    servers: Vec<Address>,
    /// A file of 32 or more secret bytes, the same on all nodes. Needed with --servers
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
    /// The size of the private server [default: 1G]
    #[arg(long, value_name = "SIZE", conflicts_with = "servers", value_parser = memory)]
    memory: Option<ByteSize>,
    /// How long a server may keep a reader waiting before it is left out [default: 0.25]
    #[arg(long, value_name = "SECONDS", value_parser = timeout)]
    timeout: Option<Duration>,
    /// Where to serve Prometheus metrics [default: 127.0.0.1:9918, if that is free]
    #[arg(long, value_name = "HOST:PORT", value_parser = config::address)]
    metrics: Option<SocketAddr>,
    /// Load no eBPF program. Hints then go unheard, and reads are still inferred
    #[arg(long)]
    no_hints: bool,
}

fn memory(text: &str) -> Result<ByteSize, String> {
    let size = Some(config::size(text)?).filter(|size| *size >= ByteSize::mib(8));
    size.ok_or("give at least 8M".into())
}

fn timeout(text: &str) -> Result<Duration, String> {
    let allowed = Duration::from_millis(10)..=Duration::from_secs(60);
    Some(config::seconds(text)?)
        .filter(|time| allowed.contains(time))
        .ok_or("give 0.01 to 60 seconds".into())
}

pub fn main(Options { command: Command::Mount(mount) }: Options) -> Result<ExitCode> {
    let mut settings = Settings::new(mount.source, mount.mount_point);
    (settings.servers, settings.key_file) = (mount.servers, mount.key_file);
    (settings.metrics, settings.takes_hints) = (mount.metrics, !mount.no_hints);
    settings.private_bytes = mount.memory.map_or(settings.private_bytes, |size| size.as_u64());
    settings.timeout = mount.timeout.unwrap_or(settings.timeout);
    tip_cache::run(settings).map(|()| ExitCode::SUCCESS)
}
