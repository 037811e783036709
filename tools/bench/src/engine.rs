//! The engine alone: events in, plans out, with every command answered at once.

use std::time::Instant;

use anyhow::Result;
use tip_engine::{
    Config, DeviceId, DomainId, Engine, Evicted, Extent, Fetched, FileId, Hint, Nanos,
};
use tip_engine::{PAGE_BYTES, Pattern, Read, SourceId, Trust};

use crate::choice::runs_in_median;
use crate::sample::Sample;
use crate::table::Table;

const ACCESSES: u64 = 8_000_000;
/// At 2 million a second, the daemon's loop gathers far more than this between plans.
const ACCESSES_PER_PLAN: u64 = 64;
const SMALL_CACHE_PAGES: u64 = 1 << 15;

#[derive(Clone, Copy, PartialEq)]
enum Load {
    Unhinted,
    Loop,
    Scattered,
}

/// The data is 1.4 times the cache, and is read over and over, a page at a time.
fn accesses_a_second(config: Config, load: Load) -> Result<f64> {
    let file = FileId { device: DeviceId(1), inode: 1, generation: 0 };
    let mut order: Vec<u64> = (0..config.capacity * 14 / 10).collect();
    let mut cached = vec![false; order.len() + 1024];
    let (mut engine, mut now, mut streams) = (Engine::new(config), Nanos(0), Vec::new());
    let mut pattern = Pattern::whole_file();
    if load != Load::Loop {
        fastrand::Rng::with_seed(1).shuffle(&mut order);
        pattern = Pattern::ranges(order.iter().map(|page| (page * PAGE_BYTES, PAGE_BYTES)));
    }
    let start = Instant::now();
    if load != Load::Unhinted {
        streams.push(engine.open_stream(now, SourceId(0), Trust::DISCLOSED)?);
        let (size, pattern) = (order.len() as u64 * PAGE_BYTES, pattern.repeat(ACCESSES));
        engine.disclose(now, streams[0], Hint { file, size, pattern })?;
    }
    for (access, &first) in (0..ACCESSES).zip(order.iter().cycle()) {
        now = now + Nanos::micros(2);
        let missed = !std::mem::replace(&mut cached[first as usize], true);
        let extent = Extent { file, first, pages: 1 };
        engine.read(
            now,
            &streams,
            &Read {
                reader: 1,
                domain: DomainId::FIRST,
                extent,
                missed,
                prefetched: false,
                stall: Nanos(0),
            },
        );
        if access % ACCESSES_PER_PLAN != 0 {
            continue;
        }
        let plan = engine.plan(now);
        for extent in plan.evict {
            cached[extent.first as usize..extent.end() as usize].fill(false);
            engine.evicted(now, &Evicted { extent, kept: Vec::new(), dirty: false });
        }
        for request in plan.prefetch {
            cached[request.extent.first as usize..request.extent.end() as usize].fill(true);
            let (pages, latency) = (Some(request.extent.pages), Nanos::millis(4));
            engine.fetched(now, &Fetched { latency, ..Fetched::new(request, pages) });
        }
    }
    Ok(ACCESSES as f64 / start.elapsed().as_secs_f64())
}

pub fn measure() -> Result<Table> {
    let mut table = Table::new("The engine's one-page accesses a second", "Load");
    let loads = [
        ("Unhinted", Load::Unhinted),
        ("A hinted loop", Load::Loop),
        ("Hinted, scattered", Load::Scattered),
    ];
    for (mode, config) in
        [("kernel evicts", Config::advisory as fn(u64) -> Config), ("tip evicts", Config::budgeted)]
    {
        for (name, load) in loads {
            let row = format!("{name}; {mode}");
            eprintln!("The engine: {row}");
            let millions = |pages| {
                let run = |_| Ok(accesses_a_second(config(pages), load)? / 1e6);
                (0..runs_in_median(0)?.0).map(run).collect::<Result<Sample>>()
            };
            let (small, large) = (millions(SMALL_CACHE_PAGES)?, millions(10 * SMALL_CACHE_PAGES)?);
            table.set(&row, "128 MiB cache", small.in_units("million"));
            let text =
                format!("{} ({:.2}x)", large.in_units("million"), large.median() / small.median());
            table.set(&row, "Ten times the cache and hints", text);
        }
    }
    Ok(table)
}
