//! The status for a person to read.

use std::fmt::{self, Display, Formatter};
use std::time::Duration;

use bytesize::ByteSize;
use tip_dm::buffer::BufferStats;
use tip_dm::{DiskStats, Layout};

use super::{Memory, Source, Status};
use crate::text::printable;

/// Seconds, in a unit that suits them.
pub fn time(seconds: Option<f64>) -> String {
    let time = seconds.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    time.map_or("unmeasured".into(), |time| format!("{time:.1?}"))
}

/// A user's name, or else the number. This may ask a directory server, so the daemon's loop must not.
pub fn user_name(uid: u32) -> String {
    let user = nix::unistd::User::from_uid(uid.into()).ok().flatten();
    user.map_or_else(|| uid.to_string(), |user| printable(user.name))
}

/// A heading, and a line for each disk.
pub fn disk_table(disks: &[DiskStats]) -> Vec<String> {
    let line = |cells: Vec<String>| cells.iter().map(|cell| format!("{cell:>9}")).collect();
    let heading =
        ["disk", "at disk", "service", "queued", "demand", "prefetch", "promoted", "failed"];
    let rows = disks.iter().map(|disk| {
        let service =
            (disk.completed > 0).then(|| time(Some(disk.busy_seconds / disk.completed as f64)));
        let counts = disk.queue.iter().flat_map(|queue| {
            [queue.queued, queue.demand, queue.prefetch, queue.promoted, queue.failed]
        });
        let own =
            [printable(&disk.disk), disk.outstanding.to_string(), service.unwrap_or("-".into())];
        own.into_iter().chain(counts.map(|count| count.to_string())).collect::<Vec<_>>()
    });
    let heading = rows
        .clone()
        .next()
        .map(|first| heading.iter().take(first.len()).map(|name| name.to_string()).collect());
    heading.into_iter().chain(rows).map(line).collect()
}

/// A buffer's counts.
pub fn buffer_line(buffer: &BufferStats) -> String {
    let wasted = buffer.wasted_bytes + buffer.reclaimed_bytes;
    let [used, size, filled, hit, wasted, invalidated] = [
        buffer.used_bytes,
        buffer.size_bytes,
        buffer.filled_bytes,
        buffer.hit_bytes,
        wasted,
        buffer.invalidated_bytes,
    ]
    .map(ByteSize);
    format!(
        "{used} of {size} in use; {filled} filled, {hit} hit, {wasted} wasted, {invalidated} invalidated"
    )
}

impl Memory {
    /// What more or less memory would do.
    pub fn advice(&self) -> String {
        const NOTICEABLE: f64 = 0.01;
        let Some(now) = self.curve.iter().find(|point| point.scale == 1.0) else {
            return String::new();
        };
        let best = self.curve.last().map_or(0.0, |point| point.hit_ratio);
        if best < NOTICEABLE {
            return "No reuse seen that up to twice this cache would catch".into();
        }
        let enough = |ratio: f64| {
            self.curve.iter().find(|point| point.hit_ratio >= ratio - NOTICEABLE).unwrap_or(now)
        };
        let (more, least) = (enough(best), enough(now.hit_ratio));
        let half = self.curve.iter().find(|point| point.scale == 0.5).unwrap_or(now);
        let percent = |ratio: f64| format!("{:.0}%", 100.0 * ratio);
        let gain = match more.scale > 1.0 {
            true => format!(
                "{} more would give {}",
                ByteSize(more.size_bytes.saturating_sub(now.size_bytes)),
                percent(more.hit_ratio)
            ),
            false => "More would not help".into(),
        };
        let loss = match least.scale < 1.0 {
            true => format!("{} would do as well", ByteSize(least.size_bytes)),
            false => format!("half would give {}", percent(half.hit_ratio)),
        };
        format!("{} of unhinted reads hit. {gain}, and {loss}", percent(now.hit_ratio))
    }
}

