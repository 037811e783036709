//! The cooperative cache, after Cortés: the memory of all nodes is one cache, with one copy of each
//! block. memcached is that memory, and this crate is the file system that shows a folder through it.
//!
//! ```text
//! kernel ─▶ fs ─▶ blocks ─▶ buffer ─▶ cluster ─▶ source
//!           │       ▲
//!           └─▶ prefetch
//! ```
//!
//! Nothing in the cluster is ever invalidated. A block's name and key follow from its file's version,
//! so a changed file has new ones. `source` says when a version can be trusted, and `tree::content`
//! keeps the kernel's page cache in step with it.

mod blocks;
mod buffer;
mod caller;
mod cluster;
mod counters;
mod fs;
mod key;
mod metrics;
mod mount;
mod mount_point;
mod params;
mod prefetch;
mod source;
mod tree;

pub use cluster::Address;
pub use mount::{Settings, run};
