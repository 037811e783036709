//! Finds a process's place among the cgroups.

use std::ffi::OsStr;
use std::fs::read_to_string;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};
use std::sync::LazyLock;

use crate::log::Logged;

pub(crate) const TOP: &str = "/sys/fs/cgroup";

/// Folders of version 2 cgroups.
#[derive(Clone, Debug)]
pub(crate) struct Place {
    /// The process's own.
    pub leaf: PathBuf,
    /// The one that its memory is charged to.
    pub charged: PathBuf,
    /// The one above it that has the lowest limit, if any has one.
    pub limited: Option<PathBuf>,
}

/// A file that is absent, or says `max`, gives nothing.
pub(crate) fn number(file: &Path) -> Option<u64> {
    read_to_string(file).ok()?.trim().parse().ok()
}

/// The use at which the kernel starts to reclaim.
pub(crate) fn limit(folder: &Path) -> Option<u64> {
    ["memory.max", "memory.high"].iter().filter_map(|name| number(&folder.join(name))).min()
}

/// Gives nothing if version 2 does not control memory, or the process is out of sight.
pub(crate) fn of(pid: u32) -> Option<Place> {
    static CONTROLS_MEMORY: LazyLock<bool> = LazyLock::new(|| {
        let names = read_to_string(Path::new(TOP).join("cgroup.controllers")).unwrap_or_default();
        names.split_whitespace().any(|name| name == "memory")
    });
    let lines = CONTROLS_MEMORY.then(|| std::fs::read(format!("/proc/{pid}/cgroup")))?;
    let lines = lines.or_debug(format_args!("cannot find the cgroup of process {pid}"))?;
    let below = lines.split(|byte| *byte == b'\n').find_map(|line| line.strip_prefix(b"0::/"))?;
    let below = Path::new(OsStr::from_bytes(below));
    below.components().all(|part| matches!(part, Component::Normal(_))).then_some(())?;
    let folders = || below.ancestors().map(|folder| Path::new(TOP).join(folder));
    let charged = folders().find(|folder| folder.join("memory.current").exists());
    Some(Place {
        leaf: folders().next()?,
        charged: charged.unwrap_or(TOP.into()),
        limited: folders()
            .filter_map(|folder| Some((limit(&folder)?, folder)))
            .min()
            .map(|(_, folder)| folder),
    })
}

/// Under version 1 this process pays for its own prefetches, so its own limit bounds them.
pub(crate) fn own_version_1_limit() -> Option<u64> {
    static LIMIT: LazyLock<Option<u64>> = LazyLock::new(|| {
        let lines = read_to_string("/proc/self/cgroup").ok()?;
        let (_, below) = lines.lines().find_map(|line| line.split_once(":memory:/"))?;
        let file =
            |folder| Path::new(TOP).join("memory").join(folder).join("memory.limit_in_bytes");
        Path::new(below).ancestors().filter_map(|folder| number(&file(folder))).min()
    });
    *LIMIT
}
