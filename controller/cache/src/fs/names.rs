//! Looks up, makes, moves, removes and lists the names in folders.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use fuser::{FileAttr, Generation, INodeNo, ReplyDirectory};
use rustix::fs::{AtFlags, FileType, RawDir, RenameFlags, SeekFrom};

use super::FileSystem;
use super::attributes::{kind_of, report};
use crate::source::{Status, hold};
use crate::tree::{Node, Place};

/// Enough for the longest entry.
const MIN_LISTING_BYTES: usize = 4096;

/// A node that the kernel is to be told of, and so will have to forget.
pub struct Found {
    pub node: Arc<Node>,
    pub attributes: FileAttr,
    pub generation: Generation,
}

pub fn place(parent: INodeNo, name: &OsStr) -> Place {
    Place { parent: parent.0, name: name.into() }
}

impl FileSystem {
    pub(super) fn register(
        &self,
        (status, is_new): (&Status, bool),
        place: Option<Place>,
        held: Option<File>,
    ) -> io::Result<Found> {
        let (node, generation) = self.tree.nodes.register((status, is_new), place, held)?;
        Ok(Found { attributes: report(&node, status), node, generation: Generation(generation) })
    }

    pub(super) fn find(&self, place: Place, is_new: bool) -> io::Result<Found> {
        let file = hold(&*self.tree.nodes.reach(place.parent)?, &*place.name)?;
        self.register((&Status::of(&file)?, is_new), Some(place), Some(file))
    }

    /// Has `make` put a new inode in its folder.
    pub(super) fn make(
        &self,
        place: Place,
        make: impl FnOnce(&File) -> rustix::io::Result<()>,
    ) -> io::Result<Found> {
        make(&*self.tree.nodes.reach(place.parent)?)?;
        self.find(place, true)
    }

    pub(super) fn remove(&self, Place { parent, name }: Place, flags: AtFlags) -> io::Result<()> {
        let folder = self.tree.nodes.reach(parent)?;
        let victim = Status::at(&folder, &*name).ok().map(|status| status.inode());
        self.tree
            .nodes
            .removing(victim, false, || Ok(rustix::fs::unlinkat(&folder, &*name, flags)?))
    }

    pub(super) fn move_name(&self, from: Place, to: Place, flags: RenameFlags) -> io::Result<()> {
        let nodes = &self.tree.nodes;
        let (old, new) = (nodes.reach(from.parent)?, nodes.reach(to.parent)?);
        let [moved, other] = [(&old, &from), (&new, &to)].map(|(folder, place)| {
            Status::at(folder, &*place.name).ok().map(|status| status.inode())
        });
        let is_exchange = flags.contains(RenameFlags::EXCHANGE);
        nodes.removing(other.filter(|_| !is_exchange && other != moved), true, || {
            Ok(rustix::fs::renameat_with(&old, &*from.name, &new, &*to.name, flags)?)
        })?;
        for (inode, place) in [(other.filter(|_| is_exchange), from), (moved, to)] {
            inode.inspect(|inode| nodes.moved(*inode, place));
        }
        Ok(())
    }

    /// The kernel lets only one thread list through a handle at a time.
    pub(super) fn list(
        &self,
        handle: u64,
        offset: u64,
        reply: &mut ReplyDirectory,
    ) -> io::Result<()> {
        let handle = self.tree.handle(handle)?;
        let (folder, (device, _)) = (&handle.open.file, handle.node.inode);
        rustix::fs::seek(folder, SeekFrom::Start(offset))?;
        let mut buffer = Vec::with_capacity(reply.remaining_capacity().max(MIN_LISTING_BYTES));
        let mut entries = RawDir::new(folder, buffer.spare_capacity_mut());
        while let Some(entry) = entries.next().transpose()? {
            let name = OsStr::from_bytes(entry.file_name().to_bytes());
            let kind = match entry.file_type() {
                FileType::Unknown => {
                    Status::at(folder, name).map_or(FileType::Unknown, |status| status.kind())
                }
                known => known,
            };
            let id = INodeNo(self.tree.nodes.usual_id((device, entry.ino())));
            if reply.add(id, entry.next_entry_cookie(), kind_of(kind), name) {
                break;
            }
        }
        Ok(())
    }
}
