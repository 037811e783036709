//! What the daemon reports. The fields are those of `tip status --json`: they are only ever added.

mod explanation;
mod histogram;
mod verdict;
mod words;

use serde::{Deserialize, Serialize};
use tip_dm::buffer::BufferStats;
use tip_dm::{DiskStats, Layout};

pub use explanation::{ExplainedFile, Explanation};
pub use histogram::Histogram;
pub use words::{buffer_line, disk_table, time, user_name};

/// Whose processes and files a caller may hear of.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Viewer {
    Root,
    User(u32),
    Nobody,
}

impl Viewer {
    pub fn sees(self, uid: u32) -> bool {
        self == Self::Root || self == Self::User(uid)
    }
}

/// The daemon's state. Counts run from its start.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Status {
    /// The daemon's version.
    pub version: String,
    /// Its process id.
    pub pid: u32,
    /// How long it has been tracing.
    pub uptime_seconds: f64,
    /// It is set to issue nothing.
    pub observe: bool,
    /// It issues nothing until it is resumed.
    pub paused: bool,
    /// The latest reload was refused, so the file is not what is in force.
    pub reload_failed: bool,
    /// The cap on prefetching, in bytes a second.
    pub max_prefetch_rate: Option<u64>,
    /// What the daemon itself takes.
    pub process: Process,
    /// The managed paths, and the disks mounted under them.
    pub paths: Vec<String>,
    /// The paths that are left alone.
    pub excluded: Vec<String>,
    /// The paths to manage that do not exist now.
    pub missing_paths: Vec<String>,
    /// Where metrics are served.
    pub metrics_address: Option<String>,
    /// What programs read.
    pub reads: Reads,
    /// What became of hints.
    pub hints: HintCounts,
    /// What became of prefetches.
    pub sources: Vec<Source>,
    /// The managed files' pages.
    pub cache: Cache,
    /// The machine, and each cgroup with a memory limit whose programs have read lately.
    pub memories: Vec<Memory>,
    /// The engine's estimates.
    pub model: Model,
    /// Each device's times.
    pub devices: Vec<Device>,
    /// The disks under each managed file system.
    pub arrays: Vec<Array>,
    /// Those of their devices that have a buffer for direct readers.
    pub buffers: Vec<Buffer>,
    /// The daemon's uptime when it last looked at them.
    pub arrays_seen_seconds: f64,
    /// Events that did not fit the ring. The counts of reads include them.
    pub lost_events: u64,
    /// Reads that came faster than the predictors took them.
    pub unexamined_reads: u64,
    /// The file that holds the learned sequences.
    pub history_path: Option<String>,
    /// The memory that they take.
    pub history_bytes: u64,
    /// Why the latest save of that file, or of the list of pages in use, failed, if it did.
    pub history_error: Option<String>,
    /// The memory that the list of pages in use takes.
    pub working_set_bytes: u64,
    /// The warnings and errors that the daemon has logged.
    pub warnings: u64,
    /// Programs that have used `O_DIRECT` in the last hour, on a device with no buffer.
    pub direct_readers: Vec<DirectReader>,
    /// What prefetching has gained, or would have.
    pub savings: Savings,
    /// The programs that have lately read most from the disks, and those that gain most. Root sees
    /// all users', and others their own.
    pub programs: Vec<Activity>,
    /// The same for files.
    pub files: Vec<Activity>,
    /// The programs that have lately waited most, and what tip does for them.
    pub readers: Vec<Explanation>,
    /// How long programs' waits for data were.
    pub stall_times: Histogram,
}

/// What the daemon itself takes.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Process {
    /// Processor time. That of the probes is counted for the programs that read.
    pub cpu_seconds: f64,
    /// Memory, without the probes' maps.
    pub resident_bytes: u64,
    /// Descriptors.
    pub open_files: u64,
}

/// Estimates of what prefetching is worth.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Savings {
    /// The waiting that programs have been spared. It never falls.
    pub saved_seconds: f64,
    /// The waiting that tip has caused them. The gain is the difference.
    pub lost_seconds: f64,
    /// How long programs waited for data while the daemon issued nothing.
    pub idle_stall_seconds: f64,
    /// How much of that tip would have saved.
    pub avoidable_seconds: f64,
    /// How long programs waited for direct reads from devices that have no buffer.
    pub unbuffered_stall_seconds: f64,
}

/// One user's reads from the disks, in one program or of one file.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Activity {
    /// The program's name or the file's path, with control characters escaped.
    pub name: String,
    /// The user.
    pub uid: u32,
    /// The latest process to read.
    pub pid: u32,
    /// Bytes in reads that missed.
    pub miss_bytes: u64,
    /// Bytes in reads that tip had fetched.
    pub prefetch_hit_bytes: u64,
    /// How long the reads waited.
    pub stall_seconds: f64,
    /// The gain, if there is one.
    pub saved_seconds: f64,
    /// The loss, if there is one.
    pub lost_seconds: f64,
    /// As in [`Savings`].
    pub avoidable_seconds: f64,
}

/// The device that a file system is on.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Array {
    /// `MAJOR:MINOR`.
    pub device: String,
    /// What it is made of.
    pub layout: Layout,
    /// Its disks, as of at most two seconds ago.
    pub disks: Vec<DiskStats>,
    /// What has been read from it for any reason, by the kernel's own count.
    pub read_bytes: u64,
}

