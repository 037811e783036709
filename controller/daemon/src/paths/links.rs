//! Symbolic links that lead out of a managed folder, as those to PostgreSQL's tablespaces do.
//!
//! Whoever can write to a managed folder can make one, so it is followed only where it gives that
//! user no say over anyone else's files.

use std::collections::VecDeque;
use std::ffi::OsStr;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use rustix::fs::{AtFlags, CWD, Dir, FileType, Mode, OFlags, ResolveFlags};
use rustix::io::Errno;

use crate::log::Logged;
use crate::paths::roots::ManagedPaths;
use crate::sys::mounts::{self, Mount};

/// The search takes the shallowest folders first, and looks at no more than these.
const MAX_DEPTH: usize = 5;
const MAX_FOLDERS_EACH: usize = 256;
const MAX_FOLDERS: usize = 2048;
const MAX_ENTRIES: usize = 1024;
const MAX_LINKS: usize = 128;
/// Links to these are common in source trees and system images, and are not about data.
const SYSTEM: [&str; 9] =
    ["/bin", "/boot", "/dev", "/etc", "/lib", "/proc", "/sbin", "/sys", "/usr"];

/// A link from a managed folder to one that is not.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Link {
    /// The link itself.
    pub path: PathBuf,
    /// The folder that it leads to.
    pub target: PathBuf,
    /// Why it is not followed, if it is not.
    pub refusal: Option<&'static str>,
}

fn open(path: &Path, flags: OFlags) -> rustix::io::Result<OwnedFd> {
    let flags = flags | OFlags::DIRECTORY | OFlags::CLOEXEC;
    rustix::fs::openat2(CWD, path, flags, Mode::empty(), ResolveFlags::NO_SYMLINKS)
}

/// Where a link's text leads, if no other link is on the way.
fn joined(folder: &Path, text: &Path) -> PathBuf {
    let mut path = PathBuf::new();
    for part in folder.join(text).components() {
        match part {
            Component::ParentDir => _ = path.pop(),
            other => path.push(other),
        }
    }
    path
}

/// Whether looking at a path could start a mount, or wait for a server.
fn is_remote(mounts: &[Mount], path: &Path) -> bool {
    let above = mounts.iter().filter(|mount| path.starts_with(&mount.point));
    let is_local = |mount: &Mount| {
        let on_disk = mount.source.starts_with("/dev") && !mount.kind.starts_with("fuse");
        on_disk || mount.point == Path::new("/") || ["overlay", "tmpfs"].contains(&&*mount.kind)
    };
    !above.into_iter().all(is_local)
}

struct Search<'a> {
    managed: &'a ManagedPaths,
    mounts: Vec<Mount>,
    links: Vec<Link>,
}

impl Search<'_> {
    /// Gives nothing for a link that is broken, or leads to no folder of data outside.
    fn judge(&self, folder: &OwnedFd, path: PathBuf) -> Option<Link> {
        let name = path.file_name()?;
        let text = rustix::fs::readlinkat(folder, name, Vec::new()).ok()?;
        let target = joined(path.parent()?, OsStr::from_bytes(text.as_bytes()).as_ref());
        let tops = self.managed.roots.iter().chain(&self.managed.excluded);
        let known = tops.map(|root| root.shown.as_path()).chain(SYSTEM.map(Path::new));
        let mut known = known.chain(self.links.iter().map(|link| link.target.as_path()));
        (!known.any(|top| target.starts_with(top)) && !path.starts_with(&target)).then_some(())?;
        let refusal = if is_remote(&self.mounts, &target) {
            Some("it does not lead to a local disk")
        } else {
            let maker = rustix::fs::statat(folder, name, AtFlags::SYMLINK_NOFOLLOW).ok()?.st_uid;
            let owner = |folder: &OwnedFd| rustix::fs::fstat(folder).ok().map(|is| is.st_uid);
            match open(&target, OFlags::PATH) {
                Err(Errno::LOOP) => Some("it leads through another link"),
                Err(_) => return None,
                Ok(end) if owner(&end) == owner(folder) && [0, owner(&end)?].contains(&maker) => {
                    None
                }
                Ok(_) => Some("the link and the two folders do not have one owner"),
            }
        };
        Some(Link { path, target, refusal })
    }

    /// Takes the links in a folder, and returns the folders in it.
    fn list(&mut self, path: &Path) -> Vec<PathBuf> {
        let folder = match open(path, OFlags::NOATIME) {
            Err(Errno::PERM) => open(path, OFlags::empty()),
            Err(Errno::NOTDIR) => return Vec::new(),
            other => other,
        };
        let listed = folder.and_then(|folder| Ok((Dir::new(rustix::io::dup(&folder)?)?, folder)));
        let Some((entries, folder)) =
            listed.or_debug(format_args!("cannot look for links in {path:?}"))
        else {
            return Vec::new();
        };
        let mut folders = Vec::new();
        for entry in
            entries.map_while(|entry| entry.or_debug("cannot list a folder")).take(MAX_ENTRIES)
        {
            let name = entry.file_name().to_bytes();
            let inner = || path.join(OsStr::from_bytes(name));
            match entry.file_type() {
                FileType::Directory if name != b"." && name != b".." => folders.push(inner()),
                FileType::Symlink if self.links.len() < MAX_LINKS => {
                    let link = self.judge(&folder, inner());
                    self.links.extend(link);
                }
                _ => {}
            }
        }
        folders
    }
}

/// The links near the tops of the managed folders that lead out of them.
pub fn find(managed: &ManagedPaths) -> Vec<Link> {
    let mut search = Search { managed, mounts: mounts::all(), links: Vec::new() };
    // A link in an overlay's layer means something else outside its container.
    let tops: Vec<_> = managed.roots.iter().filter(|root| root.path == root.shown).collect();
    let allowance = (MAX_FOLDERS / tops.len().max(1)).clamp(1, MAX_FOLDERS_EACH);
    for top in tops {
        let (mut waiting, mut left) = (VecDeque::from([(top.path.clone(), 1)]), allowance - 1);
        while let Some((path, depth)) = waiting.pop_front() {
            let mut folders = search.list(&path);
            folders.retain(|folder| {
                depth < MAX_DEPTH
                    && search.mounts.iter().all(|mount| mount.point != *folder)
                    && managed.excluded.iter().all(|root| root.path != *folder)
            });
            folders.truncate(left);
            left -= folders.len();
            waiting.extend(folders.into_iter().map(|folder| (folder, depth + 1)));
        }
    }
    search.links
}
