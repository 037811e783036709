//! Every way of reading a file in order. The kernel reads ahead of these, and tip must not get in its way.

use anyhow::Result;
use tip_rig::{built, reads};

use crate::choice::is_wanted;
use crate::harm::take_turns;
use crate::race::Case;
use crate::stage::Stage;
use crate::table::Table;

const FILE_BYTES: u64 = 128 << 20;
const ROUNDS: usize = 9;
const READAHEAD_KB: [(u64, &str); 2] = [(128, "128 KiB"), (4096, "4 MiB")];

/// Each with the flags of `tip-scanner`. The slowest read less of the file.
const SCANS: [(&str, &str); 16] = [
    ("`read`, 8 KiB at a time", ""),
    ("`read`, 1 MiB at a time", "--block 1024"),
    ("io_uring", "--way io-uring"),
    ("`sendfile`", "--way sendfile --block 64"),
    ("`mmap`", "--way mmap"),
    ("`mmap`, MADV_SEQUENTIAL", "--way mmap-sequential"),
    ("`mmap`, MADV_WILLNEED", "--way mmap-willneed"),
    ("`mmap`, MADV_RANDOM", "--way mmap-random --length 16"),
    ("`read`, 4 KiB of each 64 skipped", "--block 60 --gap 4 --length 32"),
    ("`read`, 8 KiB of each 16 skipped", "--gap 8 --length 8"),
    ("`mmap`, 8 KiB of each 16 skipped", "--way mmap --gap 8"),
    ("`read`, 2 readers, chunks of 128 KiB", "--readers 2"),
    ("`read`, 3 readers, chunks of 64 KiB", "--readers 3 --chunk 8"),
    ("`read`, 4 readers, chunks of 512 KiB", "--readers 4 --chunk 64"),
    ("`read`, 8 readers, chunks of 128 KiB", "--readers 8"),
    ("`mmap`, 4 readers, chunks of 128 KiB", "--way mmap --readers 4"),
];

pub fn measure() -> Result<Table> {
    let mut stage = Stage::emulated()?;
    let title =
        format!("Reading in order, cold, on {}: speed with tip, by readahead", stage.describe());
    let (mut table, path) = (Table::new(title, "Scan"), stage.data().join("scanned"));
    reads::write_file(&path, FILE_BYTES, 1)?;
    for (name, flags) in SCANS.into_iter().filter(|(name, _)| is_wanted(name)) {
        let mut command = vec![built("tip-scanner")?.into(), path.clone().into()];
        command.extend(flags.split_whitespace().map(Into::into));
        for (kilobytes, column) in READAHEAD_KB {
            let (name, readahead_kb) = (name.into(), Some(kilobytes));
            let case = Case { name, command: command.clone(), readahead_kb, ..Case::default() };
            let turns = take_turns(&case, &mut stage, true, (ROUNDS, 0.0))?;
            table.set(
                &case.name,
                &format!("{column}: plain"),
                format!("{:.3} s", turns.plain_seconds),
            );
            table.set(&case.name, &format!("{column}: with tip"), turns.speed());
        }
    }
    Ok(table)
}
