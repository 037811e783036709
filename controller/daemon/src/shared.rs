//! What the event loop lends to each of its parts while that handles an event.

use std::path::PathBuf;
use std::sync::Arc;

use tip_engine::{Engine, Nanos};

use crate::files::Names;
use crate::memory::{MemoryDomains, Placement};
use crate::paths::roots::ManagedPaths;
use crate::probes::Probes;

/// What the admin has asked for.
#[derive(Default)]
pub(crate) struct Mode {
    pub observe: bool,
    pub paused: bool,
    pub sources_off: Vec<&'static str>,
    pub max_prefetch_rate: Option<u64>,
    pub reload_failed: bool,
    pub paths: Arc<ManagedPaths>,
    /// The paths to manage that do not exist now.
    pub missing_paths: Vec<PathBuf>,
}

impl Mode {
    pub fn issues_nothing(&self) -> bool {
        self.observe || self.paused
    }

    pub fn is_off(&self, source: &str) -> bool {
        self.sources_off.contains(&source)
    }
}

pub(crate) struct Shared {
    pub now: Nanos,
    pub mode: Mode,
    pub engine: Engine,
    pub names: Names,
    pub memory: MemoryDomains,
    pub probes: Probes,
}

impl Shared {
    pub fn placement(&mut self) -> Placement<'_> {
        let Self { now, engine, memory, probes, .. } = self;
        Placement { now: *now, memory, engine, tracer: probes.tracer() }
    }
}
