//! The names of all that can cause a prefetch.

use tip_engine::{LoadSource, SourceId};
use tip_predict::SourceKind;

/// The hints that programs disclose.
pub(crate) const HINTS: SourceId = SourceId(0);
pub(crate) const HINTS_NAME: &str = "hints";

/// In the order of the status.
pub(crate) fn all() -> impl Iterator<Item = (SourceId, &'static str)> {
    let guesses = SourceKind::ALL.iter().map(|kind| (kind.id(), kind.name()));
    let loads = LoadSource::ALL.iter().map(|source| (source.id(), source.name()));
    [(HINTS, HINTS_NAME)].into_iter().chain(guesses).chain(loads)
}

/// What tip does for a reader that a source serves, in an admin's words.
pub(crate) fn action(name: &str) -> &'static str {
    match SourceKind::ALL.iter().find(|kind| kind.name() == name) {
        Some(kind) => kind.action(),
        None if name == HINTS_NAME => "fetches the reads that it discloses",
        None if name == LoadSource::Scan.name() => {
            "reads ahead of it, further than the kernel does"
        }
        None if name == LoadSource::Warm.name() => "loads the pages that it had in use before",
        None => "loads the files, or the parts of them, that it keeps missing in",
    }
}
