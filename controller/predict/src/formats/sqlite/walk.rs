//! The reads of one scan of a tree, and of the rows and overflow chains that it leads to.
//!
//! What is still to be read is a list of tasks, in order. A task unfolds into others once its page
//! is cached. Many wait for their pages at once, and the reads leave from the front.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;

use tip_engine::Extent;

use super::page::{Cell, Node, word};
use super::trees::{Ancestry, Database, Trees};
use crate::guess::Walk;
use crate::params::sqlite::CHAIN_BYTES;
use crate::recent::RecentBlocks;
use crate::view::{Lookup, MetadataLoader};

const MAX_STEPS_AT_ONCE: usize = 1 << 14;
/// The walk is given up after this many steps that find no new page.
const MAX_EMPTY_STEPS: usize = 1 << 18;
/// No task unfolds while this many wait.
const MAX_TASKS: usize = 1 << 16;

/// The table whose rows an index's entries name.
#[derive(Clone, Copy, Debug)]
pub(super) struct Table {
    pub root: u32,
    pub height: usize,
    /// How many fields its key has.
    pub width: usize,
}

/// What a scan does.
#[derive(Clone, Copy, Debug)]
pub(super) struct ScanPlan {
    pub backward: bool,
    pub looks_up: Option<Table>,
    /// It reads the parts of its rows that lie in overflow pages.
    pub overflows: bool,
}

enum Task {
    Read(u32),
    /// All of a part of the scanned tree.
    Subtree {
        page: u32,
        height: usize,
    },
    /// The row that an index entry names, which lies under `page` of the table.
    Row {
        index: Rc<Node>,
        entry: usize,
        page: u32,
        height: usize,
    },
    Chain {
        page: u32,
        pages: u32,
        adjacent: bool,
    },
}

impl Task {
    /// Roughly how many reads it stands for.
    fn weight(&self, plan: &ScanPlan) -> usize {
        match self {
            Self::Subtree { height: 1.., .. } => usize::MAX,
            Self::Subtree { .. } if plan.looks_up.is_some() => 64,
            Self::Subtree { .. } => 4,
            Self::Chain { pages, .. } => (*pages as usize).min(8),
            Self::Read(_) | Self::Row { .. } => 1,
        }
    }
}

pub(super) struct Scan {
    trees: Rc<RefCell<Trees>>,
    database: Database,
    plan: ScanPlan,
    tasks: VecDeque<Task>,
    named: RecentBlocks,
    empty_steps: usize,
}

fn chain_of(cell: Cell) -> Option<Task> {
    cell.overflow.map(|(page, pages)| Task::Chain { page, pages, adjacent: false })
}

impl Scan {
    /// A scan that is at `entry` of `leaf`, or else done with the leaf below `ancestry`.
    pub fn new(
        trees: Rc<RefCell<Trees>>,
        database: Database,
        plan: ScanPlan,
        entry: Option<(Rc<Node>, usize)>,
        ancestry: &Ancestry,
    ) -> Self {
        let (tasks, named) = (VecDeque::new(), RecentBlocks::default());
        let mut scan = Self { trees, database, plan, tasks, named, empty_steps: 0 };
        let leaf = entry.iter().map(|(leaf, entry)| (leaf, 0, 2 * entry + 1));
        let above =
            ancestry.iter().zip(1..).map(|((node, child), height)| (node, height, 2 * child));
        for (node, height, turn) in leaf.chain(above) {
            let rest = if plan.backward { 0..turn } else { turn + 1..2 * node.cell_count() + 1 };
            let tasks = scan.contents(node, height, rest);
            scan.tasks.extend(tasks);
        }
        scan
    }

    /// The tasks for some turns of a page, in the scan's order. Even turns are its children, and odd
    /// ones its cells. An index's interior cells are entries like any other.
    fn contents(&self, node: &Rc<Node>, height: usize, turns: std::ops::Range<usize>) -> Vec<Task> {
        let tasks = turns.filter_map(|turn| match (turn % 2, self.plan.looks_up) {
            (0, _) => Some(Task::Subtree {
                page: *node.children.get(turn / 2)?,
                height: height.checked_sub(1)?,
            }),
            (_, Some(Table { root, height, .. })) => {
                Some(Task::Row { index: Rc::clone(node), entry: turn / 2, page: root, height })
            }
            (_, None) => chain_of(node.cell(turn / 2).filter(|_| self.plan.overflows)?),
        });
        if self.plan.backward { tasks.rev().collect() } else { tasks.collect() }
    }

