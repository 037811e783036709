//! The cooperative cache: three mounts and three memcached servers on loopback, over the emulated array.

use std::fs::{self, File};
use std::io::Read as _;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use tip_rig::reads::{self, Read};
use tip_rig::{CacheMount, Cluster, Sharing, built, output_of};

use crate::choice::{is_wanted, runs_in_median};
use crate::sample::Sample;
use crate::stage::Stage;
use crate::table::Table;

const SERVER: &[&str] = &["-m", "64"];
const DATA_BYTES: u64 = 128 << 20;
const BLOCK_BYTES: u64 = 64 << 10;
const ONE_FILE: &str = "one";
/// Longer than a file must have been unchanged to be cached.
const SETTLING: Duration = Duration::from_millis(200);

/// The time of a run, the bytes that it has read from the disks, and what its readers have printed.
type Outcome = (f64, u64, Vec<String>);

fn three<T>(make: impl Fn() -> Result<T>) -> Result<[T; 3]> {
    Ok([make()?, make()?, make()?])
}

/// Has a reader for each list do it in the folder beside it, all at once.
fn read_together(stage: &mut Stage, jobs: &[(PathBuf, &[Read])]) -> Result<Outcome> {
    let mut commands = Vec::new();
    for (number, (folder, list)) in jobs.iter().enumerate() {
        let (file, mut command) =
            (stage.scratch(format!("list{number}")), Command::new(built("tip-reader")?));
        reads::save(
            &file,
            &list
                .iter()
                .map(|read| Read { path: folder.join(&read.path), ..*read })
                .collect::<Vec<_>>(),
        )?;
        command.arg(file);
        commands.push(command);
    }
    stage.slow_down()?;
    let start = Instant::now();
    let outputs = std::thread::scope(|scope| {
        let threads: Vec<_> =
            commands.iter_mut().map(|command| scope.spawn(|| output_of(command))).collect();
        threads
            .into_iter()
            .map(|thread| thread.join().expect("it does not panic"))
            .collect::<Result<_>>()
    })?;
    Ok((
        start.elapsed().as_secs_f64(),
        stage.rig.as_mut().context("the disks are emulated")?.traffic()?.bytes,
        outputs,
    ))
}

/// Sets a cell to the medians of some runs, and checks their output against `plain`.
fn set(
    table: &mut Table,
    [row, column]: [&str; 2],
    runs: &[Outcome],
    plain: Option<&[Outcome]>,
) -> Result<()> {
    let seconds = |runs: &[Outcome]| runs.iter().map(|run| run.0).collect::<Sample>();
    ensure!(
        runs.iter().all(|run| plain.is_none_or(|plain| run.2 == plain[0].2)),
        "{row}, {column}: the data differs"
    );
    let share =
        runs.iter().map(|run| run.1 as f64 / DATA_BYTES as f64).collect::<Sample>().median();
    let cell = format!(
        "{}, {:.1}%",
        seconds(runs).seconds_against(plain.map(|plain| seconds(plain).median())),
        100.0 * share
    );
    eprintln!("{row}, {column}: {cell}");
    table.set(row, column, cell);
    Ok(())
}

fn pass(
    stage: &mut Stage,
    table: &mut Table,
    row: &str,
    list: &[Read],
    is_shuffled: bool,
) -> Result<()> {
    let orders = [1, 2, 3].map(|seed| {
        let mut order = list.to_vec();
        is_shuffled.then(|| fastrand::Rng::with_seed(seed).shuffle(&mut order));
        order
    });
    let (data, mut runs): (PathBuf, [Vec<Outcome>; 5]) = (stage.data(), Default::default());
    for _ in 0..runs_in_median(1)?.0 {
        let (mut cluster, mut outcomes) = (Cluster::start(SERVER)?, Vec::new());
        // The nodes that read, each with its order. SOURCE is remounted before each step.
        for readers in [
            &[(None, 0)][..],
            &[(Some(0), 0)],
            &[(None, 1)],
            &[(Some(1), 1)],
            &[(Some(0), 0), (Some(1), 1), (Some(2), 2)],
        ] {
            if readers.len() > 1 {
                cluster = Cluster::start(SERVER)?;
            }
            stage.cold()?;
            let nodes = three(|| cluster.mount(&data, &[]))?;
            let job = |(node, order): &(Option<usize>, usize)| {
                (node.map_or(data.clone(), |node| nodes[node].path()), &*orders[*order])
            };
            outcomes.push(read_together(stage, &readers.iter().map(job).collect::<Vec<_>>())?);
            // The last blocks are stored after their reader has them.
            std::thread::sleep(SETTLING);
        }
        runs.iter_mut().zip(outcomes).for_each(|(all, one)| all.push(one));
    }
    let [plain, first, plain_second, second, together] = &runs;
    ensure!(
        together.iter().all(|run| run.2[..2] == [&*plain[0].2[0], &plain_second[0].2[0]]),
        "{row}: the data differs"
    );
    set(table, [row, "SOURCE directly"], plain, None)?;
    set(table, [row, "The first node"], first, Some(plain))?;
    set(table, [row, "A second node"], second, Some(plain_second))?;
    set(table, [row, "Three cold nodes at once"], together, None)
}

