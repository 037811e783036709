//! The list of sources as release 0.1.0 has it, for programs that match on all of them.

use tip_engine::SourceId;

use crate::SourceKind;

/// The first five of [`SourceKind`]. Where only this can be given, a later source counts as the history.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// PostgreSQL's B-trees.
    Postgres = 1,
    /// SQLite's.
    Sqlite,
    /// Strides.
    Pattern,
    /// Repeated passes.
    Loop,
    /// Sequences that have been seen before.
    History,
}

impl From<Kind> for SourceKind {
    fn from(kind: Kind) -> Self {
        Self::ALL[kind.index()]
    }
}

impl From<SourceKind> for Kind {
    fn from(kind: SourceKind) -> Self {
        Self::ALL.get(kind.index()).copied().unwrap_or(Self::History)
    }
}

impl Kind {
    /// All of them.
    pub const ALL: [Self; 5] =
        [Self::Postgres, Self::Sqlite, Self::Pattern, Self::Loop, Self::History];

    /// See [`SourceKind::name`].
    pub fn name(self) -> &'static str {
        SourceKind::from(self).name()
    }

    /// See [`SourceKind::id`].
    pub fn id(self) -> SourceId {
        SourceKind::from(self).id()
    }

    /// Its place in [`Self::ALL`].
    pub fn index(self) -> usize {
        self as usize - 1
    }

    /// See [`SourceKind::min_matches`].
    pub fn patience(self) -> u32 {
        SourceKind::from(self).min_matches()
    }
}
