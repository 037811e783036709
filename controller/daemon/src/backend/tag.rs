//! Marks a thread's reads as prefetches, for dm-tip.

use nix::errno::Errno;

use crate::log::Logged;

const WHO_PROCESS: libc::c_long = 1;
const THIS_THREAD: libc::c_long = 0;

fn set_priority(priority: libc::c_long) {
    // SAFETY: the call takes only integers.
    let result = unsafe { libc::syscall(libc::SYS_ioprio_set, WHO_PROCESS, THIS_THREAD, priority) };
    Errno::result(result)
        .or_warn("dm-tip cannot tell prefetches apart, since they cannot be tagged");
}

/// The tag is in the idle class, which other devices may starve, so it lasts only as long as this.
pub(super) struct Tag(libc::c_long);

impl Tag {
    pub fn apply(priority: i32) -> Self {
        // SAFETY: the call takes only integers.
        let usual = unsafe { libc::syscall(libc::SYS_ioprio_get, WHO_PROCESS, THIS_THREAD) };
        set_priority(priority.into());
        Self(usual.max(0))
    }
}

impl Drop for Tag {
    fn drop(&mut self) {
        set_priority(self.0);
    }
}
