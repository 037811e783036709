//! Finds the cached pages that no event has told of, so that a cache size holds from the start.

use std::ffi::CStr;
use std::os::fd::{AsFd, OwnedFd};

use rustix::fs::{Dir, Mode, OFlags, openat};
use tip_engine::{Extent, PAGE_BYTES};

use super::open::reopen;
use super::{Opener, residency};
use crate::log::Logged;
use crate::paths::roots::Root;

/// How much of a file is looked at in one go.
const WINDOW_PAGES: u64 = 1 << 16;
/// The probes look no further up from a file.
const MAX_DEPTH: usize = 128;

const UNLISTED: &str = "the cache size leaves out a folder that cannot be listed";

/// Passes the cached runs of each managed file to `found`.
pub(crate) fn take(opener: &Opener, roots: &[Root], mut found: impl FnMut(Vec<Extent>)) {
    let _raised = crate::sys::privilege::raise();
    for handle in roots.iter().filter_map(|root| opener.by_name(&root.path)) {
        visit(opener, &handle, 0, &mut found);
    }
}

/// A handle on an entry of a folder, unless something is mounted there.
fn entry(folder: impl AsFd, name: &CStr) -> Option<OwnedFd> {
    let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    (name != c"." && name != c"..").then_some(())?;
    rustix::fs::openat2(folder, name, flags, Mode::empty(), rustix::fs::ResolveFlags::NO_XDEV)
        .or_debug(format_args!("the census passes over {name:?}"))
}

/// The usual ways to list a folder would change its access time.
fn visit(
    opener: &Opener,
    handle: &OwnedFd,
    depth: usize,
    found: &mut impl FnMut(Vec<Extent>),
) -> Option<()> {
    let flags = OFlags::DIRECTORY | OFlags::NOATIME | OFlags::CLOEXEC;
    let Ok(folder) = openat(handle, ".", flags, Mode::empty()) else {
        return survey(opener, handle, found);
    };
    let names = Dir::new(folder).or_warn(UNLISTED).filter(|_| depth < MAX_DEPTH)?;
    for name in names.map_while(|name| name.or_warn(UNLISTED)) {
        entry(handle, name.file_name()).and_then(|inner| visit(opener, &inner, depth + 1, found));
    }
    Some(())
}

fn survey(opener: &Opener, handle: &OwnedFd, found: &mut impl FnMut(Vec<Extent>)) -> Option<()> {
    let (id, size) = opener.identify(handle)?;
    let (file, pages) = (reopen(handle)?, size.div_ceil(PAGE_BYTES));
    let is_empty = |extent| residency::count(&file, extent).is_some_and(|(cached, _)| cached == 0);
    for first in (0..pages).step_by(WINDOW_PAGES as usize) {
        let window = Extent { file: id, first, pages: (pages - first).min(WINDOW_PAGES) };
        if !is_empty(window) {
            found(residency::runs(&file, window));
        }
    }
    Some(())
}
