//! What must be known to bring an array back after a reboot. Each record is a JSON file, named after
//! its device.
//!
//! Version 2 adds `array_id`, for an array whose disks have [labels](crate::label). Every other record
//! is written as version 1. A tip that knows no labels thus refuses just those that it would misplace.
//!
//! Either version may have `buffer_bytes`. A tip that knows no buffer ignores that, which only costs speed.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use nix::fcntl::{Flock, FlockArg};
use serde::{Deserialize, Serialize};

/// Where records are kept, unless another folder is named.
pub const DEFAULT_FOLDER: &str = "/etc/tip/arrays";
const VERSION: u64 = 2;
const MAX_BYTES: u64 = 1 << 20;

/// How a device came to be on dm-tip.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "lowercase")]
pub enum Record {
    /// tip made it.
    Created {
        /// The chunk size, in sectors of 512 bytes.
        chunk_sectors: u64,
        /// How much of each disk it uses.
        disk_sectors: u64,
        /// The disks' identities, in order.
        disks: Vec<String>,
        /// It is to be on dm-stripe for now.
        detached: bool,
    },
    /// Something else makes it, and tip swaps its table.
    Attached {
        /// Its device-mapper UUID, which may be empty.
        uuid: String,
    },
}

/// All that a record's file holds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stored {
    /// The record.
    #[serde(flatten)]
    pub record: Record,
    /// What the labels of its disks say. Without labels, the data starts at their first sector.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub array_id: Option<String>,
    /// The size of its [buffer](crate::buffer), if it is to have one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub buffer_bytes: Option<u64>,
}

impl Stored {
    /// Fails if no table could have these sizes.
    pub fn check(&self) -> Result<()> {
        if let Record::Created { chunk_sectors, disk_sectors, disks, .. } = &self.record {
            let sound = disk_sectors.checked_rem(*chunk_sectors) == Some(0)
                && disk_sectors.checked_mul(disks.len() as u64).is_some_and(|sectors| sectors > 0);
            ensure!(
                sound,
                "it needs at least one disk, and disk_sectors must be a multiple of chunk_sectors"
            );
        }
        self.buffer_bytes
            .map_or(Ok(()), crate::buffer::check_size)
            .context("its buffer_bytes is wrong")
    }
}

impl From<Record> for Stored {
    fn from(record: Record) -> Self {
        Self { record, array_id: None, buffer_bytes: None }
    }
}

#[derive(Serialize)]
struct Versioned<'a> {
    version: u64,
    #[serde(flatten)]
    stored: &'a Stored,
}

fn parse(bytes: &[u8]) -> Result<Stored> {
    ensure!(!bytes.contains(&0), "it is in UTF-16 or damaged; save it as UTF-8");
    let value: serde_json::Value =
        serde_json::from_slice(bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes))?;
    let version = value["version"].as_u64().context("it has no \"version\"; add \"version\": 1")?;
    ensure!(version <= VERSION, "its format is version {version}; upgrade tip");
    let stored: Stored = serde_json::from_value(value)?;
    ensure!(
        stored.array_id.is_some() == (version == 2),
        "version 2, and no other, has an \"array_id\"; delete the record and run `tip array recover`"
    );
    stored.check().map(|()| stored)
}

/// A folder of records.
pub struct Records(pub PathBuf);

impl Records {
    /// The file of a device's record.
    pub fn path(&self, name: &str) -> PathBuf {
        self.0.join(format!("{name}.json"))
    }