impl Status {
    fn write_memories(&self, out: &mut Formatter) -> fmt::Result {
        for memory in &self.memories {
            let [size, cached, held] =
                [memory.size_bytes, memory.cached_bytes, memory.held_bytes].map(ByteSize);
            let strained = if memory.strained { "; under pressure" } else { "" };
            writeln!(
                out,
                "Memory     {}: room for {size}, {cached} cached, {held} held by tip{strained}",
                printable(&memory.name)
            )?;
            writeln!(out, "           {}", memory.advice())?;
        }
        Ok(())
    }

    fn write_reads(&self, out: &mut Formatter) -> fmt::Result {
        let reads = &self.reads;
        let all = reads.hit_bytes + reads.prefetch_hit_bytes + reads.miss_bytes;
        let direct = ByteSize(reads.direct_bytes);
        if all == 0 && direct.0 > 0 {
            let stalled = time(Some(reads.stall_seconds));
            return writeln!(
                out,
                "Reads      {direct}, all past the page cache; {stalled} of waiting"
            );
        } else if all == 0 {
            return writeln!(out, "Reads      none yet");
        }
        let [hit, prefetched, missed] =
            [reads.hit_bytes, reads.prefetch_hit_bytes, reads.miss_bytes]
                .map(|bytes| 100.0 * bytes as f64 / all as f64);
        let (all, stalled) = (ByteSize(all), time(Some(reads.stall_seconds)));
        writeln!(
            out,
            "Reads      {all}: {hit:.1}% cached, {prefetched:.1}% prefetched, {missed:.1}% missed"
        )?;
        let metadata = time(Some(reads.metadata_stall_seconds));
        writeln!(
            out,
            "Stalls     {}, for {stalled} in all; {metadata} more for inodes and folders",
            reads.stalls
        )
    }

    fn write_hints(&self, out: &mut Formatter) -> fmt::Result {
        let hints = &self.hints;
        write!(out, "Hints      {} accepted", hints.accepted)?;
        let others = [
            (hints.unreadable, "for missing or forbidden files"),
            (hints.unmanaged, "not for managed files"),
            (hints.malformed, "malformed"),
            (hints.over_limit, "past a limit"),
            (hints.lost, "lost"),
            (hints.switched_off, "switched off"),
        ];
        for (count, outcome) in others.into_iter().filter(|(count, _)| *count > 0) {
            write!(out, ", {count} {outcome}")?;
        }
        writeln!(out, "; {} streams open", self.model.streams)?;
        if let Some(path) = &self.history_path {
            let (size, path) = (ByteSize(self.history_bytes), printable(path));
            match &self.history_error {
                None => writeln!(out, "History    {size}, kept in {path}")?,
                Some(error) => {
                    writeln!(out, "History    {size}, NOT SAVED in {path}: {}", printable(error))?;
                }
            }
        }
        Ok(())
    }

    fn write_sources(&self, out: &mut Formatter) -> fmt::Result {
        let row = |out: &mut Formatter, name: &str, cells: [String; 5], fetches: &str| {
            write!(out, "{name:<10}")?;
            cells.iter().try_for_each(|cell| write!(out, " {cell:>10}"))?;
            writeln!(out, "  {fetches}")
        };
        writeln!(out)?;
        row(
            out,
            "Source",
            ["predicted", "prefetched", "used", "late", "wasted"].map(Into::into),
            "fetches",
        )?;
        for source in &self.sources {
            let Source {
                predicted_bytes,
                prefetched_bytes,
                used_bytes,
                late_bytes,
                wasted_bytes,
                ..
            } = *source;
            let cells = [predicted_bytes, prefetched_bytes, used_bytes, late_bytes, wasted_bytes];
            let fetches = match source.patience {
                None => "off".into(),
                Some(0) if source.name == crate::sources::HINTS_NAME => "at once".into(),
                Some(0) => "when it pays".into(),
                Some(reads) if source.backoffs == 0 => format!("after {reads}"),
                Some(_) => format!("backed off on {} files", source.backoffs),
            };
            row(
                out,
                &printable(&source.name),
                cells.map(|bytes| ByteSize(bytes).to_string()),
                &fetches,
            )?;
        }
        Ok(())
    }

