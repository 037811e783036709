//! What the controller does now and then, to stay small and true to the kernel.

use std::path::Path;
use std::sync::Arc;

use tip_engine::Nanos;

use super::Controller;
use crate::cache::census;

const INTERVAL: Nanos = Nanos::millis(3000);
/// A census walks every managed file, so lost events cause at most one in this time.
const CENSUS_INTERVAL: Nanos = Nanos::millis(60_000);

#[derive(Default)]
pub(super) struct Upkeep {
    due: Nanos,
    census_due: Nanos,
    /// The count of lost events at the last upkeep, and when the last census began.
    lost: u64,
    lost_at_census: Option<u64>,
}

impl Controller {
    pub(crate) fn take_census_soon(&mut self) {
        self.upkeep.lost_at_census = None;
    }

    pub(super) fn keep_up(&mut self) {
        if self.now < self.upkeep.due {
            return;
        }
        self.upkeep.due = self.now + INTERVAL;
        self.activities.age();
        self.keep_up_working_sets();
        let swept = self.names.is_cluttered();
        if swept {
            self.names.sweep(self.now, &self.engine.files());
        }
        let Some(tracer) = self.tracer() else { return };
        tracer.recheck_files();
        if swept {
            tracer.resend_names();
        }
        let lost = tracer.counters().lost_events;
        if std::mem::replace(&mut self.upkeep.lost, lost) != lost {
            let gone = |pid: &u32| !Path::new("/proc").join(pid.to_string()).exists();
            self.hints.pids().into_iter().filter(gone).for_each(|pid| self.forget_hints(pid));
        }
        let stale = self.upkeep.lost_at_census != Some(lost);
        if self.engine.config().evicts && stale && self.now >= self.upkeep.census_due {
            (self.upkeep.lost_at_census, self.upkeep.census_due) = (Some(lost), Nanos(u64::MAX));
            self.start_census();
        }
    }

    fn start_census(&self) {
        let (opener, territory, mailbox) =
            (self.opener.clone(), Arc::clone(&self.territory), self.mailbox.clone());
        self.path_pool.run(move || {
            census::take(&opener, &territory.roots, |runs| {
                mailbox
                    .ask(|to| runs.into_iter().for_each(|run| to.engine.inserted(to.now, run, 0)));
            });
            mailbox.post(|to| to.upkeep.census_due = to.now + CENSUS_INTERVAL);
        });
    }
}
