//! The two ways of evicting, behind one trait. Both choose their victims in the [`arbitrator`].
//!
//! | | [`Budgeted`] | [`Shared`] |
//! |---|---|---|
//! | Chosen by | `--cache-size` | Default |
//! | The size is kept by | The engine | The kernel |
//! | The engine hears of | Every read, insertion and removal | Misses, hinted reads and a sample |
//! | It owns | Every cached page | The pages that a large stream has fetched |

pub(crate) mod arbitrator;
mod budgeted;
mod shared;

use tip_types::{DomainId, Extent, FileSize, Read};

use crate::blocks::Slot;
use crate::cache::Cache;
use crate::cache::valuation::{Offer, Valuation};
use crate::config::Config;
use crate::event::{Memory, StreamId};
use crate::model::Value;
use crate::stream::Stream;
use budgeted::Budgeted;
use shared::Shared;

/// All that differs between them. Neither has any state beyond the [`Cache`].
pub(crate) trait Eviction: std::fmt::Debug + Sync + std::panic::RefUnwindSafe {
    /// An empty cache.
    fn new_cache(&self, config: &Config) -> Cache;

    /// Adds a memory domain, if each may have a size of its own.
    fn open_domain(&self, cache: &mut Cache, memory: Memory) -> Option<DomainId>;
    /// Hears of a domain's size.
    fn measured(&self, cache: &mut Cache, domain: DomainId, memory: Memory);
    /// Hears that a stream has new hints, or another domain.
    fn review_stream(&self, cache: &mut Cache, id: StreamId);
    /// Hears that a domain has lost a stream.
    fn review_domain(&self, cache: &mut Cache, domain: DomainId);

    /// Places the blocks of a read, whose reuse `stream` knows of if any does.
    fn read(&self, cache: &mut Cache, read: &Read, stream: Option<StreamId>);
    /// Places a block that the kernel has fetched.
    fn inserted(&self, cache: &mut Cache, slot: Slot);
    /// Hears that a region's pages are on their way.
    fn loading(&self, cache: &mut Cache, extent: Extent);

    /// The next block to go from a full domain, unless the engine should choose none.
    fn next_victim(&self, valuation: Valuation, domain: DomainId) -> Option<Offer>;
    /// What a buffer costs once there is room or no victim is left. `None` if there is none to be had.
    fn buffer_cost(&self, valuation: Valuation, domain: DomainId, is_full: bool) -> Option<Value>;

    /// Whether the engine looks far ahead for the reuse of a stream's blocks.
    fn looks_for_reuse(&self, stream: &Stream) -> bool;
    /// Whether a stream may reach past its share of a domain, because much of that is cached already.
    fn may_pass_share(&self, cache: &Cache, domain: DomainId) -> bool;
    /// Whether long runs may be left to the kernel's readahead.
    fn allows_readahead(&self) -> bool;
    /// Whether a file may be loaded whole.
    fn may_load(&self, size: FileSize) -> bool;
    /// A domain's cached pages, and how many of them are kept for hints.
    fn cached_and_hinted(&self, cache: &Cache, domain: DomainId) -> (u64, u64);
    /// A domain's cached pages if they are known exactly, and the buffers of its unhinted reads.
    fn resident_and_lru(&self, cache: &Cache, domain: DomainId) -> (Option<u64>, u64);
}

pub(crate) fn chosen_by(config: &Config) -> &'static dyn Eviction {
    if config.evicts { &Budgeted } else { &Shared }
}
