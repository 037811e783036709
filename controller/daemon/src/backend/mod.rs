//! Carries out the engine's commands. Each kind of cache that tip can drive is one [`Backend`].

pub(crate) mod buffer;
mod dry_run;
mod open_files;
pub(crate) mod page_cache;
mod tag;

use std::sync::Arc;

use tip_ebpf::Tracer;
use tip_engine::{DeviceId, Evicted, Extent, Fetched, Load, Prefetch};

use crate::files::Place;
pub(crate) use dry_run::DryRun;
use page_cache::ChargeTarget;

/// Prefetches to issue in this order, each with the way to its file if that is known.
pub(crate) struct Prefetches {
    pub requests: Vec<(Prefetch, Option<Arc<Place>>)>,
    pub charged: ChargeTarget,
    /// The devices on dm-tip.
    pub tagged: Vec<DeviceId>,
    /// They all go to devices that answer about as fast as they are asked.
    pub quick: bool,
}

/// Loads in one file.
pub(crate) struct Loads {
    pub loads: Vec<Load>,
    pub place: Option<Arc<Place>>,
    pub charged: ChargeTarget,
    /// They go to dm-tip.
    pub tagged: bool,
}

/// Pages to drop, by file.
pub(crate) struct Victims {
    pub files: Vec<(Option<Arc<Place>>, Vec<Extent>)>,
    /// Those that it has seen another reader use are spared.
    pub tracer: Option<Arc<Tracer>>,
}

/// The end of some commands.
pub(crate) enum Completion {
    Fetched(Vec<Fetched>),
    /// With the pages that came from the disk, unless the file is gone.
    Loaded(Load, Option<u64>),
    /// With the pages that went.
    Evicted(Vec<Evicted>, u64),
}

/// No method waits for a disk. Each command gets exactly one [`Completion`]: those that are known at
/// once are returned, and the rest are sent to the event loop.
pub(crate) trait Backend {
    fn prefetch(&mut self, prefetches: Prefetches) -> Vec<Completion>;
    fn load(&mut self, loads: Loads) -> Vec<Completion>;
    fn evict(&mut self, victims: Victims) -> Vec<Completion>;
}
