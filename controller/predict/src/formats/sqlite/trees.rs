//! The upper pages of the databases' trees. SQLite keeps those in its own cache and seldom reads
//! them, and a page does not name its parent, so they are remembered here.

use std::collections::VecDeque;
use std::ops::Range;
use std::rc::Rc;

use foldhash::HashMap;
use tip_engine::{Extent, FileId, Nanos};

use super::page::{Format, Node};
use super::record::{Field, fields};
use crate::guess::Topic;
use crate::params::sqlite::FRESH_FOR;
use crate::view::{Lookup, MetadataLoader};

const MAX_BYTES: usize = 8 << 20;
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

#[derive(Default)]
pub(super) struct Trees {
    interior: HashMap<(FileId, u32), (Rc<Node>, Nanos)>,
    bytes: usize,
    buffer: Vec<u8>,
}

impl Trees {
    /// Any page of a tree.
    pub fn node(
        &mut self,
        database: Database,
        page: u32,
        loader: &mut MetadataLoader,
    ) -> Lookup<Rc<Node>> {
        let (key, offset) = ((database.file, page), database.format.bytes_of(page).start);
        let known = self.interior.get_mut(&key);
        if let Some((node, _)) =
            known.as_ref().filter(|(_, read_at)| loader.now - *read_at < FRESH_FOR)
        {
            return Lookup::Found(Rc::clone(node));
        }
        if known.is_none() && loader.files.is_loading(database.file, offset) {
            return Lookup::Pending;
        }
        // Most looks at a page that is not cached come to nothing, so they share one buffer.
        let bytes = &mut self.buffer;
        bytes.resize(database.format.page_bytes(), 0);
        match known {
            Some((node, _)) if !loader.files.peek(database.file, offset, bytes) => {
                return Lookup::Found(Rc::clone(node));
            }
            Some(_) => self.bytes -= self.interior.remove(&key).map_or(0, |(old, _)| old.weight()),
            None => match loader.read(database.file, offset, bytes, 0) {
                Lookup::Found(()) => {}
                Lookup::Pending => return Lookup::Pending,
                Lookup::Gone => return Lookup::Gone,
            },
        }
        let Some(node) = Node::parse(database.format, page, self.buffer.clone()).map(Rc::new)
        else {
            return Lookup::Gone;
        };
        if !node.is_leaf() {
            self.make_room();
            self.bytes += node.weight();
            self.interior.insert(key, (Rc::clone(&node), loader.now));
        }
        Lookup::Found(node)
    }

    fn make_room(&mut self) {
        if self.bytes >= MAX_BYTES {
            let mut ages: Vec<_> =
                self.interior.iter().map(|(key, (_, read_at))| (*read_at, *key)).collect();
            ages.sort_unstable();
            for (_, key) in &ages[..ages.len() / 2] {
                self.bytes -= self.interior.remove(key).map_or(0, |(old, _)| old.weight());
            }
        }
    }

    /// The known pages with a child among `pages`. The most recently read come first.
    pub fn parents(&self, file: FileId, pages: &Range<u32>) -> Vec<Rc<Node>> {
        let all = self.interior.iter().filter(|(key, _)| key.0 == file).map(|(_, known)| known);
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
                if node.is_leaf() || bytes > MAX_BYTES / 4 {
                    break;
                }
                parents.push_back(node);
            }
        }
        roots
    }
}
