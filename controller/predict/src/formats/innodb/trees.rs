//! A file's indexes. Each page names its own, but not that one's root.

use std::ops::Range;
use std::rc::Rc;

use foldhash::HashMap;
use tip_engine::{Extent, FileId};

use super::page::{self, Node, TYPE_INODE};
use crate::btree::Nodes;
use crate::view::{Lookup, MetadataLoader};

const MAX_ROOTS: usize = 4096;
/// The page that lists a file's first segments, where in it that list begins, and where an entry has its
/// magic number and its first pages.
const INODE_PAGE: u32 = 2;
const INODES_AT: usize = 50;
const MAGIC: (usize, u32) = (60, 97_937_874);
const FIRST_PAGES_AT: usize = 64;
/// The most roots of one file that are looked at.
const MAX_INDEXES: usize = 32;

/// A file, and the size of its pages.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Space {
    pub file: FileId,
    pub page_bytes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Tree {
    pub space: Space,
    pub index: u64,
}

impl Space {
    pub fn bytes_of(self, page: u32) -> Range<u64> {
        u64::from(page) * self.page_bytes..(u64::from(page) + 1) * self.page_bytes
    }

    pub fn extent_of(self, page: u32) -> Extent {
        Extent::holding(self.file, &self.bytes_of(page))
    }

    /// The start of a page. If that has to be loaded, all of the page is.
    pub fn read(self, page: u32, start: &mut [u8], loader: &mut MetadataLoader) -> Lookup<()> {
        loader.read(
            self.file,
            self.bytes_of(page).start,
            start,
            self.page_bytes - start.len() as u64,
        )
    }

    pub fn page(self, page: u32, loader: &mut MetadataLoader) -> Lookup<Vec<u8>> {
        let mut bytes = vec![0; self.page_bytes as usize];
        self.read(page, &mut bytes, loader).map(|()| bytes)
    }

    /// An index has two segments, and its root is the first page of the first.
    fn roots(self, inodes: &[u8]) -> impl Iterator<Item = u32> {
        let extent_pages = ((1 << 20) / self.page_bytes as usize).max(64);
        let entries = inodes[INODES_AT..].chunks_exact(FIRST_PAGES_AT + 2 * extent_pages);
        let used = entries.filter(|entry| page::word(entry, MAGIC.0) == Some(MAGIC.1));
        used.step_by(2).filter_map(|entry| page::link(entry, FIRST_PAGES_AT)).take(MAX_INDEXES)
    }
}

#[derive(Default)]
pub(super) struct Trees {
    nodes: Nodes<Node>,
    /// A root never moves, and no later index gets the same number.
    roots: HashMap<Tree, u32>,
}

impl Trees {
    fn any_node(
        &mut self,
        space: Space,
        page: u32,
        loader: &mut MetadataLoader,
    ) -> Lookup<Rc<Node>> {
        let node = self.nodes.get((space.file, page), space.bytes_of(page), loader, |bytes| {
            Node::parse(page, bytes)
        });
        node.filter_map(|node| {
            if node.is_root {
                if self.roots.len() == MAX_ROOTS {
                    self.roots.clear();
                }
                self.roots.insert(Tree { space, index: node.index }, page);
            }
            (node.page_bytes() as u64 == space.page_bytes).then_some(node)
        })
    }

    /// A page, unless it is not in that tree at that level.
    pub fn node(
        &mut self,
        tree: Tree,
        (page, level): (u32, u16),
        loader: &mut MetadataLoader,
    ) -> Lookup<Rc<Node>> {
        let node = self.any_node(tree.space, page, loader);
        node.filter_map(|node| ((node.index, node.level) == (tree.index, level)).then_some(node))
    }

    pub fn root(&mut self, tree: Tree, loader: &mut MetadataLoader) -> Lookup<Rc<Node>> {
        if let Some(&page) = self.roots.get(&tree) {
            return self
                .any_node(tree.space, page, loader)
                .filter_map(|node| (node.index == tree.index).then_some(node));
        }
        tree.space.page(INODE_PAGE, loader).and_then(|inodes| {
            let mut outcome = Lookup::Gone;
            for page in tree
                .space
                .roots(&inodes)
                .filter(|_| page::type_of(&inodes, INODE_PAGE) == Some(TYPE_INODE))
            {
                match self.any_node(tree.space, page, loader) {
                    Lookup::Found(node) if node.is_root && node.index == tree.index => {
                        return Lookup::Found(node);
                    }
                    Lookup::Pending => outcome = Lookup::Pending,
                    _ => {}
                }
            }
            outcome
        })
    }

    /// A leaf's parent, and its place there. That is sought among the known pages, and then by its key.
    pub fn parent(
        &mut self,
        tree: Tree,
        leaf: &Node,
        loader: &mut MetadataLoader,
    ) -> Option<(Rc<Node>, usize)> {
        let place_in = |node: &Rc<Node>| {
            (node.index == tree.index && node.level == 1).then_some(())?;
            Some((
                Rc::clone(node),
                (0..node.len()).position(|record| node.child(record) == Some(leaf.page))?,
            ))
        };
        if let Some(found) =
            self.nodes.of_file(tree.space.file).find_map(|(node, _)| place_in(node))
        {
            return Some(found);
        }
        let (key, mut node) =
            (leaf.data(leaf.len().checked_sub(1)?), self.root(tree, loader).found()?);
        while node.level > 1 {
            let child =
                node.child(node.count_before(1, |record| node.key(record) <= key).checked_sub(1)?)?;
            node = self.node(tree, (child, node.level - 1), loader).found()?;
        }
        place_in(&node)
    }
}
