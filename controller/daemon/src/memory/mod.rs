//! Keeps the engine's memory domains true to the machine and its cgroups, and says who pays for
//! each stream's prefetches.

pub(crate) mod cgroup;
mod gauge;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use foldhash::HashMap;
use tip_ebpf::CgroupId;
use tip_engine::{DomainId, Nanos, Sampling, StreamId};

use crate::cache::{Payer, Proxy};
use crate::controller::Controller;
pub(crate) use gauge::Gauge;
use gauge::Measurement;

/// How often a domain is measured while the engine holds pages there, and otherwise.
const HOLDING_INTERVAL: Nanos = Nanos::millis(20);
const INTERVAL: Nanos = Nanos::millis(1000);
/// A cgroup's limits are looked up again after this long.
const LOOKUP_LIFE: Nanos = Nanos::millis(1000);
/// A cgroup is forgotten after this long without a read, or at once when there are too many.
const IDLE_LIFE: Nanos = Nanos::millis(300_000);
/// After a failed lookup, another process of the cgroup is tried no sooner. The first may have ended.
const RETRY_AFTER: Nanos = Nanos::millis(10);
const MAX_CGROUPS: usize = 2048;

/// What follows from a reader's cgroup.
struct Residence {
    domain: DomainId,
    payer: Payer,
    /// What its limits leave spare, if it has limits and yet no domain of its own.
    spare: Option<u64>,
    looked_up: Nanos,
}

struct Watch {
    gauge: Gauge,
    measured_at: Option<Nanos>,
    spare: u64,
    /// What the probes have been told.
    setting: Option<(Sampling, bool)>,
}

/// The cgroups that could not be looked up, each with the process that was tried, and when.
#[derive(Default)]
struct FailedLookups(HashMap<CgroupId, (u32, Nanos)>);

impl FailedLookups {
    fn allows(&self, now: Nanos, cgroup: CgroupId, pid: u32) -> bool {
        self.0.get(&cgroup).is_none_or(|(tried, at)| {
            now - *at >= if *tried == pid { LOOKUP_LIFE } else { RETRY_AFTER }
        })
    }

    fn note(&mut self, now: Nanos, cgroup: CgroupId, pid: u32) {
        if self.0.len() == MAX_CGROUPS {
            self.0.clear();
        }
        self.0.insert(cgroup, (pid, now));
    }
}

pub(crate) struct Memories {
    /// The cgroup that this process's memory is charged to. An embedded controller shares its
    /// command's, and needs to know of no others.
    own: Option<PathBuf>,
    cgroups: HashMap<CgroupId, Residence>,
    failed: FailedLookups,
    domains: BTreeMap<DomainId, Watch>,
    streams: HashMap<StreamId, (CgroupId, Payer)>,
    due: Nanos,
    tidy_at: Nanos,
}

impl Memories {
    /// `first` measures the first domain.
    pub fn new(first: Gauge, follows_cgroups: bool) -> Self {
        let own = follows_cgroups.then(|| cgroup::of(std::process::id())).flatten();
        Self {
            own: own.map(|place| place.charged),
            cgroups: HashMap::default(),
            failed: FailedLookups::default(),
            domains: [(
                DomainId::FIRST,
                Watch { gauge: first, measured_at: None, spare: 0, setting: None },
            )]
            .into(),
            streams: HashMap::default(),
            due: Nanos(0),
            tidy_at: Nanos(0),
        }
    }

    pub fn names(&self) -> impl Iterator<Item = (DomainId, String)> {
        self.domains.iter().map(|(id, watch)| (*id, watch.gauge.name()))
    }

    pub fn payer_of(&self, stream: StreamId) -> Payer {
        self.streams.get(&stream).and_then(|(_, payer)| payer.clone())
    }

    /// The pages that a region may take in a cgroup. Nobody could be charged in an unknown one.
    pub fn spare_in(&self, cgroup: CgroupId) -> u64 {
        match self.cgroups.get(&cgroup) {
            Some(known) => known.spare.unwrap_or(self.domains[&known.domain].spare),
            None if self.own.is_some() => 0,
            None => self.domains[&DomainId::FIRST].spare,
        }
    }

