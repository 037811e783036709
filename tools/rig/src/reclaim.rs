//! Tells whether the kernel has taken a test's pages, as one that runs DAMON may at any moment.

use anyhow::{Context, Result};
use libbpf_rs::{Link, MapCore, MapFlags, MapHandle, ObjectBuilder};

/// A probe that runs until this is dropped.
pub struct ReclaimCounter {
    counts: MapHandle,
    _link: Link,
}

impl ReclaimCounter {
    /// Starts counting.
    pub fn start() -> Result<Self> {
        let program = include_bytes!(concat!(env!("OUT_DIR"), "/reclaim.bpf.o"));
        let object = ObjectBuilder::default().open_memory(program)?.load()?;
        let map = object.maps().find(|map| map.name() == "reclaimed").context("it has no map")?;
        let counts = MapHandle::try_from(&map)?;
        let _link = object.progs_mut().next().context("it has no program")?.attach()?;
        Ok(Self { counts, _link })
    }

    /// The folios reclaimed so far from files on a device, which is given in the kernel's encoding.
    pub fn folios(&self, device: u32) -> Result<u64> {
        let count = self.counts.lookup(&device.to_ne_bytes(), MapFlags::ANY)?;
        Ok(count.and_then(|count| count.try_into().ok()).map_or(0, u64::from_ne_bytes))
    }
}
