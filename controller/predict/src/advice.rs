//! What the predictors tell the engine.

use tip_engine::{FileId, Hint, Trust};

use crate::Kind;

/// Names a stream of guesses.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct GuessId(pub(crate) u64);

/// Whose reads a stream foretells.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Audience {
    /// One process's.
    Process(u32),
    /// Anyone's repeated passes over one file.
    Loop {
        /// The file.
        file: FileId,
        /// The process that was seen to make the pass.
        pid: u32,
        /// The length of a pass.
        bytes: u64,
    },
}

/// What the engine should be told.
#[derive(Debug)]
pub enum Advice {
    /// Start a stream. [`Predictors::origin_of`](crate::Predictors::origin_of) says more about it.
    Open(GuessId, Kind, Audience, Trust),
    /// Add to it.
    Hint(GuessId, Hint),
    /// End it.
    Close(GuessId),
}

/// Where a guess comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Origin {
    /// Its source.
    pub kind: crate::SourceKind,
    /// The user, and the file of the read that led to it.
    pub reader: tip_engine::UserFile,
    /// The thread that it is about, unless it is about a whole process.
    pub thread: Option<u32>,
}
