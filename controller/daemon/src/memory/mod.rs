//! Keeps the engine's memory domains true to the machine and its cgroups, and says who pays for
//! each stream's prefetches.

mod gauge;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use tip_ebpf::{CgroupId, Tracer};
use tip_engine::{DomainId, Engine, Nanos, Sampling, StreamId};

use crate::backend::page_cache::{ChargeTarget, Proxy};
use crate::params::memory::{INTERVAL, OWNING_INTERVAL};
use crate::sys::cgroup;
pub(crate) use gauge::Gauge;
use gauge::Measurement;

/// A cgroup's limits are looked up again after this long.
const LOOKUP_LIFE: Nanos = Nanos::millis(1000);
/// A cgroup is forgotten after this long without a read, or at once when there are too many.
const IDLE_LIFE: Nanos = Nanos::millis(300_000);
/// After a failed lookup, another process of the cgroup is tried no sooner. The first may have ended.
const RETRY_AFTER: Nanos = Nanos::millis(10);
const MAX_CGROUPS: usize = 2048;

/// What follows from a reader's cgroup.
struct Cgroup {
    domain: DomainId,
    charged: ChargeTarget,
    /// What its limits leave spare, if it has limits and yet no domain of its own.
    spare: Option<u64>,
    looked_up: Nanos,
}

struct Domain {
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

pub(crate) struct MemoryDomains {
    /// The cgroup that this process's memory is charged to. An embedded controller shares its
    /// command's, and needs to know of no others.
    own: Option<PathBuf>,
    cgroups: HashMap<CgroupId, Cgroup>,
    failed: FailedLookups,
    domains: BTreeMap<DomainId, Domain>,
    streams: HashMap<StreamId, (CgroupId, ChargeTarget)>,
    /// Those that fetch into dm-tip's buffer, for which nobody is charged.
    direct: HashSet<StreamId>,
    due: Nanos,
    tidy_at: Nanos,
}

impl MemoryDomains {
    /// `first` measures the first domain.
    pub fn new(first: Gauge, follows_cgroups: bool) -> Self {
        let own = follows_cgroups.then(|| cgroup::of(std::process::id())).flatten();
        Self {
            own: own.map(|place| place.charged),
            cgroups: HashMap::default(),
            failed: FailedLookups::default(),
            domains: [(
                DomainId::FIRST,
                Domain { gauge: first, measured_at: None, spare: 0, setting: None },
            )]
            .into(),
            streams: HashMap::default(),
            direct: HashSet::default(),
            due: Nanos(0),
            tidy_at: Nanos(0),
        }
    }

    pub fn names(&self) -> impl Iterator<Item = (DomainId, String)> {
        self.domains.iter().map(|(id, watch)| (*id, watch.gauge.name()))
    }

    /// Whether the engine may drop pages in any domain.
    pub fn any_owned(&self, engine: &Engine) -> bool {
        self.domains.keys().any(|id| engine.holds(*id))
    }

    pub fn is_direct(&self, stream: StreamId) -> bool {
        self.direct.contains(&stream)
    }

    pub fn target_of(&self, stream: StreamId) -> ChargeTarget {
        self.streams.get(&stream).and_then(|(_, charged)| charged.clone())
    }

    /// The pages that a region may take in a cgroup. Nobody could be charged in an unknown one.
    pub fn spare_in(&self, cgroup: CgroupId) -> u64 {
        match self.cgroups.get(&cgroup) {
            Some(known) => known.spare.unwrap_or(self.domains[&known.domain].spare),
            None if self.own.is_some() => 0,
            None => self.domains[&DomainId::FIRST].spare,
        }
    }

    pub fn target_in(&self, cgroup: CgroupId) -> ChargeTarget {
        self.cgroups.get(&cgroup).and_then(|known| known.charged.clone())
    }
}

/// Places cgroups and streams in domains, and tells the engine and the probes.
pub(crate) struct Placement<'a> {
    pub now: Nanos,
    pub memory: &'a mut MemoryDomains,
    pub engine: &'a mut Engine,
    pub tracer: Option<&'a Arc<Tracer>>,
}

