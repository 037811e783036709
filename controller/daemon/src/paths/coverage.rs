//! What the configured paths come to at the moment: those that exist, and where their links lead.

use std::io::ErrorKind;
use std::path::PathBuf;

use anyhow::Result;
use tip_ebpf::Top;

use crate::paths::links::{self, Link};
use crate::paths::roots::{self, ManagedPaths};
use crate::text::printable;

/// The outcome of one look at the paths.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Coverage {
    /// The paths that exist, with the disks mounted under them.
    pub named: ManagedPaths,
    /// The same with the folders that their links lead to. This is what is managed.
    pub territory: ManagedPaths,
    /// The paths that do not exist.
    pub missing: Vec<PathBuf>,
    /// The links out of the named ones.
    pub links: Vec<Link>,
}

impl Coverage {
    /// Fails if a path that exists cannot be managed, or if there are too many.
    pub fn find(paths: &[PathBuf], exclude: &[PathBuf]) -> Result<Self> {
        let (coverage, errors) = Self::survey(paths, exclude, None);
        errors.into_iter().next().map_or(Ok(()), Err)?;
        Top::file_systems(&coverage.territory.tops())?;
        Ok(coverage)
    }

    /// Goes on past such errors. An `earlier` look saves the search for links, if it had these paths.
    pub fn survey(
        paths: &[PathBuf],
        exclude: &[PathBuf],
        earlier: Option<&Self>,
    ) -> (Self, Vec<anyhow::Error>) {
        let is_missing = |path: &PathBuf| {
            path.metadata().is_err_and(|error| error.kind() == ErrorKind::NotFound)
        };
        let (missing, mut paths): (Vec<_>, Vec<_>) = paths.iter().cloned().partition(is_missing);
        let missing = missing.into_iter().map(|path| std::path::absolute(&path).unwrap_or(path));
        let missing = missing.map(|path| path.components().collect()).collect();
        let (named, errors) = ManagedPaths::survey(&paths, exclude);
        let earlier = earlier.filter(|earlier| earlier.named == named);
        let mut links =
            earlier.map_or_else(|| links::find(&named), |earlier| earlier.links.clone());
        let count = paths.len();
        paths.extend(
            links.iter().filter(|link| link.refusal.is_none()).map(|link| link.target.clone()),
        );
        // A target that cannot be managed, such as one in memory, is no mistake of the admin's.
        let mut territory = match paths.len() > count {
            true => ManagedPaths::survey(&paths, exclude).0,
            false => named.clone(),
        };
        if Top::file_systems(&territory.tops()).is_err() {
            territory = named.clone();
            links.iter_mut().for_each(|link| link.refusal = Some("too many paths are managed"));
        }
        (Self { named, territory, missing, links }, errors)
    }

    /// Logs what has changed since `before`.
    pub(crate) fn log_changes(&self, before: &Self, verb: &str) {
        let [now, then] = [self, before].map(|coverage| roots::shown(&coverage.territory.roots));
        for path in now.iter().filter(|path| !then.contains(path)) {
            tracing::info!("{verb} {}", printable(path));
        }
        for path in then.iter().filter(|path| !now.contains(path)) {
            tracing::info!("no longer {verb} {}", printable(path));
        }
        for path in self.missing.iter().filter(|path| !before.missing.contains(path)) {
            tracing::warn!("{} does not exist; it is picked up when it appears", printable(path));
        }
        for link in self.links.iter().filter(|link| !before.links.contains(link)) {
            if let Some(cause) = link.refusal {
                let (path, target) = (printable(&link.path), printable(&link.target));
                tracing::info!("{path} is not followed, since {cause}; to manage it, add {target}");
            }
        }
    }
}