/// dm-tip's buffer on one device.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Buffer {
    /// `MAJOR:MINOR`.
    pub device: String,
    /// Its counts.
    #[serde(flatten)]
    pub counts: BufferStats,
}

/// A program that reads past the page cache, where tip can do nothing for it without a buffer.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct DirectReader {
    /// Its name.
    pub name: String,
    /// Its latest process.
    pub pid: u32,
    /// Its user.
    pub uid: u32,
    /// What would change that.
    pub remedy: String,
}

/// Reads of managed files, in whole pages.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Reads {
    /// Were cached already.
    pub hit_bytes: u64,
    /// Were there because tip had fetched them.
    pub prefetch_hit_bytes: u64,
    /// Had to be fetched by the program, or by the kernel's readahead for it.
    pub miss_bytes: u64,
    /// Went past the page cache, with `O_DIRECT`.
    pub direct_bytes: u64,
    /// Page faults on mapped files.
    pub faults: u64,
    /// Times that a program waited for data.
    pub stalls: u64,
    /// How long they waited.
    pub stall_seconds: f64,
    /// How long they waited for inodes and folders, anywhere on the managed file systems.
    pub metadata_stall_seconds: f64,
}

/// Hints, by what became of them.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct HintCounts {
    /// Reached the engine.
    pub accepted: u64,
    /// Were not valid messages.
    pub malformed: u64,
    /// Named a path that is missing, or that the caller may not read.
    pub unreadable: u64,
    /// Named something other than a regular file under a managed path.
    pub unmanaged: u64,
    /// Were past a limit.
    pub over_limit: u64,
    /// Did not fit the ring.
    pub lost: u64,
    /// Came while the configuration had hints switched off.
    pub switched_off: u64,
}

/// The prefetches of one source of hints.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Source {
    /// The source.
    pub name: String,
    /// How many reads must agree with a guess before it is fetched from a slow disk, for the user and
    /// file that need most. Absent if the configuration has the source off.
    pub patience: Option<u32>,
    /// The pairs of user and file for which it needs more than usual, or is off for now.
    pub backoffs: u64,
    /// Named by its hints.
    pub predicted_bytes: u64,
    /// Read from the disk to make them, such as index pages.
    pub scouted_bytes: u64,
    /// Read from the disk because of them.
    pub prefetched_bytes: u64,
    /// Read by a program afterwards.
    pub used_bytes: u64,
    /// Used, but the program had to wait for them.
    pub late_bytes: u64,
    /// Passed over, withdrawn or evicted before any program read them.
    pub wasted_bytes: u64,
}

/// The managed files' share of the page cache.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Cache {
    /// `--cache-size`, or else the page cache that the machine has room for.
    pub size_bytes: u64,
    /// What is cached now. Known only under `--cache-size`.
    pub resident_bytes: Option<u64>,
    /// Victims that are dirty or mapped, and cannot go yet.
    pub orphan_bytes: u64,
    /// Entered the cache.
    pub inserted_bytes: u64,
    /// Left it, for any reason.
    pub removed_bytes: u64,
    /// Left it at tip's command.
    pub evicted_bytes: u64,
}

/// A memory domain.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Memory {
    /// `machine`, or the cgroup's path.
    pub name: String,
    /// All that it may use.
    pub limit_bytes: u64,
    /// The page cache that it has room for.
    pub size_bytes: u64,
    /// The page cache that it has, of any files.
    pub cached_bytes: u64,
    /// The part of that which tip may drop.
    pub held_bytes: u64,
    /// It is under memory pressure, so tip prefetches less there.
    pub strained: bool,
    /// What its programs have lately read without hints, each second.
    pub unhinted_bytes_per_second: f64,
    /// `H(n)` for those reads.
    pub curve: Vec<CurvePoint>,
}

/// The hit ratio that a cache of another size would give.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct CurvePoint {
    /// That size over the present one.
    pub scale: f64,
    /// That size.
    pub size_bytes: u64,
    /// `H(n)`.
    pub hit_ratio: f64,
}

/// The quantities of the cost-benefit model.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Model {
    /// Open streams of hints.
    pub streams: u64,
    /// `n`: the pages that unhinted reads have.
    pub lru_pages: u64,
    /// `H(n)`.
    pub hit_ratio: f64,
    /// `H'(n)`, per page.
    pub marginal_hit_ratio: f64,
    /// The cost per access of flushing the least valuable hinted page, if there is one.
    pub flush_cost_seconds: Option<f64>,
}

/// One device's model. Times are absent until measured.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Device {
    /// `MAJOR:MINOR`.
    pub device: String,
    /// `T_hit`.
    pub hit_seconds: Option<f64>,
    /// `T_driver`.
    pub driver_seconds: Option<f64>,
    /// `T_disk`.
    pub disk_seconds: Option<f64>,
    /// How fast it loads regions.
    pub streaming_bytes_per_second: Option<f64>,
    /// `P`.
    pub horizon_pages: f64,
    /// Prefetches in flight, in units of up to 64 KiB.
    pub outstanding: u32,
    /// The bound on that.
    pub limit: u32,
}
