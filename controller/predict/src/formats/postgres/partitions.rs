//! A query of a partitioned table looks for the same keys in one partition after another. Each scan
//! alone is too short to earn a guess, so one guess spans them all.
//!
//! The range of keys comes from the entries whose rows were read in the latest partitions. The next
//! partitions are the backend's open files that lie as far apart as the latest ones did.

use std::collections::VecDeque;

use super::index::{IndexPage, Key, KeyType};
use super::relation::{Catalog, Relation};
use super::walk::{Descent, Postgres};
use crate::btree::{Cursor, Step, Unfold, Visit};
use crate::params::postgres::MIN_PARTITIONS;
use crate::view::{Lookup, MetadataLoader};

/// The most leaves of one partition that are looked at.
const MAX_LEAVES: usize = 4;

/// What a backend has read in one partition.
pub(super) struct Scanned {
    index: Relation,
    heap: Relation,
    kind: KeyType,
    keys: [Key<Vec<u8>>; 2],
    blocks: usize,
    /// It read them in ascending order, as a bitmap scan does.
    sorted: bool,
}

impl Scanned {
    /// The longest run of entries whose blocks were read must account for most of those.
    pub fn of(
        format: &Postgres,
        [(heap, blocks), (index, leaves)]: [(Relation, &VecDeque<Visit>); 2],
        loader: &mut MetadataLoader,
    ) -> Option<Self> {
        let pages = leaves
            .iter()
            .take(MAX_LEAVES)
            .rev()
            .filter_map(|leaf| format.page(index, leaf.page, loader).found());
        let pages: Vec<_> = pages.collect();
        let leaves: Vec<_> = pages.iter().filter_map(|page| IndexPage::leaf(page)).collect();
        let was_read = |block: u32| {
            blocks.iter().any(|visit| block.wrapping_sub(visit.page) < visit.pages.into())
        };
        let items =
            leaves.iter().flat_map(|leaf| (0..leaf.item_count()).map(move |item| (leaf, item)));
        let items: Vec<_> = items
            .map(|(leaf, item)| (leaf, item, leaf.tids(item).any(|tid| was_read(tid.0))))
            .collect();
        let explained = |run: &[(&IndexPage, usize, bool)]| {
            let names = |block| {
                run.iter().any(|(leaf, item, _)| leaf.tids(*item).any(|tid| tid.0 == block))
            };
            blocks.iter().filter(|visit| names(visit.page)).count()
        };
        let runs = items.split(|item| !item.2).filter(|run| !run.is_empty());
        let (count, run) = runs.map(|run| (explained(run), run)).max_by_key(|(count, _)| *count)?;
        (count > 1 && 4 * count >= 3 * blocks.len()).then_some(())?;
        let kind = run[0].0.key_types().next()?;
        let key =
            |(leaf, item, _): &(&IndexPage, usize, bool)| Some(leaf.key(*item, kind)?.owned());
        let (keys, sorted) = (
            [key(run.first()?)?, key(run.last()?)?],
            blocks.iter().rev().is_sorted_by_key(|visit| visit.page),
        );
        Some(Self { index, heap, kind, keys, blocks: count, sorted })
    }
}

/// The relations that follow `latest`, which are newest first and equally far apart in `order`.
fn following(order: &[Relation], latest: impl Iterator<Item = Relation>) -> Option<Vec<Relation>> {
    let places =
        latest.map(|relation| Some(order.iter().position(|other| *other == relation)? as isize));
    let places: Vec<_> = places.collect::<Option<_>>()?;
    let step = places.first()? - places.get(1)?;
    (step != 0 && places.windows(2).all(|pair| pair[0] - pair[1] == step)).then_some(())?;
    let next = (1..).map_while(|count| order.get(usize::try_from(places[0] + count * step).ok()?));
    Some(next.copied().collect())
}

pub(super) struct Partitions {
    format: Postgres,
    kind: KeyType,
    keys: [Key<Vec<u8>>; 2],
    sorted: bool,
    /// The usual number in one partition.
    blocks: usize,
}

pub(super) struct Partition {
    index: Relation,
    heap: Relation,
    descent: Descent,
    /// Those of the leaves so far.
    blocks: Vec<u32>,
}

/// A guess at the partitions after `latest`, which are newest first, and its evidence.
pub(super) fn rest_of(
    format: &Postgres,
    catalog: &Catalog,
    latest: &[Scanned],
) -> Option<(Cursor<Partitions>, f64)> {
    let (newest, blocks) = (latest.first()?, latest.iter().map(|one| one.blocks).sum::<usize>());
    let lows = latest.iter().map(|one| &one.keys[0]);
    let highs = latest.iter().map(|one| &one.keys[1]);
    let overlap = lows.clone().max() <= highs.clone().min();
    (overlap && latest.iter().all(|one| one.kind == newest.kind)).then_some(())?;
    let keys = match [lows.min()?.clone(), highs.max()?.clone()] {
        // Scattered keys fall short of each end of their range by about the gap between two of them.
        [Key::Integer(low), Key::Integer(high)] => {
            let gap = high.saturating_sub(low) / blocks as i64;
            [Key::Integer(low.saturating_sub(gap)), Key::Integer(high.saturating_add(gap))]
        }
        keys => keys,
    };
    let compared = latest.get(..MIN_PARTITIONS)?;
    let (indexes, heaps) = catalog.orders().into_iter().find_map(|order| {
        following(&order, compared.iter().map(|one| one.index))
            .zip(following(&order, compared.iter().map(|one| one.heap)))
    })?;
    let steps = indexes.into_iter().zip(heaps).map(|(index, heap)| {
        Step::Task(Partition { index, heap, descent: Descent::default(), blocks: Vec::new() })
    });
    let (format, kind, sorted) = (format.clone(), newest.kind, latest.iter().all(|one| one.sorted));
    let partitions = Partitions { format, kind, keys, sorted, blocks: blocks / latest.len() };
    Some((Cursor::new(partitions, steps), blocks as f64))
}

impl Unfold for Partitions {
    type Task = Partition;

    fn unfold(
        &mut self,
        task: &mut Partition,
        loader: &mut MetadataLoader,
        steps: &mut Vec<Step<Partition>>,
    ) -> Lookup<()> {
        let (Self { format, kind, .. }, keys) = (&*self, self.keys.each_ref().map(Key::borrowed));
        let page = format.descend((task.index, *kind, keys[0]), &mut task.descent, loader);
        let page = page.and_then(|block| format.page(task.index, block, loader));
        page.filter_map(|page| {
            let (rows, sibling) = IndexPage::leaf(&page)?.between(*kind, keys);
            let mut blocks = std::mem::take(&mut task.blocks);
            blocks.extend(rows.iter().map(|tid| tid.0));
            if let Some(descent) = task.descent.sideways(sibling) {
                steps.push(Step::Task(Partition { descent, blocks, ..*task }));
                return Some(());
            }
            if self.sorted {
                blocks.sort_unstable();
            }
            steps.extend(
                blocks
                    .into_iter()
                    .filter_map(|block| format.extent_of(task.heap, block, loader))
                    .map(Step::Read),
            );
            Some(())
        })
    }

    fn weight(&self, _: &Partition) -> usize {
        self.blocks
    }
}
