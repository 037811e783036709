//! What `/proc` tells of a command and its descendants, which needs no tracing. A process may end
//! at any moment, so what cannot be read counts as nothing.

use std::fs::{read_dir, read_to_string};
use std::time::Duration;

/// A larger tree of processes is counted in part.
const MAX_PROCESSES: usize = 256;

/// A process and its descendants. A parent's counts take in those of the children that it has
/// waited for.
pub struct Tree(Vec<u32>);

/// Bytes read so far.
#[derive(Clone, Copy, Default)]
pub struct Reads {
    /// From anything, pipes included.
    pub all: u64,
    /// Those that the processes asked a disk for themselves.
    pub from_disk: u64,
}

/// What the processes take of the machine.
#[derive(Default)]
pub struct Usage {
    /// Processes and threads.
    pub tasks: u64,
    /// Processor time so far.
    pub cpu: Duration,
    /// Resident bytes.
    pub memory: u64,
}

fn children_of(pid: u32) -> Vec<u32> {
    let threads = read_dir(format!("/proc/{pid}/task")).into_iter().flatten().flatten();
    let lists = threads.filter_map(|thread| read_to_string(thread.path().join("children")).ok());
    lists.collect::<String>().split_whitespace().filter_map(|pid| pid.parse().ok()).collect()
}

impl Tree {
    /// The tree as it is now.
    pub fn of(pid: u32) -> Self {
        let (mut pids, mut next) = (vec![pid], 0);
        while next < pids.len() && pids.len() < MAX_PROCESSES {
            pids.extend(children_of(pids[next]));
            next += 1;
        }
        pids.truncate(MAX_PROCESSES);
        Self(pids)
    }

    fn each(&self, file: &str) -> impl Iterator<Item = String> {
        self.0.iter().filter_map(move |pid| read_to_string(format!("/proc/{pid}/{file}")).ok())
    }

    /// How much it has read.
    pub fn reads(&self) -> Reads {
        let mut reads = Reads::default();
        for counters in self.each("io") {
            let count = |name| {
                counters.lines().find_map(|line| line.strip_prefix(name)?.parse().ok()).unwrap_or(0)
            };
            reads.all += count("rchar: ");
            reads.from_disk += count("read_bytes: ");
        }
        reads
    }

    /// How much it uses.
    pub fn usage(&self) -> Usage {
        let mut usage = Usage::default();
        for stat in self.each("stat") {
            // The process's name comes before these, and may hold anything.
            let fields: Vec<_> = stat.rsplit(')').next().unwrap_or_default().split(' ').collect();
            // Numbered as in proc_pid_stat(5).
            let field = |n: usize| fields.get(n - 2).and_then(|f| f.parse().ok()).unwrap_or(0u64);
            let ticks: u64 = (14..=17).map(field).sum();
            usage.cpu +=
                Duration::from_secs(ticks) / rustix::param::clock_ticks_per_second() as u32;
            usage.tasks += field(20);
            usage.memory += field(24) * rustix::param::page_size() as u64;
        }
        usage
    }
}
