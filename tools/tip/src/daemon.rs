//! `tip daemon`.

use std::net::{SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use bytesize::ByteSize;

/// Manage the files under each PATH, in the foreground. Needs root
#[derive(clap::Args)]
pub struct Options {
    /// A folder or file to manage, with the disks mounted under it
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
    #[command(flatten)]
    socket: crate::Socket,
    /// Where to serve Prometheus metrics [default: 127.0.0.1:9917]
    #[arg(long, value_name = "HOST:PORT", value_parser = address)]
    metrics: Option<SocketAddr>,
    /// Evict, so that the managed files take at most this much page cache: 512M, 4GiB, 10GB
    #[arg(long, value_name = "SIZE", value_parser = crate::size::parse)]
    cache_size: Option<ByteSize>,
    /// Measure and predict, but prefetch and evict nothing
    #[arg(long)]
    observe: bool,
    /// Where to keep the read sequences that tip learns [default: in /var/lib/tip]
    #[arg(long, value_name = "FILE")]
    history: Option<PathBuf>,
}

fn address(text: &str) -> Result<SocketAddr, String> {
    let found = text.to_socket_addrs().ok().and_then(|all| all.min_by_key(SocketAddr::is_ipv6));
    found.ok_or("give a host and a port, such as 127.0.0.1:9917".into())
}

pub fn main(options: Options) -> Result<ExitCode> {
    let Options { paths, socket: crate::Socket { socket }, metrics, cache_size, observe, history } =
        options;
    tip_daemon::daemon::run(&tip_daemon::daemon::Options {
        paths,
        socket,
        metrics,
        cache_size,
        observe,
        history,
    })?;
    Ok(ExitCode::SUCCESS)
}
