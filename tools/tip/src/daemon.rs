//! `tip daemon`.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use bytesize::ByteSize;
use tip_daemon::config::{self, Origin, Settings};

/// Manage the files under each PATH, in the foreground. Needs root
#[derive(clap::Args)]
pub struct Options {
    /// A folder or file to manage, with the disks mounted under it
    #[arg(required_unless_present = "config", value_name = "PATH")]
    paths: Vec<PathBuf>,
    #[command(flatten)]
    socket: crate::Socket,
    /// Take more paths and settings from a TOML file, and read it again on SIGHUP. Flags come first
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Where to serve Prometheus metrics [default: 127.0.0.1:9917]
    #[arg(long, value_name = "HOST:PORT", value_parser = config::address)]
    metrics: Option<SocketAddr>,
    /// Evict, so that the managed files take at most this much page cache: 512M, 4GiB, 10GB
    #[arg(long, value_name = "SIZE", value_parser = config::size)]
    cache_size: Option<ByteSize>,
    /// Measure and predict, but prefetch and evict nothing. It ends with a verdict on what tip would save
    #[arg(long)]
    observe: bool,
    /// Where to keep the read sequences that tip learns [default: in /var/lib/tip]
    #[arg(long, value_name = "FILE")]
    history: Option<PathBuf>,
    /// Only check the settings
    #[arg(long)]
    check: bool,
}

pub fn main(options: Options) -> Result<ExitCode> {
    let Options { paths, socket, config, metrics, cache_size, observe, history, check } = options;
    let origin = Origin {
        flags: Settings { paths, metrics, cache_size, observe, history, ..Settings::default() },
        file: config,
    };
    if check {
        tip_daemon::daemon::check(&origin)?;
        return crate::print("The settings are valid\n");
    }
    tip_daemon::daemon::run(origin, &socket.socket).map(|()| ExitCode::SUCCESS)
}
