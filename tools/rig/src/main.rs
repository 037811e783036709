//! Mounts an emulated disk array.

use clap::Parser;

fn main() -> anyhow::Result<()> {
    tip_rig::server::serve(&tip_rig::server::Options::parse())
}
