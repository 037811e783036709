//! The programs that read with `O_DIRECT` from a device that has no buffer. tip can only say so.

use tip_ebpf::Access;
use tip_engine::Nanos;

use crate::status::{DirectReader, Viewer};
use crate::text::printable;

const MAX_PROGRAMS: usize = 16;
const NOTED_EACH: Nanos = Nanos::millis(1000);
const REMEMBERED_FOR: Nanos = Nanos::millis(3_600_000);

/// One process of each name, the most recent first.
#[derive(Default)]
pub(crate) struct DirectReaders(Vec<(DirectReader, Nanos)>);

/// The setting that makes a program use the page cache.
pub fn remedy(name: &str) -> &'static str {
    match name {
        "mysqld" => "set innodb_flush_method=fsync",
        "mariadbd" => {
            "set innodb_data_file_buffering=ON, or innodb_flush_method=fsync before MariaDB 11"
        }
        "postgres" | "postmaster" => "set debug_io_direct=''",
        "fio" => "set direct=0",
        "dd" => "leave out iflag=direct",
        _ if name.starts_with("qemu") => "give its disks cache=writeback",
        _ => "turn off its direct I/O setting; for InnoDB, set innodb_flush_method=fsync",
    }
}

impl DirectReaders {
    pub fn note(&mut self, now: Nanos, &Access { pid, uid, name, .. }: &Access, remedy: &str) {
        if self.0.iter().any(|(reader, seen)| reader.pid == pid && now - *seen < NOTED_EACH) {
            return;
        }
        let name = printable(name);
        self.0.retain(|(reader, _)| (&reader.name, reader.uid) != (&name, uid));
        self.0.truncate(MAX_PROGRAMS - 1);
        self.0.insert(0, (DirectReader { pid, uid, remedy: remedy.into(), name }, now));
    }

    /// Forgets a program whose device has got a buffer.
    pub fn forget(&mut self, access: &Access) {
        if !self.0.is_empty() {
            let name = printable(access.name);
            self.0.retain(|(reader, _)| (&reader.name, reader.uid) != (&name, access.uid));
        }
    }

    pub fn recent(&self, now: Nanos, viewer: Viewer) -> Vec<DirectReader> {
        let recent = self
            .0
            .iter()
            .filter(|(reader, seen)| now - *seen < REMEMBERED_FOR && viewer.sees(reader.uid));
        recent.map(|(reader, _)| reader.clone()).collect()
    }
}
