//! The cluster's key, and the names and values that follow from it. This is version 1 of their format.
//!
//! A file's secret is an HMAC-SHA256 of its identity and version under the cluster's key. A block's name
//! is `tip1:` and half of an HMAC of its number under that secret. Its value is the AES-256-GCM
//! ciphertext, the tag and a random nonce, under a key that is derived from the secret too, with the
//! block's number as associated data.

use std::fmt::{self, Display, Formatter};
use std::fs::OpenOptions;
use std::io::Read;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use ring::aead::{AES_256_GCM, Aad, LessSafeKey, MAX_TAG_LEN, NONCE_LEN, Nonce, UnboundKey};
use ring::hmac::{self, HMAC_SHA256};
use ring::rand::{SystemRandom, generate};
use tip_daemon::text::printable;

const MIN_BYTES: usize = 32;
const MAX_BYTES: usize = 1 << 20;
/// How much longer a value is than its block.
pub const OVERHEAD: usize = MAX_TAG_LEN + NONCE_LEN;
const HOW_TO_MAKE: &str =
    "make one with `(umask 077; head -c 32 /dev/urandom >FILE)`, and copy it to every node";

pub struct Key(hmac::Key);

/// The secret of one version of one file.
pub struct FileKey([u8; 32]);

/// Names, seals and opens that version's blocks.
pub struct Sealer {
    names: hmac::Key,
    cipher: LessSafeKey,
}

/// What a block is stored under.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Name(pub u128);

impl Display for Name {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        write!(out, "tip1:{:032x}", self.0)
    }
}

fn sign<const BYTES: usize>(key: &hmac::Key, message: &[u8]) -> [u8; BYTES] {
    *hmac::sign(key, message).as_ref().first_chunk().expect("a digest has 32 bytes")
}

/// A key that is plain text is the same however an editor has saved it.
fn normalised(bytes: &[u8]) -> Vec<u8> {
    let narrow = |wide: &[u8], low: usize| -> Option<Vec<u8>> {
        wide.chunks(2).map(|pair| (pair.get(1 - low)? == &0).then(|| pair[low])).collect()
    };
    let text = match bytes {
        [0xef, 0xbb, 0xbf, rest @ ..] => Some(rest.to_vec()),
        [0xff, 0xfe, rest @ ..] => narrow(rest, 0),
        [0xfe, 0xff, rest @ ..] => narrow(rest, 1),
        _ => Some(bytes.to_vec()),
    };
    let is_text = |byte: &u8| byte.is_ascii_graphic() || byte.is_ascii_whitespace();
    match text.filter(|text| text.iter().all(is_text)) {
        Some(text) => text.into_iter().filter(u8::is_ascii_graphic).collect(),
        None => bytes.to_vec(),
    }
}

impl Key {
    pub fn load(path: &Path) -> Result<Self> {
        Self::read(path).with_context(|| format!("cannot use the key file {}", printable(path)))
    }

    fn read(path: &Path) -> Result<Self> {
        let file = OpenOptions::new().read(true).custom_flags(libc::O_NONBLOCK).open(path);
        let file = file.map_err(|error| match error.kind() {
            std::io::ErrorKind::NotFound => anyhow!("it does not exist; {HOW_TO_MAKE}"),
            _ => anyhow!("{error}; run tip as its owner"),
        })?;
        let status = file.metadata()?;
        ensure!(status.is_file(), "it is not a regular file; {HOW_TO_MAKE}");
        ensure!(
            status.mode() & 0o006 == 0,
            "it is world-{}, and its holder can read and forge cached data; run `chmod 600` on it",
            if status.mode() & 0o004 != 0 { "readable" } else { "writable" }
        );
        let mut bytes = Vec::new();
        file.take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes)?;
        ensure!(bytes.len() <= MAX_BYTES, "it is longer than 1 MiB; {HOW_TO_MAKE}");
        let key = normalised(&bytes);
        ensure!(
            bytes.len() >= MIN_BYTES && key.len() >= MIN_BYTES / 2,
            "it is too short, with {} of at least {MIN_BYTES} bytes; {HOW_TO_MAKE}",
            key.len()
        );
        Ok(Self(hmac::Key::new(HMAC_SHA256, &key)))
    }

    /// A key that no other process has.
    pub fn random() -> Result<Self> {
        let key = hmac::Key::generate(HMAC_SHA256, &SystemRandom::new());
        key.map(Self).map_err(|_| anyhow!("the kernel gives no random numbers; give --key-file"))
    }

    /// The same on all nodes that have this key, and safe to show.
    pub fn fingerprint(&self) -> String {
        format!("{:08x}", u32::from_be_bytes(sign(&self.0, b"fingerprint")))
    }

    pub fn for_file(&self, identity: &[u8]) -> FileKey {
        FileKey(sign(&self.0, &[b"file", identity].concat()))
    }
}