fn passes(stage: &mut Stage) -> Result<Table> {
    let title = format!(
        "A pass over 128 MiB on {}, and the share of that which they read",
        stage.describe()
    );
    let mut table = Table::new(title, "Pass");
    let pieces = |bytes: u64, step: u64| {
        (0..DATA_BYTES)
            .step_by(step as usize)
            .map(|at| Read { path: ONE_FILE.into(), range: Some((at, bytes)) })
            .collect()
    };
    let mut rows: Vec<(String, Vec<Read>, bool)> = vec![
        ("One file, shuffled, 64 KiB at a time".into(), pieces(BLOCK_BYTES, BLOCK_BYTES), true),
        ("The same, 8 KiB of each 64".into(), pieces(8192, BLOCK_BYTES), true),
        ("The same file in order".into(), vec![Read { path: ONE_FILE.into(), range: None }], false),
    ];
    for kib in [32, 128, 1024] {
        let (count, folder) = (DATA_BYTES / (kib << 10), PathBuf::from(format!("of{kib}")));
        let files: Vec<_> = (0..count)
            .map(|number| Read { path: folder.join(number.to_string()), range: None })
            .collect();
        fs::create_dir(stage.data().join(folder))?;
        files.iter().zip(0..).try_for_each(|(file, seed)| {
            reads::write_file(&stage.data().join(&file.path), kib << 10, seed)
        })?;
        rows.push((format!("{count} files of {kib} KiB, shuffled"), files, true));
    }
    for (row, list, is_shuffled) in rows.iter().filter(|(row, ..)| is_wanted(row)) {
        pass(stage, &mut table, row, list, *is_shuffled)?;
    }
    Ok(table)
}

/// Three ranks read their parts, lose their page caches as if to other data, and read those of rank `+ shift`.
fn reread(
    stage: &mut Stage,
    folders: [PathBuf; 3],
    lists: &[Vec<Read>; 3],
    shift: usize,
) -> Result<Outcome> {
    let jobs =
        |shift: usize| [0, 1, 2].map(|rank| (folders[rank].clone(), &*lists[(rank + shift) % 3]));
    let first = read_together(stage, &jobs(0))?;
    folders.iter().try_for_each(|folder| reads::drop_cache(&folder.join(ONE_FILE)))?;
    let second = read_together(stage, &jobs(shift))?;
    Ok((first.0 + second.0, first.1 + second.1, [first.2, second.2].concat()))
}

fn rereads(stage: &mut Stage) -> Result<Table> {
    const PIECES: u64 = 3072;
    let (mut table, data) = (
        Table::new(format!("Suneja's re-reads by three nodes, on {}", stage.describe()), "Pattern"),
        stage.data(),
    );
    for ((sharing, name), shift) in
        Sharing::ALL[3..].iter().flat_map(|pattern| [(*pattern, 0usize), (*pattern, 1)])
    {
        let row = format!("{name}, by {} node", ["the same", "another"][shift]);
        if !is_wanted(&row) {
            continue;
        }
        let lists: [Vec<Read>; 3] = [0, 1, 2].map(|rank| {
            let twice = sharing.reads(rank, 3, DATA_BYTES, PIECES);
            let read = |bytes: &std::ops::Range<u64>| Read {
                path: ONE_FILE.into(),
                range: Some((bytes.start, bytes.end - bytes.start)),
            };
            twice[..twice.len() / 2].iter().map(read).collect()
        });
        let [mut plain, mut private, mut shared]: [Vec<Outcome>; 3] = Default::default();
        for _ in 0..runs_in_median(1)?.0 {
            stage.cold()?;
            plain.push(reread(stage, [(); 3].map(|()| data.clone()), &lists, shift)?);
            let cluster = Cluster::start(SERVER)?;
            for (runs, is_shared) in [(&mut private, false), (&mut shared, true)] {
                stage.cold()?;
                let nodes = three(|| {
                    if is_shared {
                        cluster.mount(&data, &[])
                    } else {
                        CacheMount::start(&data, &["--memory", "64M"])
                    }
                })?;
                runs.push(reread(stage, nodes.each_ref().map(CacheMount::path), &lists, shift)?);
            }
        }
        set(&mut table, [&row, "SOURCE directly"], &plain, None)?;
        set(&mut table, [&row, "Private caches"], &private, Some(&plain))?;
        set(&mut table, [&row, "The cooperative cache"], &shared, Some(&plain))?;
    }
    Ok(table)
}

fn seconds_of(work: impl FnOnce() -> Result<()>) -> Result<f64> {
    let start = Instant::now();
    work().map(|()| start.elapsed().as_secs_f64())
}

fn stream(path: &Path) -> Result<()> {
    let (mut file, mut buffer) = (File::open(path)?, vec![0; 128 << 10]);
    while file.read(&mut buffer)? > 0 {}
    Ok(())
}

