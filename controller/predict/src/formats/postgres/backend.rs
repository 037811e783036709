//! What is known of one server process, and the guesses that follow from it.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::{Rc, Weak};

use super::bitmap::{self, Bitmap};
use super::fingerprint::LeafCandidate;
use super::inner::{Columns, Visited};
use super::outer;
use super::page::{self, BLOCK_BYTES, Content};
use super::partitions::{self, Scanned};
use super::relation::{Catalog, Relation};
use super::scan::{KnownLeaf, KnownLeaves, Position};
use super::survey::Unexplained;
use super::walk::{Link, Part, Postgres};
use crate::SourceKind;
use crate::access::Access;
use crate::btree::{Attempts, Inner, Lookups, Next, Outer, Trail, Visit, propose_links};
use crate::guess::Topic;
use crate::params::guess::{ENOUGH, MIN_MATCHES};
use crate::params::join::VISITS;
use crate::params::postgres::{CACHED_INTERVAL, LEAF_END, MIN_PARTITIONS, SEARCH_INTERVAL};
use crate::source::Context;
use crate::view::{Lookup, MetadataLoader};

/// The most open relations that are tried as cached outer tables, and the most tables among them.
const MAX_OPEN_TRIED: usize = 32;
const MAX_CACHED_TABLES: usize = 4;
/// No relation has this number, in practice.
const PARTITIONS: Topic = Topic(0);

pub(super) type Relations = Trail<(Relation, Content)>;
type Visits<'a> = (Relation, &'a VecDeque<Visit>);

pub(super) struct Backend {
    pub catalog: Rc<RefCell<Catalog>>,
    pub trail: Relations,
    leaves: KnownLeaves,
    /// The latest leaf that its reads pointed to, and whether they did so twice.
    candidate: Option<(LeafCandidate, bool)>,
    /// The blocks of the leaves that it has finished in a row, as a worker in a parallel scan.
    carried: usize,
    /// The index and the scan of the last of those, until it reads that table again.
    finished: Option<(Relation, Position)>,
    /// The bitmap scan that guesses are following, and its index.
    bitmap: Option<(Relation, Weak<RefCell<Bitmap>>)>,
    columns: RefCell<Columns>,
    pub attempts: Attempts,
    pub unexplained: Unexplained,
}

fn of_kind(trail: &Relations, kind: Content) -> impl Iterator<Item = Visits<'_>> {
    trail.trees().filter(move |(tree, _)| tree.1 == kind).map(|(tree, visits)| (tree.0, visits))
}

/// The same without the catalogs, which every backend reads at its start and few queries join.
fn of_users(trail: &Relations, kind: Content) -> impl Iterator<Item = Visits<'_>> {
    of_kind(trail, kind).filter(|(relation, _)| !relation.is_catalog())
}

impl Backend {
    pub fn new(pid: u32) -> Self {
        Self {
            catalog: Rc::new(Catalog::new(pid).into()),
            trail: Trail::default(),
            leaves: KnownLeaves::default(),
            candidate: None,
            carried: 0,
            finished: None,
            bitmap: None,
            columns: RefCell::default(),
            attempts: Attempts::default(),
            unexplained: Unexplained::default(),
        }
    }

    /// From version 18 other processes read for sequential and bitmap scans, and never read an index.
    pub fn may_read_for_others(&self) -> bool {
        self.leaves.0.is_empty()
    }

    /// Whether it goes forward through the table that it read last.
    pub fn reads_in_block_order(&self) -> bool {
        let latest = of_kind(&self.trail, Content::Heap).next();
        latest.is_some_and(|(_, visits)| bitmap::is_ascending(visits))
    }

    fn visit(&mut self, tree: (Relation, Content), visit: Visit) {
        if self.trail.add(tree, visit) {
            self.attempts.hasten();
        }
    }

    pub fn read_heap(
        &mut self,
        heap: Relation,
        visit: Visit,
        access: &Access,
        context: &mut Context,
    ) {
        self.carry_over((heap, visit.page), access, context);
        self.visit((heap, Content::Heap), visit);
        let bitmap = self.bitmap.as_ref().and_then(|(_, bitmap)| bitmap.upgrade());
        bitmap
            .filter(|bitmap| bitmap.borrow().heap == heap)
            .inspect(|bitmap| bitmap.borrow_mut().note(&visit));
    }

