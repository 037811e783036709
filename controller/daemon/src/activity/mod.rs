//! Which programs and files needed the disks, and how much waiting tip saved or could have saved them.

mod baseline;
pub(crate) mod direct;
mod explain;
mod forecast;
mod ledger;
mod shadow;

use tip_ebpf::{Access, MetadataWait, ProcessName};
use tip_engine::{
    Extent, FileId, Load, LoadSource, Nanos, PAGE_BYTES, Read, Response, SourceId, UserFile,
};

use crate::arrays::Arrays;
use crate::inference::Note;
use crate::params::estimates::READ_AROUND;
use crate::shared::Shared;
use crate::status::{Activity, DirectReader, Explanation, Histogram, Savings, Viewer};
use crate::text::printable;
use direct::DirectReaders;
use forecast::{Forecast, Waited};
use ledger::{File, Ledger, Pattern, Program};
use shadow::Shadow;

/// What the engine had to do with a read.
#[derive(Default)]
pub(crate) struct Help {
    /// Whose stream had foreseen it.
    pub source: Option<SourceId>,
    /// A guess that is in doubt claims no saving, but what it delays still counts.
    pub in_doubt: bool,
    pub response: Response,
}

#[derive(Default)]
pub(crate) struct Activities {
    programs: Ledger<ProcessName, Program>,
    files: Ledger<FileId, File>,
    /// Where some threads' latest reads ended.
    ends: [Option<(FileId, u64)>; 32],
    /// What the kernel would have read around the faults that tip has served.
    read_around: Shadow,
    forecast: Forecast,
    /// The seconds saved since the last upkeep. One late prefetch takes the wait of a whole batch,
    /// which the following reads make up for, so a loss counts only once it has lasted.
    balance: f64,
    balance_at_upkeep: f64,
    savings: Savings,
    metadata_seconds: f64,
    stall_times: Histogram,
    direct_readers: DirectReaders,
}

fn name_of(file: FileId, known: &File) -> String {
    let path = known.place.as_ref().map(|place| printable(&*place.path));
    path.unwrap_or_else(|| format!("inode {}", file.inode))
}

impl Activities {
    pub fn pretend(&mut self, prefetch: Extent) {
        self.forecast.prefetch(prefetch);
    }

    pub fn pretend_load(&mut self, load: &Load, page_seconds: f64) {
        self.forecast.load(load, page_seconds);
    }

    pub fn would_be_loaded(&self, extent: Extent) -> bool {
        self.forecast.loaded.has_any(extent)
    }

    pub fn age(&mut self) {
        self.programs.age();
        self.files.age();
        let lasting = self.balance.max(self.balance_at_upkeep);
        self.savings.lost_seconds -= lasting;
        self.balance -= lasting;
        self.balance_at_upkeep = self.balance;
    }

    pub fn savings(&self) -> Savings {
        self.savings.clone()
    }

    pub fn programs(&self, viewer: Viewer) -> Vec<Activity> {
        self.programs.list(viewer, |name, _| printable(name))
    }

    pub fn files(&self, viewer: Viewer) -> Vec<Activity> {
        self.files.list(viewer, name_of)
    }

    pub fn note_metadata_wait(&mut self, now: Nanos, wait: &MetadataWait) {
        let (entry, program) = self.programs.entry((wait.uid, wait.name));
        let who = Activity { pid: wait.pid, uid: wait.uid, ..Activity::default() };
        entry.add(now, &who, Pattern::Metadata, wait.stall.seconds());
        program.metadata_seconds += wait.stall.seconds();
        self.metadata_seconds += wait.stall.seconds();
    }

    /// Accounts for a read that came from the disk.
    pub fn note_read(&mut self, shared: &Shared, arrays: &Arrays, access: &Access, help: Help) {
        let Access { pid, uid, name, read, .. } = *access;
        let (extent, stall, now) = (read.extent, read.stall.seconds(), shared.now);
        let device = extent.file.device;
        let pattern = self.pattern_of(uid, &read);
        let mut share = Activity { pid, uid, stall_seconds: stall, ..Activity::default() };
        *(if read.missed { &mut share.miss_bytes } else { &mut share.prefetch_hit_bytes }) =
            extent.pages * PAGE_BYTES;
        // The probes add those up.
        let is_unbuffered = access.direct && arrays.buffer_of(device).is_none();
        if read.stall > Read::UNTIMED && !is_unbuffered {
            self.stall_times.add(stall);
        }
        let is_delayed = read.missed && pattern != Pattern::InOrder;
        if read.missed && !shared.engine.has_fetched_since(device, now - read.stall) {
            self.note_unaided(access, pattern);
        } else if (!help.in_doubt || is_delayed) && read.stall != Read::UNTIMED {
            let disk = shared.engine.disk_time(device);
            let unaided = help.response.unaided_seconds;
            let unaided = unaided.or_else(|| self.unaided_wait(access, pattern, disk));
            share.saved_seconds = unaided.map_or(0.0, |unaided| unaided - stall);
            self.add_saving(share.saved_seconds);
        }
        if shared.mode.issues_nothing() {
            let members = arrays.disks_of(device);
            let scattered = pattern != Pattern::InOrder;
            let readers = shared.engine.waiting_readers(device);
            share.avoidable_seconds =
                self.forecast.read(now, &Waited { extent, stall, scattered, readers, members });
            self.savings.idle_stall_seconds += stall;
            self.savings.avoidable_seconds += share.avoidable_seconds;
        }
        let needed = stall + share.saved_seconds;
        let mut pattern = if help.response.in_scan { Pattern::InOrder } else { pattern };
        if is_unbuffered {
            pattern = Pattern::Direct;
            self.savings.unbuffered_stall_seconds += stall;
            self.direct_readers.note(now, access, arrays.remedy_for(device));
        } else if access.direct {
            self.direct_readers.forget(access);
        }
        let (entry, program) = self.programs.entry((uid, name));
        entry.add(now, &share, pattern, needed);
        let source = help.response.source.map(LoadSource::id).or(help.source);
        program.source = source.filter(|_| !read.missed).or(program.source);
        let (entry, file) = self.files.entry((uid, extent.file));
        entry.add(now, &share, pattern, needed);
        (file.program, file.size) = (Some(name), access.size.unwrap_or(file.size));
        file.is_direct = access.direct;
        file.place = file.place.take().or_else(|| shared.names.get(extent.file));
    }