/// What hits in the servers cost, beside a client that gets the same values and does nothing with them.
fn hits(stage: &mut Stage, table: &mut Table) -> Result<()> {
    let (cluster, mut random) = (Cluster::start(SERVER)?, fastrand::Rng::with_seed(1));
    let filler = cluster.mount(&stage.data(), &[])?;
    stream(&filler.join(ONE_FILE))?;
    std::thread::sleep(SETTLING);
    let clients = cluster
        .servers
        .iter()
        .map(|server| server.client().and_then(|mut client| Ok((client.keys()?, client))));
    let mut clients = clients.collect::<Result<Vec<_>>>()?;
    let [mut mounted, mut single, mut batched, mut small, mut gets]: [Vec<f64>; 5] =
        Default::default();
    for _ in 0..runs_in_median(1)?.1 {
        let node = cluster.mount(&stage.data(), &[])?;
        mounted.push(seconds_of(|| stream(&node.join(ONE_FILE)))?);
        for (runs, batch) in [(&mut single, 1), (&mut batched, 16)] {
            let mut get_all = |(keys, client): &mut (Vec<_>, tip_rig::MemcachedClient)| {
                keys.chunks(batch).try_for_each(|keys| client.get(keys, |_| {}))
            };
            runs.push(seconds_of(|| clients.iter_mut().try_for_each(&mut get_all))?);
        }
        let node = cluster.mount(&stage.data(), &[])?;
        let (file, (keys, client)) = (File::open(node.join(ONE_FILE))?, &mut clients[0]);
        let mut blocks: Vec<_> = (0..DATA_BYTES / BLOCK_BYTES).collect();
        random.shuffle(&mut blocks);
        for (block, key) in blocks.iter().zip(keys.chunks(1)) {
            small.push(seconds_of(|| {
                Ok(file.read_exact_at(&mut [0; 4096], block * BLOCK_BYTES + 8192)?)
            })?);
            gets.push(seconds_of(|| client.get(key, |_| {}))?);
        }
        ensure!(
            node.count("fetched_bytes_total{from=\"source\"")? == 0,
            "the servers lack some of the file"
        );
    }
    let rate = |runs: &[f64]| {
        runs.iter().map(|seconds| DATA_BYTES as f64 / 1e6 / seconds).collect::<Sample>()
    };
    for (row, plain) in [
        ("Streaming, beside one get at a time", single),
        ("Streaming, beside 16 keys to a get", batched),
    ] {
        table.set(row, "A plain memcached client", rate(&plain).in_units("MB/s"));
        table.set(
            row,
            "The mount",
            format!(
                "{} ({:.2}x)",
                rate(&mounted).in_units("MB/s"),
                rate(&mounted).median() / rate(&plain).median()
            ),
        );
    }
    for (column, times) in [("A plain memcached client", gets), ("The mount", small)] {
        let micros: Sample = times.iter().map(|seconds| seconds * 1e6).collect();
        table.set(
            "A 4 KiB remote hit",
            column,
            format!("{:.0} µs, p99 {:.0}", micros.median(), micros.p99()),
        );
    }
    Ok(())
}

fn memory(stage: &mut Stage, table: &mut Table) -> Result<()> {
    const COUNTS: [u64; 3] = [0, 10_000, 100_000];
    let (folder, cluster) = (stage.scratch("small"), Cluster::start(SERVER)?);
    let name = |number: u64| format!("{}/{number}", number / 1000);
    (0..COUNTS[2] / 1000)
        .try_for_each(|number| fs::create_dir_all(folder.join(number.to_string())))?;
    (0..COUNTS[2])
        .try_for_each(|number| fs::write(folder.join(name(number)), number.to_string()))?;
    std::thread::sleep(SETTLING);
    for count in COUNTS {
        let node = cluster.mount(&folder, &[])?;
        (0..count).try_for_each(|number| fs::read(node.join(name(number))).map(drop))?;
        let status = fs::read_to_string(format!("/proc/{}/status", node.pid()))?;
        let kib = status.lines().find_map(|line| {
            line.strip_prefix("VmRSS:")?.split_whitespace().next()?.parse::<u64>().ok()
        });
        table.set(
            &format!("Its memory after reading {count} files"),
            "The mount",
            format!("{} MiB", kib.context("it has no size")? >> 10),
        );
    }
    Ok(())
}

pub fn measure() -> Result<Table> {
    let mut stage = Stage::emulated()?;
    reads::write_file(&stage.data().join(ONE_FILE), DATA_BYTES, 1)?;
    println!("\n{}\n{}", passes(&mut stage)?, rereads(&mut stage)?);
    stage.hurry()?;
    let mut table = Table::new("Hits in the servers", "Measure");
    is_wanted("Streaming").then(|| hits(&mut stage, &mut table)).transpose()?;
    is_wanted("Its memory").then(|| memory(&mut stage, &mut table)).transpose()?;
    Ok(table)
}
