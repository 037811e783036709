//! Which version of a file its readers get, and whether the kernel's cached pages are of that version.
//!
//! The invariant: once an open has returned, no read gives data older than what SOURCE had when that open
//! began. So all handles of a file share one snapshot, which each open renews. An open keeps the kernel's
//! pages only if they are known to be of that very version.

use std::io;
use std::sync::Arc;
use std::time::Instant;

use super::{Handle, Node, Tree};
use crate::source::{Snapshot, Status, Version};

/// What the kernel has cached of a file.
#[derive(Clone, Copy, Default, PartialEq)]
enum Pages {
    #[default]
    Unknown,
    /// They will be of this version once the open with this number has dropped the old ones. The kernel
    /// does that after the answer, so only a later request by that handle shows it to be done.
    Dropping(Version, u64),
    Of(Version),
}

/// The sizes and times that the kernel has been told. Of two answers, it may keep either.
#[derive(Clone, Copy, Default, PartialEq)]
enum Reported {
    #[default]
    Nothing,
    Only(Version),
    Several,
}

#[derive(Default)]
pub struct Content {
    snapshot: Option<Arc<Snapshot>>,
    /// Without a snapshot, reads go to SOURCE until then.
    retry_at: Option<Instant>,
    /// The changes that are under way through this mount.
    writers: u32,
    pages: Pages,
    reported: Reported,
}

impl Content {
    /// Forgets all that is not of this version.
    fn keep_only(&mut self, version: Option<Version>) {
        self.snapshot.take_if(|snapshot| Some(snapshot.version) != version);
        if !matches!(self.pages, Pages::Dropping(of, _) | Pages::Of(of) if Some(of) == version) {
            self.pages = Pages::Unknown;
        }
    }

    fn dropped(&mut self, by: u64) {
        if let Pages::Dropping(version, number) = self.pages
            && number == by
        {
            self.pages = Pages::Of(version);
        }
    }
}

impl Node {
    /// Notes a status that is about to be given to the kernel.
    pub fn report(&self, status: &Status) {
        let (mut content, only) = (self.content.lock(), Reported::Only(status.version()));
        content.keep_only(Some(status.version()));
        let is_only = [Reported::Nothing, only].contains(&content.reported);
        content.reported = if is_only { only } else { Reported::Several };
    }

    /// Runs something that changes the file's data.
    pub fn change<T>(&self, work: impl FnOnce() -> T) -> T {
        let mut content = self.content.lock();
        content.keep_only(None);
        content.writers += 1;
        let outcome = parking_lot::MutexGuard::unlocked(&mut content, work);
        content.writers -= 1;
        content.reported = Reported::Several;
        outcome
    }

    /// The version that its readers get, if that can be told without waiting.
    pub fn current(&self) -> Option<Arc<Snapshot>> {
        self.content.try_lock()?.snapshot.clone()
    }
}

impl Handle {
    /// Notes a request, which shows that its open has ended.
    pub fn used(&self) {
        self.node.content.lock().dropped(self.number);
    }

    pub(super) fn closed(&self) {
        let mut content = self.node.content.lock();
        content.dropped(self.number);
        content.snapshot.take_if(|_| self.node.open_file().is_none());
    }
}

impl Tree {
    /// Asks SOURCE for a file's version, and says whether it can be trusted.
    fn examine(&self, handle: &Handle, content: &mut Content) -> io::Result<(Version, bool)> {
        let (status, is_settled) = self.source.examine(|| Status::afresh(&handle.open.file))?;
        let (version, is_trusted) = (status.version(), is_settled && content.writers == 0);
        content.keep_only(is_trusted.then_some(version));
        if is_trusted && handle.can_read && content.snapshot.is_none() {
            let (path, reader) =
                (self.nodes.path_of(handle.node.id), Arc::clone(&handle.open.opener));
            content.snapshot = path.map(|path| self.source.snapshot(&status, path, reader));
        }
        content.retry_at = (content.snapshot.is_none() && handle.can_read)
            .then(|| Instant::now() + self.source.settling_time(&status));
        Ok((version, is_trusted))
    }

    fn renew(&self, handle: &Handle, number: u64) -> io::Result<bool> {
        let mut content = handle.node.content.lock();
        let (version, is_trusted) = self.examine(handle, &mut content)?;
        if std::mem::replace(&mut content.reported, Reported::Only(version))
            != Reported::Only(version)
        {
            self.drop_attributes(&handle.node);
        }
        if is_trusted && content.pages == Pages::Unknown {
            content.pages = Pages::Dropping(version, number);
        }
        Ok(content.pages == Pages::Of(version))
    }

    /// Renews the snapshot for a new handle, and says whether the kernel may keep its pages.
    pub fn opened(&self, handle: &Handle) -> io::Result<bool> {
        self.renew(handle, handle.number)
    }

    /// Does for an old handle what an open does. This waits as [`Self::drop_pages`] does.
    pub fn revalidate(&self, handle: &Handle) {
        let number = self.next_number();
        if !self.renew(handle, number).unwrap_or(false) {
            self.drop_pages(&handle.node);
            handle.node.content.lock().dropped(number);
        }
    }

    /// The version to read. Without one, the read must go to SOURCE.
    pub fn snapshot(&self, handle: &Handle) -> Option<Arc<Snapshot>> {
        let mut content = handle.node.content.lock();
        content.dropped(handle.number);
        if content.snapshot.as_ref().is_some_and(|snapshot| snapshot.is_outdated()) {
            content.keep_only(None);
        }
        if content.snapshot.is_none() && content.retry_at.is_none_or(|at| Instant::now() >= at) {
            self.examine(handle, &mut content).ok()?;
        }
        content.snapshot.clone().inspect(|snapshot| snapshot.read_through(&handle.open))
    }
}