    pub fn read_leaf(&mut self, leaf: KnownLeaf, visit: Visit) {
        match self.finished_leaf(&leaf) {
            Some(at) => self.finished = Some((leaf.index, at)),
            None => _ = self.finished.take_if(|(index, _)| *index == leaf.index),
        }
        self.visit((leaf.index, Content::Btree), visit);
        self.leaves.keep(leaf);
    }

    /// A worker in a parallel scan finishes a leaf, and takes whichever is next for them all.
    fn finished_leaf(&self, new: &KnownLeaf) -> Option<Position> {
        let old = self.leaves.0.iter().find(|old| old.index == new.index)?;
        let last = old.leaf.blocks.iter().flat_map(|blocks| blocks.iter().rev().take(LEAF_END));
        let ends = |visits: &VecDeque<Visit>| last.clone().any(|block| *block == visits[0].page);
        let heaps = of_kind(&self.trail, Content::Heap).filter(|(_, visits)| ends(visits));
        let mut positions = heaps.flat_map(|heap| old.positions(heap));
        positions.find(|at| {
            let is_followed = self.carried == 0 && old.sibling(at.order) == Some(new.block);
            at.count - at.next < LEAF_END && at.evidence >= MIN_MATCHES.into() && !is_followed
        })
    }

    /// If it goes on at the start of that leaf, it gets a guess at that leaf alone, with the evidence of
    /// the earlier ones.
    fn carry_over(
        &mut self,
        (heap, block): (Relation, u32),
        access: &Access,
        context: &mut Context,
    ) -> Option<()> {
        let (index, at) = self.finished.take_if(|(_, at)| at.heap == heap)?;
        let leaf = self.leaves.0.iter().find(|leaf| leaf.index == index)?;
        let carried = std::mem::take(&mut self.carried);
        let next = 1 + leaf.blocks(at.order).iter().take(LEAF_END).position(|own| *own == block)?;
        self.carried = carried + at.count;
        let rest = leaf.rest(Postgres::new(&self.catalog), &Position { next, ..at }, false);
        context.propose_for(heap.topic(), SourceKind::Postgres, access, self.carried as f64, rest);
        Some(())
    }

    /// Gets the leaf that a candidate points to. One chance match is not worth a read from the disk.
    pub fn fetch_leaf(&mut self, new: Option<LeafCandidate>, context: &mut Context) -> Option<()> {
        if let Some(new) = new {
            self.candidate = Some((new, self.candidate.is_some_and(|(last, _)| last == new)));
        }
        let (candidate, confirmed) = self.candidate?;
        let block = candidate.block;
        if self
            .leaves
            .0
            .iter()
            .any(|known| candidate.may_be_in(known.index) && known.block == block)
        {
            return None;
        }
        let (now, mut catalog) = (context.now, self.catalog.borrow_mut());
        let index = |catalog: &Catalog| {
            catalog
                .files()
                .map(|(segment, _)| segment.relation)
                .find(|index| candidate.may_be_in(*index))
        };
        if index(&catalog).is_none() {
            catalog.list(now, context.files);
        }
        let found = index(&catalog)
            .and_then(|index| Some((index, catalog.find(now, context.files, index, block)?)));
        drop(catalog);
        let Some((index, (file, offset))) = found else { return self.candidate.take().map(drop) };
        let (mut buffer, allowance) = ([0; BLOCK_BYTES], &mut u32::from(confirmed));
        let mut loader =
            MetadataLoader { now, files: context.files, kind: SourceKind::Postgres, allowance };
        if loader.read(file, offset, &mut buffer, 0) == Lookup::Pending {
            self.candidate = Some((candidate, false));
        } else {
            self.candidate = None;
            self.leaves.keep(KnownLeaf { index, block, leaf: page::leaf(&buffer)? });
        }
        Some(())
    }

    /// Proposes the index scans that the latest read of a table agrees with. Returns whether there are any.
    pub fn propose_scans(&mut self, access: &Access, context: &mut Context) -> bool {
        let Some(heap) = of_kind(&self.trail, Content::Heap).next() else { return false };
        let scanned = self.leaves.0.iter().find(|leaf| {
            let positions = leaf.positions(heap);
            for at in &positions {
                let rest =
                    leaf.rest(Postgres::new(&self.catalog), at, true).without([access.extent()]);
                context.propose(SourceKind::Postgres, access, at.evidence, rest);
            }
            !positions.is_empty()
        });
        // Fingerprints also match by chance, so a leaf that was not read counts as visited only now.
        let Some(&KnownLeaf { index, block: page, .. }) = scanned else { return false };
        if self.trail.of((index, Content::Btree)).all(|visit| visit.page != page) {
            let visit =
                Visit { page, pages: 1, jump: true, cold: false, foreseen: false, is_new: true };
            self.trail.add((index, Content::Btree), visit);
        }
        true
    }

