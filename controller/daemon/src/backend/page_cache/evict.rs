//! Drops the engine's victims, and finds out which of them stayed.

use std::fs::File;
use std::num::NonZero;

use rustix::fs::Advice;
use tip_ebpf::Tracer;
use tip_engine::{Evicted, Extent, PAGE_BYTES};

use crate::files::{Opener, Place, residency};
use crate::log::Logged;

/// Evicts extents of one file, and returns the outcomes with the number of pages that went. A file
/// that cannot be opened is out of tip's hands, so its pages count as gone. So do those that
/// a `tracer` has seen another reader use.
pub(super) fn evict(
    opener: &Opener,
    tracer: Option<&Tracer>,
    place: Option<&Place>,
    extents: &[Extent],
) -> (Vec<Evicted>, u64) {
    let file = place.and_then(|place| opener.open(extents.first()?.file, place));
    let mut dropped = 0;
    let outcomes = extents.iter().map(|&extent| {
        let mut outcome = Evicted { extent, kept: Vec::new(), dirty: false };
        if let Some((file, _)) = &file {
            for run in tracer.map_or_else(|| vec![extent], |tracer| tracer.droppable(extent)) {
                dropped += drop_pages(file, run, &mut outcome);
            }
        }
        outcome
    });
    (outcomes.collect(), dropped)
}

fn drop_pages(file: &File, extent: Extent, outcome: &mut Evicted) -> u64 {
    let before = residency::count(file, extent);
    // This starts the writing of dirty pages, so that a later attempt can succeed.
    let length = NonZero::new(extent.pages * PAGE_BYTES);
    rustix::fs::fadvise(file, extent.bytes().start, length, Advice::DontNeed)
        .or_warn("cannot evict");
    let after = residency::count(file, extent).map(|(cached, _)| cached);
    let runs = if after == Some(0) { Vec::new() } else { residency::runs(file, extent) };
    let mut kept = runs.iter().map(|run| run.pages).sum();
    if let Some(cached) = after.filter(|cached| *cached > kept) {
        // A page that is still being filled is counted, but nothing tells where it is.
        (kept, outcome.dirty) = (cached, true);
        outcome.kept.push(extent);
    } else if kept > 0 {
        outcome.dirty |= before.is_some_and(|(_, unwritten)| unwritten > 0);
        outcome.kept.extend(runs);
    }
    before.map_or(extent.pages, |(cached, _)| cached).saturating_sub(kept)
}
