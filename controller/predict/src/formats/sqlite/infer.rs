//! Works out what a connection is doing from the pages that it has just read.

use std::hash::{BuildHasher, Hash, Hasher};
use std::ops::Range;
use std::rc::Rc;

use foldhash::HashMap;
use foldhash::fast::FixedState;

use super::page::Node;
use super::record::Field;
use crate::agree::agree;
use crate::params::guess::ENOUGH;

/// The widest key of a table without rowids that an index's entries are followed to.
const MAX_KEY_WIDTH: usize = 3;
/// How many index leaves are tried as the one being scanned. Without rowids, the table's own
/// leaves look like them.
const INDEX_LEAVES: usize = 4;
const INDEX_LEAVES_WITHOUT_ROWIDS: usize = 32;

/// A read that held leaves. It holds several if they are small, or were mapped together.
pub(super) struct Visit {
    pub pages: Range<u32>,
    pub leaves: Vec<Rc<Node>>,
    pub jump: bool,
}

/// A scan of an index that fetches each entry's row.
pub(super) struct Lookups {
    pub index: Rc<Node>,
    pub entry: usize,
    /// The leaf that holds that entry's row.
    pub row: Rc<Node>,
    pub width: usize,
    pub backward: bool,
    pub evidence: f64,
}

/// A scan of the leaves of one tree.
pub(super) struct Leaves {
    pub leaf: u32,
    pub backward: bool,
    pub evidence: f64,
}

fn hash<'a>(fields: impl Iterator<Item = Field<'a>>) -> u64 {
    let mut hasher = FixedState::default().build_hasher();
    fields.for_each(|field| field.hash(&mut hasher));
    hasher.finish()
}

/// Where among `count` entries the latest visit is, whether it is going backward, and the evidence.
fn agree_either_way(
    count: usize,
    visits: &[Visit],
    fits: impl Fn(usize, usize) -> bool,
) -> Option<(usize, bool, f64)> {
    let jumps: Vec<_> = visits.iter().map(|visit| visit.jump).collect();
    [false, true].into_iter().find_map(|backward| {
        let entry = |place: usize| if backward { count - 1 - place } else { place };
        let found = agree(0..count, &jumps, |visit, place| fits(visit, entry(place)))?;
        Some((entry(found.place), backward, found.evidence))
    })
}

/// `visits` are newest first, and at most 64.
pub(super) fn lookups(visits: &[Visit]) -> Option<Lookups> {
    let with_rowids = visits.first()?.leaves.iter().any(|leaf| leaf.table);
    if with_rowids {
        return lookups_in(visits, true, 1, INDEX_LEAVES);
    }
    let latest = visits.get(..ENOUGH as usize)?.iter().flat_map(|visit| &visit.leaves);
    let widths = (1..=MAX_KEY_WIDTH).filter(|_| latest.clone().all(|leaf| !leaf.table));
    widths
        .into_iter()
        .find_map(|width| lookups_in(visits, false, width, INDEX_LEAVES_WITHOUT_ROWIDS))
}

fn lookups_in(visits: &[Visit], table: bool, width: usize, candidates: usize) -> Option<Lookups> {
    // For each key, the visits whose leaves hold it.
    let holders = |visits: &[Visit]| {
        let mut holders = HashMap::<u64, u64>::default();
        for (number, visit) in visits.iter().enumerate() {
            for row in
                visit.leaves.iter().filter(|leaf| leaf.table == table).flat_map(|leaf| leaf.cells())
            {
                *holders.entry(hash(row.key().take(width))).or_default() |= 1 << number;
            }
        }
        holders
    };
    let (latest, mut all) = (holders(&visits[..1]), None);
    let mixed = visits.iter().filter(|visit| visit.leaves.iter().any(|leaf| !leaf.table));
    let indexes = mixed.skip((!table).into()).take(candidates).flat_map(|visit| &visit.leaves);
    indexes.filter(|leaf| !leaf.table).find_map(|index| {
        let key = |entry| Some(hash(index.cell(entry)?.reference(width)?));
        let keys: Vec<_> = (0..index.cell_count()).map(|entry| key(entry).unwrap_or(0)).collect();
        keys.iter().find(|key| latest.contains_key(key))?;
        let all = all.get_or_insert_with(|| holders(visits));
        let masks: Vec<_> = keys.iter().map(|key| all.get(key).copied().unwrap_or(0)).collect();
        let (entry, backward, evidence) =
            agree_either_way(keys.len(), visits, |visit, entry| masks[entry] >> visit & 1 != 0)?;
        let holds = |leaf: &&Rc<Node>| {
            leaf.table == table
                && leaf.cells().any(|row| hash(row.key().take(width)) == keys[entry])
        };
        let row = Rc::clone(visits[0].leaves.iter().find(holds)?);
        Some(Lookups { index: Rc::clone(index), entry, row, width, backward, evidence })
    })
}

/// `parents` are the pages that may lie above the latest visit's leaves.
pub(super) fn leaves(visits: &[Visit], parents: &[Rc<Node>]) -> Option<Leaves> {
    parents.iter().take(16).find_map(|parent| {
        let fits =
            |visit: usize, child: usize| visits[visit].pages.contains(&parent.children[child]);
        let (child, backward, evidence) = agree_either_way(parent.children.len(), visits, fits)?;
        Some(Leaves { leaf: parent.children[child], backward, evidence })
    })
}
