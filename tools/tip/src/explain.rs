//! `tip explain`.

use std::process::ExitCode;

use anyhow::Result;
use serde_json::json;

use crate::status::Options;

pub fn main(options: Options) -> Result<ExitCode> {
    let status = options.socket.client().status()?;
    if options.json {
        let all = json!({ "readers": status.readers, "verdict": status.verdict() });
        return crate::print(format_args!("{all:#}\n"));
    }
    let mut parts: Vec<_> = status.readers.iter().map(ToString::to_string).collect();
    if parts.is_empty() {
        let whose = if nix::unistd::geteuid().is_root() { "" } else { " of yours" };
        let paths = tip_daemon::text::printable(status.paths.join(", "));
        parts.push(format!("No program{whose} has waited for a disk under {paths}\n"));
    }
    crate::print(format_args!("{}\n{}\n", parts.join("\n"), status.verdict()))
}
