//! The screen of `tip top`. It fits 80 by 24, and lists more on a larger one.

use bytesize::ByteSize;
use ratatui::Frame;
use ratatui::layout::Constraint::{Fill, Length};
use ratatui::layout::{Layout, Rect};
use ratatui::style::Stylize;
use ratatui::text::{Line, Span};
use ratatui::widgets::{Paragraph, Row, Table, Wrap};
use tip_daemon::status::{Activity, Status, time, user_name};
use tip_daemon::text::printable;

/// The latest two looks. Rates are between them, or since the daemon's start at first.
pub struct View {
    before: Status,
    now: Status,
    /// The daemon looks at the disks at its own pace. This has its look before the one in `now`.
    disks_before: Status,
    trouble: Option<String>,
    /// It shows what `tip explain` does, in place of the tables.
    pub explains: bool,
}

fn size(bytes: f64) -> String {
    ByteSize(bytes as u64).display().iec_short().to_string()
}

fn percent(part: f64, whole: f64) -> String {
    if whole > 0.0 { format!("{:.0}%", 100.0 * part / whole) } else { "-".into() }
}

/// The end of a name says most about it.
fn ending(name: &str, width: usize) -> String {
    let name = printable(name);
    let fits =
        |start: &usize| Span::raw(&name[*start..]).width() + usize::from(*start > 0) <= width;
    match name
        .char_indices()
        .map(|(start, _)| start)
        .skip(name.chars().count().saturating_sub(width))
        .find(fits)
    {
        Some(start @ 1..) => format!("…{}", &name[start..]),
        _ => name,
    }
}

/// The first column has names, and takes the width that the figures leave.
fn table<const N: usize>(
    frame: &mut Frame,
    area: Rect,
    heading: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
) {
    let widths = heading.map(|title| title.len().max(6) as u16);
    let names = area.width.saturating_sub(widths[1..].iter().map(|width| width + 1).sum());
    let row = |cells: [String; N]| {
        let (name, figures) =
            (Line::raw(ending(&cells[0], names.into())), cells.into_iter().skip(1));
        Row::new([name].into_iter().chain(figures.map(|cell| Line::raw(cell).right_aligned())))
    };
    let widths = [Length(names)].into_iter().chain(widths[1..].iter().map(|width| Length(*width)));
    let table = Table::new(rows.take(area.height.into()).map(row), widths);
    frame.render_widget(table.header(row(heading.map(Into::into)).reversed()), area);
}

impl View {
    pub fn new(now: Status) -> Self {
        Self {
            before: Status::default(),
            now,
            disks_before: Status::default(),
            trouble: None,
            explains: false,
        }
    }

    pub fn update(&mut self, status: anyhow::Result<Status>) {
        match status {
            Ok(status) if status.pid != self.now.pid => {
                *self = Self { explains: self.explains, ..Self::new(status) }
            }
            Ok(status) => {
                if status.arrays_seen_seconds > self.now.arrays_seen_seconds {
                    self.disks_before = self.now.clone();
                }
                (self.before, self.trouble) = (std::mem::replace(&mut self.now, status), None);
            }
            Err(error) => self.trouble = Some(error.to_string()),
        }
    }

    fn rate(&self, now: f64, before: f64) -> f64 {
        (now - before).max(0.0) / (self.now.uptime_seconds - self.before.uptime_seconds).max(1e-3)
    }

