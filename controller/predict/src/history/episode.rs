//! A sequence of reads that one process made, and the file that holds such sequences.
//!
//! The file is `MAGIC`, a version, a CRC-32 of the rest, and the episodes in postcard's encoding.
//! The two integers have 32 bits, and are little-endian.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

const MAGIC: &[u8; 12] = b"tip history\n";
const VERSION: u32 = 1;
/// No history that tip writes is longer.
pub const MAX_FILE_BYTES: usize = 16 << 20;
pub(super) const MAX_STEPS: usize = 1 << 16;
pub(super) const MAX_STEP_PAGES: u16 = 256;

/// A read of consecutive pages.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Step {
    /// Which of the episode's paths.
    pub file: u16,
    pub first: u32,
    pub pages: u16,
    /// An earlier run went another way here.
    pub fork: bool,
}

/// The reads that one process needed the disk for, between two pauses.
#[derive(Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Episode {
    /// One user's reads never set off another's.
    pub(super) uid: u32,
    /// Most of it had happened before.
    pub(super) recurred: bool,
    pub(super) paths: Vec<Box<[u8]>>,
    pub(super) steps: Vec<Step>,
}

impl Episode {
    pub(super) fn path(&self, step: &Step) -> &Path {
        OsStr::from_bytes(&self.paths[usize::from(step.file)]).as_ref()
    }

    fn is_sound(&self) -> bool {
        let sound = |step: &Step| {
            usize::from(step.file) < self.paths.len() && (1..=MAX_STEP_PAGES).contains(&step.pages)
        };
        self.steps.len() <= MAX_STEPS && self.steps.iter().all(sound)
    }
}

/// Why a history cannot be used.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Damage {
    /// It does not begin as one does.
    #[error("it is not a tip history")]
    Foreign,
    /// A later release wrote it.
    #[error("its format is version {0}, and this tip reads up to {VERSION}")]
    Newer(u32),
    /// Its checksum or its contents are wrong.
    #[error("it is cut short or corrupt")]
    Corrupt,
}

/// The contents of a history file.
pub fn encode(episodes: &[Arc<Episode>]) -> Vec<u8> {
    let body = postcard::to_stdvec(episodes).expect("lists of integers can be encoded");
    [&MAGIC[..], &VERSION.to_le_bytes(), &crc32fast::hash(&body).to_le_bytes(), &body].concat()
}

/// Reads a history file.
pub fn decode(bytes: &[u8]) -> Result<Vec<Arc<Episode>>, Damage> {
    let rest = bytes.strip_prefix(MAGIC).ok_or(Damage::Foreign)?;
    let (version, rest) = rest.split_first_chunk().ok_or(Damage::Corrupt)?;
    if u32::from_le_bytes(*version) > VERSION {
        return Err(Damage::Newer(u32::from_le_bytes(*version)));
    }
    let (checksum, body) = rest.split_first_chunk().ok_or(Damage::Corrupt)?;
    let intact =
        bytes.len() <= MAX_FILE_BYTES && u32::from_le_bytes(*checksum) == crc32fast::hash(body);
    let episodes = intact.then(|| postcard::from_bytes::<Vec<Arc<Episode>>>(body).ok()).flatten();
    episodes.filter(|all| all.iter().all(|episode| episode.is_sound())).ok_or(Damage::Corrupt)
}
