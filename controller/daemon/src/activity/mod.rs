//! Which programs and files needed the disks, and how much waiting tip saved or could have saved them.

mod baseline;
mod explain;
mod forecast;
mod ledger;
mod shadow;

use tip_ebpf::{Access, MetadataWait, ProcessName};
use tip_engine::{Extent, FileId, Load, LoadSource, Nanos, PAGE_BYTES, Read, Response, SourceId};

use crate::controller::Controller;
use crate::status::{Activity, Histogram, Savings, Viewer};
use crate::text::printable;
use forecast::{Forecast, Waited};
use ledger::{File, Ledger, Pattern, Program};
use shadow::Shadow;

/// A fault makes the kernel read so many pages on each side, with its default readahead.
const READ_AROUND: u64 = 16;

/// What the engine had to do with a read.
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
    pub metadata_seconds: f64,
    pub stall_times: Histogram,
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

impl Controller {
    /// Accounts for a read that came from the disk.
    pub(crate) fn note_activity(&mut self, access: &Access, help: Help) {
        let Access { pid, uid, name, read, .. } = *access;
        let (extent, stall, now) = (read.extent, read.stall.seconds(), self.now);
        let (device, idle, all) = (extent.file.device, self.issues_nothing(), &mut self.activities);
        let pattern = all.pattern_of(uid, &read);
        let mut share = Activity { pid, uid, stall_seconds: stall, ..Activity::default() };
        *(if read.missed { &mut share.miss_bytes } else { &mut share.prefetch_hit_bytes }) =
            extent.pages * PAGE_BYTES;
        if read.stall > Read::UNTIMED {
            all.stall_times.add(stall);
        }
        let is_delayed = read.missed && pattern != Pattern::InOrder;
        if read.missed && !self.engine.has_fetched_since(device, now - read.stall) {
            all.note_unaided(access, pattern);
        } else if (!help.in_doubt || is_delayed) && read.stall != Read::UNTIMED {
            let disk = self.engine.disk_time(device);
            let unaided = help.response.unaided_seconds;
            let unaided = unaided.or_else(|| all.unaided_wait(access, pattern, disk));
            share.saved_seconds = unaided.map_or(0.0, |unaided| unaided - stall);
            all.add_saving(share.saved_seconds);
        }
        if idle {
            let members = self.arrays.get(&device).map_or(0, |survey| survey.disks.len());
            let scattered = pattern != Pattern::InOrder;
            let readers = self.engine.waiting_readers(device);
            share.avoidable_seconds =
                all.forecast.read(now, &Waited { extent, stall, scattered, readers, members });
            all.savings.idle_stall_seconds += stall;
            all.savings.avoidable_seconds += share.avoidable_seconds;
        }
        let needed = stall + share.saved_seconds;
        let pattern = if help.response.in_scan { Pattern::InOrder } else { pattern };
        let (entry, program) = all.programs.entry((uid, name));
        entry.add(now, &share, pattern, needed);
        let source = help.response.source.map(LoadSource::id).or(help.source);
        program.source = source.filter(|_| !read.missed).or(program.source);
        let (entry, file) = all.files.entry((uid, extent.file));
        entry.add(now, &share, pattern, needed);
        (file.program, file.size) = (Some(name), access.size.unwrap_or(file.size));
        file.place = file.place.take().or_else(|| self.names.get(extent.file));
    }
}