    /// Looks for all else that could explain its latest reads. `others` has the tables that processes of
    /// the same user may have read for it.
    pub fn attempt(&mut self, others: Option<&Relations>, access: &Access, context: &mut Context) {
        let format = Postgres::new(&self.catalog);
        self.propose_partitions(&format, access, context);
        if self.attempts.count().is_multiple_of(SEARCH_INTERVAL) {
            self.columns.get_mut().allow_search();
        }
        let is_inner = |visits: &VecDeque<Visit>| visits.len() >= ENOUGH as usize;
        let may_join = of_users(&self.trail, Content::Btree).any(|(_, visits)| is_inner(visits));
        let others = others
            .filter(|_| may_join)
            .into_iter()
            .flat_map(|others| of_users(others, Content::Heap));
        let mut heaps: Vec<_> = of_users(&self.trail, Content::Heap).collect();
        let own = heaps.len();
        heaps.extend(others.filter(|(heap, visits)| {
            let is_same =
                |own: &Visit| visits.front().is_some_and(|latest| latest.page == own.page);
            !self.trail.of((*heap, Content::Heap)).any(is_same)
                && self.catalog.borrow_mut().find(context.now, context.files, *heap, 0).is_some()
        }));

        let (now, kind) = (context.now, SourceKind::Postgres);
        let mut loader = MetadataLoader { now, files: context.files, kind, allowance: &mut 0 };
        let bitmap = self.find_bitmap(&format, &heaps, &mut loader);
        let (mut outers, mut trees) = (Vec::<Outer<_>>::new(), Vec::new());
        if may_join {
            outers.extend(
                bitmap
                    .iter()
                    .map(|(index, _, bitmap, _)| outer::of_bitmap(&format, *index, bitmap)),
            );
            outers.extend(
                heaps.iter().filter_map(|heap| outer::of_table(&format, *heap, &mut loader)),
            );
            outers.extend(self.cached_tables(&format, &mut loader));
            let indexes = of_users(&self.trail, Content::Btree);
            outers.extend(indexes.flat_map(|index| outer::of_index(&format, index, &mut loader)));
            let inner = self
                .trail
                .trees()
                .filter(|(tree, visits)| is_inner(visits) && !tree.0.is_catalog());
            trees.extend(inner.filter_map(|((relation, content), visits)| {
                Visited::new(
                    (&format, &self.columns),
                    (relation, content == Content::Btree),
                    visits,
                    &mut loader,
                )
            }));
        }
        for tree in trees.iter().filter(|tree| tree.is_unordered() && tree.visits().len() == VISITS)
        {
            context.files.note_unordered(access.uid, tree.reads()[0].file);
        }
        if propose_links(&outers, &trees, (kind, access), context) {
            self.attempts.hasten();
        }
        if let Some((index, heap, bitmap, evidence)) = bitmap {
            if heap < own {
                self.propose_bitmap(format, (&bitmap, evidence), heaps[heap].1, access, context);
            }
            self.bitmap = Some((index, Rc::downgrade(&bitmap)));
        }
        self.trail.mark_seen();
    }

    /// Scans of the open tables that it has hardly been seen to read. Looking for them takes long, so
    /// that is done while an index is new to it, and otherwise now and then.
    fn cached_tables(
        &self,
        format: &Postgres,
        loader: &mut MetadataLoader,
    ) -> Vec<Outer<Postgres>> {
        let is_new = of_users(&self.trail, Content::Btree)
            .next()
            .is_some_and(|(_, visits)| visits.len() < VISITS);
        if !is_new && !self.attempts.count().is_multiple_of(CACHED_INTERVAL) {
            return Vec::new();
        }
        self.catalog.borrow_mut().list(loader.now, loader.files);
        let is_busy = |open: &Relation| {
            self.trail
                .trees()
                .any(|(tree, visits)| tree.0 == *open && visits.len() >= ENOUGH as usize)
        };
        let open: Vec<_> = self
            .catalog
            .borrow()
            .user_relations()
            .filter(|open| !is_busy(open))
            .take(MAX_OPEN_TRIED)
            .collect();
        open.into_iter()
            .filter_map(|table| outer::of_cached_table(format, table, loader))
            .take(MAX_CACHED_TABLES)
            .collect()
    }

