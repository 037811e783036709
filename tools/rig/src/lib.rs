//! An emulated disk array under a real file system, for tests and benchmarks.
//!
//! A FUSE file holds the bytes in memory and answers after the delay of the disks that own them.
//! A loop device and ext4, XFS or btrfs lie over it, so the page cache and all above it are real.

mod array;
mod cgroup;
mod cluster;
mod daemon;
pub mod direct;
mod fuse;
pub mod guest;
mod handle;
mod mariadb;
mod memcached;
mod mpi;
mod parallel;
mod postgres;
pub mod pressure;
mod process;
pub mod prometheus;
pub mod reads;
mod reclaim;
pub mod server;
mod session;
mod terminal;
mod volume;

pub use array::{MAX_DISKS, Media, Traffic};
pub use cgroup::Cgroup;
pub use cluster::{CacheMount, Cluster};
pub use daemon::Daemon;
pub use handle::{Rig, built, or_skip, top_folder};
pub use mariadb::MariaDb;
pub use memcached::{Memcached, MemcachedClient};
pub use mpi::Mpi;
pub use parallel::Sharing;
pub use postgres::Postgres;
pub use process::{command, eventually, output_of, shell};
pub use reclaim::ReclaimCounter;
pub use session::Session;
pub use terminal::Terminal;
pub use volume::FileSystem;
