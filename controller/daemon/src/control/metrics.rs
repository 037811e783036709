//! The status in Prometheus's text format. Names are only ever added; `docs/metrics.md` lists them.

use prometheus::proto;
use tip_dm::buffer::BufferStats;
use tip_dm::{DiskStats, Layout, Queue};

use super::exporter::Page;
use crate::status::{Device, Histogram, Memory, Source, Status};

pub(crate) const DEFAULT_PORT: u16 = 9917;

fn histogram(name: &str, help: &str, counts: &Histogram) -> proto::MetricFamily {
    let buckets = counts.buckets.iter().map(|(bound, count)| {
        let mut bucket = proto::Bucket::default();
        bucket.set_upper_bound(*bound);
        bucket.set_cumulative_count(*count);
        bucket
    });
    let mut histogram = proto::Histogram::default();
    histogram.set_bucket(buckets.collect());
    histogram.set_sample_count(counts.count);
    histogram.set_sample_sum(counts.sum_seconds);
    let (mut metric, mut family) = (proto::Metric::default(), proto::MetricFamily::default());
    metric.set_histogram(histogram);
    family.set_name(format!("tip_{name}"));
    family.set_help(help.into());
    family.set_field_type(proto::MetricType::HISTOGRAM);
    family.set_metric(vec![metric]);
    family
}

