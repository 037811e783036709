//! Reads through the cache, and writes through to SOURCE.

use std::io::{self, IoSlice};
use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use fuser::{ReplyData, Request};
use rustix::io::ReadWriteFlags;

use super::FileSystem;
use crate::counters::Origin;
use crate::params::BLOCK_BYTES;
use crate::prefetch::ReadReport;
use crate::source::read_fully;
use crate::tree::Handle;

impl FileSystem {
    pub(super) fn read_data(
        &self,
        request: &Request,
        handle: &Handle,
        bytes: Range<u64>,
        reply: ReplyData,
    ) {
        let (start, counters) = (Instant::now(), &self.blocks.counters);
        if let Some(snapshot) = self.tree.snapshot(handle) {
            let (numbers, mut transfer) =
                (snapshot.blocks(&bytes), self.blocks.transfer(&snapshot));
            self.readahead.before_read(request.pid(), &snapshot, &numbers);
            if let Some(served) = transfer.read(numbers.clone()) {
                let parts = numbers.clone().zip(&served).map(|(number, one)| {
                    let [from, to] = [bytes.start, bytes.end].map(|at| {
                        at.saturating_sub(number * BLOCK_BYTES).min(one.block.len() as u64)
                    });
                    counters.read[one.origin as usize].add(to - from);
                    IoSlice::new(&one.block[from as usize..to as usize])
                });
                let parts: Vec<_> = parts.collect();
                // The reader's next read must not be heard of first.
                if let Some((origin, is_miss)) =
                    served.iter().map(|one| (one.origin, one.is_miss)).max()
                {
                    if origin <= Origin::Remote {
                        self.readahead.after_hit(request.pid(), &snapshot, &numbers);
                    }
                    self.prefetcher.hear_read(ReadReport {
                        bytes: bytes.start..bytes.end.min(snapshot.version.size),
                        snapshot: Arc::clone(&snapshot),
                        took: start.elapsed().into(),
                        caller: self.caller(request),
                        thread: request.pid(),
                        origin,
                        is_miss,
                    });
                }
                return reply.data_vectored(&parts);
            }
        }
        let mut data = vec![0; (bytes.end - bytes.start) as usize];
        match read_fully(&handle.open.file, &mut data, bytes.start) {
            Ok(length) => {
                for counter in [
                    &counters.read[Origin::Source as usize],
                    &counters.from_source,
                    &counters.uncached,
                ] {
                    counter.add(length as u64);
                }
                reply.data(&data[..length]);
            }
            Err(error) => reply.error(error.into()),
        }
    }

    /// If it `appends`, the data goes to the true end, which may be past the one that the kernel knows.
    pub(super) fn write_data(
        &self,
        handle: &Arc<Handle>,
        offset: u64,
        data: &[u8],
        appends: bool,
    ) -> io::Result<usize> {
        let (file, flags) = (
            &handle.open.file,
            if appends { ReadWriteFlags::APPEND } else { ReadWriteFlags::empty() },
        );
        let written = handle.node.change(|| {
            let mut written = 0;
            while written < data.len() {
                match rustix::io::pwritev2(
                    file,
                    &[IoSlice::new(&data[written..])],
                    offset + written as u64,
                    flags,
                ) {
                    Err(error) if written == 0 => return Err(error),
                    Ok(0) | Err(_) => break,
                    Ok(length) => written += length,
                }
            }
            Ok(written)
        })?;
        self.blocks.counters.written.add(written as u64);
        Ok(written)
    }

    /// Has the kernel drop what it has cached of an append, if SOURCE has put that elsewhere.
    pub(super) fn check_append(&self, handle: Arc<Handle>, end: u64) {
        if handle.open.file.metadata().is_ok_and(|status| status.len() != end) {
            self.revalidator.run(handle, None);
        }
    }
}
