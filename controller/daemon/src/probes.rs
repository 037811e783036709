//! The loop's end of the eBPF probes. An embedded controller may get them late, or lose them.

use std::collections::BTreeSet;
use std::sync::Arc;

use anyhow::Result;
use tip_ebpf::{Events, Tracer};
use tip_engine::DeviceId;

use crate::log::Logged;

pub(crate) struct Probes {
    /// The devices of an embedded controller's files, or `None` once one cannot be traced.
    traceable: Option<BTreeSet<DeviceId>>,
    running: Option<(Arc<Tracer>, Events)>,
}

impl Default for Probes {
    fn default() -> Self {
        Self { traceable: Some(BTreeSet::new()), running: None }
    }
}

impl Probes {
    pub fn tracer(&self) -> Option<&Arc<Tracer>> {
        self.running.as_ref().map(|(tracer, _)| tracer)
    }

    pub fn ring(&mut self) -> Option<&mut Events> {
        self.running.as_mut().map(|(_, events)| events)
    }

    pub fn can_trace(&self) -> bool {
        self.traceable.is_some()
    }

    /// Starts taking a tracer's events, unless they would miss some of the hinted files.
    pub fn attach(&mut self, tracer: &Arc<Tracer>) -> Result<()> {
        if let Some(devices) = &self.traceable {
            devices.iter().try_for_each(|device| tracer.watch(*device))?;
            self.running = Some((Arc::clone(tracer), Events::new(tracer)?));
        }
        Ok(())
    }

    /// Has a device traced. If it cannot be, none is: a stream needs all of its reads or none.
    pub fn watch(&mut self, device: DeviceId, traceable: bool) {
        let new = self.traceable.as_mut().is_some_and(|devices| devices.insert(device));
        let watched =
            |tracer: &Arc<Tracer>| tracer.watch(device).or_debug("tracing stops").is_some();
        if new && !(traceable && self.tracer().is_none_or(watched)) {
            (self.traceable, self.running) = (None, None);
        }
    }
}
