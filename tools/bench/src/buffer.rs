//! Direct readers on dm-tip's buffer, beside dm-stripe, in a guest whose disks are emulated.
//!
//! The guest's processor is emulated too, and tens of times slower than a real one. So each workload is
//! measured on hard disks, and on ones that are ten times slower.

use std::path::Path;
use std::time::Instant;

use anyhow::Result;
use nix::sys::signal::Signal;
use tip_rig::guest::{Guest, SHARE};
use tip_rig::{Daemon, MariaDb, built, command, output_of, reads, shell};

use crate::choice::{is_chosen, is_wanted};
use crate::mariadb;
use crate::race::{Row, Run};
use crate::striper::{on_emulated_disks, set_slowdown};
use crate::table::Table;

const TOP: &str = "/run/data";
/// The table has about 500 MB, and the buffer pool its default of 128.
const ROWS: u64 = 1_500_000;
const SYSBENCH: &str = "oltp_point_select --table-size=1500000 --rand-type=uniform";
const QUERIES: [&str; 2] =
    ["MariaDB: an index range of 1,200 rows", "MariaDB: 600 point selects, 4 clients"];
const FIO: [(&str, &str); 3] = [
    ("1,000 strided reads of 16 KiB", "--rw=read:176k --number_ios=1000"),
    ("400 random reads and writes", "--rw=randrw --number_ios=400"),
    (
        "16 threads of 80 random reads and writes",
        "--rw=randrw --number_ios=80 --numjobs=16 --thread",
    ),
];
/// Each with its name for `TIP_BENCH_DISKS`, and the times that it is slower than a hard disk.
const DISKS: [(&str, u8, &str); 2] = [("slow", 10, "slow disks"), ("hdd", 1, "hard disks")];
const COLUMNS: [(&str, bool); 2] = [("dm-stripe", false), ("The buffer and the daemon", true)];

/// Loads the database, which would take too long in the guest, and runs [`inside`] there.
pub fn measure(guest: Guest) -> Result<String> {
    let data = guest.share().join("mariadb");
    std::fs::create_dir(&data)?;
    if QUERIES.into_iter().any(is_wanted) {
        let mut database = mariadb::create(&data, &[], ROWS)?;
        if is_wanted(QUERIES[1]) {
            output_of(&mut command(&database.sysbench(&format!("{SYSBENCH} prepare"))))?;
        }
        database.run("drop table numbers")?;
        database.stop(Signal::SIGTERM)?;
        // The next start makes the log small.
        database.start().and_then(|()| database.stop(Signal::SIGTERM))?;
    }
    on_emulated_disks(guest, "buffer-in-guest")
}

/// Times `work` on dm-stripe, or on the buffer with a new daemon.
fn run(slowdown: u8, buffered: bool, work: impl FnOnce() -> Result<String>) -> Result<Run> {
    let action = if buffered { "attach a --buffer 64M" } else { "detach a" };
    shell(&format!("{:?} array {action}", built("tip")?))?;
    let daemon = buffered.then(|| Daemon::start(TOP.as_ref(), &[])).transpose()?;
    set_slowdown(slowdown)?;
    let (start, output) = (Instant::now(), work()?);
    let seconds = start.elapsed().as_secs_f64();
    if let Some(daemon) = daemon.filter(|_| std::env::var_os("TIP_BENCH_STATUS").is_some()) {
        eprintln!("\n{}", daemon.status()?);
    }
    set_slowdown(0).map(|()| Run { seconds, bytes: 0, output })
}

pub fn inside() -> Result<Table> {
    set_slowdown(0)?;
    shell(&format!(
        "for disk in /sys/block/vd*; do echo none >$disk/queue/scheduler; done
         dmsetup create a --table '0 4194304 striped 4 128 /dev/vda 0 /dev/vdb 0 /dev/vdc 0 /dev/vdd 0'
         mkfs.ext4 -qFb4096 -Enodiscard,lazy_itable_init=0,lazy_journal_init -N 1024 /dev/mapper/a; mount -m /dev/mapper/a {TOP}
         cp -a {SHARE}/mariadb {TOP}; sync; echo 1 >/proc/sys/vm/drop_caches"
    ))?;
    let path = Path::new(TOP).join("data");
    if FIO.iter().any(|(name, _)| is_wanted(name)) {
        reads::write_file(&path, 512 << 20, 1)?;
    }
    let mut table =
        Table::new("Direct reads in a Linux 6.12 guest, on 4 emulated disks", "Workload");
    let mut database = MariaDb::open(&MariaDb::program()?, &Path::new(TOP).join("mariadb"), &[])?;
    let points = database.sysbench(&format!("{SYSBENCH} --threads=4 --events=600 --time=0 run"));
    let commands = [database.query(mariadb::RANGE), points];
    for (_, slowdown, disks) in
        DISKS.into_iter().filter(|(name, ..)| is_chosen("TIP_BENCH_DISKS", name))
    {
        for (name, words) in QUERIES.into_iter().zip(&commands).filter(|(name, _)| is_wanted(name))
        {
            Row::new(&format!("{name}, {disks}")).add_in_turns(
                &mut table,
                &COLUMNS,
                |buffered| {
                    database.start()?;
                    // The guest loads its programs slowly.
                    database.run("do 0")?;
                    let run = run(slowdown, *buffered, || output_of(&mut command(words)))?;
                    let output = if words[0] == "sysbench" { String::new() } else { run.output };
                    database.stop(Signal::SIGTERM).map(|()| Run { output, ..run })
                },
            )?;
        }
        for (name, options) in FIO.into_iter().filter(|(name, _)| is_wanted(name)) {
            let fio = format!(
                "fio --name=a --filename={path:?} --direct=1 --invalidate=0 --bs=16k --group_reporting --output-format=json {options}"
            );
            Row::new(&format!("{name}, {disks}")).add_in_turns(
                &mut table,
                &COLUMNS,
                |buffered| {
                    // fio takes a second to start here, which is left out.
                    let report: serde_json::Value =
                        serde_json::from_str(&run(slowdown, *buffered, || shell(&fio))?.output)?;
                    let reads = &report["jobs"][0]["read"];
                    let seconds = reads["runtime"].as_f64().unwrap_or(f64::NAN) / 1e3;
                    Ok(Run { seconds, bytes: 0, output: reads["io_bytes"].to_string() })
                },
            )?;
        }
    }
    Ok(table)
}