    fn summary(&self) -> Vec<Line<'_>> {
        let (now, rate) = (&self.now, |field: fn(&Status) -> f64| {
            self.rate(field(&self.now), field(&self.before))
        });
        let parts = [
            rate(|status| status.reads.hit_bytes as f64),
            rate(|status| status.reads.prefetch_hit_bytes as f64),
            rate(|status| status.reads.miss_bytes as f64),
        ];
        let (all, [hit, prefetched, missed]) =
            (parts.iter().sum(), parts.map(|part| percent(part, parts.iter().sum())));
        let mode = if now.paused {
            "paused on"
        } else if now.observe {
            "observing"
        } else {
            "managing"
        };
        let stalled = rate(|status| status.reads.stall_seconds);
        let cost = 100.0 * rate(|status| status.process.cpu_seconds);
        vec![
            Line::from(vec![
                format!("tip {}", printable(&now.version)).bold(),
                format!("  (q quits, e explains)  {mode} {}", printable(now.paths.join(" ")))
                    .into(),
            ]),
            self.trouble.as_ref().map_or_else(
                || now.verdict().green().into(),
                |trouble| trouble.as_str().red().into(),
            ),
            format!(
                "Reads {}/s: {hit} cached, {prefetched} prefetched, {missed} missed",
                size(all)
            )
            .into(),
            format!(
                "Stalls {stalled:.2} s/s   tip's cost {cost:.1}% of a core, {}   Lost events {}",
                size(now.process.resident_bytes as f64),
                now.lost_events
            )
            .into(),
        ]
    }

    fn draw_sources(&self, frame: &mut Frame, area: Rect) {
        // There is room for those that have fetched most.
        let mut sources: Vec<_> = self.now.sources.iter().collect();
        sources.sort_by_key(|source| std::cmp::Reverse(source.prefetched_bytes));
        let rows = sources.into_iter().map(|source| {
            let [fetched, used, late, wasted] = [
                source.prefetched_bytes,
                source.used_bytes,
                source.late_bytes,
                source.wasted_bytes,
            ]
            .map(|bytes| bytes as f64);
            let accuracy = source.patience.map_or("off".into(), |_| percent(used, used + wasted));
            [source.name.clone(), size(fetched), accuracy, percent(late, used), size(wasted)]
        });
        table(frame, area, ["Source", "fetched", "accuracy", "late", "wasted"], rows);
    }

    fn draw_curve(&self, frame: &mut Frame, area: Rect) {
        let busiest = self
            .now
            .memories
            .iter()
            .rev()
            .max_by_key(|memory| memory.unhinted_bytes_per_second as u64);
        let Some(memory) = busiest else { return };
        let width = usize::from(area.width);
        let title = format!("H(n) of {}", ending(&memory.name, width.saturating_sub(8)));
        let points =
            memory.curve.iter().filter(|point| ![0.0625, 0.75, 1.25].contains(&point.scale));
        let bars = points.map(|point| {
            let mark = if point.scale == 1.0 { '>' } else { ' ' };
            let label = format!(
                "{mark}{:>7} {:>4} ",
                size(point.size_bytes as f64),
                percent(point.hit_ratio, 1.0)
            );
            let bar = "█".repeat(
                (point.hit_ratio.min(1.0) * width.saturating_sub(label.len()) as f64).round()
                    as usize,
            );
            Line::from(vec![label.into(), bar.cyan()])
        });
        let lines: Vec<_> =
            [format!("{title:width$}").reversed().into()].into_iter().chain(bars).collect();
        frame.render_widget(Paragraph::new(lines), area);
    }

    fn draw_readers(
        &self,
        frame: &mut Frame,
        area: Rect,
        title: &str,
        list: fn(&Status) -> &[Activity],
    ) {
        let (idle, bytes) = (self.now.observe || self.now.paused, |one: &Activity| {
            (one.miss_bytes + one.prefetch_hit_bytes) as f64
        });
        let rows = list(&self.now).iter().map(|one| {
            let before = list(&self.before)
                .iter()
                .find(|other| (&other.name, other.uid) == (&one.name, one.uid));
            let gain =
                if idle { one.avoidable_seconds } else { one.saved_seconds - one.lost_seconds };
            [
                one.name.clone(),
                user_name(one.uid),
                size(self.rate(bytes(one), before.map_or(0.0, bytes))),
                percent(one.prefetch_hit_bytes as f64, bytes(one)),
                format!("{:.1}s", one.stall_seconds),
                format!("{gain:.1}s"),
            ]
        });
        table(
            frame,
            area,
            [
                title,
                "    user",
                "disk/s",
                "prefetched",
                "stalled",
                if idle { "avoidable" } else { "    saved" },
            ],
            rows,
        );
    }

    fn draw_disks(&self, frame: &mut Frame, area: Rect) {
        let seconds = self.now.arrays_seen_seconds - self.disks_before.arrays_seen_seconds;
        let rate = |now: f64, before: f64| (now - before).max(0.0) / seconds.max(1e-3);
        let disks = self.now.arrays.iter().flat_map(|array| &array.disks).map(|disk| {
            let mut earlier = self.disks_before.arrays.iter().flat_map(|array| &array.disks);
            let before = earlier.find(|other| other.disk == disk.disk).unwrap_or(disk);
            let (requests, busy) = (
                rate(disk.completed as f64, before.completed as f64),
                rate(disk.busy_seconds, before.busy_seconds),
            );
            let service = (requests > 0.0).then(|| time(Some(busy / requests)));
            let queued = disk.queue.map(|queue| queue.queued.to_string());
            let row = [
                disk.disk.clone(),
                format!("{requests:.0}"),
                percent(busy.min(1.0), 1.0),
                service.unwrap_or("-".into()),
                disk.outstanding.to_string(),
                queued.unwrap_or("-".into()),
            ];
            ((busy * 10.0) as u64, row)
        });
        let mut disks: Vec<_> = disks.collect();
        let hidden = (disks.len() + 1).saturating_sub(area.height.into());
        if hidden > 0 {
            disks.sort_by_key(|(busy, _)| std::cmp::Reverse(*busy));
        }
        let title = if hidden > 0 {
            format!("Disk ({hidden} less busy are not shown)")
        } else {
            "Disk".into()
        };
        table(
            frame,
            area,
            [&title, "requests/s", "busy", "service", "at disk", "   queued"],
            disks.into_iter().map(|(_, row)| row),
        );
    }

    pub fn draw(&self, frame: &mut Frame) {
        if self.explains {
            let [summary, readers] = Layout::vertical([Length(5), Fill(1)]).areas(frame.area());
            let all: Vec<_> = self.now.readers.iter().map(ToString::to_string).collect();
            let text = if all.is_empty() {
                "No program has waited for a disk".into()
            } else {
                all.join("\n")
            };
            frame.render_widget(Paragraph::new(self.summary()), summary);
            return frame.render_widget(Paragraph::new(text).wrap(Wrap { trim: false }), readers);
        }
        let disks: usize = self.now.arrays.iter().map(|array| array.disks.len()).sum();
        let disks = (disks as u16 + 1).min(frame.area().height.saturating_sub(14) / 2);
        let [summary, model, programs, files, array] =
            Layout::vertical([Length(4), Length(7), Fill(1), Fill(1), Length(disks)])
                .areas(frame.area());
        let [sources, curve] = Layout::horizontal([Fill(3), Fill(2)]).spacing(2).areas(model);
        frame.render_widget(Paragraph::new(self.summary()), summary);
        self.draw_sources(frame, sources);
        self.draw_curve(frame, curve);
        self.draw_readers(frame, programs, "Program", |status| &status.programs);
        self.draw_readers(frame, files, "File", |status| &status.files);
        self.draw_disks(frame, array);
    }
}

#[cfg(test)]
mod tests {
    use ratatui::Terminal;
    use ratatui::backend::TestBackend;
    use serde_json::json;

    use super::*;

    #[test]
    fn a_disks_rates_hold_between_the_daemons_looks_at_it() {
        let status = |uptime: u64| {
            let seen = uptime / 2 * 2;
            let disk = json!({"disk": "sda", "completed": 100 * seen, "busy_seconds": seen / 2});
            let arrays = json!([{"disks": [disk]}]);
            let all =
                json!({"uptime_seconds": uptime, "arrays_seen_seconds": seen, "arrays": arrays});
            serde_json::from_value::<Status>(all).unwrap()
        };
        let mut view = View::new(status(1));
        let mut terminal = Terminal::new(TestBackend::new(80, 24)).unwrap();
        for uptime in 2..6 {
            view.update(Ok(status(uptime)));
            terminal.draw(|frame| view.draw(frame)).unwrap();
            let screen = terminal.backend().to_string();
            let row: Vec<_> = screen.lines().last().unwrap().split_whitespace().collect();
            assert_eq!(row[1..3], ["100", "50%"], "{screen}");
        }
    }
}
