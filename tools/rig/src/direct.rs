//! Reads and writes that go past the page cache.

use std::fs::File;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use memmap2::MmapMut;

/// Opens a file or a device with `O_DIRECT`.
pub fn open(path: impl AsRef<Path>) -> std::io::Result<File> {
    File::options().read(true).write(true).custom_flags(nix::libc::O_DIRECT).open(path)
}

/// Zeros, aligned as such reads and writes need.
pub fn buffer(bytes: usize) -> std::io::Result<MmapMut> {
    MmapMut::map_anon(bytes)
}
