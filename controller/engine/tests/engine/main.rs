//! The engine against values worked by hand, and against a model of a page cache.

mod caching;
mod equations;
mod following;
mod guessing;
mod machine;
mod prefetching;
mod properties;
mod regions;
mod sharing;
