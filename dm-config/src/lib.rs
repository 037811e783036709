//! Builds, checks and swaps the device-mapper tables of dm-tip, and reads its disks' counters.

#![forbid(unsafe_code)]

pub mod buffer;
pub mod disk;
pub mod label;
mod mapper;
pub mod record;
mod stats;
pub mod table;

pub use mapper::{Mapper, Volume};
pub use stats::{DiskStats, Layout, Queue, Survey, survey};

/// The I/O priority by which dm-tip knows a prefetch: `TIP_TAG` in its source.
pub const PREFETCH_PRIORITY: i32 = 3 << 13 | 0x1748;
/// That of a direct read which fills its buffer as a prefetch does, but is not held: `TIP_URGENT_TAG`.
pub const URGENT_PRIORITY: i32 = PREFETCH_PRIORITY + 1;
