//! What a source of hints hears, and what it can say.

use std::ops::Range;

use tip_engine::{Extent, FileId, Hint, Nanos, SourceId, Trust, UserFile};

use crate::track::{Tracks, Walk};
use crate::world::World;

/// The sources.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// PostgreSQL's B-trees.
    Postgres = 1,
    /// SQLite's B-trees.
    Sqlite,
    /// Strides, and steps that repeat.
    Pattern,
    /// Repeated passes over a file.
    Loop,
    /// Sequences that have been seen before.
    History,
}

impl Kind {
    /// All of them.
    pub const ALL: [Self; 5] =
        [Self::Postgres, Self::Sqlite, Self::Pattern, Self::Loop, Self::History];

    /// Its name in the status and the metrics.
    pub fn name(self) -> &'static str {
        match self {
            Self::Postgres => "postgresql",
            Self::Sqlite => "sqlite",
            Self::Pattern => "pattern",
            Self::Loop => "loop",
            Self::History => "history",
        }
    }

    /// Its number in the engine. Disclosed hints have 0.
    pub fn id(self) -> SourceId {
        SourceId(self as u8)
    }

    /// Its place in [`Self::ALL`].
    pub fn index(self) -> usize {
        self as usize - 1
    }

    /// How many reads must agree with a guess before it is fetched. A longer wait loses speed at
    /// the start of each scan, and a shorter one fetches for queries that want only a few rows.
    pub fn patience(self) -> u32 {
        match self {
            Self::History => 4,
            _ => 16,
        }
    }
}

/// Where a read's data came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    /// The cache.
    Hit,
    /// One of tip's prefetches.
    Prefetched,
    /// The disk, after a wait this long.
    Missed(Nanos),
}

/// A read. Of a long run of hits, only the last few may be reported.
#[derive(Clone, Debug)]
pub struct Access {
    /// The process.
    pub pid: u32,
    /// Its user.
    pub uid: u32,
    /// The file.
    pub file: FileId,
    /// What it read.
    pub bytes: Range<u64>,
    /// These bytes were mapped for a program that wanted any one page of them.
    pub vague: bool,
    /// Where the data came from.
    pub fate: Fate,
}

impl Access {
    pub(crate) fn extent(&self) -> Extent {
        Extent::holding(self.file, &self.bytes)
    }

    pub(crate) fn reader(&self) -> UserFile {
        UserFile { uid: self.uid, file: self.file }
    }

    /// Whether the kernel's readahead had the data ready. Such a read is no reason to guess.
    pub(crate) fn was_read_ahead(&self) -> bool {
        self.fate == Fate::Missed(Nanos(0))
    }

    pub(crate) fn is_cold(&self) -> bool {
        self.fate != Fate::Hit
    }
}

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
    /// Start a stream.
    Open(GuessId, Kind, Audience, Trust),
    /// Add to it.
    Hint(GuessId, Hint),
    /// End it.
    Close(GuessId),
}

/// A source's surroundings while it looks at one read.
pub(crate) struct Context<'a> {
    pub now: Nanos,
    pub world: &'a mut dyn World,
    pub tracks: &'a mut Tracks,
    /// The read does not continue an earlier one. Those that do are no evidence for anything,
    /// since the kernel reads ahead of them.
    pub jump: bool,
    /// The first source that had foreseen it.
    pub foreseen: Option<Kind>,
}

impl Context<'_> {
    /// Offers a guess at the reads that will follow `access`, with which `evidence` reads agree.
    pub fn propose(
        &mut self,
        kind: Kind,
        access: &Access,
        evidence: f64,
        walk: impl Walk + 'static,
    ) {
        self.tracks.start(self.now, self.world, kind, access, evidence, Box::new(walk));
    }

    /// Whether it is worth looking for a new guess to explain a read.
    pub fn is_puzzle(&self, kind: Kind, access: &Access) -> bool {
        let unexplained = self.foreseen.is_none_or(|other| other == Kind::History);
        let missed = matches!(access.fate, Fate::Missed(_)) && !access.was_read_ahead();
        missed
            && self.jump
            && unexplained
            && self.world.patience_for(kind, access.reader()).is_some()
    }
}

/// A way to infer reads.
pub(crate) trait Source {
    /// Hears of a read, and may propose what comes next.
    fn observe(&mut self, access: &Access, context: &mut Context);

    /// Forgets what has gone stale. This is called several times a second while there are reads.
    fn tidy(&mut self, context: &mut Context);
}
