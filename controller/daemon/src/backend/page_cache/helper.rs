//! The process that reads ahead from inside another cgroup. The kernel charges a page to whoever
//! asks for it, and version 2 cannot place one thread apart from its process.
//!
//! Each message on its standard input is an [`Order`], with the file and a socket for the answer.

use std::fs::File;
use std::io::{self, IoSliceMut, Write};
use std::mem::MaybeUninit;
use std::os::fd::AsFd;

use nix::sys::signal::SigSet;
use rustix::io::Errno;
use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendFlags};

use super::issue::Order;

/// The first argument that makes the `tip` program a helper.
pub const COMMAND: &str = "prefetch-helper";
/// Reading ahead can wait for a file's block map, so a few orders run at once.
pub(super) const THREADS: u64 = 6;
/// Holds an order or an answer for the most requests in one job.
pub(super) const MESSAGE_BYTES: usize = 16 << 10;

fn work(buffer: &mut [u8]) -> io::Result<()> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(2))];
    loop {
        let mut control = RecvAncillaryBuffer::new(&mut space);
        let received = rustix::net::recvmsg(
            io::stdin(),
            &mut [IoSliceMut::new(buffer)],
            &mut control,
            RecvFlags::empty(),
        );
        let length = match received {
            Err(Errno::INTR) => continue,
            other => other?.bytes,
        };
        let Some(RecvAncillaryMessage::ScmRights(mut passed)) = control.drain().next() else {
            return Ok(());
        };
        let order = postcard::from_bytes::<Order>(&buffer[..length]).map_err(io::Error::other)?;
        if let Some((file, answer)) = passed.next().zip(passed.next()) {
            let receipts =
                postcard::to_stdvec(&order.issue(&File::from(file))).map_err(io::Error::other)?;
            // The daemon may have given up waiting, and then it has said so.
            let _ = rustix::net::send(answer.as_fd(), &receipts, SendFlags::NOSIGNAL);
        }
    }
}

/// Serves the daemon until that hangs up.
pub fn serve() -> io::Result<()> {
    // Whoever stops the cgroup must be able to end this process too.
    SigSet::empty().thread_set_mask()?;
    crate::sys::privilege::drop_all()?;
    let ready = std::sync::Barrier::new(THREADS as usize + 1);
    std::thread::scope(|scope| {
        for _ in 0..THREADS {
            scope.spawn(|| {
                // Memory that is touched before the move stays charged to the daemon.
                let mut buffer = vec![1; MESSAGE_BYTES];
                ready.wait();
                std::process::exit(work(&mut buffer).is_err().into())
            });
        }
        ready.wait();
        writeln!(io::stdout())
    })
}
