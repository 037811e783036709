//! Finds the cached pages that no event has told of, so that a cache size holds from the start.

use std::path::Path;

use rustix::fs::{Mode, OFlags};
use tip_engine::{Extent, PAGE_BYTES};
use walkdir::WalkDir;

use super::open::reopen;
use super::{Opener, residency};
use crate::roots::Root;

/// How much of a file is looked at in one go.
const WINDOW_PAGES: u64 = 1 << 16;

/// Passes the cached runs of each managed file to `found`.
pub(crate) fn take(opener: &Opener, roots: &[Root], mut found: impl FnMut(Vec<Extent>)) {
    let entries = roots.iter().flat_map(|root| WalkDir::new(&root.path).same_file_system(true));
    for entry in entries.flatten().filter(|entry| entry.file_type().is_file()) {
        survey(opener, entry.path(), &mut found);
    }
}

fn survey(opener: &Opener, path: &Path, found: &mut impl FnMut(Vec<Extent>)) -> Option<()> {
    let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    let handle = rustix::fs::open(path, flags, Mode::empty()).ok()?;
    let (id, size) = opener.identify(&handle)?;
    let (file, pages) = (reopen(&handle)?, size.div_ceil(PAGE_BYTES));
    let is_empty = |extent| residency::count(&file, extent).is_some_and(|(cached, _)| cached == 0);
    for first in (0..pages).step_by(WINDOW_PAGES as usize) {
        let window = Extent { file: id, first, pages: (pages - first).min(WINDOW_PAGES) };
        if !is_empty(window) {
            found(residency::runs(&file, window));
        }
    }
    Some(())
}
