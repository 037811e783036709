//! Pages that would be in the cache if things were otherwise.

use foldhash::HashMap;
use tip_engine::{Extent, FileId};

const GROUP_SHIFT: u32 = 6;
/// The groups of pages in each of two generations.
const MAX_GROUPS: usize = 1 << 15;

#[derive(Default)]
pub(super) struct Shadow([HashMap<(FileId, u64), u64>; 2]);

impl Shadow {
    pub fn add(&mut self, extent: Extent) {
        if self.0[0].len() >= MAX_GROUPS {
            self.0[1] = std::mem::take(&mut self.0[0]);
        }
        extent
            .groups(GROUP_SHIFT)
            .for_each(|(group, mask)| *self.0[0].entry((extent.file, group)).or_default() |= mask);
    }

    pub fn has_any(&self, extent: Extent) -> bool {
        self.0.iter().any(|generation| {
            let has = |(group, mask)| {
                generation.get(&(extent.file, group)).is_some_and(|pages| pages & mask != 0)
            };
            extent.groups(GROUP_SHIFT).any(has)
        })
    }

    /// Removes a read's pages, and returns whether any was there.
    pub fn take(&mut self, extent: Extent) -> bool {
        let found = self.has_any(extent);
        for generation in self.0.iter_mut().filter(|_| found) {
            for (group, mask) in extent.groups(GROUP_SHIFT) {
                generation.entry((extent.file, group)).and_modify(|pages| *pages &= !mask);
            }
        }
        found
    }
}
