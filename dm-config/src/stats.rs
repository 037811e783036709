//! The disks under a device, and how hard each is working.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::disk::Disk;
use crate::mapper::Mapper;
use crate::table::{Segment, is_attached};

const MAX_DISKS: usize = 256;
const MAX_LAYERS: usize = 8;

/// What a device is made of.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Layout {
    /// dm-tip, throughout.
    DmTip,
    /// Other device-mapper targets.
    DeviceMapper,
    /// Software RAID.
    Md,
    /// Nothing that the kernel can see into.
    #[default]
    Single,
}

/// What dm-tip knows about one disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Queue {
    /// Prefetches held now.
    pub queued: u64,
    /// Reads and writes that were not tagged.
    pub demand: u64,
    /// Reads that were.
    pub prefetch: u64,
    /// Prefetches that left early, for a reader that was waiting.
    pub promoted: u64,
    /// Prefetches that left at their deadline.
    pub expired: u64,
    /// Errors.
    pub failed: u64,
}

/// One disk. Counts run from when its table was loaded, or from boot without dm-tip.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct DiskStats {
    /// The kernel's name for it.
    pub disk: String,
    /// Requests that it has now.
    pub outstanding: u64,
    /// Requests that it has finished.
    pub completed: u64,
    /// The time for which it had any.
    pub busy_seconds: f64,
    /// Absent without dm-tip.
    pub queue: Option<Queue>,
}

/// A device's disks.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Survey {
    /// What it is made of.
    pub layout: Layout,
    /// Its disks.
    pub disks: Vec<DiskStats>,
    /// What has been read from the device itself, by the kernel's count.
    pub read_bytes: u64,
}

/// Several segments may use one disk, and their counts are added up.
fn from_target(status: &[Segment]) -> Vec<DiskStats> {
    let mut disks = BTreeMap::<Disk, BTreeMap<&str, u64>>::new();
    let mut disk = None;
    for word in status.iter().flat_map(|segment| segment.words.split_whitespace()) {
        match (word.split_once('='), disk) {
            (Some((name, value)), Some(disk)) => {
                *disks.entry(disk).or_default().entry(name).or_default() +=
                    value.parse().unwrap_or(0);
            }
            _ => disk = word.parse().ok(),
        }
    }
    let stats = disks.into_iter().take(MAX_DISKS).map(|(disk, counts)| {
        let count = |name| counts.get(name).copied().unwrap_or(0);
        let [queued, demand, prefetch, promoted, expired, failed] =
            ["queued", "demand", "prefetch", "promoted", "expired", "failed"].map(count);
        DiskStats {
            disk: disk.name(),
            outstanding: count("outstanding"),
            completed: count("completed"),
            busy_seconds: count("busy_us") as f64 / 1e6,
            queue: Some(Queue { queued, demand, prefetch, promoted, expired, failed }),
        }
    });
    stats.collect()
}

/// The fields are those of the kernel's `Documentation/block/stat.rst`.
fn from_sysfs(disk: Disk) -> Option<DiskStats> {
    let fields: Vec<u64> =
        disk.attribute("stat")?.split_whitespace().map_while(|field| field.parse().ok()).collect();
    let [reads, _, _, _, writes, _, _, _, outstanding, busy_ms, ..] = fields[..] else {
        return None;
    };
    Some(DiskStats {
        disk: disk.name(),
        outstanding,
        completed: reads + writes,
        busy_seconds: busy_ms as f64 / 1e3,
        queue: None,
    })
}

/// Looks at the device that a file system is on. Without a mapper, dm-tip goes unnoticed.
pub fn survey(mapper: Option<&Mapper>, device: Disk) -> Survey {
    let sectors =
        device.attribute("stat").and_then(|counts| counts.split_whitespace().nth(2)?.parse().ok());
    let (name, read_bytes) = (device.attribute("dm/name"), 512 * sectors.unwrap_or(0));
    // The device may have just been removed.
    let status = mapper.zip(name.as_ref()).and_then(|(mapper, name)| mapper.status(name).ok());
    if let Some(status) = status.filter(|status| is_attached(status)) {
        return Survey { layout: Layout::DmTip, disks: from_target(&status), read_bytes };
    }
    let mut disks = vec![device];
    for _ in 0..MAX_LAYERS {
        let below =
            |disk: &Disk| Some(disk.members()).filter(|all| !all.is_empty()).unwrap_or(vec![*disk]);
        let mut lower: Vec<_> = disks.iter().flat_map(below).take(MAX_DISKS).collect();
        lower.sort();
        lower.dedup();
        if std::mem::replace(&mut disks, lower) == disks {
            break;
        }
    }
    let layout = match (name, device.attribute("md/level")) {
        (Some(_), _) => Layout::DeviceMapper,
        (_, Some(_)) => Layout::Md,
        _ => Layout::Single,
    };
    Survey { layout, disks: disks.into_iter().filter_map(from_sysfs).collect(), read_bytes }
}
