//! Twenty minutes of pgbench, short-lived processes, new files and floods of hints.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use nix::sys::signal::Signal;
use tip_hint::Pattern;
use tip_rig::{Daemon, Media, Postgres, built, command, output_of, reads};

use crate::stage::Stage;
use crate::table::Table;

const ROUNDS: u32 = 100;
const ROUND: Duration = Duration::from_secs(12);
/// Each round has so many.
const PROCESSES: usize = 1000;
const FILES: usize = 10_000;
const HINTS: u64 = 200_000;
/// The rounds in each row of the table.
const STRETCH: u32 = 10;

fn churn(stage: &Stage, round: u32) -> Result<()> {
    let folder = stage.data().join(format!("files-{round}"));
    fs::create_dir(&folder)?;
    let paths: Vec<_> =
        (0..FILES).map(|number| folder.join(format!("file-{round}-{number}"))).collect();
    paths.iter().try_for_each(|path| File::create(path)?.set_len(4096))?;
    for paths in paths.chunks(FILES / PROCESSES) {
        ensure!(
            Command::new("cat").args(paths).stdout(Stdio::null()).status()?.success(),
            "cat failed"
        );
    }
    let (file, mut random) =
        (File::open(stage.data().join("hinted"))?, fastrand::Rng::with_seed(round.into()));
    for hint in 0..HINTS {
        let offset = random.u64(..64 << 20);
        let pattern = Pattern::range(offset, 4096);
        match hint % 10 {
            0 => tip_hint::hint_path(&paths[random.usize(..FILES)], &pattern)?,
            _ => tip_hint::hint(&file, &pattern)?,
        }
        // Every read of a process that has hints is an event.
        if hint % 4 == 0 {
            file.read_at(&mut [0], offset)?;
        }
    }
    tip_hint::cancel();
    Ok(fs::remove_dir_all(folder)?)
}

/// The daemon's memory in MiB, its descriptors and its series.
fn look(daemon: &Daemon) -> Result<[u64; 3]> {
    let series = daemon.metrics()?.lines().filter(|line| !line.starts_with('#')).count();
    Ok([
        daemon.count("/process/resident_bytes")? >> 20,
        daemon.count("/process/open_files")?,
        series as u64,
    ])
}

/// Whether a disclosed reader is served, now that the floods are over.
fn is_serving(stage: &mut Stage, daemon: &Daemon) -> Result<bool> {
    let (path, list) = (stage.data().join("hinted"), stage.scratch("list"));
    reads::save(&list, &reads::shuffled(&path, 8192, 1)?.take(500).collect::<Vec<_>>())?;
    reads::drop_cache(&path)?;
    stage.slow_down()?;
    let (before, mut run) = (daemon.tally("hints", "used_bytes")?, Command::new(built("tip")?));
    run.args(["run", "--socket"]).arg(daemon.socket()).arg("--hints").arg(&list);
    output_of(run.arg(built("tip-reader")?).arg(&list))?;
    Ok(daemon.tally("hints", "used_bytes")? - before > 400 * 8192)
}

pub fn measure() -> Result<Table> {
    let (mut stage, mut table) = (
        Stage::emulated()?,
        Table::new("The daemon in a soak: the median of each stretch", "Minutes"),
    );
    stage.media = Media::NetworkSsd;
    let server = Postgres::create(&Postgres::programs()?, &stage.data().join("postgres"))?;
    output_of(command(&server.client("pgbench")?).args(["-iqs20", "postgres"]))?;
    reads::write_file(&stage.data().join("hinted"), 64 << 20, 1)?;
    let daemon = Daemon::start(&stage.data(), &[])?;
    let (start, mut looks, mut medians) = (Instant::now(), Vec::new(), Vec::new());
    for round in 1..=ROUNDS {
        let mut pgbench = command(&server.client("pgbench")?);
        let mut pgbench =
            pgbench.args(["-nc4", "-R200", "-T11", "postgres"]).stdout(Stdio::null()).spawn()?;
        // A stopped daemon lets the ring overflow.
        let stopped = round % STRETCH == 3;
        daemon.signal(if stopped { Signal::SIGSTOP } else { Signal::SIGCONT })?;
        churn(&stage, round)?;
        daemon.signal(Signal::SIGCONT)?;
        ensure!(pgbench.wait()?.success(), "pgbench failed");
        std::thread::sleep((ROUND * round).saturating_sub(start.elapsed()));
        looks.push(look(&daemon)?);
        if round % STRETCH == 0 {
            let row = format!("to {}", start.elapsed().as_secs() / 60);
            let median = [0, 1, 2].map(|column| {
                looks.sort_by_key(|look| look[column]);
                looks[looks.len() / 2][column]
            });
            let lost = daemon.count("/lost_events")? + daemon.count("/hints/lost")?;
            eprintln!("Minutes {row}: {median:?}");
            for (column, value) in ["MiB", "Descriptors", "Series", "Lost so far"]
                .into_iter()
                .zip(median.into_iter().chain([lost]))
            {
                table.set(&row, column, value.to_string());
            }
            medians.push(median);
            looks.clear();
        }
    }
    let is_level = |column: usize| {
        let later = || medians[medians.len() / 3..].iter().map(|median| median[column]);
        later().max() <= later().min().map(|least| least * 21 / 20 + 1)
    };
    ensure!((0..3).all(is_level), "the daemon grows in the last two thirds\n{table}");
    ensure!(daemon.count("/lost_events")? > 0, "the ring did not overflow\n{table}");
    ensure!(is_serving(&mut stage, &daemon)?, "the daemon has not recovered\n{table}");
    Ok(table)
}
