//! A file that is open on SOURCE.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::sync::{Arc, OnceLock};

use rustix::fs::OFlags;

use super::status::reopen;
use crate::caller::Caller;

/// What a direct read's buffer and length must be a multiple of, on any disk.
const ALIGNMENT: usize = 4096;

pub struct OpenFile {
    pub file: Arc<File>,
    pub opener: Arc<Caller>,
    /// The same with `O_DIRECT`, once that has been tried.
    direct: OnceLock<Option<File>>,
}

/// Fills `buffer` up to the end of the file, and returns how much that is.
pub fn read_fully(file: &File, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
    let mut filled = 0;
    while filled < buffer.len() {
        match file.read_at(&mut buffer[filled..], offset + filled as u64) {
            Ok(0) => break,
            Ok(length) => filled += length,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(filled)
}

impl OpenFile {
    pub fn new(file: File, opener: Arc<Caller>) -> Arc<Self> {
        Arc::new(Self { file: file.into(), opener, direct: OnceLock::new() })
    }

    /// Reads whole blocks, or up to the end of the file, and shows them to `take`.
    ///
    /// A direct read leaves no second copy on this node. It also waits for a write that is under way, and
    /// cleans mapped pages, so that the next store to one changes the file's version.
    pub fn read_blocks<T>(
        &self,
        bytes: Range<u64>,
        take: impl FnOnce(&[u8]) -> T,
    ) -> io::Result<T> {
        let length = (bytes.end - bytes.start) as usize;
        let mut memory = vec![0; length.next_multiple_of(ALIGNMENT) + ALIGNMENT];
        let start = memory.as_ptr().align_offset(ALIGNMENT);
        let buffer = &mut memory[start..][..length.next_multiple_of(ALIGNMENT)];
        let open = || self.opener.act(|| reopen(&self.file, OFlags::RDONLY | OFlags::DIRECT)).ok();
        let direct = self.direct.get_or_init(open).as_ref();
        if direct.is_none_or(|direct| direct.read_at(buffer, bytes.start).ok() != Some(length)) {
            let (fd, all) = (
                self.file.as_raw_fd(),
                libc::SYNC_FILE_RANGE_WAIT_BEFORE | libc::SYNC_FILE_RANGE_WRITE,
            );
            // SAFETY: the call takes only integers.
            unsafe { libc::sync_file_range(fd, bytes.start as i64, length as i64, all) };
            if read_fully(&self.file, &mut buffer[..length], bytes.start)? < length {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
        Ok(take(&buffer[..length]))
    }
}
