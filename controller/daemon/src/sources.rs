//! The names of all that can cause a prefetch.

use tip_engine::{LoadSource, SourceId};
use tip_predict::Kind;

use crate::hints;

/// In the order of the status.
pub(crate) fn all() -> impl Iterator<Item = (SourceId, &'static str)> {
    let guesses = Kind::ALL.map(|kind| (kind.id(), kind.name()));
    let loads = LoadSource::ALL.iter().map(|source| (source.id(), source.name()));
    [(hints::SOURCE, hints::NAME)].into_iter().chain(guesses).chain(loads)
}
