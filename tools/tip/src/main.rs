//! The `tip` command.

mod array;
mod cache;
mod daemon;
mod doctor;
mod explain;
mod manuals;
mod run;
mod sim;
mod status;
mod top;
mod trace;
mod warm;
mod wrap;

use std::io::{ErrorKind, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;
use tip_daemon::Client;
use tip_wire::Call;

/// Informed prefetching and caching for Linux
#[derive(Parser)]
#[command(name = "tip", version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
    /// Also log what tip decides, and the errors that it expects now and then
    #[arg(long, short, global = true)]
    verbose: bool,
}

#[derive(clap::Subcommand)]
enum Command {
    Daemon(daemon::Options),
    Run(run::Options),
    /// Show what the daemon is doing. Exits 0 once it is tracing
    Status(status::Options),
    /// For each busy program: what it waits for, what tip does about it, and if nothing, why
    Explain(status::Options),
    Top(top::Options),
    Warm(warm::Options),
    Doctor(doctor::Options),
    /// Have the daemon issue nothing, from now until `tip resume`. Needs root
    Pause(Socket),
    /// Have a paused daemon prefetch again. Needs root
    Resume(Socket),
    /// Have the daemon read its configuration again, as SIGHUP does, and show the outcome. Needs root
    Reload(Socket),
    Array(array::Options),
    Cache(cache::Options),
    Trace(trace::Options),
    Sim(sim::Options),
    #[command(name = tip_daemon::helper::COMMAND, hide = true)]
    Helper,
    #[command(name = doctor::probes::COMMAND, hide = true)]
    Exercise {
        step: doctor::probes::Step,
    },
    #[command(name = run::sandbox::COMMAND, hide = true)]
    RunAhead {
        #[arg(required = true)]
        command: Vec<std::ffi::OsString>,
    },
    /// Print the completions for a shell
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
    #[command(hide = true)]
    ManPages {
        folder: PathBuf,
    },
}

#[derive(clap::Args)]
struct Socket {
    /// The daemon's control socket
    #[arg(long, value_name = "PATH", env = "TIP_SOCKET", default_value = tip_daemon::DEFAULT_SOCKET)]
    socket: PathBuf,
}

impl Socket {
    fn client(self) -> Client {
        Client { socket: self.socket, patience: std::time::Duration::from_secs(5) }
    }

    fn change(self, call: Call) -> anyhow::Result<ExitCode> {
        tip_daemon::say!("{}", self.client().change(call)?);
        Ok(ExitCode::SUCCESS)
    }
}

/// Prints a result. A reader that has seen enough is no error.
fn print(text: impl std::fmt::Display) -> anyhow::Result<ExitCode> {
    match write!(std::io::stdout(), "{text}") {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(ExitCode::SUCCESS),
    }
}

fn main() -> ExitCode {
    let Arguments { command, verbose } = Arguments::parse();
    tip_daemon::log::init(verbose);
    let on_error = if matches!(command, Command::Run(_)) {
        run::OWN_FAILURE.into()
    } else {
        ExitCode::FAILURE
    };
    let result = match command {
        Command::Daemon(options) => daemon::main(options),
        Command::Run(options) => run::main(options),
        Command::Status(options) => status::main(options),
        Command::Explain(options) => explain::main(options),
        Command::Warm(options) => warm::main(options),
        Command::Top(options) => top::main(options),
        Command::Doctor(options) => doctor::main(options),
        Command::Pause(socket) => socket.change(Call::Pause),
        Command::Resume(socket) => socket.change(Call::Resume),
        Command::Reload(socket) => socket.change(Call::Reload),
        Command::Array(options) => array::main(options),
        Command::Cache(options) => cache::main(options),
        Command::Trace(options) => trace::main(options),
        Command::Sim(options) => sim::main(options),
        Command::Helper => return u8::from(tip_daemon::helper::serve().is_err()).into(),
        Command::Exercise { step } => doctor::probes::exercise(step).map(|()| ExitCode::SUCCESS),
        Command::RunAhead { command } => return run::sandbox::main(&command),
        Command::Completions { shell } => manuals::completions(shell),
        Command::ManPages { folder } => manuals::pages(&folder),
    };
    result.unwrap_or_else(|error| {
        tip_daemon::log::fatal(&error);
        on_error
    })
}
