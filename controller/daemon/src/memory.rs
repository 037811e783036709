//! How much page cache there is to use.

use std::fs::read_to_string;
use std::path::Path;

use tip_engine::PAGE_BYTES;

const IF_UNKNOWN_BYTES: u64 = 256 << 20;

/// The machine's available memory, or this process's cgroup limit if that is lower, in pages.
pub(crate) fn cache_pages() -> u64 {
    let info = read_to_string("/proc/meminfo").unwrap_or_default();
    let line = info.lines().find_map(|line| line.strip_prefix("MemAvailable:"));
    let kilobytes = line.and_then(|line| line.split_whitespace().next()?.parse::<u64>().ok());
    let available = kilobytes.map_or(IF_UNKNOWN_BYTES, |kilobytes| kilobytes << 10);
    (cgroup_limit().map_or(available, |limit| limit.min(available)) / PAGE_BYTES).max(256)
}

fn cgroup_limit() -> Option<u64> {
    let groups = read_to_string("/proc/self/cgroup").ok()?;
    let limits = groups.lines().filter_map(|line| {
        let (_, line) = line.split_once(':')?;
        let (top, file, group) = match line.split_once(":/")? {
            ("", group) => ("/sys/fs/cgroup", "memory.max", group),
            ("memory", group) => ("/sys/fs/cgroup/memory", "memory.limit_in_bytes", group),
            _ => return None,
        };
        let limit =
            |group| read_to_string(Path::new(top).join(group).join(file)).ok()?.trim().parse().ok();
        Path::new(group).ancestors().filter_map(limit).min()
    });
    limits.min()
}