    fn write_direct_readers(&self, out: &mut Formatter) -> fmt::Result {
        for reader in &self.direct_readers {
            let (name, pid) = (printable(&reader.name), reader.pid);
            writeln!(
                out,
                "Direct     {name} (process {pid}) reads with O_DIRECT, and its device has no buffer"
            )?;
            writeln!(out, "           To change that, {}", printable(&reader.remedy))?;
        }
        Ok(())
    }

    fn write_model(&self, out: &mut Formatter) -> fmt::Result {
        let (cache, model) = (&self.cache, &self.model);
        let (size, evicted) = (ByteSize(cache.size_bytes), ByteSize(cache.evicted_bytes));
        match cache.resident_bytes.map(ByteSize) {
            Some(resident) => {
                writeln!(out, "\nCache      {resident} of {size}; {evicted} evicted")?;
            }
            None => writeln!(out, "\nCache      shared with the kernel; {evicted} evicted")?,
        }
        self.write_memories(out)?;
        write!(
            out,
            "Model      H(n) {:.3}, H'(n) {:.1e} a page",
            model.hit_ratio, model.marginal_hit_ratio
        )?;
        match model.flush_cost_seconds {
            Some(cost) => writeln!(out, ", flush cost {cost:.1e} s an access")?,
            None => writeln!(out)?,
        }
        for device in &self.devices {
            let [disk, hit, driver] =
                [device.disk_seconds, device.hit_seconds, device.driver_seconds].map(time);
            let (name, horizon) = (printable(&device.device), device.horizon_pages);
            let rate = device.streaming_bytes_per_second.map(|rate| ByteSize(rate as u64));
            let streams = rate.map(|rate| format!(", streams {rate}/s")).unwrap_or_default();
            writeln!(
                out,
                "Device     {name}: horizon {horizon:.0} pages, T_disk {disk}, T_hit {hit}, T_driver {driver}{streams}"
            )?;
        }
        Ok(())
    }
}

impl Display for Status {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        let (version, verb) =
            (printable(&self.version), if self.observe { "Observing" } else { "Managing" });
        writeln!(out, "tip {version}, process {}, up {:.0} s", self.pid, self.uptime_seconds)?;
        for path in &self.paths {
            writeln!(out, "{verb:<10} {}", printable(path))?;
        }
        for path in &self.missing_paths {
            writeln!(out, "Missing    {}, which is picked up when it appears", printable(path))?;
        }
        for path in &self.excluded {
            writeln!(out, "Excluding  {}", printable(path))?;
        }
        if self.paused {
            writeln!(out, "Paused     until `tip resume`")?;
        }
        if self.reload_failed {
            writeln!(out, "Warning    the latest reload was refused; `tip reload` says why")?;
        }
        if self.warnings > 0 {
            writeln!(out, "Warnings   {} in the daemon's log", self.warnings)?;
        }
        if let Some(rate) = self.max_prefetch_rate {
            writeln!(out, "Capped     at {} a second", ByteSize(rate))?;
        }
        if let Some(address) = &self.metrics_address {
            writeln!(out, "Metrics    http://{}/metrics", printable(address))?;
        }
        self.write_reads(out)?;
        self.write_direct_readers(out)?;
        self.write_hints(out)?;
        self.write_sources(out)?;
        self.write_model(out)?;
        for array in self.arrays.iter().filter(|array| array.layout != Layout::Single) {
            let on = if array.layout == Layout::DmTip { ", on dm-tip" } else { "" };
            writeln!(out, "\nArray      {}{on}", printable(&array.device))?;
            disk_table(&array.disks).iter().try_for_each(|line| writeln!(out, "{line}"))?;
            for buffer in self.buffers.iter().filter(|buffer| buffer.device == array.device) {
                writeln!(out, "Buffer     {}", buffer_line(&buffer.counts))?;
            }
        }
        if self.lost_events > 0 {
            writeln!(
                out,
                "Lost       {} events, which came faster than the daemon took them",
                self.lost_events
            )?;
        }
        writeln!(out, "\n{}", self.verdict_lines().join("\n"))
    }
}
