//! The managed paths, the file systems mounted below them, and what is excluded.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use tip_ebpf::Top;

use crate::log::Logged;
use crate::sys::filesystem::FileSystem;
use crate::sys::mounts::{self, Mount};
use crate::text::printable;

/// The top of a tree, within one file system.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Root {
    /// Absolute, and free of symbolic links.
    pub path: PathBuf,
    /// The same, as programs know it. This differs for a layer of an overlay.
    pub shown: PathBuf,
    /// How the probes know it. Its number follows from its path, and so outlasts a reload.
    pub top: Top,
}

/// What is managed, and what is not.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ManagedPaths {
    /// The managed trees.
    pub roots: Vec<Root>,
    /// The trees within them that are left alone.
    pub excluded: Vec<Root>,
}

/// Another name for [`ManagedPaths`].
pub type Territory = ManagedPaths;

fn root_at(mounts: &[Mount], path: &Path, shown: &Path) -> Result<Root> {
    let path = path.canonicalize()?;
    let top = Top::of(&path.metadata()?);
    let btrfs = mounts::holding(mounts, &path).filter(|mount| mount.kind == "btrfs");
    let top = Top {
        file_system: btrfs.map_or(top.device, |mount| mount.device),
        number: Some(crc32fast::hash(path.as_os_str().as_bytes()) >> 1),
        ..top
    };
    Ok(Root { path, shown: shown.into(), top })
}

fn roots_at(mounts: &[Mount], path: &Path) -> Result<Vec<Root>> {
    let path = path.canonicalize().context("name a folder or file that exists")?;
    ensure!(path.is_dir() || path.is_file(), "for a disk, name the folder that it is mounted on");
    match FileSystem::of(&nix::sys::statfs::statfs(&path)?) {
        FileSystem::Memory => bail!("it is not stored on a disk, so there is nothing to prefetch"),
        FileSystem::Overlay => {
            let overlay = mounts::holding(mounts, &path).context("its mount is not listed")?;
            let within = overlay.inner.join(path.strip_prefix(&overlay.point)?);
            let layers = overlay
                .layers
                .iter()
                .map(|layer| layer.iter().chain(within.iter().skip(1)).collect());
            // The folder need not be in every layer.
            let roots: Vec<_> =
                layers.filter_map(|layer: PathBuf| root_at(mounts, &layer, &path).ok()).collect();
            ensure!(
                !roots.is_empty(),
                "its overlay's layers are out of sight; run tip outside the container, on their folder"
            );
            Ok(roots)
        }
        _ => Ok(vec![root_at(mounts, &path, &path)?]),
    }
}

/// Adds the disks and overlays that are mounted under a path. Touching other mounts could hang on a
/// server or start a mount.
fn roots_under(mounts: &[Mount], path: &Path) -> Result<Vec<Root>> {
    let top = path.canonicalize().unwrap_or_else(|_| path.into());
    let local =
        mounts.iter().filter(|mount| mount.source.starts_with("/dev") || mount.kind == "overlay");
    let below = local.filter(|mount| mount.point.starts_with(&top) && mount.point != top);
    let below: Vec<_> = below
        .filter_map(|mount| roots_at(mounts, &mount.point).or_debug(printable(&mount.point)))
        .flatten()
        .collect();
    match roots_at(mounts, path) {
        Err(error) if below.is_empty() => {
            Err(error.context(format!("cannot manage {}", printable(path))))
        }
        own => Ok(own.into_iter().flatten().chain(below).collect()),
    }
}

impl ManagedPaths {
    /// What there is now of the paths that the user named, and why each of the rest is missing. An
    /// excluded path need not exist.
    pub fn survey(paths: &[PathBuf], exclude: &[PathBuf]) -> (Self, Vec<anyhow::Error>) {
        let (mounts, mut errors) = (mounts::all(), Vec::new());
        let found = paths
            .iter()
            .filter_map(|path| roots_under(&mounts, path).map_err(|error| errors.push(error)).ok());
        let mut roots: Vec<_> = found.flatten().collect();
        let named: Vec<_> = paths.iter().filter_map(|path| path.canonicalize().ok()).collect();
        let mut excluded: Vec<_> =
            exclude.iter().filter_map(|path| roots_at(&mounts, path).ok()).flatten().collect();
        excluded.iter_mut().for_each(|root| root.top.number = None);
        // The nearest path above decides.
        roots.retain(|root| {
            let depth = |path: &PathBuf| root.shown.starts_with(path).then(|| path.iter().count());
            named.iter().filter_map(depth).max()
                > excluded.iter().filter_map(|root| depth(&root.shown)).max()
        });
        roots.sort_by(|one, other| one.path.cmp(&other.path));
        // A layer's files are found through a managed folder above it, in the same file system.
        roots.dedup_by(|inner, outer| {
            let covered = inner.shown != inner.path
                && inner.top.file_system == outer.top.file_system
                && inner.path.starts_with(&outer.path)
                && excluded.is_empty();
            inner.path == outer.path || (covered && !named.contains(&inner.shown))
        });
        (Self { roots, excluded }, errors)
    }

    /// The same, but every path must be there.
    pub fn find(paths: &[PathBuf], exclude: &[PathBuf]) -> Result<Self> {
        let (managed, errors) = Self::survey(paths, exclude);
        errors.into_iter().next().map_or(Ok(managed), Err)
    }

    /// All of it, for the probes.
    pub fn tops(&self) -> Vec<Top> {
        self.roots.iter().chain(&self.excluded).map(|root| root.top).collect()
    }

    /// How many of the folders above a file are managed.
    pub(crate) fn depth_of(&self, file: &Path) -> usize {
        // The roots are sorted, so those above the file come before it, the nearest last.
        let before = &self.roots[..self.roots.partition_point(|root| root.path.as_path() <= file)];
        let below = before.iter().rev().find_map(|root| file.strip_prefix(&root.path).ok());
        below.map_or(0, |below| below.iter().count())
    }

    /// The nearest managed folder at or above a path, unless the path is excluded.
    pub(crate) fn top_of(&self, path: &Path) -> Option<&Path> {
        let above =
            self.roots.iter().chain(&self.excluded).filter(|root| path.starts_with(&root.path));
        let nearest = above.max_by_key(|root| root.path.as_os_str().len())?;
        nearest.top.number.map(|_| nearest.path.as_path())
    }

    /// The whole path of a file that the probes have named.
    pub(crate) fn path(&self, number: u32, below: &Path) -> Option<PathBuf> {
        let root = self.roots.iter().find(|root| root.top.number == Some(number))?;
        Some(root.path.iter().chain(below).collect())
    }
}

/// The paths of some roots as programs know them, each once.
pub(crate) fn shown(roots: &[Root]) -> Vec<&Path> {
    let paths: std::collections::BTreeSet<_> =
        roots.iter().map(|root| root.shown.as_path()).collect();
    paths.into_iter().collect()
}
