//! How other threads reach the event loop: one bounded queue, and a descriptor that wakes the loop.

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::time::Duration;

use nix::sys::eventfd::{EfdFlags, EventFd};

use crate::log::Logged;

/// A sender waits while this many messages are unread.
const MAX_MESSAGES: usize = 4096;
const REPLY_TIMEOUT: Duration = Duration::from_secs(10);

struct Wakeup {
    /// Polled edge-triggered, and so never read.
    event: EventFd,
    /// It has been signalled since the loop last took messages.
    pending: AtomicBool,
}

/// Sends one kind of message.
pub(crate) struct Sender<T>(Arc<dyn Fn(T) + Send + Sync>);

/// The loop's end.
pub(crate) struct Inbox<T> {
    messages: Receiver<T>,
    wakeup: Arc<Wakeup>,
}

/// Where the answer to a message goes.
pub(crate) struct Reply<T>(SyncSender<T>);

pub(crate) fn new<T: Send + 'static>() -> nix::Result<(Sender<T>, Inbox<T>)> {
    let event = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?;
    let wakeup = Arc::new(Wakeup { event, pending: false.into() });
    let (queue, messages) = mpsc::sync_channel(MAX_MESSAGES);
    let inbox = Inbox { messages, wakeup: Arc::clone(&wakeup) };
    let send = move |message| {
        // Sending fails only once the loop has stopped.
        if queue.send(message).is_ok() && !wakeup.pending.swap(true, Ordering::AcqRel) {
            wakeup.event.write(1).or_warn("cannot wake the controller");
        }
    };
    Ok((Sender(Arc::new(send)), inbox))
}

impl<T> Clone for Sender<T> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<T: 'static> Sender<T> {
    /// A sender for a part that knows only its own messages.
    pub fn map<U: 'static>(&self, wrap: fn(U) -> T) -> Sender<U> {
        let all = self.clone();
        Sender(Arc::new(move |message| all.send(wrap(message))))
    }

    /// The loop handles it after the kernel's events up to now.
    pub fn send(&self, message: T) {
        (self.0)(message);
    }

    /// The same, and waits for the answer. `None` means that the loop has stopped.
    pub fn ask<A>(&self, message: impl FnOnce(Reply<A>) -> T) -> Option<A> {
        let (reply, answer) = mpsc::sync_channel(1);
        self.send(message(Reply(reply)));
        let answer = answer.recv_timeout(REPLY_TIMEOUT);
        if matches!(answer, Err(mpsc::RecvTimeoutError::Timeout)) {
            tracing::warn!("the controller has not answered for {REPLY_TIMEOUT:?}");
        }
        answer.ok()
    }
}

impl<T> Reply<T> {
    pub fn send(self, answer: T) {
        // It fails only if the wait is over.
        let _ = self.0.send(answer);
    }
}

impl<T> Inbox<T> {
    /// Appends the messages that are waiting. Returns whether some may be left.
    pub fn take(&self, messages: &mut Vec<T>) -> bool {
        self.wakeup.pending.swap(false, Ordering::AcqRel);
        messages.extend(self.messages.try_iter().take(MAX_MESSAGES));
        messages.len() >= MAX_MESSAGES
    }
}

impl<T> AsFd for Inbox<T> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.wakeup.event.as_fd()
    }
}
