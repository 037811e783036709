//! Lists SOURCE's folders with a reader's permissions. This waits for SOURCE, so it runs in a pool.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use rustix::fs::{Dir, FileType, OFlags};
use tip_engine::{ListFolder, PAGE_BYTES};
use tip_predict::{Entry, Folder};

use crate::caller::Caller;
use crate::params::prefetch::MAX_ENTRIES;
use crate::source::{Snapshot, Source, Status, reopen};

/// A folder's files and folders, unless it has too many entries.
pub fn entries(source: &Source, reader: &Arc<Caller>, path: &Path) -> Option<Vec<Entry>> {
    let folder = reopen(&source.resolve(reader, path)?, OFlags::RDONLY | OFlags::DIRECTORY).ok()?;
    let mut entries = Vec::new();
    for (count, entry) in Dir::read_from(&folder).ok()?.map_while(Result::ok).enumerate() {
        (count < MAX_ENTRIES).then_some(())?;
        let name = OsStr::from_bytes(entry.file_name().to_bytes());
        let kind = match entry.file_type() {
            FileType::Unknown => {
                Status::at(&folder, name).map_or(FileType::Unknown, |status| status.kind())
            }
            known => known,
        };
        if kind.is_file() || kind.is_dir() && name != "." && name != ".." {
            entries.push(Entry { name: name.into(), inode: entry.ino(), is_folder: kind.is_dir() });
        }
    }
    Some(entries)
}

/// Has SOURCE load some entries' inodes. If `to_read`, returns the files among them that `reader` may read.
pub fn examine(
    source: &Source,
    reader: &Arc<Caller>,
    folder: &Folder,
    entries: &[u32],
    to_read: bool,
) -> Vec<Arc<Snapshot>> {
    let paths =
        entries.iter().map(|entry| folder.path().join(Path::new(&folder.entry(*entry).name)));
    let found = paths.filter_map(|path| match to_read {
        true => source.find(reader, path),
        false => source.resolve(reader, &path).and(None),
    });
    found.collect()
}

/// The files of a tree that are worth loading, in the order of their inodes, unless it has too many entries.
pub fn tree(
    source: &Source,
    reader: &Arc<Caller>,
    top: &Path,
    asked: &ListFolder,
) -> Option<Vec<Arc<Snapshot>>> {
    let (mut files, mut folders, mut count) = (Vec::new(), vec![(top.to_owned(), 0)], 0);
    while let Some((folder, level)) = folders.pop() {
        for Entry { name, inode, is_folder } in entries(source, reader, &folder).unwrap_or_default()
        {
            count += 1;
            (count <= asked.max_files.min(MAX_ENTRIES)).then_some(())?;
            match (is_folder, folder.join(Path::new(&name))) {
                (false, path) => files.push((inode, path)),
                (true, path) => folders.extend((level < asked.level).then_some((path, level + 1))),
            }
        }
    }
    files.sort_unstable();
    let found = files.into_iter().filter_map(|(_, path)| source.find(reader, path));
    Some(found.filter(|file| file.version.size.div_ceil(PAGE_BYTES) <= asked.max_pages).collect())
}