#[rustfmt::skip]
pub(crate) fn render(status: &Status) -> String {
    let (page, Status { reads, cache, model, hints, .. }) = (Page::default(), status);
    page.counts("build_info", "The daemon's version", "version", &[(&status.version, 1)]);
    page.count("observing", "1 if the daemon issues nothing", status.observe.into());
    page.count("paused", "1 while it is paused", status.paused.into());
    page.count("reload_failed", "1 if the latest reload was refused", status.reload_failed.into());
    page.count("missing_paths", "Paths to manage that do not exist now", status.missing_paths.len() as u64);
    page.count("history_save_failed", "1 if the latest save of the history failed", status.history_error.is_some().into());
    page.count("warnings_total", "Warnings and errors that the daemon has logged", status.warnings);
    page.value("process_cpu_seconds_total", "The daemon's processor time", Some(status.process.cpu_seconds));
    page.count("process_resident_bytes", "Its memory", status.process.resident_bytes);
    page.count("process_open_files", "Its descriptors", status.process.open_files);
    page.value("saved_seconds_total", "An estimate of the waiting that prefetches have saved", Some(status.savings.saved_seconds));
    page.value("lost_seconds_total", "An estimate of the waiting that they have caused", Some(status.savings.lost_seconds));
    page.value("avoidable_seconds_total", "An estimate of the waiting that they would have saved while observing or paused", Some(status.savings.avoidable_seconds));
    page.counts("read_bytes_total", "Bytes that programs read, by where they came from", "result",
        &[("hit", reads.hit_bytes), ("prefetch_hit", reads.prefetch_hit_bytes), ("miss", reads.miss_bytes)]);
    page.count("direct_read_bytes_total", "Bytes read with O_DIRECT, past the page cache", reads.direct_bytes);
    page.count("faults_total", "Page faults on mapped files", reads.faults);
    page.count("stalls_total", "Times that a program waited for data", reads.stalls);
    page.value("stall_seconds_total", "Time that programs waited for data", Some(reads.stall_seconds));
    page.value("metadata_stall_seconds_total", "Time that they waited for inodes and folders", Some(reads.metadata_stall_seconds));
    page.count("lost_events_total", "Events that did not fit the ring", status.lost_events);

    page.counts("hints_total", "Hints, by what became of them", "result", &[
        ("accepted", hints.accepted), ("malformed", hints.malformed), ("unreadable", hints.unreadable),
        ("unmanaged", hints.unmanaged), ("over_limit", hints.over_limit), ("lost", hints.lost),
        ("switched_off", hints.switched_off)]);
    page.count("streams", "Open streams of hints", model.streams);
    let by_source = |name, help, field: fn(&Source) -> u64| {
        page.counts(name, help, "source", &status.sources.iter().map(|s| (&*s.name, field(s))).collect::<Vec<_>>());
    };
    page.count("unexamined_reads_total", "Reads that came faster than the predictors took them", status.unexamined_reads);
    page.count("history_bytes", "The memory of the learned sequences", status.history_bytes);
    page.count("working_set_bytes", "The memory of the list of pages in use", status.working_set_bytes);
    by_source("source_on", "0 while a source is switched off", |s| s.patience.is_some().into());
    by_source("source_patience_reads", "Reads that must agree with a guess before it is fetched from a slow disk", |s| s.patience.unwrap_or(0).into());
    by_source("source_backoffs", "Pairs of user and file for which it needs more than usual, or is off for now", |s| s.backoffs);
    by_source("predicted_bytes_total", "Bytes that hints and guesses named", |s| s.predicted_bytes);
    by_source("scouted_bytes_total", "Bytes read from disk to make guesses", |s| s.scouted_bytes);
    by_source("prefetched_bytes_total", "Bytes that prefetches read from disk", |s| s.prefetched_bytes);
    by_source("prefetch_used_bytes_total", "Prefetched bytes that a program read", |s| s.used_bytes);
    by_source("prefetch_late_bytes_total", "Used bytes that a program had to wait for", |s| s.late_bytes);
    by_source("prefetch_wasted_bytes_total", "Prefetched bytes that no program read in time", |s| s.wasted_bytes);

    page.count("cache_size_bytes", "The cache that the engine plans for", cache.size_bytes);
    page.value("cache_resident_bytes", "Cached bytes of managed files, under --cache-size", cache.resident_bytes.map(|n| n as f64));
    page.count("cache_orphan_bytes", "Victims that are dirty or mapped, and cannot go yet", cache.orphan_bytes);
    page.count("cache_inserted_bytes_total", "Bytes that entered the cache", cache.inserted_bytes);
    page.count("cache_removed_bytes_total", "Bytes that left the cache", cache.removed_bytes);
    page.count("cache_evicted_bytes_total", "Bytes that tip removed from the cache", cache.evicted_bytes);

    let by_memory = |name, help, field: fn(&Memory) -> u64| {
        page.counts(name, help, "memory", &status.memories.iter().map(|m| (&*m.name, field(m))).collect::<Vec<_>>());
    };
    by_memory("memory_limit_bytes", "All that the domain may use", |m| m.limit_bytes);
    by_memory("memory_size_bytes", "The page cache that it has room for", |m| m.size_bytes);
    by_memory("memory_cached_bytes", "The page cache that it has", |m| m.cached_bytes);
    by_memory("memory_held_bytes", "The part of that which tip may drop", |m| m.held_bytes);
    by_memory("memory_strained", "1 while it is under memory pressure", |m| m.strained.into());
    let points: Vec<_> = status.memories.iter()
        .flat_map(|m| m.curve.iter().map(|point| (&*m.name, point.scale.to_string(), point.hit_ratio))).collect();
    page.add_labelled("memory_hit_ratio", "H(n) for a cache of `scale` times its size", &["memory", "scale"],
        points.iter().map(|(name, scale, ratio)| (vec![*name, scale], Some(*ratio))));

    page.count("lru_pages", "n: the pages that unhinted reads have", model.lru_pages);
    page.value("lru_hit_ratio", "H(n): the estimated hit ratio of unhinted reads", Some(model.hit_ratio));
    page.value("marginal_hit_ratio", "H'(n): what one more page would add to H(n)", Some(model.marginal_hit_ratio));
    page.value("flush_cost_seconds", "The cost per access of flushing the least valuable hinted page, or 0", Some(model.flush_cost_seconds.unwrap_or(0.0)));
    let by_device = |name, help, field: fn(&Device) -> Option<f64>| {
        page.add(name, help, "device", status.devices.iter().map(|d| (&*d.device, field(d))).collect());
    };
    by_device("horizon_pages", "P: how far ahead prefetching pays", |d| Some(d.horizon_pages));
    by_device("hit_seconds", "T_hit: the time to read a cached page", |d| d.hit_seconds);
    by_device("driver_seconds", "T_driver: the processor time to fetch a page", |d| d.driver_seconds);
    by_device("disk_seconds", "T_disk: the time of one request to an idle device", |d| d.disk_seconds);
    by_device("streaming_bytes_per_second", "How fast the device loads regions", |d| d.streaming_bytes_per_second);
    by_device("prefetches_outstanding", "Prefetches in flight, in units of up to 64 KiB", |d| Some(d.outstanding.into()));
    by_device("prefetches_limit", "The bound on prefetches in flight", |d| Some(d.limit.into()));

    page.counts("array_attached", "1 if the device is on dm-tip", "device",
        &status.arrays.iter().map(|a| (&*a.device, (a.layout == Layout::DmTip).into())).collect::<Vec<_>>());
    page.counts("device_read_bytes_total", "Bytes read from the device for any reason, by the kernel's own count", "device",
        &status.arrays.iter().map(|a| (&*a.device, a.read_bytes)).collect::<Vec<_>>());
    let by_disk = |name, help, field: &dyn Fn(&DiskStats) -> Option<f64>| {
        let disks = status.arrays.iter().flat_map(|a| a.disks.iter().map(|d| (vec![&*a.device, &*d.disk], field(d))));
        page.add_labelled(name, help, &["device", "disk"], disks);
    };
    let by_queue = |name, help, field: fn(Queue) -> u64| by_disk(name, help, &|d| Some(field(d.queue?) as f64));
    by_disk("member_outstanding", "Requests that the disk has now", &|d| Some(d.outstanding as f64));
    by_disk("member_requests_total", "Requests that it has finished", &|d| Some(d.completed as f64));
    by_disk("member_busy_seconds_total", "The time for which it had any", &|d| Some(d.busy_seconds));
    by_queue("member_queued", "Prefetches that dm-tip holds for it", |q| q.queued);
    by_queue("member_demand_total", "Reads and writes that dm-tip forwarded at once", |q| q.demand);
    by_queue("member_prefetches_total", "Tagged prefetches", |q| q.prefetch);
    by_queue("member_promoted_total", "Prefetches that left early for a waiting reader", |q| q.promoted);
    by_queue("member_expired_total", "Prefetches that left at their deadline", |q| q.expired);
    by_queue("member_failed_total", "Errors", |q| q.failed);
    let by_buffer = |name, help, field: fn(BufferStats) -> u64| {
        page.counts(name, help, "device", &status.buffers.iter().map(|b| (&*b.device, field(b.counts))).collect::<Vec<_>>());
    };
    by_buffer("buffer_size_bytes", "The bound on dm-tip's buffer for direct readers", |b| b.size_bytes);
    by_buffer("buffer_used_bytes", "What it holds now", |b| b.used_bytes);
    by_buffer("buffer_filled_bytes_total", "Prefetches that it has taken", |b| b.filled_bytes);
    by_buffer("buffer_refused_bytes_total", "Those that found no room", |b| b.refused_bytes);
    by_buffer("buffer_hit_bytes_total", "Reads that it has answered", |b| b.hit_bytes);
    by_buffer("buffer_wasted_bytes_total", "Dropped unread, for room or for age", |b| b.wasted_bytes);
    by_buffer("buffer_invalidated_bytes_total", "Dropped unread for a write, an error or a suspend", |b| b.invalidated_bytes);
    by_buffer("buffer_reclaimed_bytes_total", "Dropped unread for lack of memory", |b| b.reclaimed_bytes);
    page.value("unbuffered_stall_seconds_total", "Time that programs waited for direct reads from devices with no buffer", Some(status.savings.unbuffered_stall_seconds));
    page.text_with([histogram("stall_duration_seconds", "How long programs' waits for data were", &status.stall_times)])
}
