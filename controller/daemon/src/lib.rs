//! tip's controller. It feeds the engine with events and carries out its plans on the page cache,
//! either as a [`daemon`] for all programs or [`Embedded`] for one command.

mod activity;
mod arrays;
mod backend;
pub mod config;
mod control;
pub mod daemon;
mod embedded;
mod event_loop;
mod files;
mod hints;
mod inference;
pub mod log;
mod memory;
mod params;
mod paths;
mod probes;
pub mod record;
mod regions;
mod shared;
mod sources;
pub mod status;
mod store;
mod sys;
pub mod text;
pub mod warm;
mod watcher;

pub use activity::direct::remedy;
pub use arrays::buffer_remedy;
pub use backend::page_cache::helper;
pub use control::client::Client;
pub use control::exporter;
pub use control::socket::DEFAULT_SOCKET;
pub use embedded::Embedded;
pub use files::residency::seems_cached;
pub use hints::Backlog;
pub use paths::{coverage, links, roots};
pub use sys::{heap, mounts, pool, progress};
