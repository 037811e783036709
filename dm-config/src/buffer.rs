//! dm-tip's buffer for direct readers: its option in a table, its counts, and where it is safe.

use std::process::Command;

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};

use crate::disk::{self, Disk};
use crate::mapper::{Mapper, Volume};
use crate::table::Segment;

const OPTION: &str = "buffer_kb";
/// The sizes that the module takes, in bytes.
const SIZES: std::ops::RangeInclusive<u64> = 1 << 20..=1 << 30;
/// The first version of the module that has a buffer.
const TARGET_VERSION: (u32, u32) = (1, 1);
const CLUSTER_FILE_SYSTEMS: [&str; 3] = ["gfs", "gfs2", "ocfs2"];
const UNSEEN: &str = "the buffer would not see another host's writes; leave it off with --buffer 0";

/// A buffer's counts, from when its table was loaded.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct BufferStats {
    /// Its bound.
    pub size_bytes: u64,
    /// What it holds now.
    pub used_bytes: u64,
    /// The most that it has held.
    pub peak_bytes: u64,
    /// Prefetches that it has taken.
    pub filled_bytes: u64,
    /// Those that found no room.
    pub refused_bytes: u64,
    /// Reads that it has answered.
    pub hit_bytes: u64,
    /// Dropped unread, for room or for age.
    pub wasted_bytes: u64,
    /// The same for a write, an error or a suspend.
    pub invalidated_bytes: u64,
    /// The same for lack of memory.
    pub reclaimed_bytes: u64,
}

impl BufferStats {
    /// The counts of a device's buffer, if it has one.
    pub fn of(mapper: &Mapper, device: Disk) -> Option<Self> {
        Self::parse(&mapper.status(&device.attribute("dm/name")?).ok()?)
    }

    fn parse(status: &[Segment]) -> Option<Self> {
        let ours = status.iter().filter(|segment| segment.target == "tip");
        let (_, words) =
            ours.into_iter().find_map(|segment| segment.words.split_once(" buffer "))?;
        let count = |name: &str| {
            let mut words = words.split_whitespace();
            words.find_map(|word| word.strip_prefix(name)?.strip_prefix('=')?.parse().ok())
        };
        Some(Self {
            size_bytes: count("size")?,
            used_bytes: count("used")?,
            peak_bytes: count("peak")?,
            filled_bytes: count("filled")?,
            refused_bytes: count("refused")?,
            hit_bytes: count("hit")?,
            wasted_bytes: count("wasted")?,
            invalidated_bytes: count("invalidated")?,
            reclaimed_bytes: count("reclaimed")?,
        })
    }
}

/// Fails unless the module takes a buffer of this size.
pub fn check_size(bytes: u64) -> Result<()> {
    ensure!(SIZES.contains(&bytes), "a buffer has from 1M to 1G, and 0 turns it off");
    Ok(())
}

/// The same table with a buffer of this size, or with none. Its other options stay.
pub fn with_buffer(table: &[Segment], bytes: Option<u64>) -> Result<Vec<Segment>> {
    let kilobytes = bytes.map(|bytes| (bytes >> 10).to_string());
    let one = |segment: &Segment| {
        let (layout, words) = (segment.layout()?, Vec::from_iter(segment.words.split_whitespace()));
        let options = words.get(layout.len() + 1..).unwrap_or_default().chunks(2);
        let mut options: Vec<_> =
            options.filter(|pair| pair[0] != OPTION).flatten().copied().collect();
        options.extend(kilobytes.iter().flat_map(|size| [OPTION, size]));
        let words = match options.len() {
            0 => layout.join(" "),
            count => format!("{} {count} {}", layout.join(" "), options.join(" ")),
        };
        Ok(Segment { words, ..segment.clone() })
    };
    table.iter().map(one).collect()
}

/// Fails if the module that is loaded has no buffer.
pub fn check_module(mapper: &Mapper) -> Result<()> {
    ensure!(
        mapper.target_version().is_none_or(|version| version >= TARGET_VERSION),
        "the dm-tip module that is loaded has no buffer; upgrade tip-dkms, detach all arrays and run `modprobe -r dm-tip`"
    );
    Ok(())
}

/// `groups` has each volume group's UUID and attributes, of which the sixth tells who else uses it.
fn check_group(volume_uuid: &str, groups: &str) -> Result<()> {
    let attributes = groups.lines().find_map(|line| {
        let (uuid, attributes) = line.trim().split_once(' ')?;
        volume_uuid
            .starts_with(&format!("LVM-{}", uuid.replace('-', "")))
            .then(|| attributes.trim())
    });
    match attributes.and_then(|attributes| attributes.chars().nth(5)) {
        Some('-') => Ok(()),
        Some(_) => bail!("its volume group is shared or clustered, and {UNSEEN}"),
        None => bail!("`vgs` does not list its volume group, which may be clustered, and {UNSEEN}"),
    }
}

/// Fails if there is a sign that other hosts write to a volume.
pub fn check_unshared(volume: &Volume) -> Result<()> {
    let kinds = disk::signatures(&volume.disk.node())?;
    if let Some(kind) = kinds.iter().find(|kind| CLUSTER_FILE_SYSTEMS.contains(&kind.as_str())) {
        bail!("it holds the cluster file system {kind}, and {UNSEEN}");
    }
    if !volume.is_lvm() {
        return Ok(());
    }
    // This reads the disks and takes no lock, so it is safe while LVM waits for udev.
    let mut vgs = Command::new("vgs");
    vgs.args(["--readonly", "--shared", "--foreign", "--noheadings", "--options=vg_uuid,vg_attr"]);
    let output = vgs
        .output()
        .context("cannot run vgs to see if its volume group is shared; install lvm2")?;
    check_group(&volume.uuid, &String::from_utf8_lossy(&output.stdout))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn table(words: &str) -> Vec<Segment> {
        vec![Segment { start: 0, length: 16, target: "tip".into(), words: words.into() }]
    }

    #[test]
    fn the_option_comes_and_goes_beside_others() {
        for (off, on) in [
            ("1 8 8:0 0", "1 8 8:0 0 2 buffer_kb 2048"),
            ("1 8 8:0 0 2 depth 9", "1 8 8:0 0 4 depth 9 buffer_kb 2048"),
        ] {
            assert_eq!(with_buffer(&table(off), Some(2 << 20)).unwrap(), table(on));
            assert_eq!(with_buffer(&table(on), Some(2 << 20)).unwrap(), table(on));
            assert_eq!(with_buffer(&table(on), None).unwrap(), table(off));
        }
    }

    #[test]
    fn only_a_group_of_this_host_alone_passes() {
        let groups = "  aa-a wz--n-\n  bb-b wz--ns\n  cc-c wz--nc\n";
        let refusal = |uuid| check_group(uuid, groups).err().map(|error| error.to_string());
        assert_eq!(refusal("LVM-aaaxxx"), None);
        for (uuid, cause) in
            [("LVM-bbbx", "shared"), ("LVM-cccx", "clustered"), ("LVM-dddx", "list")]
        {
            assert!(refusal(uuid).unwrap().contains(cause));
        }
    }
}
