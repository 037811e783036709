//! The values that the programs and their loader share in memory.

use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicU64, Ordering};

use libbpf_rs::MapCore;
use memmap2::{MmapOptions, MmapRaw};

use crate::skeleton::types::knob;

const COUNT: usize = knob::KNOB_COUNT.0 as usize;

pub(crate) struct Knobs(MmapRaw);

impl Knobs {
    pub fn map(section: &impl MapCore) -> std::io::Result<Self> {
        let bytes = COUNT * size_of::<u64>();
        MmapOptions::new().len(bytes).map_raw(section.as_fd().as_raw_fd()).map(Self)
    }

    /// Sets the words from `first` on.
    pub fn set(&self, first: knob, values: &[u64]) {
        // SAFETY: the mapping is aligned to a page, holds this many words and lives as long as `self`.
        // The programs read and write them only as whole words.
        let all = unsafe { &*self.0.as_ptr().cast::<[AtomicU64; COUNT]>() };
        for (word, value) in all[first.0 as usize..].iter().zip(values) {
            // A store would take the cache line from every processor that is reading.
            if word.load(Ordering::Relaxed) != *value {
                word.store(*value, Ordering::SeqCst);
            }
        }
    }
}
