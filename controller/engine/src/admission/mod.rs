//! Whether, and how far ahead, a stream may be prefetched.
//!
//! | Part | Asks |
//! |---|---|
//! | [`Evidence`], [`Confidence`] | Do this stream's hints come true? |
//! | [`Backoffs`] | Has its source been wasteful for this user and file? |
//! | [`StallCheck`] | Does its reader wait less with it than without? |
//! | [`KernelReadaheadCheck`] | Is the kernel's readahead faster? |
//! | [`TokenBucket`] | Does the admin's cap on the rate allow it? |

mod backoffs;
mod confidence;
mod evidence;
mod readahead_check;
mod source_backoff;
mod stall_check;
mod token_bucket;

pub use backoffs::UserFile;
pub(crate) use backoffs::{BackoffId, Backoffs};
pub(crate) use confidence::Confidence;
pub use confidence::Trust;
pub use evidence::{Evidence, guess_depth};
pub(crate) use readahead_check::KernelReadaheadCheck;
pub use source_backoff::BackoffLevel;
pub(crate) use source_backoff::Waste;
pub(crate) use stall_check::{Baselines, StallCheck, spell_seconds};
pub(crate) use token_bucket::TokenBucket;
