//! Replays a trace against a cache and modelled disks. The `tip` policy is the production engine,
//! with one block for each of its pages.

#![forbid(unsafe_code)]

mod array;
mod cluster;
mod hardware;
mod input;
mod machine;
mod policy;
mod replay;
mod report;

use anyhow::Result;
use tip_engine::LruEstimator;

pub use cluster::{Caches, Cluster, ClusterOutcome, MAX_NODES, cluster_table, run_cluster};
pub use hardware::{Hardware, MAX_BLOCKS, MAX_DISKS};
pub use input::{Format, Trace, compression_of, open};
pub use policy::Policy;
pub use replay::run;
pub use report::{Figure, Outcome, plot, table};
pub use tip_engine::Nanos;

/// The engine's sampled `H(n)` over a whole trace, for caches of up to `blocks`.
pub fn estimate(trace: &Trace, blocks: u64) -> Result<LruEstimator> {
    let (mut estimator, mut ops) =
        (LruEstimator::new(blocks.div_ceil(2), 0).lasting(), trace.ops()?);
    while let Some(op) = ops.next()? {
        estimator.access(Nanos(0), op.extent());
    }
    Ok(estimator)
}
