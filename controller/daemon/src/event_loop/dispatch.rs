//! Hands the engine's plan to the workers, and their results back.

use std::sync::Arc;

use tip_engine::{Evicted, Extent, Fetched, Prefetch};

use super::Controller;
use crate::cache::{Payer, evict, fetch};

/// One thread issues this many requests in their sorted order. It also holds their files open.
const JOB_REQUESTS: usize = 256;

impl Controller {
    /// Returns whether the engine may have more to ask at once.
    pub(super) fn carry_out_plan(&mut self) -> bool {
        let plan = self.engine.plan(self.now);
        if self.issues_nothing() {
            return self.pretend(&plan.evict, &plan.prefetch);
        }
        self.evict(&plan.evict);
        // A probe's time is its own only if its thread has nothing else to issue.
        let payer = |request: &Prefetch| self.memories.payer_of(request.stream);
        let same_payer = |one: &Prefetch, other: &Prefetch| {
            one.stream == other.stream
                || payer(one).as_ref().map(Arc::as_ptr) == payer(other).as_ref().map(Arc::as_ptr)
        };
        for run in plan
            .prefetch
            .chunk_by(|one, other| !one.probe && !other.probe && same_payer(one, other))
        {
            run.chunks(JOB_REQUESTS).for_each(|requests| self.fetch(payer(&run[0]), requests));
        }
        false
    }

    fn fetch(&self, payer: Payer, requests: &[Prefetch]) {
        let placed = requests.iter().map(|request| (*request, self.names.get(request.extent.file)));
        let requests: Vec<_> = placed.collect();
        let (opener, mailbox) = (self.opener.clone(), self.mailbox.clone());
        let holding = self.holding_devices();
        self.cache_pool.run(move || {
            fetch::fetch(&opener, &payer, &requests, &holding, |outcomes| {
                mailbox.post(move |to| {
                    outcomes.iter().for_each(|done| to.engine.fetched(to.now, done));
                });
            });
        });
    }

    fn evict(&mut self, victims: &[Extent]) {
        if victims.is_empty() {
            return;
        }
        let budgeted = self.engine.config().evicts;
        let witness =
            self.tracing.as_ref().filter(|_| !budgeted).map(|(tracer, _)| Arc::clone(tracer));
        if !budgeted && witness.is_none() {
            // Nothing tells whose pages these are.
            self.pretend(victims, &[]);
            return;
        }
        let files = victims.chunk_by(|one, other| one.file == other.file);
        let files: Vec<_> = files.map(|run| (self.names.get(run[0].file), run.to_vec())).collect();
        let (opener, mailbox) = (self.opener.clone(), self.mailbox.clone());
        self.cache_pool.run(move || {
            for (place, extents) in files {
                let (outcomes, pages) =
                    evict::evict(&opener, witness.as_deref(), place.as_deref(), &extents);
                mailbox.post(move |to| {
                    to.evicted_pages += pages;
                    outcomes.iter().for_each(|outcome| to.engine.evicted(to.now, outcome));
                });
            }
        });
    }

    /// Answers the commands without carrying them out.
    fn pretend(&mut self, victims: &[Extent], requests: &[Prefetch]) -> bool {
        for &extent in victims {
            self.engine.evicted(self.now, &Evicted { extent, kept: Vec::new(), dirty: false });
        }
        for &request in requests {
            self.activities.pretend(request.extent);
            self.engine.fetched(self.now, &Fetched::new(request, Some(0)));
        }
        !requests.is_empty()
    }
}
