//! The daemon's settings, from its command line and its configuration file.

mod file;
mod values;

use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use bytesize::ByteSize;

use crate::text::printable;
pub use values::{address, seconds, size};

/// Linux's folios reach 2 MiB, and a budget must hold a few.
pub const MIN_CACHE_SIZE: ByteSize = ByteSize::mib(4);

/// What an admin can set.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Settings {
    /// The folders or files to manage.
    pub paths: Vec<PathBuf>,
    /// Those within them to leave alone.
    pub exclude: Vec<PathBuf>,
    /// Issue no prefetch and no eviction.
    pub observe: bool,
    /// The most that prefetches may read each second.
    pub max_prefetch_rate: Option<ByteSize>,
    /// The names of the sources of hints that are switched off.
    pub sources_off: Vec<&'static str>,
    /// Where to serve metrics, if not at the default address.
    pub metrics: Option<SocketAddr>,
    /// The most page cache that the managed files may take.
    pub cache_size: Option<ByteSize>,
    /// Where to keep what is learned, if not in the default place.
    pub history: Option<PathBuf>,
}

impl Settings {
    pub(crate) fn verb(&self) -> &'static str {
        if self.observe { "observing" } else { "managing" }
    }

    /// A sentence about each excluded path that is written as a pattern, and so matches nothing.
    pub(crate) fn idle_excludes(&self) -> impl Iterator<Item = String> {
        let is_pattern = |path: &&PathBuf| path.to_string_lossy().contains(['*', '?', '[']);
        self.exclude.iter().filter(is_pattern).filter(|path| !path.exists()).map(|path| {
            format!("\"{}\" excludes nothing, since patterns are not expanded; name each folder or file", printable(path))
        })
    }
}

/// Where the settings come from.
#[derive(Clone, Debug, Default)]
pub struct Origin {
    /// The command line's. Its lists add to the file's, and the rest take their place.
    pub flags: Settings,
    /// The configuration file.
    pub file: Option<PathBuf>,
}

impl Origin {
    /// Reads the file, and checks the result.
    pub fn read(&self) -> Result<Settings> {
        let read = |path: &PathBuf| {
            file::read(path).with_context(|| format!("cannot use {}", printable(path)))
        };
        let (file, flags) =
            (self.file.as_ref().map(read).transpose()?.unwrap_or_default(), self.flags.clone());
        let settings = Settings {
            paths: [flags.paths, file.paths].concat(),
            exclude: [flags.exclude, file.exclude].concat(),
            observe: flags.observe || file.observe,
            max_prefetch_rate: flags.max_prefetch_rate.or(file.max_prefetch_rate),
            sources_off: [flags.sources_off, file.sources_off].concat(),
            metrics: flags.metrics.or(file.metrics),
            cache_size: flags.cache_size.or(file.cache_size),
            history: flags.history.or(file.history),
        };
        let place = self
            .file
            .as_ref()
            .map_or("the command line".into(), |path| format!("`paths` in {}", printable(path)));
        ensure!(!settings.paths.is_empty(), "there is nothing to manage; add a folder to {place}");
        settings.cache_size.map(check_cache_size).transpose()?;
        Ok(settings)
    }
}

fn check_cache_size(size: ByteSize) -> Result<ByteSize> {
    ensure!(
        size >= MIN_CACHE_SIZE,
        "a cache size of {size} is too small; give at least {MIN_CACHE_SIZE}"
    );
    Ok(size)
}