    /// What a task turns into, or `None` while it waits. One with a damaged page comes to nothing.
    fn unfold(&self, task: &Task, loader: &mut MetadataLoader) -> Option<Vec<Task>> {
        let ScanPlan { looks_up, overflows, .. } = self.plan;
        let (page, height) = match *task {
            Task::Read(_) => return None,
            Task::Chain { page, pages, adjacent } => {
                return self.unfold_chain(page, pages, adjacent, loader);
            }
            Task::Subtree { page, height: 0 } if !overflows && looks_up.is_none() => {
                return Some(vec![Task::Read(page)]);
            }
            Task::Row { page, height: 0, .. } if !overflows => return Some(vec![Task::Read(page)]),
            Task::Subtree { page, height } | Task::Row { page, height, .. } => (page, height),
        };
        let node = match self.trees.borrow_mut().node(self.database, page, loader) {
            Lookup::Found(node) if node.is_leaf() == (height == 0) => node,
            Lookup::Pending => return None,
            _ => return Some(Vec::new()),
        };
        if let Task::Row { index, entry, .. } = task {
            return Some(self.descend(&node, height, index, *entry).unwrap_or_default());
        }
        let own = (height == 0 && looks_up.is_none()).then_some(Task::Read(page));
        Some(
            own.into_iter()
                .chain(self.contents(&node, height, 0..2 * node.cell_count() + 1))
                .collect(),
        )
    }

    /// One step down the table toward an entry's row.
    fn descend(
        &self,
        node: &Node,
        height: usize,
        index: &Rc<Node>,
        entry: usize,
    ) -> Option<Vec<Task>> {
        let key: Vec<_> = index.cell(entry)?.reference(self.plan.looks_up?.width)?.collect();
        let chain = |at| chain_of(node.cell(at).filter(|_| self.plan.overflows)?);
        let child = match node.search(&key) {
            found if height == 0 => {
                return Some(
                    [Task::Read(node.page)].into_iter().chain(found.ok().and_then(chain)).collect(),
                );
            }
            // Without rowids, interior pages hold rows too.
            Ok(at) if !node.table => return Some(vec![chain(at)?]),
            Ok(at) | Err(at) => *node.children.get(at)?,
        };
        Some(vec![Task::Row { index: Rc::clone(index), entry, page: child, height: height - 1 }])
    }

    /// Each page of a chain begins with the number of the next.
    fn unfold_chain(
        &self,
        page: u32,
        pages: u32,
        adjacent: bool,
        loader: &mut MetadataLoader,
    ) -> Option<Vec<Task>> {
        if pages <= 1 {
            return Some(vec![Task::Read(page)]);
        }
        let (bytes, mut link) = (self.database.format.bytes_of(page), [0; 4]);
        let size = bytes.end - bytes.start;
        let run = if adjacent { (size * u64::from(pages)).min(CHAIN_BYTES) } else { size };
        match loader.read(self.database.file, bytes.start, &mut link, run - 4) {
            Lookup::Pending => None,
            Lookup::Gone => Some(Vec::new()),
            Lookup::Found(()) => {
                let next = word(&link, 0).filter(|next| *next > 1);
                let rest = next.map(|next| Task::Chain {
                    page: next,
                    pages: pages - 1,
                    adjacent: next - 1 == page,
                });
                Some([Task::Read(page)].into_iter().chain(rest).collect())
            }
        }
    }
}

impl Walk for Scan {
    fn advance(
        &mut self,
        wanted: usize,
        loader: &mut MetadataLoader,
        reads: &mut Vec<Extent>,
    ) -> bool {
        let (mut waiting, mut weight) = (Vec::new(), 0_usize);
        for _ in 0..MAX_STEPS_AT_ONCE {
            let room = weight < wanted && (waiting.is_empty() || self.tasks.len() < MAX_TASKS);
            let Some(task) = room.then(|| self.tasks.pop_front()).flatten() else { break };
            if let (Task::Read(page), []) = (&task, &waiting[..]) {
                let read =
                    Extent::holding(self.database.file, &self.database.format.bytes_of(*page));
                // Small pages share a page of the cache.
                if self.named.insert(read.first as u32) {
                    reads.push(read);
                    (weight, self.empty_steps) = (weight + 1, 0);
                }
            } else if let Some(tasks) = self.unfold(&task, loader) {
                self.empty_steps += 1 + tasks.len();
                tasks.into_iter().rev().for_each(|task| self.tasks.push_front(task));
            } else {
                weight = weight.saturating_add(task.weight(&self.plan));
                waiting.push(task);
            }
            if self.empty_steps > MAX_EMPTY_STEPS {
                return false;
            }
        }
        waiting.into_iter().rev().for_each(|task| self.tasks.push_front(task));
        !self.tasks.is_empty()
    }
}
