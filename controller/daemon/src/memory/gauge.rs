//! Measures how much page cache the machine, or a cgroup with a limit, has room for.

use std::fs::read_to_string;
use std::path::{Path, PathBuf};

use tip_engine::{Memory, PAGE_BYTES};

use crate::log::Logged;
use crate::params::memory::{HEADROOM, STRAINED_PERCENT};
use crate::sys::cgroup;
use crate::text::printable;

const IF_UNKNOWN_BYTES: u64 = 256 << 20;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Gauge {
    Machine,
    /// The folder of a version 2 cgroup.
    Cgroup(PathBuf),
}

/// The number after `name` at the start of a line.
fn field(text: &str, name: &str) -> Option<u64> {
    let rest = text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix([' ', ':']))?;
    rest.split_whitespace().next()?.parse().ok()
}

fn is_strained(pressure: &Path) -> bool {
    // A kernel may be without pressure statistics.
    let text = read_to_string(pressure).unwrap_or_default();
    let percent =
        text.split_whitespace().find_map(|word| word.strip_prefix("avg10=")?.parse().ok());
    percent.is_some_and(|percent: f64| percent >= STRAINED_PERCENT)
}

/// A domain's memory, and how many of its pages are free or have shown the kernel no reuse.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Measurement {
    pub memory: Memory,
    pub spare: u64,
}

fn memory(limit: u64, free: u64, [active, cached]: [u64; 2], strained: bool) -> Measurement {
    let room = (free + cached).min(limit);
    let [limit, capacity, active, cached] =
        [limit, room - room / HEADROOM, active, cached].map(|bytes| bytes / PAGE_BYTES);
    let memory = Memory { limit: limit.max(1), capacity: capacity.max(1), cached, strained };
    Measurement { memory, spare: capacity.saturating_sub(active) }
}

/// The same cache, where it cannot outgrow the room of a domain around it.
fn within(inner: Measurement, outer: Measurement) -> Measurement {
    let limit = inner.memory.limit.min(outer.memory.limit);
    let capacity = inner.memory.capacity.min(outer.memory.capacity);
    Measurement {
        memory: Memory { limit, capacity, ..inner.memory },
        spare: inner.spare.min(outer.spare),
    }
}

fn measure_machine() -> Option<Measurement> {
    let info = read_to_string("/proc/meminfo").or_warn("cannot measure the machine's memory")?;
    let bytes = |name| field(&info, name).map(|kilobytes| kilobytes << 10);
    let total = bytes("MemTotal")?;
    let limit = cgroup::own_version_1_limit().map_or(total, |limit| limit.min(total));
    let active = bytes("Active(file)")?;
    let cached = [active, active + bytes("Inactive(file)")?];
    Some(memory(limit, bytes("MemFree")?, cached, is_strained("/proc/pressure/memory".as_ref())))
}

fn measure_cgroup(folder: &Path) -> Option<Measurement> {
    let limit = cgroup::limit(folder)?;
    let stat = read_to_string(folder.join("memory.stat")).or_debug("a cgroup has gone")?;
    let used = cgroup::number(&folder.join("memory.current"))?;
    let active = field(&stat, "active_file")?;
    let cached = active + field(&stat, "inactive_file")?;
    // The statistics may lag, but the error is in both the room and the cache.
    let cached = [active, cached.min(used)];
    let free = limit.saturating_sub(used);
    Some(memory(limit, free, cached, is_strained(&folder.join("memory.pressure"))))
}

impl Gauge {
    /// For this process's own memory.
    pub fn own() -> Self {
        cgroup::of(std::process::id())
            .and_then(|place| place.limited)
            .map_or(Self::Machine, Self::Cgroup)
    }

    /// A cgroup that has gone, or has lost its limit, gives nothing.
    pub fn measure(&self) -> Option<Measurement> {
        let Self::Cgroup(folder) = self else { return measure_machine() };
        let own = measure_cgroup(folder)?;
        let parents = folder.ancestors().skip(1).filter_map(measure_cgroup);
        Some(parents.chain(measure_machine()).fold(own, within))
    }

    /// The most pages that the domain could ever cache.
    pub fn limit(&self) -> u64 {
        self.measure().map_or(IF_UNKNOWN_BYTES / PAGE_BYTES, |measured| measured.memory.limit)
    }

    pub fn name(&self) -> String {
        match self {
            Self::Machine => "machine".into(),
            Self::Cgroup(folder) => {
                let below = folder.strip_prefix(cgroup::TOP).unwrap_or(folder);
                format!("/{}", printable(below))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cgroups_room_is_its_limit_less_what_is_not_cache() {
        let folder = tempfile::tempdir().unwrap();
        let set =
            |name: &str, text: String| std::fs::write(folder.path().join(name), text).unwrap();
        set("memory.max", "max\n".into());
        set("memory.high", format!("{}\n", 200 << 20));
        set("memory.current", format!("{}\n", 100 << 20));
        set(
            "memory.stat",
            format!("anon 1\ninactive_file {}\nactive_file {}\n", 50 << 20, 10 << 20),
        );
        set("memory.pressure", "some avg10=31.50 avg60=0.00\nfull avg10=0.00\n".into());
        let gauge = Gauge::Cgroup(folder.path().into());
        let expected =
            Memory { limit: 200 << 8, capacity: 150 << 8, cached: 60 << 8, strained: true };
        assert_eq!(gauge.measure(), Some(Measurement { memory: expected, spare: 140 << 8 }));
        set("memory.high", "max\n".into());
        assert_eq!(gauge.measure(), None);
    }

    #[test]
    fn a_cgroup_has_no_more_room_than_its_parents_and_the_machine() {
        let parent = tempfile::tempdir().unwrap();
        let child = parent.path().join("a\x1b[2J");
        std::fs::create_dir(&child).unwrap();
        let set = |folder: &Path, limit: u64, used: u64| {
            let stat = "inactive_file 0\nactive_file 0".into();
            let texts = [(limit << 20).to_string(), (used << 20).to_string(), stat];
            let files = ["memory.max", "memory.current", "memory.stat"].into_iter().zip(texts);
            files.for_each(|(name, text)| std::fs::write(folder.join(name), text).unwrap());
        };
        let gauge = Gauge::Cgroup(child.clone());
        set(&child, 1 << 30, 0);
        assert_eq!(gauge.limit(), Gauge::Machine.limit());
        set(&child, 100, 0);
        set(parent.path(), 200, 168);
        let Measurement { memory, spare } = gauge.measure().unwrap();
        assert_eq!((memory.capacity, spare), (30 << 8, 30 << 8));
        assert!(gauge.name().ends_with("/a\\u{1b}[2J"));
    }
}
