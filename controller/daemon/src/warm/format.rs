//! The file of the pages in use.
//!
//! It is `MAGIC`, and then in postcard's encoding a version, a CRC-32 of the rest, and the sets.

use anyhow::{Context, Result, ensure};

use super::StoredSet;

const MAGIC: &[u8] = b"tip pages in use\n";
const VERSION: u32 = 1;
pub(super) const MAX_FILE_BYTES: usize = 16 << 20;

pub(super) fn encode(sets: &[StoredSet]) -> Vec<u8> {
    let body = postcard::to_stdvec(sets).expect("lists of integers can be encoded");
    let head = postcard::to_stdvec(&(VERSION, crc32fast::hash(&body))).expect("so can two");
    [MAGIC, &head, &body].concat()
}

/// Reads such a file.
pub fn decode(bytes: &[u8]) -> Result<Vec<StoredSet>> {
    const DAMAGED: &str = "it is cut short or corrupt";
    let rest = bytes.strip_prefix(MAGIC).context("tip did not write it")?;
    let (version, rest) = postcard::take_from_bytes::<u32>(rest).ok().context(DAMAGED)?;
    ensure!(
        version <= VERSION,
        "its format is version {version}, and this tip reads up to {VERSION}"
    );
    let (checksum, body) = postcard::take_from_bytes::<u32>(rest).ok().context(DAMAGED)?;
    ensure!(bytes.len() <= MAX_FILE_BYTES && checksum == crc32fast::hash(body), DAMAGED);
    postcard::from_bytes(body).ok().context(DAMAGED)
}

/// The same bytes in JSON, whose own lists would take several times the room.
pub(super) mod as_text {
    use base64::prelude::{BASE64_STANDARD, Engine};
    use serde::de::Error;
    use serde::{Deserialize, Deserializer, Serializer};

    use super::StoredSet;

    pub fn serialize<S: Serializer>(sets: &[StoredSet], to: S) -> Result<S::Ok, S::Error> {
        to.serialize_str(&BASE64_STANDARD.encode(super::encode(sets)))
    }

    pub fn deserialize<'a, D: Deserializer<'a>>(from: D) -> Result<Vec<StoredSet>, D::Error> {
        let bytes = BASE64_STANDARD.decode(String::deserialize(from)?).map_err(Error::custom)?;
        super::decode(&bytes).map_err(Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;
    use tip_engine::{DeviceId, Extent, FileId};

    use super::*;
    use crate::status::Viewer;
    use crate::warm::WorkingSets;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn a_file_reads_back_whole_or_is_refused(
            reads in prop::collection::vec((0..3u32, 0..1u64 << 20, 1..200u64), 1..20),
            (at, flip) in (any::<prop::sample::Index>(), 1..=255u8),
        ) {
            let (mut sets, file) = (WorkingSets::default(), FileId { device: DeviceId(1), inode: 1, generation: 0 });
            for (uid, first, pages) in reads {
                sets.note(uid, &Path::new("/a\nb").into(), Extent { file, first, pages });
            }
            let stored = sets.under("/".as_ref(), Viewer::Root);
            let mut bytes = encode(&stored);
            prop_assert_eq!(&decode(&bytes).unwrap(), &stored);
            let at = at.index(bytes.len());
            prop_assert!(decode(&bytes[..at]).is_err());
            bytes[at] ^= flip;
            prop_assert!(decode(&bytes).map_or(true, |decoded| decoded == stored));
        }
    }
}
