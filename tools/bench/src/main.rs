//! Runs real programs cold, with and without tip, and prints tables in Markdown.

mod buffer;
mod caching;
mod choice;
mod cluster;
mod costs;
mod defaults;
mod disclosed;
mod engine;
mod harm;
mod helper;
mod inferred;
mod keys;
mod mariadb;
mod oracle;
mod order;
mod picture;
mod pressure;
mod race;
mod reaction;
mod sample;
mod schema;
mod sim;
mod soak;
mod sources;
mod stage;
mod striper;
mod table;
mod walks;

use anyhow::Result;
use clap::{Parser, ValueEnum};

use stage::Stage;
use table::{Table, cold_on};

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Part {
    /// A short tour. It is not among the default parts
    Demo,
    /// Twenty minutes of churn. It is not among them either
    Soak,
    /// The README's picture of `tip top`. Nor is this
    Picture,
    /// TPC-H on PostgreSQL, with default settings
    TpchPostgres,
    /// The same on SQLite
    TpchSqlite,
    /// Point reads of four stores after a restart
    Stores,
    /// Everyday queries in PostgreSQL
    Plans,
    /// Hot sets, a data loader and a mapped file
    Files,
    /// Random reads beside the loading of a region
    Yielding,
    /// tip's estimates of its gain, beside a stopwatch
    Estimates,
    /// The paper's speech recogniser, and hints for files that are cached
    Sphinx,
    /// First-time index scans in PostgreSQL, with forced plans
    Postgres,
    /// First-time queries in SQLite
    Sqlite,
    /// The paper's join, the first time and the second
    Join,
    /// Joins, TOAST, bitmap scans and partitions, on data that does not fit
    Keys,
    /// tar, grep -r, rsync, du and git status, under the daemon alone
    Walks,
    /// InnoDB's scans, joins and off-page values, through the page cache. TIP_MYSQLD may name MySQL's server
    Mariadb,
    /// MariaDB and fio with O_DIRECT, on dm-tip's buffer
    Buffer,
    #[value(hide = true)]
    BufferInGuest,
    /// Strides and repeating steps
    Patterns,
    /// The range queries on faster disks
    Media,
    /// The time from a miss to its first prefetch
    Reaction,
    /// Workloads that tip cannot help
    Harm,
    /// Every way of reading a file in order
    Order,
    /// Point lookups beside a scan
    Neighbours,
    /// grep over source files
    Grep,
    /// Slices of a volume, by a program on the hint library
    Slice,
    /// Disclosed random reads, right and wrong
    Random,
    /// The same on 1 to 16 disks
    Scaling,
    /// The same on this machine's own disk
    OwnDisk,
    /// tar, grep and sha256sum under `tip run --speculate`
    Speculation,
    /// Suneja's patterns, with the library's prefetch thread
    PrefetchThread,
    /// A matrix product, with access rules
    Rules,
    /// File views in MPI-IO
    Mpi,
    /// A loop over a file that does not fit the cache
    Caching,
    /// Loops and backups in cgroups that are too small
    Pressure,
    #[value(hide = true)]
    PressureInGuest,
    /// dm-tip beside dm-stripe
    Striper,
    #[value(hide = true)]
    InGuest,
    /// Prefetching for a reader in another cgroup
    Helper,
    #[value(hide = true)]
    HelperInGuest,
    /// The cooperative cache, with three mounts and three memcached servers
    Cluster,
    /// What tracing and the daemon cost
    Costs,
    /// What other system calls pay on kernels before 6.14
    SystemCalls,
    #[value(hide = true)]
    SystemCallsInside,
    /// The engine against other policies, in the simulator
    Policies,
    /// The sampled H(n), and the simulator's speed
    Sampling,
    /// The simulator against the emulated array
    Prediction,
    /// The engine's speed
    Engine,
}

/// Measures tip against baselines in the same run. Needs root
///
/// TIP_BENCH_ROWS and TIP_BENCH_COLUMNS may list words, of which a row's or a column's name must have one.
/// TIP_BENCH_DISKS may list hdd, ssd, own and slow, and TIP_BENCH_RUNS sets the runs in a median.
#[derive(Parser)]
struct Options {
    /// What to measure [default: everything]
    parts: Vec<Part>,
}

