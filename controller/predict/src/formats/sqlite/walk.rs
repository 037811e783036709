//! The reads of one scan of a tree, and of the rows and overflow chains that it leads to.
//!
//! What is still to be read is a list of tasks, in order. A task unfolds into others once its page
//! is cached. Many wait for their pages at once, and the reads leave from the front.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;

use smallvec::{SmallVec, smallvec};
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

type Tasks = SmallVec<[Task; 2]>;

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
    fn unfold(&self, task: &mut Task, loader: &mut MetadataLoader) -> Option<Tasks> {
        let ScanPlan { looks_up, overflows, .. } = self.plan;
        match *task {
            Task::Read(_) => None,
            Task::Chain { page, pages, adjacent } => {
                self.unfold_chain(page, pages, adjacent, loader)
            }
            Task::Row { ref index, entry, ref mut page, ref mut height } => {
                match self.descend((index, entry), page, height, loader) {
                    Lookup::Found(tasks) => Some(tasks),
                    Lookup::Pending => None,
                    Lookup::Gone => Some(Tasks::new()),
                }
            }
            Task::Subtree { page, height: 0 } if !overflows && looks_up.is_none() => {
                Some(smallvec![Task::Read(page)])
            }
            Task::Subtree { page, height } => {
                let node = match self.node_at(page, height, loader) {
                    Lookup::Found(node) => node,
                    Lookup::Pending => return None,
                    Lookup::Gone => return Some(Tasks::new()),
                };
                let own = (height == 0 && looks_up.is_none()).then_some(Task::Read(page));
                Some(
                    own.into_iter()
                        .chain(self.contents(&node, height, 0..2 * node.cell_count() + 1))
                        .collect(),
                )
            }
        }
    }

    /// A page, unless it does not belong at that height.
    fn node_at(&self, page: u32, height: usize, loader: &mut MetadataLoader) -> Lookup<Rc<Node>> {
        match self.trees.borrow_mut().node(self.database, page, loader) {
            Lookup::Found(node) if node.is_leaf() != (height == 0) => Lookup::Gone,
            other => other,
        }
    }

    /// Goes down the table toward an entry's row, and leaves `page` and `height` where it has to wait.
    fn descend(
        &self,
        (index, entry): (&Node, usize),
        page: &mut u32,
        height: &mut usize,
        loader: &mut MetadataLoader,
    ) -> Lookup<Tasks> {
        let mut key = SmallVec::<[_; 3]>::new();
        while *height > 0 || self.plan.overflows {
            let node = match self.node_at(*page, *height, loader) {
                Lookup::Found(node) => node,
                Lookup::Pending => return Lookup::Pending,
                Lookup::Gone => return Lookup::Gone,
            };
            if key.is_empty() {
                let fields =
                    self.plan.looks_up.and_then(|table| index.cell(entry)?.reference(table.width));
                let Some(fields) = fields else { return Lookup::Gone };
                key.extend(fields);
            }
            let chain = |at| chain_of(node.cell(at).filter(|_| self.plan.overflows)?);
            let child = match node.search(&key) {
                found if *height == 0 => {
                    return Lookup::Found(
                        [Task::Read(node.page)]
                            .into_iter()
                            .chain(found.ok().and_then(chain))
                            .collect(),
                    );
                }
                // Without rowids, interior pages hold rows too.
                Ok(at) if !node.table => return Lookup::Found(chain(at).into_iter().collect()),
                Ok(at) | Err(at) => node.children.get(at),
            };
            let Some(child) = child else { return Lookup::Gone };
            (*page, *height) = (*child, *height - 1);
        }
        Lookup::Found(smallvec![Task::Read(*page)])
    }

    /// Each page of a chain begins with the number of the next.
    fn unfold_chain(
        &self,
        page: u32,
        pages: u32,
        adjacent: bool,
        loader: &mut MetadataLoader,
    ) -> Option<Tasks> {
        if pages <= 1 {
            return Some(smallvec![Task::Read(page)]);
        }
        let (bytes, mut link) = (self.database.format.bytes_of(page), [0; 4]);
        let size = bytes.end - bytes.start;
        let run = if adjacent { (size * u64::from(pages)).min(CHAIN_BYTES) } else { size };
        match loader.read(self.database.file, bytes.start, &mut link, run - 4) {
            Lookup::Pending => None,
            Lookup::Gone => Some(Tasks::new()),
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
            let Some(mut task) = room.then(|| self.tasks.pop_front()).flatten() else { break };
            if let (Task::Read(page), []) = (&task, &waiting[..]) {
                let read =
                    Extent::holding(self.database.file, &self.database.format.bytes_of(*page));
                // Small pages share a page of the cache.
                if self.named.insert(read.first as u32) {
                    reads.push(read);
                    (weight, self.empty_steps) = (weight + 1, 0);
                }
            } else if let Some(tasks) = self.unfold(&mut task, loader) {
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