    pub fn payer_in(&self, cgroup: CgroupId) -> Payer {
        self.cgroups.get(&cgroup).and_then(|residence| residence.payer.clone())
    }
}

impl Controller {
    /// The domain of a cgroup, in which process `pid` has just run.
    pub(crate) fn domain_of(&mut self, cgroup: CgroupId, pid: u32) -> DomainId {
        if self.memories.own.is_none() {
            return DomainId::FIRST;
        }
        let known = self.memories.cgroups.get(&cgroup);
        let stale = known.is_none_or(|known| self.now - known.looked_up >= LOOKUP_LIFE);
        let domain = known.map_or(DomainId::FIRST, |known| known.domain);
        if !stale || !self.memories.failed.allows(self.now, cgroup, pid) {
            return domain;
        }
        self.look_up(cgroup, pid).unwrap_or_else(|| {
            self.memories.failed.note(self.now, cgroup, pid);
            domain
        })
    }

    fn look_up(&mut self, id: CgroupId, pid: u32) -> Option<DomainId> {
        let place = cgroup::of(pid).filter(|place| Proxy::cgroup_at(&place.leaf) == Some(id))?;
        let old = self.memories.cgroups.remove(&id);
        if self.memories.cgroups.len() >= MAX_CGROUPS {
            self.forget_cgroups(LOOKUP_LIFE);
            (self.memories.cgroups.len() < MAX_CGROUPS).then_some(())?;
        }
        let gauge = place.limited.map(Gauge::Cgroup);
        let domain = gauge.clone().and_then(|gauge| self.domain_for(gauge));
        let spare = gauge.filter(|_| domain.is_none());
        let spare = spare.map(|gauge| gauge.measure().map_or(0, |measured| measured.spare));
        let domain = domain.unwrap_or(DomainId::FIRST);
        let moved = old.as_ref().is_none_or(|old| old.domain != domain);
        let tracer =
            self.opener.tracer().filter(|_| Some(&place.charged) != self.memories.own.as_ref());
        let payer = tracer.map(|tracer| {
            let proxy = old.and_then(|old| old.payer);
            proxy.unwrap_or_else(|| Proxy::new(place.leaf, Arc::clone(tracer)).into())
        });
        self.memories.cgroups.insert(id, Residence { domain, payer, spare, looked_up: self.now });
        if moved {
            let streams = self.memories.streams.iter().filter(|(_, (cgroup, _))| *cgroup == id);
            streams.for_each(|(stream, _)| self.engine.assign(*stream, domain));
            self.tell_probes(id, domain);
        }
        Some(domain)
    }

    fn domain_for(&mut self, gauge: Gauge) -> Option<DomainId> {
        let known = self.memories.domains.iter().find(|(_, watch)| watch.gauge == gauge);
        known.map(|(id, _)| *id).or_else(|| {
            let Measurement { memory, spare } = gauge.measure()?;
            let id = self.engine.open_domain(self.now, memory)?;
            self.memories
                .domains
                .insert(id, Watch { gauge, measured_at: Some(self.now), spare, setting: None });
            Some(id)
        })
    }

    fn tell_probes(&self, cgroup: CgroupId, domain: DomainId) {
        let Some(tracer) = self.tracer() else { return };
        match domain {
            DomainId::FIRST => tracer.unconfigure(cgroup),
            _ => tracer.configure(
                Some(cgroup),
                self.engine.sampling(domain),
                self.engine.is_contested(domain),
            ),
        }
    }

    /// Has a stream's prefetches count in a cgroup, in which process `pid` has just run.
    pub(crate) fn lodge(&mut self, stream: StreamId, cgroup: CgroupId, pid: u32) {
        if self.memories.own.is_some()
            && self.memories.streams.get(&stream).is_none_or(|(old, _)| *old != cgroup)
        {
            let domain = self.domain_of(cgroup, pid);
            if let Some(residence) = self.memories.cgroups.get(&cgroup) {
                self.memories.streams.insert(stream, (cgroup, residence.payer.clone()));
                self.engine.assign(stream, domain);
            }
        }
    }

