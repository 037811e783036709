//! Files that are about to be loaded as regions. A join into one gains more from that than from a guess,
//! and a guess would put the load off.

use foldhash::HashMap;
use tip_engine::{FileId, LoadSource, Nanos};

use crate::params::loadable::*;
use crate::shared::Shared;

const MAX_FILES: usize = 1024;

/// The seconds that it takes to load the rest of a missed file, if that is quick and fits easily.
pub(super) fn price_of(shared: &Shared, access: &tip_ebpf::Access) -> Option<f64> {
    let missing = access.size.filter(|_| access.read.missed && !access.direct)?.missing();
    let room =
        shared.memory.spare_in(access.cgroup).min(shared.engine.config().capacity / CACHE_PART);
    let price = missing as f64 * shared.engine.streaming_time(access.read.extent.file.device);
    (missing <= room && price < MAX_SECONDS && !shared.mode.is_off(LoadSource::Region.name()))
        .then_some(price)
}

/// For each, the waiting that is left before the load should have come, and the time of its latest miss.
#[derive(Default)]
pub(super) struct Loadable(HashMap<FileId, (f64, Nanos)>);

impl Loadable {
    pub fn miss(&mut self, now: Nanos, file: FileId, stall: Nanos, price: Option<f64>) {
        let Some(price) = price else {
            self.0.remove(&file);
            return;
        };
        if self.0.len() == MAX_FILES {
            self.0.clear();
        }
        let known = self.0.get(&file).filter(|(_, at)| now - *at < PAUSE);
        let left = known.map_or(PRICES * price + LEAST_SECONDS, |(left, _)| *left);
        self.0.insert(file, (left - stall.seconds(), now));
    }

    pub fn has(&self, file: FileId) -> bool {
        self.0.get(&file).is_some_and(|(left, _)| *left > 0.0)
    }
}
