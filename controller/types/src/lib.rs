//! The ids, units and extents that all of tip's parts share.

#![forbid(unsafe_code)]

mod extent;
mod ids;
mod read;
mod sampling;
mod time;

pub use extent::{Extent, PAGE_BYTES, mask_of, runs_in_mask, sort_and_merge};
pub use ids::{DeviceId, DomainId, FileId, SourceId};
pub use read::{FileSize, Read};
pub use sampling::{Sampling, page_hash};
pub use time::Nanos;
