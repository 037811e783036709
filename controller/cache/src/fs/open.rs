//! Opens and creates files on SOURCE, as their caller.

use std::fs::File;
use std::io;
use std::sync::Arc;
use std::time::Instant;

use fuser::{FileHandle, FopenFlags};
use nix::fcntl::AtFlags;
use nix::unistd::{AccessFlags, faccessat};
use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;

use super::FileSystem;
use super::names::Found;
use crate::caller::{Caller, OWN};
use crate::params::fs::RETRY_WITHIN;
use crate::source::{OpenFile, Status, reopen};
use crate::tree::{Node, Place};

/// The kernel adds this to the flags when it opens a program to run it.
const FMODE_EXEC: i32 = 0x20;
/// How often a name may come and go on SOURCE during one `create`.
const MAX_ATTEMPTS: usize = 16;

pub type Opened = (FileHandle, FopenFlags);

/// The kernel sees to the other flags, and each write says whether it appends.
fn for_source(flags: i32) -> OFlags {
    let kept = libc::O_ACCMODE | libc::O_TRUNC | libc::O_SYNC | libc::O_DSYNC | libc::O_NOATIME;
    OFlags::from_bits_retain((flags & kept) as u32) | OFlags::CLOEXEC
}

fn open_as(caller: &Arc<Caller>, held: &File, flags: i32) -> io::Result<Arc<OpenFile>> {
    let runs = flags & FMODE_EXEC != 0;
    if runs {
        faccessat(held, "", AccessFlags::X_OK, AtFlags::AT_EACCESS | AtFlags::AT_EMPTY_PATH)?;
    }
    let (file, opener) = match reopen(held, for_source(flags))
        .map_err(|error| (error.raw_os_error(), error))
    {
        // A program may be run by those who may not read it.
        Err((Some(libc::EACCES), _)) if runs => (OWN.act(|| reopen(held, OFlags::RDONLY))?, &*OWN),
        // The file may be append-only.
        Err((Some(libc::EPERM), _)) if flags & libc::O_APPEND != 0 => {
            (reopen(held, for_source(flags) | OFlags::APPEND)?, caller)
        }
        other => (other.map_err(|(_, error)| error)?, caller),
    };
    Ok(OpenFile::new(file, Arc::clone(opener)))
}

impl FileSystem {
    fn add_handle(&self, node: &Arc<Node>, open: Arc<OpenFile>, flags: i32) -> io::Result<Opened> {
        let handle = self.tree.add_handle(Arc::clone(node), open, flags);
        let keeps = self.tree.opened(&handle).inspect_err(|_| self.tree.remove_handle(&handle))?;
        Ok((
            FileHandle(handle.number),
            if keeps { FopenFlags::FOPEN_KEEP_CACHE } else { FopenFlags::empty() },
        ))
    }

    /// A network file system may have answered the lookup from its cache. If another file has the name
    /// by now, the kernel is made to look it up again. It does that once, so the thread's next open must pass.
    pub(super) fn check_name(&self, thread: u32, id: u64) -> io::Result<()> {
        let (nodes, node) = (&self.tree.nodes, self.tree.nodes.get(id)?);
        if self.blocks.source.is_local(node.inode)
            || self
                .retrying
                .lock()
                .remove(&thread)
                .is_some_and(|since| since.elapsed() < RETRY_WITHIN)
        {
            return Ok(());
        }
        let Some(Place { parent, name }) = nodes.place_of(id) else { return Ok(()) };
        let now = nodes
            .reach(parent)
            .and_then(|folder| Status::afresh(&folder).and_then(|_| Status::at(&folder, &*name)));
        if now.is_ok_and(|now| now.inode() == node.inode) {
            return Ok(());
        }
        self.retrying.lock().insert(thread, Instant::now());
        Err(Errno::STALE.into())
    }

    pub(super) fn open_file(
        &self,
        caller: &Arc<Caller>,
        id: u64,
        flags: i32,
    ) -> io::Result<Opened> {
        let (node, held) = (self.tree.nodes.get(id)?, self.tree.nodes.reach(id)?);
        let open = || open_as(caller, &held, flags);
        self.add_handle(
            &node,
            if flags & libc::O_TRUNC == 0 { open() } else { node.change(open) }?,
            flags,
        )
    }

    pub(super) fn open_folder(&self, caller: &Arc<Caller>, id: u64) -> io::Result<Opened> {
        let folder = reopen(&*self.tree.nodes.reach(id)?, OFlags::RDONLY | OFlags::DIRECTORY)?;
        let open = OpenFile::new(folder, Arc::clone(caller));
        let handle = self.tree.add_handle(self.tree.nodes.get(id)?, open, libc::O_RDONLY);
        Ok((FileHandle(handle.number), FopenFlags::empty()))
    }

    /// The kernel is told of neither unless both are there.
    fn with_handle(
        &self,
        found: Found,
        open: impl FnOnce(&Arc<Node>) -> io::Result<Opened>,
    ) -> io::Result<(Found, Opened)> {
        let opened = open(&found.node).inspect_err(|_| self.tree.nodes.forget(found.node.id, 1))?;
        Ok((found, opened))
    }

    fn adopt(
        &self,
        caller: &Arc<Caller>,
        file: File,
        place: Option<Place>,
        flags: i32,
    ) -> io::Result<(Found, Opened)> {
        let found = self.register((&Status::of(&file)?, true), place, None)?;
        self.with_handle(found, |node| {
            self.add_handle(node, OpenFile::new(file, Arc::clone(caller)), flags)
        })
    }

    pub(super) fn create_file(
        &self,
        caller: &Arc<Caller>,
        place: Place,
        flags: i32,
        mode: Mode,
    ) -> io::Result<(Found, Opened)> {
        let folder = self.tree.nodes.reach(place.parent)?;
        for _ in 0..MAX_ATTEMPTS {
            match rustix::fs::openat(
                &folder,
                &*place.name,
                for_source(flags) | OFlags::CREATE | OFlags::EXCL,
                mode,
            ) {
                // Another node has made it since the kernel looked.
                Err(Errno::EXIST) if flags & libc::O_EXCL == 0 => {}
                made => return self.adopt(caller, made?.into(), Some(place), flags),
            }
            let found = match self.find(place.clone(), false) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => continue,
                found => found?,
            };
            let is_file = found.attributes.kind == fuser::FileType::RegularFile;
            return self.with_handle(found, |node| match is_file {
                true => self.open_file(caller, node.id, flags),
                false => Err(Errno::STALE.into()),
            });
        }
        Err(Errno::STALE.into())
    }

    pub(super) fn create_unnamed(
        &self,
        caller: &Arc<Caller>,
        parent: u64,
        flags: i32,
        mode: Mode,
    ) -> io::Result<(Found, Opened)> {
        let unnamed = for_source(flags) | OFlags::TMPFILE;
        let file = rustix::fs::openat(self.tree.nodes.reach(parent)?, ".", unnamed, mode)?;
        self.adopt(caller, file.into(), None, flags)
    }
}
