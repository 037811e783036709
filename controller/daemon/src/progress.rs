//! Estimates how far a command has read when its reads cannot be traced.

use std::fs::{read_dir, read_to_string};

/// A larger tree of processes is counted in part.
const MAX_PROCESSES: usize = 256;

fn children_of(pid: u32) -> Vec<u32> {
    let threads = read_dir(format!("/proc/{pid}/task")).into_iter().flatten().flatten();
    let lists = threads.filter_map(|thread| read_to_string(thread.path().join("children")).ok());
    lists.collect::<String>().split_whitespace().filter_map(|pid| pid.parse().ok()).collect()
}

fn bytes_read_by(pid: u32) -> Option<u64> {
    let counters = read_to_string(format!("/proc/{pid}/io")).ok()?;
    counters.lines().find_map(|line| line.strip_prefix("rchar: "))?.parse().ok()
}

/// The bytes that a process and its descendants have read from anything, pipes included.
pub(crate) fn bytes_read(pid: u32) -> u64 {
    let (mut pending, mut total) = (vec![pid], 0);
    for _ in 0..MAX_PROCESSES {
        let Some(pid) = pending.pop() else { break };
        // A parent's count takes in those of the children that it has waited for.
        total += bytes_read_by(pid).unwrap_or(0);
        pending.extend(children_of(pid));
    }
    total
}
