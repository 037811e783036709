//! What the kernel knows of SOURCE: its inodes, their open files, and their cached pages.

mod content;
mod nodes;

use std::fs::File;
use std::io;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use foldhash::HashMap;
use fuser::{INodeNo, Notifier};
use parking_lot::{Mutex, RwLock};

use crate::source::{Inode, OpenFile, Snapshot, Source};
use content::Content;
pub use nodes::{Nodes, Place};

/// An inode, for as long as the kernel remembers it.
pub struct Node {
    pub id: u64,
    pub inode: Inode,
    content: Mutex<Content>,
    /// No other lock is taken while this is held.
    opens: Mutex<Vec<Arc<OpenFile>>>,
}

/// A file or folder that a program has open.
pub struct Handle {
    pub number: u64,
    pub node: Arc<Node>,
    pub open: Arc<OpenFile>,
    pub can_read: bool,
    pub can_write: bool,
}

pub struct Tree {
    source: Arc<Source>,
    pub nodes: Nodes,
    /// The limit on open files bounds them.
    handles: RwLock<HashMap<u64, Arc<Handle>>>,
    serial: AtomicU64,
    pub kernel: OnceLock<Notifier>,
}

impl Node {
    fn new(id: u64, inode: Inode) -> Arc<Self> {
        Arc::new(Self { id, inode, content: Mutex::default(), opens: Mutex::default() })
    }

    fn open_file(&self) -> Option<Arc<File>> {
        self.opens.lock().last().map(|open| Arc::clone(&open.file))
    }
}

impl Tree {
    pub fn new(source: Arc<Source>) -> Self {
        let (handles, serial, kernel) = Default::default();
        Self { nodes: Nodes::new(Arc::clone(&source)), source, handles, serial, kernel }
    }

    fn next_number(&self) -> u64 {
        self.serial.fetch_add(1, Ordering::Relaxed)
    }

    /// `flags` are those that it was opened with.
    pub fn add_handle(&self, node: Arc<Node>, open: Arc<OpenFile>, flags: i32) -> Arc<Handle> {
        let [can_read, can_write] = [libc::O_RDONLY, libc::O_WRONLY]
            .map(|only| [only, libc::O_RDWR].contains(&(flags & libc::O_ACCMODE)));
        node.opens.lock().push(Arc::clone(&open));
        let handle =
            Arc::new(Handle { number: self.next_number(), node, open, can_read, can_write });
        self.handles.write().insert(handle.number, Arc::clone(&handle));
        handle
    }

    pub fn handle(&self, number: u64) -> io::Result<Arc<Handle>> {
        self.handles.read().get(&number).cloned().ok_or(io::Error::from_raw_os_error(libc::EBADF))
    }

    pub fn remove_handle(&self, handle: &Handle) {
        self.handles.write().remove(&handle.number);
        handle.node.opens.lock().retain(|open| !Arc::ptr_eq(open, &handle.open));
        handle.closed();
    }

    pub fn open_handles(&self) -> usize {
        self.handles.read().len()
    }

    /// The cacheable files that a process has opened for reading.
    pub fn read_by(&self, pid: u32) -> Vec<Arc<Snapshot>> {
        let handles = self.handles.read();
        let own =
            handles.values().filter(|handle| handle.can_read && handle.open.opener.pid == pid);
        own.filter_map(|handle| handle.node.current()).collect()
    }

    /// Has the kernel ask again for a file's size and times.
    pub fn drop_attributes(&self, node: &Node) {
        // It fails only if the kernel has nothing of the file.
        self.kernel.get().map(|kernel| kernel.inval_inode(INodeNo(node.id), -1, 0));
    }

    /// The same for its pages too, of which dirty ones are written first. This waits for requests, so
    /// it must not take a thread that serves them.
    pub fn drop_pages(&self, node: &Node) {
        self.kernel.get().map(|kernel| kernel.inval_inode(INodeNo(node.id), 0, 0));
    }

    /// Has the kernel write what programs have stored in mapped files.
    pub fn write_mapped(&self) {
        let writable: Vec<_> =
            self.handles.read().values().filter(|one| one.can_write).cloned().collect();
        writable.iter().for_each(|handle| self.drop_pages(&handle.node));
    }

    /// Lets go of files that have not been used for a while, and of those that are too many.
    pub fn trim(&self) {
        self.nodes.expire();
        for Place { parent, name } in self.nodes.surplus() {
            self.kernel.get().map(|kernel| kernel.inval_entry(INodeNo(parent), &name));
        }
    }
}
