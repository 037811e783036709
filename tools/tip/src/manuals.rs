//! Man pages and shell completions, made from the command line's own description.

use std::path::Path;
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::CommandFactory;
use tip_daemon::text::printable;

pub fn completions(shell: clap_complete::Shell) -> Result<ExitCode> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut crate::Arguments::command(), "tip", &mut script);
    crate::print(String::from_utf8(script)?)
}

pub fn pages(folder: &Path) -> Result<ExitCode> {
    clap_mangen::generate_to(crate::Arguments::command().disable_help_subcommand(true), folder)
        .with_context(|| format!("cannot write to the folder {}", printable(folder)))?;
    Ok(ExitCode::SUCCESS)
}
