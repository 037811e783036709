//! How other threads reach the controller, which owns all state.

use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::time::Duration;

use nix::sys::eventfd::{EfdFlags, EventFd};

use crate::controller::Controller;
use crate::log::Logged;

/// A sender waits when this many letters are unread.
pub(crate) const MAX_LETTERS: usize = 4096;
const PATIENCE: Duration = Duration::from_secs(10);

pub(crate) type Letter = Box<dyn FnOnce(&mut Controller) + Send>;

#[derive(Clone)]
pub(crate) struct Mailbox {
    letters: SyncSender<Letter>,
    /// Polled edge-triggered, and so never read.
    pub bell: Arc<EventFd>,
}

impl Mailbox {
    pub fn new() -> nix::Result<(Self, Receiver<Letter>)> {
        let bell = Arc::new(EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?);
        let (letters, inbox) = mpsc::sync_channel(MAX_LETTERS);
        Ok((Self { letters, bell }, inbox))
    }

    /// Has the controller run `letter`, after the kernel's events up to now.
    pub fn post(&self, letter: impl FnOnce(&mut Controller) + Send + 'static) {
        // Sending fails only once the controller has stopped.
        if self.letters.send(Box::new(letter)).is_ok() {
            self.bell.write(1).or_warn("cannot wake the controller");
        }
    }

    /// The same, and waits for the result. `None` means that the controller has stopped.
    pub fn ask<T: Send + 'static>(
        &self,
        question: impl FnOnce(&mut Controller) -> T + Send + 'static,
    ) -> Option<T> {
        let (answer, wait) = mpsc::sync_channel(1);
        // The answer cannot be sent if the wait is over.
        self.post(move |controller| drop(answer.send(question(controller))));
        let answer = wait.recv_timeout(PATIENCE);
        if matches!(answer, Err(mpsc::RecvTimeoutError::Timeout)) {
            tracing::warn!("the controller has not answered for {PATIENCE:?}");
        }
        answer.ok()
    }
}
