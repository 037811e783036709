//! Takes the copy's system calls from seccomp, and answers them.

use std::os::fd::{AsFd, AsRawFd, OwnedFd};

use libc::{seccomp_notif, seccomp_notif_addfd, seccomp_notif_resp};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

/// `SECCOMP_IOCTL_NOTIF_SET_FLAGS`, and its flag that hands the processor straight over.
const SET_FLAGS: libc::Ioctl = 0x4008_2104;
const SYNC_WAKE_UP: u64 = 1;

pub enum Answer {
    /// The kernel makes the call.
    Proceed,
    Value(u64),
    Error(Errno),
    /// The call returns this file, and whether it closes on exec.
    File(OwnedFd, bool),
}

pub struct Listener(OwnedFd);

impl Listener {
    pub fn new(listener: OwnedFd) -> Self {
        // SAFETY: the request takes its flags by value. Kernels before 6.6 refuse it.
        unsafe { libc::ioctl(listener.as_raw_fd(), SET_FLAGS, SYNC_WAKE_UP) };
        Self(listener)
    }

    /// The next call, or none if `timeout` runs out. It fails once the copy has ended.
    pub fn next(&self, timeout: PollTimeout) -> nix::Result<Option<seccomp_notif>> {
        let mut watched = [PollFd::new(self.0.as_fd(), PollFlags::POLLIN)];
        if matches!(poll(&mut watched, timeout), Ok(0) | Err(Errno::EINTR)) {
            return Ok(None);
        }
        if !watched[0].revents().is_some_and(|events| events.contains(PollFlags::POLLIN)) {
            return Err(Errno::ESRCH);
        }
        // SAFETY: zeros are a valid structure, and it is the one that the request fills in.
        unsafe {
            let mut call: seccomp_notif = std::mem::zeroed();
            let result = libc::ioctl(self.0.as_raw_fd(), libc::SECCOMP_IOCTL_NOTIF_RECV, &mut call);
            Ok((result == 0).then_some(call))
        }
    }

    /// A caller that has died meanwhile needs no answer.
    pub fn answer(&self, id: u64, answer: Answer) {
        let mut response = seccomp_notif_resp { id, val: 0, error: 0, flags: 0 };
        match answer {
            Answer::Proceed => response.flags = libc::SECCOMP_USER_NOTIF_FLAG_CONTINUE as u32,
            Answer::Value(value) => response.val = value as i64,
            Answer::Error(error) => response.error = -(error as i32),
            Answer::File(file, closes) => {
                let add = seccomp_notif_addfd {
                    id,
                    flags: libc::SECCOMP_ADDFD_FLAG_SEND as u32,
                    srcfd: file.as_raw_fd() as u32,
                    newfd: 0,
                    newfd_flags: if closes { libc::O_CLOEXEC as u32 } else { 0 },
                };
                let request = libc::SECCOMP_IOCTL_NOTIF_ADDFD;
                // SAFETY: the structure is the one that the request reads.
                if unsafe { libc::ioctl(self.0.as_raw_fd(), request, &add) } >= 0 {
                    return;
                }
                response.error = -libc::EMFILE;
            }
        }
        // SAFETY: the same.
        unsafe { libc::ioctl(self.0.as_raw_fd(), libc::SECCOMP_IOCTL_NOTIF_SEND, &response) };
    }
}
