//! What prefetches and loads compete for.

use crate::admission::TokenBucket;
use crate::cache::Cache;
use crate::cache::valuation::Valuation;
use crate::config::Config;
use crate::device::Devices;
use crate::eviction::{self, Eviction};

#[derive(Debug)]
pub(crate) struct Resources {
    pub cache: Cache,
    pub eviction: &'static dyn Eviction,
    pub devices: Devices,
    pub rate_cap: TokenBucket,
}

impl Resources {
    pub fn new(config: &Config) -> Self {
        let eviction = eviction::chosen_by(config);
        let (cache, devices) = (eviction.new_cache(config), Devices::new(config.reaction));
        Self { cache, eviction, devices, rate_cap: TokenBucket::default() }
    }

    pub fn valuation(&self) -> Valuation<'_> {
        Valuation { cache: &self.cache, devices: &self.devices }
    }
}
