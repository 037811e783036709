//! Infers a program's future reads from its past ones.
//!
//! Reads go into [`Predictors`], and [`Advice`] for the engine comes out. Files are reached only
//! through a [`World`], which never waits, and whatever they hold is taken to be hostile.

#![forbid(unsafe_code)]

mod agree;
pub mod history;
mod loops;
mod pattern;
pub mod postgres;
mod predictors;
mod recent;
mod source;
pub mod sqlite;
mod track;
mod world;

pub use predictors::Predictors;
pub use source::{Access, Advice, Audience, Fate, GuessId, Kind};
pub use world::{Lookup, World};
