//! tip's controller. It feeds the engine with events and carries out its plans on the page cache,
//! either as a [`daemon`] for all programs or [`Embedded`] for one command.

mod activity;
mod arrays;
mod cache;
pub mod config;
mod controller;
pub mod coverage;
pub mod daemon;
mod direct;
mod embedded;
mod guess;
mod heap;
mod hints;
mod identity;
pub mod links;
pub mod log;
mod mailbox;
mod memory;
pub mod mounts;
mod pool;
mod privilege;
pub mod progress;
pub mod record;
mod regions;
pub mod roots;
mod serve;
mod sources;
pub mod status;
mod steward;
mod store;
pub mod text;
pub mod warm;

pub use cache::helper;
pub use cache::residency::seems_cached;
pub use direct::remedy;
pub use embedded::Embedded;
pub use hints::Backlog;
pub use serve::client::Client;
pub use serve::socket::DEFAULT_SOCKET;
