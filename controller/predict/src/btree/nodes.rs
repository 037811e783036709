//! Parses pages, and remembers the upper ones. A database keeps those in its own cache and seldom reads
//! them, so they may have left the kernel's.

use std::ops::Range;
use std::rc::Rc;

use foldhash::HashMap;
use tip_engine::{FileId, Nanos};

use crate::params::join::{FRESH_FOR, STALE_AFTER};
use crate::view::{Lookup, MetadataLoader};

pub(crate) const MAX_NODE_BYTES: usize = 8 << 20;

/// A parsed page.
pub(crate) trait TreeNode {
    fn is_leaf(&self) -> bool;
    /// The bytes of memory that it takes.
    fn weight(&self) -> usize;
}

pub(crate) struct Nodes<N> {
    interior: HashMap<(FileId, u32), (Rc<N>, Nanos)>,
    bytes: usize,
    /// Most looks at a page that is not cached come to nothing, so they share this.
    buffer: Vec<u8>,
}

impl<N> Default for Nodes<N> {
    fn default() -> Self {
        Self { interior: HashMap::default(), bytes: 0, buffer: Vec::new() }
    }
}

impl<N: TreeNode> Nodes<N> {
    /// Any page of a tree, by its number and its bytes in the file.
    pub fn get(
        &mut self,
        key @ (file, _): (FileId, u32),
        bytes: Range<u64>,
        loader: &mut MetadataLoader,
        parse: impl FnOnce(Vec<u8>) -> Option<N>,
    ) -> Lookup<Rc<N>> {
        self.buffer.resize((bytes.end - bytes.start) as usize, 0);
        let known = self.interior.get(&key).map(|(node, read_at)| (node, loader.now - *read_at));
        let outcome = match known {
            Some((node, age)) if age < FRESH_FOR => return Lookup::Found(Rc::clone(node)),
            Some((node, age)) if age < STALE_AFTER => {
                match loader.files.peek(file, bytes.start, &mut self.buffer) {
                    true => Lookup::Found(()),
                    false => return Lookup::Found(Rc::clone(node)),
                }
            }
            _ if loader.files.is_loading(file, bytes.start) => Lookup::Pending,
            _ => loader.read(file, bytes.start, &mut self.buffer, 0),
        };
        outcome.filter_map(|()| {
            self.forget(key);
            let node = Rc::new(parse(self.buffer.clone())?);
            if !node.is_leaf() {
                self.make_room();
                self.bytes += node.weight();
                self.interior.insert(key, (Rc::clone(&node), loader.now));
            }
            Some(node)
        })
    }

    /// A file's upper pages, each with when it was read.
    pub fn of_file(&self, file: FileId) -> impl Iterator<Item = &(Rc<N>, Nanos)> {
        self.interior.iter().filter(move |(key, _)| key.0 == file).map(|(_, known)| known)
    }

    fn forget(&mut self, key: (FileId, u32)) {
        self.bytes -= self.interior.remove(&key).map_or(0, |(old, _)| old.weight());
    }

    fn make_room(&mut self) {
        if self.bytes >= MAX_NODE_BYTES {
            let mut ages: Vec<_> =
                self.interior.iter().map(|(key, (_, read_at))| (*read_at, *key)).collect();
            ages.sort_unstable();
            ages[..ages.len() / 2].iter().for_each(|(_, key)| self.forget(*key));
        }
    }
}
