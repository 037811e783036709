//! Gives freed memory back to the kernel, which has a use for it as page cache.
//!
//! Left alone, glibc keeps each thread's peak, so a series of floods looks like a leak.

use std::time::Duration;

const INTERVAL: Duration = Duration::from_secs(3);
/// Larger allocations are mapped, and no more than this stays free at the end of a heap.
const SLACK_BYTES: i32 = 2 << 20;

/// Call it before any other thread starts.
pub fn limit_slack() {
    for setting in [libc::M_MMAP_THRESHOLD, libc::M_TRIM_THRESHOLD] {
        // SAFETY: it takes no pointer, and no other thread is allocating.
        unsafe { libc::mallopt(setting, SLACK_BYTES) };
    }
}

/// Keeps all threads to one heap, since each further one reserves 64 MiB of address space.
pub(crate) fn share_one() {
    // SAFETY: it takes no pointer, and the allocator's own lock.
    unsafe { libc::mallopt(libc::M_ARENA_MAX, 1) };
}

/// Starts the thread that returns the holes within the heaps.
pub fn keep_trimmed() -> std::io::Result<()> {
    let trim = || {
        crate::sys::privilege::drop_all_or_warn();
        loop {
            std::thread::sleep(INTERVAL);
            // SAFETY: it takes the allocator's own locks, and touches only free memory.
            unsafe { libc::malloc_trim(0) };
        }
    };
    std::thread::Builder::new().name("tip-trim".into()).spawn(trim).map(drop)
}