    /// The names that have records, in order.
    pub fn names(&self) -> Result<Vec<String>> {
        let entries = match fs::read_dir(&self.0) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
            other => other.with_context(|| format!("cannot list {:?}", self.0))?,
        };
        let names = entries.flatten().filter_map(|entry| {
            Some(entry.file_name().to_str()?.strip_suffix(".json")?.to_owned())
        });
        let mut names: Vec<_> = names.collect();
        names.sort();
        Ok(names)
    }

    /// A device's record, if it has one. This refuses an array with labels, which [`Self::load`] gives.
    pub fn get(&self, name: &str) -> Result<Option<Record>> {
        let Some(Stored { record, array_id, .. }) = self.load(name)? else { return Ok(None) };
        ensure!(
            array_id.is_none(),
            "the disks of {name:?} have labels, which this program ignores"
        );
        Ok(Some(record))
    }

    /// Replaces or removes the record of a device that has no labels.
    pub fn set(&self, name: &str, record: Option<&Record>) -> Result<()> {
        self.store(name, record.cloned().map(Stored::from).as_ref())
    }

    /// Keeps other commands from changing arrays, until the result is dropped.
    pub fn lock(&self) -> Result<Option<Flock<File>>> {
        let folder = match File::open(&self.0) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            other => other.with_context(|| format!("cannot open {:?}", self.0))?,
        };
        Ok(Some(Flock::lock(folder, FlockArg::LockExclusive).map_err(|(_, error)| error)?))
    }

    /// All that is recorded of a device.
    pub fn load(&self, name: &str) -> Result<Option<Stored>> {
        let read = |path: &Path| {
            ensure!(path.metadata()?.len() <= MAX_BYTES, "it is larger than any record");
            parse(&fs::read(path)?)
        };
        let path = self.path(name);
        path.exists()
            .then(|| read(&path).with_context(|| format!("cannot use the record {path:?}")))
            .transpose()
    }

    /// Replaces or removes a device's record, atomically.
    pub fn store(&self, name: &str, stored: Option<&Stored>) -> Result<()> {
        let (path, draft) = (self.path(name), self.0.join(format!("{name}.new")));
        let write = || {
            match stored {
                Some(stored) => {
                    let version = if stored.array_id.is_some() { 2 } else { 1 };
                    fs::create_dir_all(&self.0)?;
                    let mut file = File::create(&draft)?;
                    writeln!(
                        file,
                        "{}",
                        serde_json::to_string_pretty(&Versioned { version, stored })?
                    )?;
                    file.sync_all()?;
                    fs::rename(&draft, &path)?;
                }
                None if path.exists() => fs::remove_file(&path)?,
                None => return Ok(()),
            }
            File::open(&self.0)?.sync_all()
        };
        write().with_context(|| format!("cannot write the record {path:?}"))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    const VERSION_1: &str = r#"{"version": 1, "kind": "created", "chunk_sectors": 128,
        "disk_sectors": 2048, "disks": ["serial=b", "serial=a"], "detached": false}"#;

    #[test]
    fn version_1_opens_whole_however_it_was_saved() {
        let disks = vec!["serial=b".into(), "serial=a".into()];
        let record =
            Record::Created { chunk_sectors: 128, disk_sectors: 2048, disks, detached: false };
        let saved_on_windows = format!("\u{feff}{}\r\n\r\n", VERSION_1.replace('\n', "\r\n"));
        assert_eq!(parse(saved_on_windows.as_bytes()).unwrap(), record.clone().into());
        let attached = parse(br#"{"version": 1, "kind": "attached", "uuid": "LVM-x"}"#);
        assert_eq!(attached.unwrap().record, Record::Attached { uuid: "LVM-x".into() });

        let folder = tempfile::tempdir().unwrap();
        let records = Records(folder.path().join("new"));
        records.set("a.b", Some(&record)).unwrap();
        assert_eq!(
            (records.names().unwrap(), records.get("a.b").unwrap()),
            (vec!["a.b".into()], Some(record))
        );
    }

    #[test]
    fn bad_records_name_the_cause() {
        for (old, new, cause) in [
            ("n\": 1", "n\": 3", "upgrade"),
            ("n\": 1", "n\": 2", "array_id"),
            ("128", "0", "multiple"),
            ("disks", "d", "`disks`"),
            ("false", "false, \"buffer_bytes\": 5", "buffer_bytes"),
        ] {
            let error = parse(VERSION_1.replace(old, new).as_bytes()).unwrap_err();
            assert!(error.to_string().contains(cause), "{error}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default()
        })]

        #[test]
        fn a_damaged_record_is_refused_or_sound(offset in 0..VERSION_1.len(), value: u8) {
            let mut bytes = VERSION_1.as_bytes().to_vec();
            bytes[offset] = value;
            if let Ok(Record::Created { chunk_sectors, disk_sectors, .. }) = parse(&bytes).map(|stored| stored.record) {
                prop_assert_eq!(disk_sectors % chunk_sectors, 0);
            }
        }
    }
}
