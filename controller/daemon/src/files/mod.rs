//! Finds, opens and examines the managed files. No descriptor is kept for more than a moment, so tip
//! does not keep a file system from being unmounted or a deleted file's space from being freed.

pub(crate) mod census;
mod names;
mod open;
pub(crate) mod reader;
pub(crate) mod residency;

use crate::sys::pool::Pool;
pub(crate) use names::Names;
pub use open::reopen;
pub(crate) use open::{Opener, Place, through};

/// The threads that open paths and list folders, and what they may open.
#[derive(Clone)]
pub(crate) struct Workers {
    opener: Opener,
    pool: Pool,
}

impl Workers {
    pub fn new(opener: Opener, threads: usize) -> Self {
        Self { opener, pool: Pool::new("tip-open", threads) }
    }

    pub fn opener(&self) -> &Opener {
        &self.opener
    }

    pub fn run(&self, job: impl FnOnce(&Opener) + Send + 'static) {
        let opener = self.opener.clone();
        self.pool.run(move || job(&opener));
    }
}
