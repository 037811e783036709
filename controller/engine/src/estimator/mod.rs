//! The LRU estimator, which values the buffers of unhinted reads. Each [stream](crate::stream) is the
//! estimator of its own blocks.

mod lru;
mod stack;

pub use lru::LruEstimator;
