//! Threads, privileges and the kernel's tables. Nothing here knows of prefetching.

pub(crate) mod aio;
pub(crate) mod cgroup;
pub(crate) mod channel;
pub(crate) mod filesystem;
pub mod heap;
pub(crate) mod identity;
pub mod mounts;
pub mod pool;
pub(crate) mod privilege;
pub mod progress;
