//! The spatial sample of pages from which `H(n)` is estimated.

use crate::ids::FileId;

/// Which blocks the estimator wants to hear of. The tracer applies the same test in the kernel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sampling {
    /// A block is `1 << block_shift` pages.
    pub block_shift: u32,
    /// A block is in the sample if the top half of its hash is at most this.
    pub threshold: u32,
}

impl Sampling {
    /// Whether the block that holds `page` is in the sample.
    pub fn includes(&self, file: FileId, page: u64) -> bool {
        (page_hash(file, page >> self.block_shift) >> 32) as u32 <= self.threshold
    }

    /// The share of all blocks that are in the sample.
    pub fn fraction(&self) -> f64 {
        (f64::from(self.threshold) + 1.0) / 2f64.powi(32)
    }
}

/// Must match `block_hash` in the eBPF program.
pub fn page_hash(file: FileId, index: u64) -> u64 {
    let seed = file.inode ^ (u64::from(file.device.0) << 32);
    let mixed = seed.wrapping_mul(0x9e37_79b9_7f4a_7c15).wrapping_add(index);
    let mixed = (mixed ^ (mixed >> 32)).wrapping_mul(0xd6e8_feb8_6659_fd93);
    (mixed ^ (mixed >> 32)).wrapping_mul(0xd6e8_feb8_6659_fd93)
}