    /// The same, for a process whose cgroup must be looked up. Returns the stream's domain.
    pub(crate) fn lodge_with(&mut self, stream: StreamId, pid: u32) -> DomainId {
        let place = self.memories.own.as_ref().and_then(|_| cgroup::of(pid));
        let Some(cgroup) = place.and_then(|place| Proxy::cgroup_at(&place.leaf)) else {
            return DomainId::FIRST;
        };
        self.lodge(stream, cgroup, pid);
        self.domain_of(cgroup, pid)
    }

    pub(crate) fn close_stream(&mut self, stream: StreamId) {
        self.memories.streams.remove(&stream);
        self.engine.close_stream(stream);
    }

    /// Measures the domains that are due. Call this before each plan.
    pub(crate) fn watch_memory(&mut self) {
        if self.now < self.memories.due {
            return;
        }
        self.memories.due = self.now + HOLDING_INTERVAL;
        let mut changed = Vec::new();
        for (&id, watch) in &mut self.memories.domains {
            let due = watch.measured_at.is_none_or(|at| self.now - at >= INTERVAL);
            if due || self.engine.holds(id) {
                watch.measured_at = Some(self.now);
                if let Some(Measurement { memory, spare }) = watch.gauge.measure() {
                    self.engine.measured(self.now, id, memory);
                    watch.spare = spare;
                }
            }
            let setting = (self.engine.sampling(id), self.engine.is_contested(id));
            changed
                .extend((watch.setting.replace(setting) != Some(setting)).then_some((id, setting)));
        }
        for (id, (sampling, contested)) in changed {
            if id == DomainId::FIRST {
                self.tracer().inspect(|tracer| tracer.configure(None, sampling, contested));
            } else {
                let cgroups =
                    self.memories.cgroups.iter().filter(|(_, residence)| residence.domain == id);
                cgroups.for_each(|(cgroup, _)| self.tell_probes(*cgroup, id));
            }
        }
        if self.now >= self.memories.tidy_at {
            self.memories.tidy_at = self.now + INTERVAL;
            self.forget_cgroups(IDLE_LIFE);
        }
    }

    /// Forgets the cgroups that have gone or been `idle`, and ends the helpers that have no work.
    fn forget_cgroups(&mut self, idle: Nanos) {
        let Memories { cgroups, domains, streams, .. } = &mut self.memories;
        let payers = cgroups.values().map(|residence| &residence.payer);
        payers
            .chain(streams.values().map(|(_, payer)| payer))
            .flatten()
            .for_each(|proxy| proxy.rest());
        let gone = |domain: &DomainId| matches!(&domains[domain].gauge, Gauge::Cgroup(folder) if !folder.exists());
        let gone: Vec<_> = domains.keys().copied().filter(gone).collect();
        let unused = |id: &CgroupId, residence: &mut Residence| {
            (self.now - residence.looked_up >= idle || gone.contains(&residence.domain))
                && streams.values().all(|(cgroup, _)| cgroup != id)
        };
        let forgotten: Vec<_> = cgroups.extract_if(unused).map(|(id, _)| id).collect();
        domains.retain(|id, _| {
            cgroups.values().any(|residence| residence.domain == *id)
                || !self.engine.close_domain(*id)
        });
        forgotten.into_iter().for_each(|id| self.tell_probes(id, DomainId::FIRST));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failed_lookup_is_not_repeated_for_each_read() {
        let (mut failed, cgroup) = (FailedLookups::default(), CgroupId(7));
        failed.note(Nanos(0), cgroup, 1);
        let tries = [(1, 2), (20, 1), (20, 2), (1000, 1)];
        let allowed = tries.map(|(ms, pid)| failed.allows(Nanos::millis(ms), cgroup, pid));
        assert_eq!(allowed, [false, false, true, true]);
    }
}
