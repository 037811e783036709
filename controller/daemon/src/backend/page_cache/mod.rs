//! The back end for Linux's page cache. It only advises the kernel, from a pool of threads.

mod evict;
pub(crate) mod fetch;
pub mod helper;
mod issue;
mod limits;
pub(crate) mod load;
mod proxy;

use super::open_files::OpenFiles;
use super::{Backend, Completion, Loads, Prefetches, Victims};
use crate::files::Opener;
use crate::sys::channel::Sender;
use crate::sys::pool::Pool;
pub use limits::read_ahead;
use load::Loader;
pub(crate) use proxy::{ChargeTarget, Proxy};

pub(crate) struct PageCache {
    opener: Opener,
    files: OpenFiles,
    pool: Pool,
    loader: Loader,
    completions: Sender<Completion>,
}

impl PageCache {
    pub fn new(opener: Opener, threads: usize, completions: Sender<Completion>) -> Self {
        let (files, pool) = (OpenFiles::new(opener.clone()), Pool::new("tip-fetch", threads));
        Self { opener, files, pool, loader: Loader::default(), completions }
    }
}

impl Backend for PageCache {
    fn prefetch(&mut self, prefetches: Prefetches) -> Vec<Completion> {
        let (files, completions) = (self.files.clone(), self.completions.clone());
        self.pool.run(move || {
            fetch::fetch(&files, &prefetches, |done| completions.send(Completion::Fetched(done)));
        });
        Vec::new()
    }

    fn load(&mut self, loads: Loads) -> Vec<Completion> {
        self.loader.start(self.files.clone(), loads, self.completions.clone());
        Vec::new()
    }

    fn evict(&mut self, Victims { files, tracer }: Victims) -> Vec<Completion> {
        let (opener, completions) = (self.opener.clone(), self.completions.clone());
        self.pool.run(move || {
            for (place, extents) in files {
                let (outcomes, pages) =
                    evict::evict(&opener, tracer.as_deref(), place.as_deref(), &extents);
                completions.send(Completion::Evicted(outcomes, pages));
            }
        });
        Vec::new()
    }
}
