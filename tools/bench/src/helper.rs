//! What it costs to prefetch through a helper in the reader's cgroup, as cgroup v2 needs.

use std::process::Command;
use std::time::Instant;

use anyhow::Result;
use tip_rig::{Cgroup, Daemon, built, output_of, reads, shell};

use crate::race::{Row, Run};
use crate::table::Table;

const TOP: &str = "/run/data";
const READS: usize = 2000;

/// Runs in a guest with four disks.
pub fn inside() -> Result<Table> {
    shell(&format!(
        "dmsetup create a --table '0 2097152 striped 4 128 /dev/vda 0 /dev/vdb 0 /dev/vdc 0 /dev/vdd 0'
         mkfs.ext4 -qFb4096 -Enodiscard,lazy_itable_init=0,lazy_journal_init -N 64 /dev/mapper/a; mount -m /dev/mapper/a {TOP}"
    ))?;
    let path = std::path::Path::new(TOP).join("data");
    reads::write_file(&path, 256 << 20, 1)?;
    reads::save(
        "list".as_ref(),
        &reads::shuffled(&path, 8192, 1)?.take(READS).collect::<Vec<_>>(),
    )?;
    // These would learn the list from the first run, or load the file for the plain reader too.
    let off = ["history", "region", "scan", "warm"];
    let (cgroup, daemon) =
        (Cgroup::new("reader", 1024)?, Daemon::start_without(&off, TOP.as_ref(), &[])?);
    let mut table =
        Table::new("Disclosed reads in a Linux 6.12 guest, on 4 emulated hard disks", "Workload");
    let mut row = Row::new("2,000 random reads of 8 KiB");
    let [tip, reader] = [built("tip")?, built("tip-reader")?];
    for (column, helped, apart) in [
        ("Plain Linux", false, false),
        ("In the daemon's cgroup", true, false),
        ("In another cgroup", true, true),
    ] {
        let program = if helped { &tip } else { &reader };
        let mut command = if apart { cgroup.command(program) } else { Command::new(program) };
        if helped {
            command.args(["run", "--hints", "list", "--socket"]).arg(daemon.socket()).arg(&reader);
        }
        command.arg("list");
        row.add(&mut table, column, || {
            reads::drop_cache(&path)?;
            let (start, output) = (Instant::now(), output_of(&mut command)?);
            Ok(Run { seconds: start.elapsed().as_secs_f64(), bytes: 0, output })
        })?;
    }
    Ok(table)
}