impl FileKey {
    /// Tells it from all others. It must not leave the process.
    pub fn tag(&self) -> u128 {
        u128::from_le_bytes(*self.0.first_chunk().expect("it is longer"))
    }

    pub fn sealer(&self) -> Sealer {
        let names = hmac::Key::new(HMAC_SHA256, &self.0);
        let key = UnboundKey::new(&AES_256_GCM, &sign::<32>(&names, b"values"));
        Sealer { names, cipher: LessSafeKey::new(key.expect("it has the cipher's length")) }
    }
}

impl Sealer {
    pub fn name(&self, block: u64) -> Name {
        Name(u128::from_be_bytes(sign(&self.names, &block.to_le_bytes())))
    }

    pub fn seal(&self, block: u64, data: &[u8]) -> Option<Vec<u8>> {
        // A file that changes while it is read may give other data for the same block.
        let nonce: [u8; NONCE_LEN] = generate(&SystemRandom::new()).ok()?.expose();
        let mut value = Vec::with_capacity(data.len() + OVERHEAD);
        value.extend(data);
        let (once, place) = (Nonce::assume_unique_for_key(nonce), Aad::from(block.to_le_bytes()));
        self.cipher.seal_in_place_append_tag(once, place, &mut value).ok()?;
        value.extend(nonce);
        Some(value)
    }

    /// The data, if a holder of the key has sealed it as this very block.
    pub fn open(&self, block: u64, mut value: Vec<u8>) -> Option<Vec<u8>> {
        let (sealed, nonce) = value.split_last_chunk_mut()?;
        let (once, place) = (Nonce::assume_unique_for_key(*nonce), Aad::from(block.to_le_bytes()));
        let length = self.cipher.open_in_place(once, place, sealed).ok()?.len();
        value.truncate(length);
        Some(value)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sealer(key: u8, file: &[u8]) -> Sealer {
        Key(hmac::Key::new(HMAC_SHA256, &[key; 32])).for_file(file).sealer()
    }

    #[test]
    fn a_value_opens_only_unchanged_and_in_its_own_place() {
        let (own, data) = (sealer(1, b"a"), b"a block of the file, in the clear".to_vec());
        let value = own.seal(7, &data).unwrap();
        assert!(!value.windows(8).any(|part| data.windows(8).any(|plain| plain == part)));
        assert_eq!(own.open(7, value.clone()), Some(data));
        for (other, block) in [(sealer(1, b"a"), 8), (sealer(1, b"b"), 7), (sealer(2, b"a"), 7)] {
            assert_ne!(other.name(block), own.name(7));
            assert_eq!(other.open(block, value.clone()), None);
        }
        for at in 0..value.len() {
            let mut changed = value.clone();
            changed[at] ^= 1;
            assert_eq!([changed, value[..at].to_vec()].map(|bad| own.open(7, bad)), [None, None]);
        }
    }

    #[test]
    fn a_key_in_text_is_the_same_however_it_is_saved() {
        let saved: [&[u8]; 4] =
            [b"Ab+9\n", b"\xef\xbb\xbfAb\r\n+9\r\n\r\n", b"\xff\xfeA\0b\0+\09\0", b"\n Ab+9"];
        assert_eq!(saved.map(normalised), [b"Ab+9"; 4]);
        assert_eq!(normalised(b"\xff\xfe \x80\n"), b"\xff\xfe \x80\n");
    }
}
