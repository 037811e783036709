//! The cost-benefit model of Patterson et al., "Informed Prefetching and Caching" (1995),
//! sections 4 and 5. Section and equation numbers in this crate refer to that report.
//!
//! Events and the time go into an [`Engine`], and a [`Plan`] comes out. The engine does no I/O and
//! reads no clock. An *access* and a *buffer* are both one page.

#![forbid(unsafe_code)]

mod account;
mod arbitrator;
mod backlog;
mod backoff;
mod blocks;
mod config;
mod crowd;
mod device;
mod domain;
mod engine;
mod event;
mod follow;
mod gate;
mod holding;
mod lru;
pub mod model;
mod prefetcher;
mod rate;
mod ration;
mod region;
mod report;
mod rivals;
mod stack;
mod stall_check;
mod standing;
mod stream;
mod trial;
mod units;
mod window;

pub use account::Tally;
pub use backlog::Hint;
pub use backoff::UserFile;
pub use config::{Config, MAX_QUEUED_RANGES, MAX_STREAMS, Refusal};
pub use domain::{MAX_DOMAINS, Memory};
pub use engine::Engine;
pub use event::{Evicted, Fetched, Plan, Prefetch, Read, Striping};
pub use gate::{SKIP_COST, Trust, guess_depth};
pub use lru::{LruEstimator, Sampling};
pub use region::{
    ColdRead, FileSize, FolderId, ListFolder, ListedFile, Load, LoadSource, MAX_LEVELS, Outlook,
    Reader, Response,
};
pub use report::{DeviceReport, DomainReport, Report};
pub use standing::Caution;
pub use tip_wire::Pattern;
pub use units::{
    DeviceId, DomainId, Extent, FileId, Nanos, PAGE_BYTES, SourceId, StreamId, runs_in_mask,
};
