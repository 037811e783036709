//! Tells the engine's estimator of regions about misses, answers its questions and has its loads done.

mod listing;

use std::hash::BuildHasher;
use std::path::Path;

use foldhash::fast::RandomState;
use tip_ebpf::{Access, CgroupId};
use tip_engine::{ColdRead, FolderId, ListFolder, Load, Nanos, Reader, Response, UserFile};

use crate::cache::load::{Batch, Loader};
use crate::controller::Controller;
use crate::warm::Warm;

#[derive(Default)]
pub(crate) struct Regions {
    loader: Loader,
    /// Seeded, so that no user can give two folders one id.
    folder_ids: RandomState,
}

impl Controller {
    /// Reports a read that needed the disk, by a reader whose end no hints show.
    pub(crate) fn hear_cold_read(&mut self, access: &Access, in_burst: bool) -> Response {
        let &Access { pid, uid, cgroup, mut read, size, mut loaded, .. } = access;
        if self.issues_nothing() && self.activities.would_be_loaded(read.extent) {
            (read.stall, loaded) = (Nanos(0), true);
        }
        let (now, spare_pages) = (self.now, self.memories.spare_in(cgroup));
        let reader = Reader { uid, pid, cgroup: cgroup.0, spare_pages };
        let (file, place) = (read.extent.file, self.names.get(read.extent.file));
        let (territory, ids) = (&self.territory, &self.regions.folder_ids);
        let folders = || {
            let path = place.as_ref().map_or(Path::new(""), |place| &place.path);
            let folders = path.ancestors().skip(1).take(territory.depth_of(path));
            folders.map(|folder| FolderId(ids.hash_one(folder.as_os_str())))
        };
        let response = self.engine.cold_read(
            self.now,
            &ColdRead { read, reader, size, loaded, in_burst },
            folders,
        );
        if let Some((Warm { sets, .. }, place)) = self.remembering().zip(place) {
            let wanted =
                response.wants_working_set.then(|| sets.recall(now, uid, &place.path, file));
            if !response.in_scan {
                sets.note(uid, &place.path, read.extent);
            }
            if let Some(extents) = wanted.flatten() {
                self.engine.remembered(UserFile { uid, file }, extents);
            }
        }
        response.folders.iter().for_each(|asked| self.list_folder(*asked));
        response
    }

    fn list_folder(&self, asked: ListFolder) {
        let (opener, mailbox) = (self.opener.clone(), self.mailbox.clone());
        let place = self.names.get(asked.file);
        self.path_pool.run(move || {
            let top = place
                .as_ref()
                .and_then(|place| place.path.ancestors().nth(1 + usize::from(asked.level)));
            let files = top.and_then(|top| listing::list(&opener, top, &asked));
            mailbox.post(move |to| to.engine.listed(to.now, &asked, files));
        });
    }

    /// Returns whether the engine may have more to ask at once.
    pub(crate) fn carry_out_loads(&mut self) -> bool {
        let loads = self.engine.plan_loads(self.now);
        if self.issues_nothing() {
            for load in &loads {
                let seconds = self.engine.streaming_time(load.extent.file.device);
                self.activities.pretend_load(load, seconds);
                self.engine.loaded(self.now, load, Some(0));
            }
            return !loads.is_empty();
        }
        let same = |one: &Load, other: &Load| {
            (one.extent.file, one.reader.cgroup) == (other.extent.file, other.reader.cgroup)
        };
        for run in loads.chunk_by(same) {
            let (file, mailbox) = (run[0].extent.file, self.mailbox.clone());
            let batch = Batch {
                loads: run.to_vec(),
                place: self.names.get(file),
                payer: self.memories.payer_in(CgroupId(run[0].reader.cgroup)),
                tagged: self.holding_devices().contains(&file.device),
            };
            self.regions.loader.start(self.opener.clone(), batch, move |load, pages| {
                mailbox.post(move |to| to.engine.loaded(to.now, &load, pages));
            });
        }
        false
    }
}
