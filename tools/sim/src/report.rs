//! The outcomes of runs, as a table or a plot.

use std::fmt::Write;

use anyhow::Result;
use plotters::prelude::*;
use serde::Serialize;

use crate::policy::Policy;

/// The outcome of one run. The fields are those of `tip sim --json`: they are only ever added.
#[derive(Clone, Debug, Serialize)]
pub struct Outcome {
    /// The policy.
    pub policy: Policy,
    /// The cache's size.
    pub cache_blocks: u64,
    /// The number of disks.
    pub disks: u32,
    /// Blocks that the trace reads.
    pub accesses: u64,
    /// Blocks fetched, by demand or prefetch.
    pub disk_reads: u64,
    /// Those by demand.
    pub misses: u64,
    /// Those by prefetch.
    pub prefetches: u64,
    /// The requests that they took.
    pub disk_requests: u64,
    /// The share of accesses that were not misses.
    pub hit_ratio: f64,
    /// What the engine's sample says of that.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub estimated_hit_ratio: Option<f64>,
    /// The modelled time of the whole trace.
    pub elapsed_seconds: f64,
    /// The time that all threads together waited for disks.
    pub stall_seconds: f64,
    /// Writes in the trace, which are not modelled.
    pub skipped_writes: u64,
    /// Events that were lost while it was recorded.
    pub lost_events: u64,
}

/// A heading, and a line for each run.
pub fn table(outcomes: &[Outcome]) -> String {
    let mut text = String::from(
        "policy      disks     cache   accesses disk reads     misses  elapsed s    stall s",
    );
    if outcomes.iter().any(|outcome| outcome.estimated_hit_ratio.is_some()) {
        text += "   H(n) sampled";
    }
    for run in outcomes {
        let Outcome { policy, disks, cache_blocks, accesses, disk_reads, misses, .. } = run;
        // Writing to a string cannot fail.
        let _ = write!(
            text,
            "\n{policy:<11} {disks:>5} {cache_blocks:>9} {accesses:>10} {disk_reads:>10} {misses:>10}"
        );
        let _ = write!(text, " {:>10.3} {:>10.3}", run.elapsed_seconds, run.stall_seconds);
        if let Some(sampled) = run.estimated_hit_ratio {
            let _ = write!(text, " {:>6.3} {sampled:>7.3}", run.hit_ratio);
        }
    }
    text + "\n"
}

/// What a plot shows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Figure {
    /// The modelled time
    Elapsed,
    /// The blocks fetched
    Reads,
}

/// Colours that stay apart for colour-blind readers.
const COLOURS: [RGBColor; 9] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(0, 0, 0),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(136, 136, 136),
    RGBColor(51, 34, 136),
];

/// An SVG picture, with the cache's size along the bottom, or the disks if there is one size.
pub fn plot(title: &str, outcomes: &[Outcome], figure: Figure) -> Result<String> {
    let varies =
        |field: fn(&Outcome) -> u64| outcomes.iter().any(|run| field(run) != field(&outcomes[0]));
    let (by_cache, by_disks) = (varies(|run| run.cache_blocks), varies(|run| run.disks.into()));
    let mut lines: Vec<(String, Vec<(f64, f64)>)> = Vec::new();
    let (mut right, mut top) = (1.0_f64, 1e-9_f64);
    for run in outcomes {
        let name = if by_cache && by_disks {
            format!("{}, {} disks", run.policy, run.disks)
        } else {
            run.policy.to_string()
        };
        let x = if by_cache { run.cache_blocks as f64 } else { run.disks.into() };
        let y = if figure == Figure::Reads { run.disk_reads as f64 } else { run.elapsed_seconds };
        (right, top) = (right.max(x), top.max(y));
        match lines.iter_mut().find(|(other, _)| *other == name) {
            Some((_, points)) => points.push((x, y)),
            None => lines.push((name, vec![(x, y)])),
        }
    }

    let mut picture = String::new();
    {
        let area = SVGBackend::with_string(&mut picture, (640, 400)).into_drawing_area();
        area.fill(&WHITE)?;
        let mut frame = ChartBuilder::on(&area);
        frame
            .caption(title, ("sans-serif", 20))
            .margin(12)
            .x_label_area_size(44)
            .y_label_area_size(76);
        // The legend has the right quarter to itself.
        let mut chart = frame.build_cartesian_2d(0.0..right * 1.35, 0.0..top * 1.05)?;
        let number = |value: &f64| {
            if value.fract() == 0.0 { format!("{value:.0}") } else { format!("{value:.2}") }
        };
        let mut mesh = chart.configure_mesh();
        mesh.max_light_lines(0)
            .label_style(("sans-serif", 15))
            .x_labels(8)
            .x_label_formatter(&number)
            .y_label_formatter(&number);
        mesh.x_desc(if by_cache { "Cache, in blocks" } else { "Disks" });
        mesh.y_desc(if figure == Figure::Reads {
            "Blocks read from disk"
        } else {
            "Modelled seconds"
        })
        .draw()?;
        for ((name, mut points), colour) in lines.into_iter().zip(COLOURS.into_iter().cycle()) {
            points.sort_by(|one, other| one.0.total_cmp(&other.0));
            let style = colour.filled().stroke_width(2);
            let drawn = chart.draw_series(LineSeries::new(points, style).point_size(3))?;
            drawn.label(name).legend(move |(x, y)| PathElement::new([(x, y), (x + 18, y)], style));
        }
        let mut legend = chart.configure_series_labels();
        legend
            .position(SeriesLabelPosition::UpperRight)
            .label_font(("sans-serif", 15))
            .background_style(WHITE)
            .draw()?;
        area.present()?;
    }
    Ok(picture)
}
