//! Acts on the page cache. No descriptor outlives its job, so tip does not keep a file system from
//! being unmounted or a deleted file's space from being freed.

pub(crate) mod census;
pub(crate) mod evict;
pub(crate) mod fetch;
pub mod helper;
mod issue;
mod limits;
pub(crate) mod load;
mod names;
mod open;
mod proxy;
pub(crate) mod residency;
mod tag;

pub use limits::read_ahead;
pub(crate) use names::Names;
pub use open::reopen;
pub(crate) use open::{FileSystem, Opener, Place, through};
pub(crate) use proxy::{Payer, Proxy};
