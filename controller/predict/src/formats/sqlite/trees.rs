//! The upper pages of the databases' trees. A page does not name its parent, so that is sought among them.

use std::collections::VecDeque;
use std::ops::Range;
use std::rc::Rc;

use tip_engine::{Extent, FileId};

use super::page::{Format, Node};
use super::record::{Field, fields};
use crate::btree::{MAX_NODE_BYTES, Nodes, TreeNode};
use crate::guess::Topic;
use crate::view::{Lookup, MetadataLoader};

/// SQLite allows no deeper tree.
const MAX_HEIGHT: usize = 20;
const MAX_SCHEMA_PAGES: usize = 256;
const MAX_ROOTS: usize = 1024;
/// The most pages that one survey looks for.
const MAX_SURVEY_PAGES: usize = 2048;

#[derive(Clone, Copy, Debug)]
pub(super) struct Database {
    pub file: FileId,
    pub format: Format,
}

impl Database {
    pub fn extent_of(self, page: u32) -> Extent {
        Extent::holding(self.file, &self.format.bytes_of(page))
    }

    pub fn topic(self, root: u32) -> Topic {
        Topic(self.file.inode.rotate_left(32) ^ u64::from(root))
    }
}

/// The pages above a leaf, lowest first, each with the number of the child that leads to it.
pub(super) type Ancestry = Vec<(Rc<Node>, usize)>;

impl TreeNode for Node {
    fn is_leaf(&self) -> bool {
        self.is_leaf()
    }

    fn weight(&self) -> usize {
        self.weight()
    }
}

#[derive(Default)]
pub(super) struct Trees(Nodes<Node>);

impl Trees {
    /// Any page of a tree.
    pub fn node(
        &mut self,
        Database { file, format }: Database,
        page: u32,
        loader: &mut MetadataLoader,
    ) -> Lookup<Rc<Node>> {
        self.0.get((file, page), format.bytes_of(page), loader, |bytes| {
            Node::parse(format, page, bytes)
        })
    }

    /// The known pages with a child among `pages`. The most recently read come first.
    pub fn parents(&self, file: FileId, pages: &Range<u32>) -> Vec<Rc<Node>> {
        let all = self.0.of_file(file);
        let (start, count) = (pages.start, pages.len() as u32);
        // With no early exit, this compiles to vector instructions.
        let has_child = |node: &Node| {
            node.children.iter().fold(false, |any, child| any | (child.wrapping_sub(start) < count))
        };
        let mut parents: Vec<_> = all.filter(|(node, _)| has_child(node)).collect();
        parents.sort_by_key(|(_, read_at)| std::cmp::Reverse(*read_at));
        parents.into_iter().map(|(node, _)| Rc::clone(node)).collect()
    }

    /// As much of a page's ancestry as is known.
    pub fn ancestry(
        &mut self,
        database: Database,
        mut page: u32,
        loader: &mut MetadataLoader,
    ) -> Ancestry {
        let mut ancestry = Ancestry::new();
        while ancestry.len() < MAX_HEIGHT {
            let parents = self.parents(database.file, &(page..page.saturating_add(1)));
            let parent = parents.iter().take(4).find_map(|remembered| {
                let Lookup::Found(parent) = self.node(database, remembered.page, loader) else {
                    return None;
                };
                let place = parent.children.iter().position(|child| *child == page)?;
                Some((parent, place))
            });
            let Some((parent, place)) = parent else { break };
            page = parent.page;
            ancestry.push((parent, place));
        }
        ancestry
    }

    /// The roots that the schema lists.
    pub fn roots(&mut self, database: Database, loader: &mut MetadataLoader) -> Vec<u32> {
        let (mut pages, mut roots) = (vec![1], Vec::new());
        for _ in 0..MAX_SCHEMA_PAGES {
            let Some(page) = pages.pop() else { break };
            let Lookup::Found(node) = self.node(database, page, loader) else { continue };
            pages.extend(node.children.iter().take(MAX_SCHEMA_PAGES));
            let listed = node.cells().filter_map(|row| match fields(row.record).nth(3)? {
                Field::Integer(root) => u32::try_from(root).ok().filter(|root| *root > 1),
                _ => None,
            });
            roots.extend(listed.take(MAX_ROOTS - roots.len()));
        }
        roots
    }

    /// Learns the cached upper pages of all trees, from the top down, and returns the roots. Only
    /// the schema and the roots are worth the loader's allowance.
    pub fn survey(&mut self, database: Database, loader: &mut MetadataLoader) -> Vec<u32> {
        let roots = self.roots(database, loader);
        let mut parents = VecDeque::new();
        for root in &roots {
            if let Lookup::Found(node) = self.node(database, *root, loader) {
                parents.push_back(node);
            }
        }
        let loader = &mut MetadataLoader { allowance: &mut 0, files: loader.files, ..*loader };
        let (mut looks, mut bytes) = (0..MAX_SURVEY_PAGES, 0);
        while let Some(parent) = parents.pop_front() {
            for (child, _) in parent.children.iter().zip(&mut looks) {
                let Lookup::Found(node) = self.node(database, *child, loader) else { continue };
                bytes += node.weight();
                if node.is_leaf() || bytes > MAX_NODE_BYTES / 4 {
                    break;
                }
                parents.push_back(node);
            }
        }
        roots
    }
}
