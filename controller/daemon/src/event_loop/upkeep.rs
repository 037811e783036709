//! What the loop does now and then, to stay small and true to the kernel.

use std::path::Path;
use std::sync::Arc;

use tip_engine::{Extent, Nanos};

use crate::files::{Workers, census};
use crate::hints::Hints;
use crate::params::upkeep::{CENSUS_INTERVAL, INTERVAL};
use crate::shared::Shared;
use crate::sys::channel::{Reply, Sender};

/// What a census has found.
pub(crate) enum Census {
    /// It waits until they have been taken.
    Cached(Vec<Extent>, Reply<()>),
    End,
}

pub(super) struct Upkeep {
    workers: Workers,
    census: Sender<Census>,
    due: Nanos,
    census_due: Nanos,
    /// The count of lost events at the last upkeep, and when the last census began.
    lost: u64,
    lost_at_census: Option<u64>,
}

impl Upkeep {
    pub fn new(workers: Workers, census: Sender<Census>) -> Self {
        Self { workers, census, due: Nanos(0), census_due: Nanos(0), lost: 0, lost_at_census: None }
    }

    pub fn take_census_soon(&mut self) {
        self.lost_at_census = None;
    }

    pub fn is_due(&self, now: Nanos) -> bool {
        now >= self.due
    }

    pub fn run(&mut self, shared: &mut Shared, hints: &mut Hints) {
        self.due = shared.now + INTERVAL;
        let swept = shared.names.needs_sweep();
        if swept {
            shared.names.sweep(shared.now, &shared.engine.files());
        }
        let Some(tracer) = shared.probes.tracer() else { return };
        tracer.recheck_files();
        if swept {
            tracer.resend_names();
        }
        let lost = tracer.counters().lost_events;
        if std::mem::replace(&mut self.lost, lost) != lost {
            hints.forget_if(shared, |pid| !Path::new("/proc").join(pid.to_string()).exists());
        }
        let stale = self.lost_at_census != Some(lost);
        if shared.engine.config().evicts && stale && shared.now >= self.census_due {
            (self.lost_at_census, self.census_due) = (Some(lost), Nanos(u64::MAX));
            let (paths, found) = (Arc::clone(&shared.mode.paths), self.census.clone());
            self.workers.run(move |opener| {
                census::take(opener, &paths.roots, |runs| {
                    _ = found.ask(|taken| Census::Cached(runs, taken));
                });
                found.send(Census::End);
            });
        }
    }

    pub fn take_census(&mut self, shared: &mut Shared, census: Census) {
        match census {
            Census::Cached(runs, taken) => {
                runs.into_iter().for_each(|run| shared.engine.inserted(shared.now, run, 0));
                taken.send(());
            }
            Census::End => self.census_due = shared.now + CENSUS_INTERVAL,
        }
    }
}
