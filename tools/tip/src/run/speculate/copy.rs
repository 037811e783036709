//! The confined processes that run ahead.

use std::ffi::OsString;
use std::io::IoSliceMut;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::{Child, Command};

use anyhow::{Result, bail};
use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, recvmsg};
use rustix::process::{Signal, pidfd_send_signal};
use tip_daemon::log::Logged;

use super::{files, sandbox};

/// Dropping it ends them, and waits until they are gone.
pub struct Copy {
    sandbox: Child,
    first: OwnedFd,
}

impl Copy {
    /// The process above them all.
    pub fn pid(&self) -> u32 {
        self.sandbox.id()
    }

    /// Returns the seccomp listener too.
    pub fn start(command: &[OsString], input: OwnedFd) -> Result<(Self, OwnedFd)> {
        let (near, far) = UnixStream::pair()?;
        let mut sandbox = Command::new("/proc/self/exe")
            .args([sandbox::COMMAND, "--"])
            .args(command)
            .stdin(input)
            .stdout(files::output()?)
            .stderr(OwnedFd::from(far))
            .spawn()?;
        let mut space = [std::mem::MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(2))];
        let (mut rights, mut text) = (RecvAncillaryBuffer::new(&mut space), [0; 512]);
        let flags = RecvFlags::CMSG_CLOEXEC;
        let length = recvmsg(&near, &mut [IoSliceMut::new(&mut text)], &mut rights, flags)?.bytes;
        if let Some(RecvAncillaryMessage::ScmRights(mut handles)) = rights.drain().next()
            && let Some((listener, first)) = handles.next().zip(handles.next())
        {
            return Ok((Self { sandbox, first }, listener));
        }
        sandbox.wait()?;
        bail!("{}", String::from_utf8_lossy(&text[..length]))
    }
}

impl Drop for Copy {
    fn drop(&mut self) {
        // The kernel ends a PID namespace's other processes before its first can be waited for.
        // The first may have ended already.
        let _ = pidfd_send_signal(&self.first, Signal::KILL);
        self.sandbox.wait().or_warn("cannot wait for the run-ahead copy");
    }
}