    /// A bitmap scan of one of `heaps`, with its index, that table's number, and the evidence.
    fn find_bitmap(
        &self,
        format: &Postgres,
        heaps: &[Visits],
        loader: &mut MetadataLoader,
    ) -> Option<(Relation, usize, Rc<RefCell<Bitmap>>, f64)> {
        let ascending: Vec<_> =
            heaps.iter().enumerate().filter(|(_, heap)| bitmap::is_ascending(heap.1)).collect();
        ascending.first()?;
        of_users(&self.trail, Content::Btree).find_map(|index| {
            let tids = outer::run_of_leaves(format, index, loader);
            ascending.iter().find_map(|&(number, &(heap, visits))| {
                tids.iter().find(|tid| tid.0 == visits[0].page)?;
                let (new, evidence) = Bitmap::fitting(heap, &tids, visits)?;
                // The one that guesses share has heard of more reads.
                let old = self
                    .bitmap
                    .as_ref()
                    .filter(|old| old.0 == index.0)
                    .and_then(|old| old.1.upgrade());
                let old = old.filter(|old| old.borrow().is_at(&new));
                Some((index.0, number, old.unwrap_or_else(|| Rc::new(new.into())), evidence))
            })
        })
    }

    fn propose_bitmap(
        &self,
        format: Postgres,
        (bitmap, evidence): (&Rc<RefCell<Bitmap>>, f64),
        visits: &VecDeque<Visit>,
        access: &Access,
        context: &mut Context,
    ) -> Option<()> {
        (!bitmap.borrow().may_be_streamed()).then_some(())?;
        let (heap, next) = (bitmap.borrow().heap, bitmap.borrow().next);
        visits.front().filter(|latest| {
            latest.is_new && latest.cold && !latest.foreseen && evidence >= ENOUGH
        })?;
        let (file, _) =
            self.catalog.borrow_mut().find(context.now, context.files, heap, visits[0].page)?;
        let rest = [(Next::Part(Part::Bitmap(Rc::clone(bitmap), next)), 0)];
        let rest = Lookups::start(format, vec![Link::Table(heap)], rest);
        context.propose_for(
            heap.topic(),
            SourceKind::Postgres,
            &Access { file, ..access.clone() },
            evidence,
            rest,
        );
        Some(())
    }

    fn propose_partitions(
        &self,
        format: &Postgres,
        access: &Access,
        context: &mut Context,
    ) -> Option<()> {
        // The newest partition is not finished.
        let trees = self.trail.trees().skip_while(|(tree, _)| tree.1 == Content::Heap).skip(1);
        let trees: Vec<_> = trees.collect();
        let pairs = trees.as_chunks().0.iter().map_while(|[(heap, blocks), (index, leaves)]| {
            (heap.1 == Content::Heap && index.1 == Content::Btree)
                .then_some([(heap.0, *blocks), (index.0, *leaves)])
        });
        let pairs: Vec<_> = pairs.collect();
        let (now, [(_, newest), _]) = (context.now, *pairs.get(..MIN_PARTITIONS)?.first()?);
        let mut latest = self.trail.trees().filter(|(tree, _)| tree.1 == Content::Heap).take(2);
        latest.any(|(_, visits)| visits[0].is_new).then_some(())?;
        let is_lost = 2 * newest.iter().filter(|visit| visit.foreseen).count() < newest.len();
        (is_lost || !context.guesses.has(access.pid, PARTITIONS)).then_some(())?;
        let mut loader = MetadataLoader {
            now,
            files: context.files,
            kind: SourceKind::Postgres,
            allowance: &mut 0,
        };
        let latest: Vec<_> =
            pairs.into_iter().map_while(|pair| Scanned::of(format, pair, &mut loader)).collect();
        latest.get(..MIN_PARTITIONS)?;
        self.catalog.borrow_mut().list(now, context.files);
        let (rest, evidence) = partitions::rest_of(format, &self.catalog.borrow(), &latest)?;
        context.propose_for(PARTITIONS, SourceKind::Postgres, access, evidence, rest);
        Some(())
    }
}
