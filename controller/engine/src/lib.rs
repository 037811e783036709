//! The cost-benefit model of Patterson et al., "Informed Prefetching and Caching" (1995),
//! sections 4 and 5. Section and equation numbers in this crate refer to that report.
//!
//! Events and the time go into an [`Engine`], and a [`Plan`] comes out. The engine does no I/O and
//! reads no clock. An *access* and a *buffer* are both one page.
//!
//! # Regimes
//!
//! | A reader's next blocks are | The engine | In |
//! |---|---|---|
//! | Cached | Issues nothing, and samples the hits for `H(n)` | `estimator` |
//! | Disclosed | Prefetches to the horizon, and past it while the disks have time to spare | `prefetch` |
//! | Guessed | Prefetches as deep as the guess has earned, while that shortens the waits | `admission` |
//! | A long run that the kernel reads ahead well | Stays out | `admission` |
//! | Unknown, but within a region that fits | Loads it, once the misses have cost enough | `region` |
//! | Known, and too many to stay cached | Keeps those that are reused soonest | `eviction` |
//!
//! # Control law
//!
//! Each plan prefetches the next block of the stream with the highest `rate * B_x / x`, for as long as
//!
//! ```text
//! x          <= min(T_disk / T_hit, a sixteenth of the cache)    the horizon
//! its entry  <  the reader's place + the stream's depth           the confidence
//! in flight  <  the device's limit                                the queue
//! its value  >  that of the cheapest buffer                       equation 8
//! ```
//!
//! Three loops feed back. A stream's *depth* rises with each hint that is read, and falls with each
//! that is passed over. A device's *limit* rises while it holds prefetches back, and falls while they
//! wait longer than a set multiple of `T_disk`. A source's *back-off* doubles the evidence that its
//! guesses need each time that their waste outweighs their use. `T_disk` is measured only on an idle
//! device, so that no loop feeds on its own queue.
//!
//! `params.rs` has the tunables, and `cache/invariants.rs` what holds between any two calls.

#![forbid(unsafe_code)]

mod admission;
mod average;
mod blocks;
mod cache;
mod config;
mod device;
mod engine;
mod estimator;
mod event;
mod eviction;
pub mod model;
mod params;
mod prefetch;
mod region;
mod report;
mod resources;
mod stream;

pub use tip_types::{
    DeviceId, DomainId, Extent, FileId, FileSize, Nanos, PAGE_BYTES, Read, Sampling, SourceId,
    runs_in_mask,
};
pub use tip_wire::Pattern;

pub use admission::{
    BackoffLevel, BackoffLevel as Caution, Evidence, Trust, UserFile, guess_depth,
};
pub use cache::Tally;
pub use config::{Config, MAX_DOMAINS, MAX_QUEUED_RANGES, MAX_STREAMS, Refusal};
pub use engine::Engine;
pub use estimator::LruEstimator;
pub use event::{Evicted, Fetched, Memory, Plan, Prefetch, StreamId, Striping};
pub use params::confidence::SKIP_COST;
pub use region::{
    ColdRead, FolderId, ListFolder, ListedFile, Load, LoadSource, MAX_LEVELS, Outlook, Reader,
    Response,
};
pub use report::{DeviceReport, DomainReport, Report};
pub use stream::Hint;
