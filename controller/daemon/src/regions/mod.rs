//! Tells the engine's estimator of regions about misses, and answers its questions.

mod listing;

use std::hash::BuildHasher;
use std::path::Path;

use foldhash::fast::RandomState;
use tip_ebpf::Access;
use tip_engine::{ColdRead, FolderId, ListFolder, ListedFile, Nanos, Reader, Response};

use crate::files::Workers;
use crate::shared::Shared;
use crate::sys::channel::Sender;

/// The files of a tree, unless it has too many.
pub(crate) struct Listing(pub ListFolder, pub Option<Vec<ListedFile>>);

pub(crate) struct Regions {
    workers: Workers,
    listings: Sender<Listing>,
    /// Seeded, so that no user can give two folders one id.
    folder_ids: RandomState,
}

impl Regions {
    pub fn new(workers: Workers, listings: Sender<Listing>) -> Self {
        Self { workers, listings, folder_ids: RandomState::default() }
    }

    /// Reports a read that needed the disk, by a reader whose end no hints show. `as_loaded` says that
    /// a daemon which issues nothing would have loaded its pages.
    pub fn cold_read(
        &self,
        shared: &mut Shared,
        access: &Access,
        in_burst: bool,
        as_loaded: bool,
    ) -> Response {
        let &Access { pid, uid, cgroup, mut read, size, mut loaded, .. } = access;
        if as_loaded {
            (read.stall, loaded) = (Nanos(0), true);
        }
        let reader =
            Reader { uid, pid, cgroup: cgroup.0, spare_pages: shared.memory.spare_in(cgroup) };
        let folders = || {
            let path = shared.names.path(read.extent.file).map_or(Path::new(""), |path| path);
            let folders = path.ancestors().skip(1).take(shared.mode.paths.depth_of(path));
            folders.map(|folder| FolderId(self.folder_ids.hash_one(folder.as_os_str())))
        };
        let cold = ColdRead { read, reader, size, loaded, in_burst };
        let response = shared.engine.cold_read(shared.now, &cold, folders);
        response.folders.iter().for_each(|asked| self.list(shared, *asked));
        response
    }

    fn list(&self, shared: &Shared, asked: ListFolder) {
        let (place, listings) = (shared.names.get(asked.file), self.listings.clone());
        self.workers.run(move |opener| {
            let top = place
                .as_ref()
                .and_then(|place| place.path.ancestors().nth(1 + usize::from(asked.level)));
            listings.send(Listing(asked, top.and_then(|top| listing::list(opener, top, &asked))));
        });
    }
}