    pub fn take_note(&mut self, now: Nanos, note: Note) {
        match note {
            Note::Unordered(UserFile { uid, file }) => {
                self.files.entry((uid, file)).1.unordered_at = Some(now);
            }
            Note::Opaque(UserFile { uid, file }) => {
                self.files.entry((uid, file)).1.is_opaque = true;
            }
            Note::Walking(pid) => {
                let own = self.programs.0.values_mut().filter(|(entry, _)| entry.totals.pid == pid);
                own.for_each(|(_, program)| program.walked_at = Some(now));
            }
        }
    }

    pub fn direct_readers(&self, now: Nanos, viewer: Viewer) -> Vec<DirectReader> {
        self.direct_readers.recent(now, viewer)
    }

    pub fn metadata_seconds(&self) -> f64 {
        self.metadata_seconds
    }

    pub fn stall_times(&self) -> Histogram {
        self.stall_times.clone()
    }

    pub fn explain(&self, shared: &Shared, viewer: Viewer) -> Vec<Explanation> {
        explain::all(self, shared, viewer)
    }

    fn pattern_of(&mut self, uid: u32, read: &Read) -> Pattern {
        let Extent { file, first, .. } = read.extent;
        let thread = &mut self.ends[read.reader as usize % self.ends.len()];
        let own = thread.replace((file, read.extent.end())).filter(|(other, _)| *other == file);
        let any = self.files.entry((uid, file)).1.end.replace(read.extent.end());
        match [own.map(|(_, end)| end), any] {
            [None, None] => Pattern::ManyFiles,
            ends if ends.iter().flatten().any(|end| end.abs_diff(first) <= 1) => Pattern::InOrder,
            _ => Pattern::Scattered,
        }
    }

    /// What a read would have waited without tip, if that is known.
    fn unaided_wait(
        &mut self,
        access: &Access,
        pattern: Pattern,
        disk: Option<f64>,
    ) -> Option<f64> {
        let (extent, uid) = (access.read.extent, access.uid);
        let own = self.files.entry((uid, extent.file)).0.baseline;
        let usual = self.programs.entry((uid, access.name)).0.baseline;
        if pattern == Pattern::InOrder {
            return Some(own.page.each().or(usual.page.each())? * extent.pages as f64);
        }
        if access.read.missed && access.read.stall == Nanos(0) {
            return None;
        }
        if access.mapped && !access.read.missed {
            let page = Extent { first: extent.first + extent.pages / 2, pages: 1, ..extent };
            if self.read_around.has_any(page) {
                return Some(0.0);
            }
            let first = page.first.saturating_sub(READ_AROUND);
            self.read_around.add(Extent { first, pages: 2 * READ_AROUND, ..page });
        }
        own.miss().or(usual.miss()).or(disk)
    }

    /// Learns from a miss that met none of tip's requests.
    fn note_unaided(&mut self, access: &Access, pattern: Pattern) {
        let Read { extent, stall, .. } = access.read;
        let (entry, file) = self.files.entry((access.uid, extent.file));
        if let Some(size) = access.size.filter(|_| pattern != Pattern::ManyFiles) {
            file.readahead.0 += size.cached_pages.saturating_sub(file.size.cached_pages);
        }
        // Of the pages that a fault maps, a program that jumps about wants one.
        file.readahead.1 +=
            if access.mapped && pattern != Pattern::InOrder { 1 } else { extent.pages };
        for entry in [entry, &mut self.programs.entry((access.uid, access.name)).0] {
            match pattern {
                Pattern::InOrder => entry.baseline.page.add(stall.seconds(), extent.pages as f64),
                _ if stall > Read::UNTIMED => entry.baseline.add_miss(stall.seconds()),
                _ => {}
            }
        }
    }

    fn add_saving(&mut self, seconds: f64) {
        self.balance += seconds;
        self.savings.saved_seconds += self.balance.max(0.0);
        self.balance = self.balance.min(0.0);
        self.balance_at_upkeep = self.balance_at_upkeep.max(self.balance);
    }
}
