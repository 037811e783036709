//! Gathers the status from the engine and the probes.

use std::net::SocketAddr;

use tip_ebpf::device_name;
use tip_engine::{DomainId, PAGE_BYTES, SourceId};
use tip_predict::SourceKind;

use crate::activity::Activities;
use crate::arrays::Arrays;
use crate::hints::Hints;
use crate::inference::Guesses;
use crate::paths::roots;
use crate::shared::Shared;
use crate::sources;
use crate::status::{
    Array, Buffer, Cache, CurvePoint, Device, HintCounts, Memory, Model, Process, Reads, Source,
    Status, Viewer,
};
use crate::warm::Warm;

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

/// The parts that the status tells of.
pub(crate) struct Parts<'a> {
    pub shared: &'a Shared,
    pub hints: &'a Hints,
    pub guesses: Option<&'a Guesses>,
    pub warm: Option<&'a Warm>,
    pub arrays: &'a Arrays,
    pub activities: &'a Activities,
    pub evicted_pages: u64,
}

impl Parts<'_> {
    fn memory(&self, (id, name): (DomainId, String)) -> Memory {
        let report = self.shared.engine.domain_report(id);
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
        let kind = SourceKind::ALL.iter().copied().find(|kind| kind.id() == id);
        let tally = self.shared.engine.tally(id);
        let scouted = (self.guesses.zip(kind))
            .map(|(guesses, kind)| guesses.progress().scouted_pages[kind.index()]);
        let usual = kind.map_or(0, SourceKind::min_matches);
        let backoffs = || self.shared.engine.backoffs().filter(|(source, ..)| *source == id);
        let most = backoffs().filter_map(|(.., level)| level.min_matches(usual)).max();
        Source {
            name: name.into(),
            patience: (!self.shared.mode.is_off(name)).then_some(most.unwrap_or(usual)),
            backoffs: backoffs().count() as u64,
            predicted_bytes: tally.predicted * PAGE_BYTES,
            scouted_bytes: scouted.unwrap_or(0) * PAGE_BYTES,
            prefetched_bytes: tally.prefetched * PAGE_BYTES,
            used_bytes: tally.used * PAGE_BYTES,
            late_bytes: tally.late * PAGE_BYTES,
            wasted_bytes: tally.wasted * PAGE_BYTES,
        }
    }

    pub fn status(&self, metrics: Option<SocketAddr>, viewer: Viewer) -> Status {
        let paths =
            |all| roots::shown(all).iter().map(|path| path.to_string_lossy().into()).collect();
        let counters =
            self.shared.probes.tracer().map(|tracer| tracer.counters()).unwrap_or_default();
        let mode = &self.shared.mode;
        let report = self.shared.engine.report();
        let devices = report.devices.iter().map(|device| Device {
            device: device_name(device.device),
            hit_seconds: device.hit,
            driver_seconds: device.driver,
            disk_seconds: device.disk,
            streaming_bytes_per_second: self
                .shared
                .engine
                .streaming_rate(device.device)
                .map(|pages| pages * PAGE_BYTES as f64),
            horizon_pages: device.horizon,
            outstanding: device.outstanding,
            limit: device.limit,
        });
        let arrays = self.arrays.iter().map(|(device, survey)| Array {
            device: device_name(device),
            layout: survey.layout,
            disks: survey.disks.clone(),
            read_bytes: survey.read_bytes,
        });
        let guesses = self.guesses;
        Status {
            version: env!("CARGO_PKG_VERSION").into(),
            pid: std::process::id(),
            uptime_seconds: self.shared.now.seconds(),
            observe: mode.observe,
            paused: mode.paused,
            reload_failed: mode.reload_failed,
            max_prefetch_rate: mode.max_prefetch_rate,
            process: own_process(),
            paths: paths(&mode.paths.roots),
            excluded: paths(&mode.paths.excluded),
            missing_paths: mode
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
                metadata_stall_seconds: self.activities.metadata_seconds(),
            },
            hints: HintCounts { lost: counters.lost_hints, ..self.hints.counts() },
            sources: sources::all().map(|source| self.source(source)).collect(),
            cache: Cache {
                size_bytes: self.shared.engine.domain_report(DomainId::FIRST).memory.capacity
                    * PAGE_BYTES,
                resident_bytes: report.resident_pages.map(|pages| pages * PAGE_BYTES),
                orphan_bytes: report.orphan_pages * PAGE_BYTES,
                inserted_bytes: counters.inserted_bytes,
                removed_bytes: counters.removed_bytes,
                evicted_bytes: self.evicted_pages * PAGE_BYTES,
            },
            memories: self.shared.memory.names().map(|domain| self.memory(domain)).collect(),
            model: Model {
                streams: report.streams as u64,
                lru_pages: report.lru_pages,
                hit_ratio: report.hit_ratio,
                marginal_hit_ratio: report.marginal_hit_ratio,
                flush_cost_seconds: report.flush_cost,
            },
            devices: devices.collect(),
            arrays: arrays.collect(),
            buffers: self
                .arrays
                .buffers()
                .map(|(device, counts)| Buffer { device: device_name(device), counts })
                .collect(),
            arrays_seen_seconds: self.arrays.seen_at().seconds(),
            lost_events: counters.lost_events,
            unexamined_reads: guesses.map_or(0, |guesses| guesses.dropped()),
            history_path: guesses.map(|guesses| guesses.history().to_string_lossy().into()),
            history_bytes: guesses.map_or(0, |guesses| guesses.progress().history_bytes as u64),
            history_error: guesses
                .and_then(|guesses| guesses.progress().history_error)
                .or(self.warm.and_then(Warm::save_error))
                .map(|error| error.to_string()),
            working_set_bytes: self.warm.map_or(0, Warm::bytes) as u64,
            warnings: crate::log::warnings(),
            direct_readers: self.activities.direct_readers(self.shared.now, viewer),
            savings: self.activities.savings(),
            stall_times: self.activities.stall_times(),
            readers: self.activities.explain(self.shared, viewer),
            programs: self.activities.programs(viewer),
            files: self.activities.files(viewer),
        }
    }
}
