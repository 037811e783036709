//! `tip status`.

use std::process::ExitCode;

use anyhow::Result;

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    pub socket: crate::Socket,
    /// Print one JSON object
    #[arg(long)]
    pub json: bool,
}

pub fn main(options: Options) -> Result<ExitCode> {
    let status = options.socket.client().status()?;
    let text = if options.json {
        serde_json::to_string_pretty(&status)? + "\n"
    } else {
        status.to_string()
    };
    crate::print(text)
}
