//! The files that are read past the page cache. The predictors see their pages in copies, which direct
//! reads have brought.

use foldhash::{HashMap, HashSet};
use tip_engine::{Extent, FileId, Nanos, PAGE_BYTES};
use tip_predict::Access;

/// Each of two generations holds so many pages, and lasts at most so long.
const MAX_PAGES: usize = 4096;
const LIFE: Nanos = Nanos::millis(5000);
const MAX_READERS: usize = 4096;

type Pages = HashMap<(FileId, u64), Box<[u8]>>;

/// In each pair, the newer generation comes first.
#[derive(Default)]
pub(super) struct DirectFiles {
    /// Processes, each with a file that it last read directly.
    readers: [HashSet<(u32, FileId)>; 2],
    pages: [Pages; 2],
    age_at: Nanos,
}

impl DirectFiles {
    pub fn age(&mut self, now: Nanos) {
        if now >= self.age_at {
            let newer = std::mem::take(&mut self.pages[0]);
            self.pages[1] = if now - self.age_at < LIFE { newer } else { HashMap::default() };
            self.age_at = now + LIFE;
        }
    }

    pub fn note_read(&mut self, access: &Access, direct: bool) {
        let key = (access.pid, access.file);
        if !direct {
            return self.readers.iter_mut().for_each(|readers| _ = readers.remove(&key));
        }
        if self.readers[0].len() >= MAX_READERS {
            self.readers[1] = std::mem::take(&mut self.readers[0]);
        }
        self.readers[0].insert(key);
    }

    pub fn is_read_by(&self, pid: u32, file: FileId) -> bool {
        self.readers.iter().any(|readers| readers.contains(&(pid, file)))
    }

    pub fn keep(&mut self, extent: Extent, bytes: &[u8]) {
        if self.pages[0].len() >= MAX_PAGES {
            self.pages[1] = std::mem::take(&mut self.pages[0]);
        }
        let pages = (extent.first..).zip(bytes.chunks(PAGE_BYTES as usize));
        self.pages[0].extend(pages.map(|(page, bytes)| ((extent.file, page), bytes.into())));
    }

    /// Fills `buffer` if all of it has been copied lately.
    pub fn peek(&self, file: FileId, mut offset: u64, mut buffer: &mut [u8]) -> bool {
        while !buffer.is_empty() {
            let page = self.pages.iter().find_map(|pages| pages.get(&(file, offset / PAGE_BYTES)));
            let Some(rest @ [_, ..]) =
                page.and_then(|page| page.get((offset % PAGE_BYTES) as usize..))
            else {
                return false;
            };
            let (part, more) = buffer.split_at_mut(rest.len().min(buffer.len()));
            part.copy_from_slice(&rest[..part.len()]);
            (offset, buffer) = (offset + part.len() as u64, more);
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use tip_engine::DeviceId;

    use super::*;

    #[test]
    fn a_copy_is_seen_across_pages_up_to_its_end_and_for_a_while() {
        let (mut files, file) =
            (DirectFiles::default(), FileId { device: DeviceId(1), inode: 2, generation: 0 });
        let (bytes, mut seen) = (Vec::from_iter((0..5000).map(|n| (n % 251) as u8)), [0; 200]);
        files.age(Nanos(0));
        files.keep(Extent { file, first: 1, pages: 2 }, &bytes);
        files.age(LIFE);
        assert!(files.peek(file, 4096 + 4000, &mut seen) && seen == bytes[4000..4200]);
        assert!(!files.peek(file, 4000, &mut seen) && !files.peek(file, 4096 + 4900, &mut seen));
        files.age(LIFE + LIFE);
        assert!(!files.peek(file, 4096, &mut seen));
    }
}
