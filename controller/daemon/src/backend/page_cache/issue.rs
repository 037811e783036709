//! Asks the kernel to read pages ahead, in whichever process is to be charged for them.

use std::ffi::CString;
use std::fs::File;
use std::num::NonZero;
use std::ops::Range;
use std::time::Duration;

use nix::sys::resource::{UsageWho, getrusage};
use nix::time::{ClockId, clock_gettime};
use rustix::fs::Advice;
use serde::{Deserialize, Serialize};
use tip_engine::{Nanos, PAGE_BYTES};

use crate::backend::tag::Tag;
use crate::log::Logged;

const UNNAMED: &str = "loads are miscounted, since a thread cannot be renamed";

/// Parts of one file to read ahead.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Order {
    /// Each with whether its processor time is wanted.
    pub ranges: Vec<(Range<u64>, bool)>,
    /// The kernel silently cuts a longer request.
    pub max_bytes: u64,
    pub marks: Marks,
}

/// What sets some reads apart.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(super) struct Marks {
    /// They go to dm-tip.
    pub tagged: bool,
    /// They load a region, which the probes tell by the thread's name.
    pub region: bool,
}

/// The thread has its own name back when this is dropped.
struct Renamed(CString);

impl Renamed {
    fn for_loading() -> Option<Self> {
        let own = rustix::thread::name().or_warn(UNNAMED)?;
        rustix::thread::set_name(tip_ebpf::LOADING_THREAD).or_warn(UNNAMED).map(|()| Self(own))
    }
}

impl Drop for Renamed {
    fn drop(&mut self) {
        rustix::thread::set_name(&self.0).or_warn(UNNAMED);
    }
}

/// What asking for one range did.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Receipt {
    /// When it was asked for, by [`clock`].
    pub issued_ns: u64,
    /// The pages that the kernel counted as read from a disk.
    pub pages: u64,
    pub processor_ns: Option<u64>,
}

/// This and `getrusage` fail only for arguments other than ours.
fn read_clock(id: ClockId) -> u64 {
    Nanos::from(clock_gettime(id).map(Duration::from).unwrap_or_default()).0
}

/// A time that all processes share.
pub(super) fn clock() -> Nanos {
    Nanos(read_clock(ClockId::CLOCK_MONOTONIC))
}

fn pages_read_by_thread() -> u64 {
    let sectors = getrusage(UsageWho::RUSAGE_THREAD).map_or(0, |usage| usage.block_reads());
    (sectors as u64).div_ceil(PAGE_BYTES / 512)
}

impl Order {
    /// Starts the reads, and does not wait for them.
    pub fn issue(&self, file: &File) -> Vec<Receipt> {
        let _tag = self.marks.tagged.then(|| Tag::apply(tip_dm::PREFETCH_PRIORITY));
        let _name = self.marks.region.then(Renamed::for_loading);
        let processor = || read_clock(ClockId::CLOCK_THREAD_CPUTIME_ID);
        let mut read_so_far = pages_read_by_thread();
        let receipts = self.ranges.iter().map(|(bytes, timed)| {
            let (issued_ns, start) = (clock().0, timed.then(processor));
            for offset in bytes.clone().step_by(self.max_bytes.max(PAGE_BYTES) as usize) {
                let length = NonZero::new((bytes.end - offset).min(self.max_bytes));
                rustix::fs::fadvise(file, offset, length, Advice::WillNeed)
                    .or_warn("cannot prefetch");
            }
            let processor_ns = start.map(|start| processor() - start);
            let before = std::mem::replace(&mut read_so_far, pages_read_by_thread());
            Receipt { issued_ns, pages: read_so_far - before, processor_ns }
        });
        receipts.collect()
    }
}
