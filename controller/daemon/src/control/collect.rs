//! Gathers the status from the engine and the probes.

use std::net::SocketAddr;

use tip_ebpf::{Tracer, device_name};
use tip_engine::{DomainId, PAGE_BYTES, SourceId};
use tip_predict::Kind;

use super::{
    Array, Cache, CurvePoint, Device, HintCounts, Memory, Model, Process, Reads, Source, Status,
    Viewer,
};
use crate::controller::Controller;
use crate::{roots, sources};

const CURVE_SCALES: [f64; 9] = [0.0625, 0.125, 0.25, 0.5, 0.75, 1.0, 1.25, 1.5, 2.0];

/// What cannot be read shows as 0.
fn own_process() -> Process {
    let time = nix::time::clock_gettime(nix::time::ClockId::CLOCK_PROCESS_CPUTIME_ID);
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let kilobytes = status.lines().find_map(|line| {
        line.strip_prefix("VmRSS:")?.split_whitespace().next()?.parse::<u64>().ok()
    });
    Process {
        cpu_seconds: time.map_or(0.0, |time| std::time::Duration::from(time).as_secs_f64()),
        resident_bytes: kilobytes.unwrap_or(0) << 10,
        open_files: std::fs::read_dir("/proc/self/fd").map_or(0, Iterator::count) as u64,
    }
}

impl Controller {
    fn memory(&self, (id, name): (DomainId, String)) -> Memory {
        let report = self.engine.domain_report(id);
        let point = |scale| {
            let pages = (report.memory.capacity as f64 * scale) as u64;
            CurvePoint {
                scale,
                size_bytes: pages * PAGE_BYTES,
                hit_ratio: report.lru.hit_ratio(pages),
            }
        };
        Memory {
            name,
            limit_bytes: report.memory.limit * PAGE_BYTES,
            size_bytes: report.memory.capacity * PAGE_BYTES,
            cached_bytes: report.memory.cached.max(report.held_pages) * PAGE_BYTES,
            held_bytes: report.held_pages * PAGE_BYTES,
            strained: report.memory.strained,
            unhinted_bytes_per_second: report.unhinted_rate * PAGE_BYTES as f64,
            curve: CURVE_SCALES.map(point).into(),
        }
    }

    fn source(&self, (id, name): (SourceId, &'static str)) -> Source {
        let kind = Kind::ALL.into_iter().find(|kind| kind.id() == id);
        let tally = self.engine.tally(id);
        let scouted = (self.guesses.as_ref().zip(kind))
            .map(|(guesses, kind)| guesses.progress.scouted_pages[kind.index()]);
        let usual = kind.map_or(0, Kind::patience);
        let backoffs = || self.engine.backoffs().filter(|(source, ..)| *source == id);
        let most = backoffs().filter_map(|(.., caution)| caution.patience(usual)).max();
        Source {
            name: name.into(),
            patience: (!self.sources_off.contains(&name)).then_some(most.unwrap_or(usual)),
            backoffs: backoffs().count() as u64,
            predicted_bytes: tally.predicted * PAGE_BYTES,
            scouted_bytes: scouted.unwrap_or(0) * PAGE_BYTES,
            prefetched_bytes: tally.prefetched * PAGE_BYTES,
            used_bytes: tally.used * PAGE_BYTES,
            late_bytes: tally.late * PAGE_BYTES,
            wasted_bytes: tally.wasted * PAGE_BYTES,
        }
    }

    pub(crate) fn status(&self, metrics: Option<SocketAddr>, viewer: Viewer) -> Status {
        let paths =
            |all| roots::shown(all).iter().map(|path| path.to_string_lossy().into()).collect();
        let counters = self.tracer().map(Tracer::counters).unwrap_or_default();
        let report = self.engine.report();
        let devices = report.devices.iter().map(|device| Device {
            device: device_name(device.device),
            hit_seconds: device.hit,
            driver_seconds: device.driver,
            disk_seconds: device.disk,
            streaming_bytes_per_second: self
                .engine
                .streaming_rate(device.device)
                .map(|pages| pages * PAGE_BYTES as f64),
            horizon_pages: device.horizon,
            outstanding: device.outstanding,
            limit: device.limit,
        });
        let arrays = self.arrays.iter().map(|(device, survey)| Array {
            device: device_name(*device),
            layout: survey.layout,
            disks: survey.disks.clone(),
            read_bytes: survey.read_bytes,
        });
        let guesses = self.guesses.as_ref();
        Status {
            version: env!("CARGO_PKG_VERSION").into(),
            pid: std::process::id(),
            uptime_seconds: self.now.seconds(),
            observe: self.observe,
            paused: self.paused,
            reload_failed: self.reload_failed,
            max_prefetch_rate: self.max_prefetch_rate,
            process: own_process(),
            paths: paths(&self.territory.roots),
            excluded: paths(&self.territory.excluded),
            missing_paths: self
                .missing_paths
                .iter()
                .map(|path| path.to_string_lossy().into())
                .collect(),
            metrics_address: metrics.map(|address| address.to_string()),
            reads: Reads {
                hit_bytes: counters.hit_bytes,
                prefetch_hit_bytes: counters.prefetch_hit_bytes,
                miss_bytes: counters.miss_bytes,
                direct_bytes: counters.direct_bytes,
                faults: counters.faults,
                stalls: counters.stalls,
                stall_seconds: counters.stall_time.seconds(),
                metadata_stall_seconds: self.activities.metadata_seconds,
            },
            hints: HintCounts { lost: counters.lost_hints, ..self.hints.counts.clone() },
            sources: sources::all().map(|source| self.source(source)).collect(),
            cache: Cache {
                size_bytes: self.engine.domain_report(DomainId::FIRST).memory.capacity * PAGE_BYTES,
                resident_bytes: report.resident_pages.map(|pages| pages * PAGE_BYTES),
                orphan_bytes: report.orphan_pages * PAGE_BYTES,
                inserted_bytes: counters.inserted_bytes,
                removed_bytes: counters.removed_bytes,
                evicted_bytes: self.evicted_pages * PAGE_BYTES,
            },
            memories: self.memories.names().map(|domain| self.memory(domain)).collect(),
            model: Model {
                streams: report.streams as u64,
                lru_pages: report.lru_pages,
                hit_ratio: report.hit_ratio,
                marginal_hit_ratio: report.marginal_hit_ratio,
                flush_cost_seconds: report.flush_cost,
            },
            devices: devices.collect(),
            arrays: arrays.collect(),
            arrays_seen_seconds: self.surveyed_at.seconds(),
            lost_events: counters.lost_events,
            unexamined_reads: guesses.map_or(0, |guesses| guesses.dropped),
            history_path: guesses.map(|guesses| guesses.history.to_string_lossy().into()),
            history_bytes: guesses.map_or(0, |guesses| guesses.progress.history_bytes as u64),
            history_error: guesses
                .and_then(|guesses| guesses.progress.history_error)
                .or(self.warm.as_ref().and_then(|warm| warm.store.error))
                .map(|error| error.to_string()),
            working_set_bytes: self.warm.as_ref().map_or(0, |warm| warm.sets.bytes() as u64),
            warnings: crate::log::warnings(),
            direct_readers: self.direct_readers.recent(self.now, viewer),
            savings: self.activities.savings(),
            stall_times: self.activities.stall_times.clone(),
            readers: self.explain(viewer),
            programs: self.activities.programs(viewer),
            files: self.activities.files(viewer),
        }
    }
}
