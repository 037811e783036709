//! Infers a program's future reads from its past ones.
//!
//! Reads go into [`Predictors`], and [`Advice`] for the engine comes out. Files are reached only
//! through a [`FileView`], which never waits, and whatever they hold is taken to be hostile.

#![forbid(unsafe_code)]

mod access;
mod advice;
mod agree;
mod btree;
mod folder;
mod guess;
mod kind;
mod params;
mod predictors;
mod recent;
mod registry;
mod source;
mod view;

use tip_engine::SourceId;

pub use access::{Access, PathWait, ReadOutcome, ReadOutcome as Fate, Thread};
pub use advice::{Advice, Audience, GuessId, Origin};
pub use folder::{Entry, Folder};
pub use kind::Kind;
pub use predictors::Predictors;
pub use view::{Answer, FileView, FileView as World, FoundFiles, Lookup};

// Where two sources foresee a read, the earlier one is credited, but the history comes last.
registry::register! {
    #[path = "formats/postgres/mod.rs"] pub mod postgres as Postgres = 1;
    #[path = "formats/sqlite/mod.rs"] pub mod sqlite as Sqlite;
    mod pattern as Pattern;
    mod loops as Loop;
    pub mod history as History;
    mod directory as Directory;
    #[path = "formats/innodb/mod.rs"] mod innodb as Innodb;
}

impl SourceKind {
    /// Its name in the configuration, the status and the metrics.
    pub const fn name(self) -> &'static str {
        self.about().name
    }

    /// What tip does for a reader that it serves, in an admin's words.
    pub fn action(self) -> &'static str {
        self.about().action
    }

    /// Its number in the engine. Disclosed hints have 0.
    pub fn id(self) -> SourceId {
        SourceId(self as u8)
    }

    /// Its place in [`Self::ALL`].
    pub fn index(self) -> usize {
        self as usize - 1
    }

    /// How many reads must agree with a guess before it is fetched from a slow disk.
    pub fn min_matches(self) -> u32 {
        self.about().min_matches
    }
}