fn demo(stage: &mut Stage) -> Result<Table> {
    let mut table = cold_on("Unmodified programs with default settings", stage);
    match tip_ebpf::check_support() {
        Ok(()) => defaults::demo(stage, &mut table)?,
        Err(error) => eprintln!("The databases are left out: {error}"),
    }
    disclosed::demo(stage, &mut table)?;
    Ok(table)
}

fn main() -> Result<()> {
    let mut parts = Options::parse().parts;
    if parts.is_empty() {
        parts.extend(Part::value_variants().iter().filter(|part| {
            !matches!(
                part,
                Part::Demo
                    | Part::Soak
                    | Part::Picture
                    | Part::InGuest
                    | Part::BufferInGuest
                    | Part::PressureInGuest
                    | Part::HelperInGuest
                    | Part::SystemCallsInside
            )
        }));
    }
    for part in parts {
        let table = match part {
            Part::Demo => {
                match Stage::emulated() {
                    Ok(mut stage) => println!("\n{}", demo(&mut stage)?),
                    Err(error) => eprintln!("The emulated disks are left out: {error:#}"),
                }
                demo(&mut Stage::own_disk()?)
            }
            Part::Soak => soak::measure(),
            Part::Picture => {
                println!("{}", picture::take()?);
                continue;
            }
            Part::TpchPostgres | Part::TpchSqlite | Part::Stores | Part::Plans | Part::Files => {
                defaults::on_each(match part {
                    Part::TpchPostgres => defaults::tpch::postgres,
                    Part::TpchSqlite => defaults::tpch::sqlite,
                    Part::Stores => defaults::stores::measure,
                    Part::Plans => defaults::plans::measure,
                    _ => defaults::files::measure,
                })?;
                continue;
            }
            Part::Yielding => defaults::neighbour::measure(),
            Part::Estimates => defaults::estimates::measure(),
            Part::Sphinx => disclosed::mostly_cached(),
            Part::Postgres => inferred::postgres(),
            Part::Sqlite => inferred::sqlite(),
            Part::Join => inferred::join(),
            Part::Keys => keys::measure(),
            Part::Walks => walks::measure(&mut Stage::emulated()?),
            Part::Mariadb => mariadb::measure(),
            Part::BufferInGuest => buffer::inside(),
            Part::Patterns => inferred::patterns(),
            Part::Media => inferred::media(),
            Part::Harm => harm::measure(),
            Part::Order => order::measure(),
            Part::Neighbours => harm::neighbours(),
            Part::Grep => disclosed::grep(),
            Part::Slice => disclosed::slice(),
            Part::Random => disclosed::random(),
            Part::Scaling => disclosed::scaling(),
            Part::OwnDisk => disclosed::own_disk(),
            Part::Speculation => sources::speculation(),
            Part::PrefetchThread => sources::prefetch_thread(),
            Part::Rules => sources::rules(),
            Part::Mpi => sources::mpi(),
            Part::Caching => caching::measure(),
            Part::Striper | Part::Pressure | Part::Helper | Part::Buffer => {
                let measure = match part {
                    Part::Striper => striper::measure,
                    Part::Pressure => pressure::measure,
                    Part::Buffer => buffer::measure,
                    _ => |guest| striper::on_emulated_disks(guest, "helper-in-guest"),
                };
                match tip_rig::guest::Guest::new(tip_rig::guest::KERNELS[1]) {
                    Ok(guest) => println!("\n{}", measure(guest)?),
                    Err(error) => eprintln!("The guest is left out: {error:#}"),
                }
                continue;
            }
            Part::PressureInGuest => return pressure::inside(),
            Part::HelperInGuest => helper::inside(),
            Part::InGuest => striper::inside(),
            Part::Cluster => cluster::measure(),
            Part::Costs => costs::measure(),
            Part::SystemCalls => costs::system_calls(),
            Part::SystemCallsInside => return costs::system_calls_inside(),
            Part::Reaction => reaction::measure(),
            Part::Policies => sim::policies(),
            Part::Sampling => sim::sampling(),
            Part::Prediction => sim::prediction(),
            Part::Engine => engine::measure(),
        };
        println!("\n{}", table?);
    }
    Ok(())
}
