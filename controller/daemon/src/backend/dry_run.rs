//! Answers commands without carrying them out, for a daemon that observes or is paused.

use tip_engine::{Evicted, Fetched};

use super::{Backend, Completion, Loads, Prefetches, Victims};

pub(crate) struct DryRun;

impl Backend for DryRun {
    fn prefetch(&mut self, Prefetches { requests, .. }: Prefetches) -> Vec<Completion> {
        let outcomes = requests.into_iter().map(|(request, _)| Fetched::new(request, Some(0)));
        vec![Completion::Fetched(outcomes.collect())]
    }

    fn load(&mut self, Loads { loads, .. }: Loads) -> Vec<Completion> {
        loads.into_iter().map(|load| Completion::Loaded(load, Some(0))).collect()
    }

    fn evict(&mut self, Victims { files, .. }: Victims) -> Vec<Completion> {
        let extents = files.into_iter().flat_map(|(_, extents)| extents);
        let outcomes = extents.map(|extent| Evicted { extent, kept: Vec::new(), dirty: false });
        vec![Completion::Evicted(outcomes.collect(), 0)]
    }
}
