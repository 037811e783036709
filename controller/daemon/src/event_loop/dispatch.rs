//! Hands the engine's commands to a back end, and their ends back.

use std::sync::Arc;

use tip_ebpf::CgroupId;
use tip_engine::{Extent, Load, Prefetch};

use crate::activity::Activities;
use crate::arrays::Arrays;
use crate::backend::buffer::Buffer;
use crate::backend::page_cache::PageCache;
use crate::backend::{Backend, Completion, DryRun, Loads, Prefetches, Victims};
use crate::params::completion::QUICK_DISK_SECONDS;
use crate::shared::Shared;

/// One thread issues this many requests in their sorted order. It also holds their files open.
const JOB_REQUESTS: usize = 256;

pub(super) struct Dispatcher {
    page_cache: PageCache,
    buffer: Buffer,
    evicted_pages: u64,
}

impl Dispatcher {
    pub fn new(page_cache: PageCache, buffer: Buffer) -> Self {
        Self { page_cache, buffer, evicted_pages: 0 }
    }

    pub fn evicted_pages(&self) -> u64 {
        self.evicted_pages
    }

    /// Has the engine plan, and starts what it asks for. Returns whether it may have more to ask at once.
    pub fn run(
        &mut self,
        shared: &mut Shared,
        arrays: &Arrays,
        activities: &mut Activities,
    ) -> bool {
        let (loads, plan) = (shared.engine.plan_loads(shared.now), shared.engine.plan(shared.now));
        let dry = shared.mode.issues_nothing();
        if dry {
            for load in &loads {
                activities
                    .pretend_load(load, shared.engine.streaming_time(load.extent.file.device));
            }
            plan.prefetch.iter().for_each(|request| activities.pretend(request.extent));
        }
        let backend: &mut dyn Backend = if dry { &mut DryRun } else { &mut self.page_cache };
        let mut done = load(backend, shared, arrays, &loads);
        done.extend(evict(backend, shared, &plan.evict));
        let (direct, cached): (Vec<_>, Vec<_>) = plan.prefetch.iter().partition(|one| {
            shared.memory.is_direct(one.stream)
                && arrays.buffer_of(one.extent.file.device).is_some()
        });
        done.extend(prefetch(backend, shared, arrays, &cached));
        let backend: &mut dyn Backend = if dry { &mut DryRun } else { &mut self.buffer };
        done.extend(prefetch(backend, shared, arrays, &direct));
        let has_room = done.iter().any(|one| !matches!(one, Completion::Evicted(..)));
        done.into_iter().for_each(|completion| self.complete(shared, completion));
        has_room
    }

    pub fn complete(&mut self, Shared { now, engine, .. }: &mut Shared, completion: Completion) {
        match completion {
            Completion::Fetched(all) => all.iter().for_each(|one| engine.fetched(*now, one)),
            Completion::Loaded(load, pages) => engine.loaded(*now, &load, pages),
            Completion::Evicted(all, pages) => {
                self.evicted_pages += pages;
                all.iter().for_each(|one| engine.evicted(*now, one));
            }
        }
    }
}

fn load(
    backend: &mut dyn Backend,
    shared: &Shared,
    arrays: &Arrays,
    loads: &[Load],
) -> Vec<Completion> {
    let key = |load: &Load| (load.extent.file, load.reader.cgroup);
    let batches = loads.chunk_by(|one, other| key(one) == key(other)).map(|run| {
        let (file, cgroup) = key(&run[0]);
        Loads {
            loads: run.to_vec(),
            place: shared.names.get(file),
            charged: shared.memory.target_in(CgroupId(cgroup)),
            tagged: arrays.on_dm_tip().contains(&file.device),
        }
    });
    batches.flat_map(|batch| backend.load(batch)).collect()
}

fn evict(backend: &mut dyn Backend, shared: &Shared, victims: &[Extent]) -> Vec<Completion> {
    if victims.is_empty() {
        return Vec::new();
    }
    let files = victims.chunk_by(|one, other| one.file == other.file);
    let files = files.map(|run| (shared.names.get(run[0].file), run.to_vec())).collect();
    match (shared.engine.config().evicts, shared.probes.tracer()) {
        (true, _) => backend.evict(Victims { files, tracer: None }),
        // Nothing tells whose pages these are.
        (false, None) => DryRun.evict(Victims { files, tracer: None }),
        (false, tracer) => backend.evict(Victims { files, tracer: tracer.cloned() }),
    }
}

fn prefetch(
    backend: &mut dyn Backend,
    shared: &Shared,
    arrays: &Arrays,
    requests: &[Prefetch],
) -> Vec<Completion> {
    let charged = |request: &Prefetch| shared.memory.target_of(request.stream);
    let same_target = |one: &Prefetch, other: &Prefetch| {
        one.stream == other.stream
            || charged(one).as_ref().map(Arc::as_ptr) == charged(other).as_ref().map(Arc::as_ptr)
    };
    let is_quick = |one: &Prefetch| {
        shared
            .engine
            .disk_time(one.extent.file.device)
            .is_some_and(|time| time < QUICK_DISK_SECONDS)
    };
    // A probe's time is its own only if its thread has nothing else to issue.
    let runs =
        requests.chunk_by(|one, other| !one.probe && !other.probe && same_target(one, other));
    let jobs = runs.flat_map(|run| run.chunks(JOB_REQUESTS)).map(|job| Prefetches {
        requests: job.iter().map(|one| (*one, shared.names.get(one.extent.file))).collect(),
        charged: charged(&job[0]),
        tagged: arrays.on_dm_tip(),
        quick: job.iter().all(is_quick),
    });
    jobs.flat_map(|job| backend.prefetch(job)).collect()
}
