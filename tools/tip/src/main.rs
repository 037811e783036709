//! The `tip` command.

mod array;
mod daemon;
mod run;
mod size;
mod status;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;

/// Informed prefetching and caching for Linux
#[derive(Parser)]
#[command(name = "tip", version)]
enum Command {
    Daemon(daemon::Options),
    Run(run::Options),
    Status(status::Options),
    Array(array::Options),
}

#[derive(clap::Args)]
struct Socket {
    /// The daemon's control socket
    #[arg(long, value_name = "PATH", env = "TIP_SOCKET", default_value = tip_daemon::DEFAULT_SOCKET)]
    socket: PathBuf,
}

fn main() -> ExitCode {
    let (result, on_error) = match Command::parse() {
        Command::Daemon(options) => (daemon::main(options), ExitCode::FAILURE),
        Command::Run(options) => (run::main(options), run::OWN_FAILURE.into()),
        Command::Array(options) => (array::main(options), ExitCode::FAILURE),
        Command::Status(options) => (status::main(options), ExitCode::FAILURE),
    };
    result.unwrap_or_else(|error| {
        tip_daemon::say!("{error:#}");
        on_error
    })
}