impl Placement<'_> {
    /// The domain of a cgroup, in which process `pid` has just run.
    pub fn domain_of(&mut self, cgroup: CgroupId, pid: u32) -> DomainId {
        if self.memory.own.is_none() {
            return DomainId::FIRST;
        }
        let known = self.memory.cgroups.get(&cgroup);
        let stale = known.is_none_or(|known| self.now - known.looked_up >= LOOKUP_LIFE);
        let domain = known.map_or(DomainId::FIRST, |known| known.domain);
        if !stale || !self.memory.failed.allows(self.now, cgroup, pid) {
            return domain;
        }
        self.look_up(cgroup, pid).unwrap_or_else(|| {
            self.memory.failed.note(self.now, cgroup, pid);
            domain
        })
    }

    fn look_up(&mut self, id: CgroupId, pid: u32) -> Option<DomainId> {
        let place = cgroup::of(pid).filter(|place| Proxy::cgroup_at(&place.leaf) == Some(id))?;
        let old = self.memory.cgroups.remove(&id);
        if self.memory.cgroups.len() >= MAX_CGROUPS {
            self.forget_cgroups(LOOKUP_LIFE);
            (self.memory.cgroups.len() < MAX_CGROUPS).then_some(())?;
        }
        let gauge = place.limited.map(Gauge::Cgroup);
        let domain = gauge.clone().and_then(|gauge| self.domain_for(gauge));
        let spare = gauge.filter(|_| domain.is_none());
        let spare = spare.map(|gauge| gauge.measure().map_or(0, |measured| measured.spare));
        let domain = domain.unwrap_or(DomainId::FIRST);
        let moved = old.as_ref().is_none_or(|old| old.domain != domain);
        let tracer = self.tracer.filter(|_| Some(&place.charged) != self.memory.own.as_ref());
        let charged = tracer.map(|tracer| {
            let proxy = old.and_then(|old| old.charged);
            proxy.unwrap_or_else(|| Proxy::new(place.leaf, Arc::clone(tracer)).into())
        });
        self.memory.cgroups.insert(id, Cgroup { domain, charged, spare, looked_up: self.now });
        if moved {
            let streams = self.memory.streams.iter().filter(|(_, (cgroup, _))| *cgroup == id);
            streams.for_each(|(stream, _)| self.engine.assign(*stream, domain));
            self.tell_probes(id, domain);
        }
        Some(domain)
    }

    fn domain_for(&mut self, gauge: Gauge) -> Option<DomainId> {
        let known = self.memory.domains.iter().find(|(_, watch)| watch.gauge == gauge);
        known.map(|(id, _)| *id).or_else(|| {
            let Measurement { memory, spare } = gauge.measure()?;
            let id = self.engine.open_domain(self.now, memory)?;
            self.memory
                .domains
                .insert(id, Domain { gauge, measured_at: Some(self.now), spare, setting: None });
            Some(id)
        })
    }

    fn tell_probes(&self, cgroup: CgroupId, domain: DomainId) {
        let Some(tracer) = self.tracer else { return };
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
    pub fn assign_cgroup(&mut self, stream: StreamId, cgroup: CgroupId, pid: u32) {
        if self.memory.own.is_some()
            && !self.memory.is_direct(stream)
            && self.memory.streams.get(&stream).is_none_or(|(old, _)| *old != cgroup)
        {
            let domain = self.domain_of(cgroup, pid);
            if let Some(known) = self.memory.cgroups.get(&cgroup) {
                self.memory.streams.insert(stream, (cgroup, known.charged.clone()));
                self.engine.assign(stream, domain);
            }
        }
    }

    /// The same, for a process whose cgroup must be looked up. Returns the stream's domain.
    pub fn assign_process(&mut self, stream: StreamId, pid: u32) -> DomainId {
        let place = self.memory.own.as_ref().and_then(|_| cgroup::of(pid));
        let Some(cgroup) = place.and_then(|place| Proxy::cgroup_at(&place.leaf)) else {
            return DomainId::FIRST;
        };
        self.assign_cgroup(stream, cgroup, pid);
        self.domain_of(cgroup, pid)
    }

    /// Has a stream's prefetches go to a buffer, since its reader goes past the page cache. That lasts, since the
    /// buffer answers the page cache's reads too.
    pub fn assign_buffer(&mut self, stream: StreamId, buffer: DomainId) {
        if self.memory.direct.insert(stream) {
            self.memory.streams.remove(&stream);
            self.engine.assign(stream, buffer);
        }
    }

    pub fn close_stream(&mut self, stream: StreamId) {
        self.memory.direct.remove(&stream);
        self.memory.streams.remove(&stream);
        self.engine.close_stream(stream);
    }

    /// Measures the domains that are due. Call this before each plan.
    pub fn measure(&mut self) {
        if self.now < self.memory.due {
            return;
        }
        self.memory.due = self.now + OWNING_INTERVAL;
        let mut changed = Vec::new();
        for (&id, watch) in &mut self.memory.domains {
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
                self.tracer.inspect(|tracer| tracer.configure(None, sampling, contested));
            } else {
                let cgroups = self.memory.cgroups.iter().filter(|(_, known)| known.domain == id);
                cgroups.for_each(|(cgroup, _)| self.tell_probes(*cgroup, id));
            }
        }
        if self.now >= self.memory.tidy_at {
            self.memory.tidy_at = self.now + INTERVAL;
            self.forget_cgroups(IDLE_LIFE);
        }
    }

    /// Forgets the cgroups that have gone or been `idle`, and ends the helpers that have no work.
    fn forget_cgroups(&mut self, idle: Nanos) {
        let MemoryDomains { cgroups, domains, streams, .. } = &mut self.memory;
        let targets = cgroups.values().map(|known| &known.charged);
        targets
            .chain(streams.values().map(|(_, charged)| charged))
            .flatten()
            .for_each(|proxy| proxy.stop_if_idle());
        let gone = |domain: &DomainId| matches!(&domains[domain].gauge, Gauge::Cgroup(folder) if !folder.exists());
        let gone: Vec<_> = domains.keys().copied().filter(gone).collect();
        let unused = |id: &CgroupId, known: &mut Cgroup| {
            (self.now - known.looked_up >= idle || gone.contains(&known.domain))
                && streams.values().all(|(cgroup, _)| cgroup != id)
        };
        let forgotten: Vec<_> = cgroups.extract_if(unused).map(|(id, _)| id).collect();
        domains.retain(|id, _| {
            cgroups.values().any(|known| known.domain == *id) || !self.engine.close_domain(*id)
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
