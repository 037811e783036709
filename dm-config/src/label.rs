//! The label on each disk of an array that tip creates.
//!
//! | Byte | Contents |
//! |---|---|
//! | 0 | The header of an LVM1 member: `HM`, version 1, and at 44 a UUID that begins with `tiparr` |
//! | 4096 | `MAGIC`, a line of JSON, and a line with the CRC-32 of that JSON in hexadecimal |
//! | 1 MiB | The array's data |
//!
//! `blkid`, `wipefs` and `mkfs` know only libblkid's fixed list of signatures. LVM1's is the one among
//! them that says "part of a volume" and that nothing acts on: LVM dropped the format in 2018. A
//! partition table would not do, since its partition would again look blank or like the file system.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

/// Where the data begins, in sectors of 512 bytes.
pub const DATA_SECTOR: u64 = 2048;
/// The bytes before it.
pub const AREA_BYTES: usize = DATA_SECTOR as usize * 512;
const MAGIC: &str = "tip array member\n";
const VERSION: u64 = 1;
const UUID_AT: usize = 44;
const TEXT_AT: usize = 4096;
const TEXT_BYTES: usize = 4096;

/// What one disk says of itself.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Label {
    /// Tells the array from all others.
    pub array_id: String,
    /// The array's name when it was created.
    pub name: String,
    /// The disk's place among the array's, from 0.
    pub place: u16,
    /// How many there are.
    pub disks: u16,
    /// The chunk size, in sectors.
    pub chunk_sectors: u64,
    /// How much data each disk holds.
    pub disk_sectors: u64,
}

/// A random identity for an array.
pub fn new_array_id() -> io::Result<String> {
    let mut bytes = [0; 16];
    File::open("/dev/urandom")?.read_exact(&mut bytes)?;
    Ok(format!("{:032x}", u128::from_le_bytes(bytes)))
}

fn parse(text: &[u8]) -> Result<Option<Label>> {
    let Some(rest) = text.strip_prefix(MAGIC.as_bytes()) else { return Ok(None) };
    let mut lines = rest.split(|byte| *byte == b'\n');
    let (json, checksum) = (lines.next().unwrap_or_default(), lines.next().unwrap_or_default());
    ensure!(
        checksum == format!("{:08x}", crc32fast::hash(json)).as_bytes(),
        "its label is damaged"
    );
    let value: serde_json::Value = serde_json::from_slice(json)?;
    let version = value["version"].as_u64().context("its label has no version")?;
    ensure!(version <= VERSION, "its label has version {version}; upgrade tip");
    let label: Label = serde_json::from_value(value)?;
    ensure!(label.place < label.disks, "its label is damaged");
    Ok(Some(label))
}

impl Label {
    /// All that goes before the data.
    pub fn area(&self) -> Vec<u8> {
        let mut value = serde_json::json!(self);
        value["version"] = VERSION.into();
        let json = value.to_string();
        let text = format!("{MAGIC}{json}\n{:08x}\n", crc32fast::hash(json.as_bytes()));
        let uuid = format!("tiparr{:04}{:.22}", self.place, self.array_id);
        let mut area = vec![0; AREA_BYTES];
        for (at, bytes) in [(0, "HM\x01\0"), (UUID_AT, &uuid), (TEXT_AT, &text)] {
            area[at..][..bytes.len()].copy_from_slice(bytes.as_bytes());
        }
        area
    }

    /// A disk's label, if it has one. `wipefs` erases only the first header, which leaves this.
    pub fn read(disk: &File) -> Result<Option<Self>> {
        let mut text = [0; TEXT_BYTES];
        let length = disk.read_at(&mut text, TEXT_AT as u64)?;
        parse(&text[..length])
    }
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn label() -> Label {
        let (array_id, name) = ("0123456789abcdef0123456789abcdef".into(), "data".into());
        Label { array_id, name, place: 1, disks: 3, chunk_sectors: 128, disk_sectors: 1024 }
    }

    #[test]
    fn version_1_opens_whole() {
        let json = r#"{"array_id":"0123456789abcdef0123456789abcdef","chunk_sectors":128,"disk_sectors":1024,"disks":3,"name":"data","place":1,"version":1}"#;
        let text =
            format!("tip array member\n{json}\n{:08x}\n\0\0", crc32fast::hash(json.as_bytes()));
        assert_eq!(parse(text.as_bytes()).unwrap(), Some(label()));
    }

    #[test]
    fn the_usual_tools_notice_it() {
        let disk = tempfile::NamedTempFile::new().unwrap();
        disk.as_file().write_all_at(&label().area(), 0).unwrap();
        disk.as_file().set_len(400 << 20).unwrap();
        assert_eq!(crate::disk::signatures(disk.path()).unwrap(), ["LVM1_member"]);
        for tool in [["mkfs.xfs", "-q"], ["mkfs.btrfs", "-q"], ["e2fsck", "-p"]] {
            let output = Command::new(tool[0]).arg(tool[1]).arg(disk.path()).output().unwrap();
            assert!(!output.status.success(), "{output:?}");
        }
        assert_eq!(Label::read(disk.as_file()).unwrap(), Some(label()));
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default()
        })]

        #[test]
        fn a_damaged_label_never_passes_for_another(offset in 0..200usize, value: u8) {
            let mut text = label().area()[TEXT_AT..][..TEXT_BYTES].to_vec();
            text[offset] = value;
            prop_assert!(parse(&text).ok().flatten().is_none_or(|read| read == label()));
        }
    }
}
