//! Finds a key's column. A row does not give its columns' types, so a list of them is sought that fits
//! many rows, and puts the key where some rows are known to have it.
//!
//! The search takes one column at a time, and keeps the likeliest layouts. The right type for a text or
//! for a column with nulls accounts for some of the rows' differences, so that what is left of the way to
//! the key, or after it to the end, varies less. A wrong type does not. And data seldom passes for a
//! variable length in every row by chance.

use std::cmp::Reverse;

use foldhash::HashSet;

use super::index::KeyType;
use super::tuple::{Column, Storage, Tuple};

const MAX_COLUMNS: usize = 96;
/// The layouts that are kept of those that have not reached the key, and of those that have. The second
/// pair is for another try, with so many examples that they cannot fit by chance.
const KEPT: [[usize; 2]; 2] = [[64, 24], [512, 24]];
const SURE_EXAMPLES: usize = 12;
/// Those of the usual types, each with how unusual it is.
const STORAGES: [(Storage, u32); 7] = [
    (Storage::Variable, 0),
    (Storage::Fixed(4, 4), 1),
    (Storage::Fixed(8, 8), 1),
    (Storage::Fixed(1, 1), 2),
    (Storage::Fixed(2, 2), 3),
    (Storage::Fixed(16, 1), 3),
    (Storage::Fixed(16, 8), 4),
];

/// Where a row may have the key, in ascending order, and as what.
pub(super) type Places = Vec<(usize, KeyType)>;

#[derive(Clone)]
struct Layout {
    columns: Vec<Storage>,
    /// Where they end in each row.
    ends: Vec<usize>,
    /// How many of the examples it is wrong about, and the key's column.
    key: Option<(usize, usize)>,
    rarity: u32,
}

struct Search<'a> {
    rows: &'a [Tuple<'a>],
    examples: &'a [Places],
    kept: [usize; 2],
}

/// `examples` are for the first of `rows`, and a few may be mistaken. A layout that accounts for every
/// byte is preferred, since it is right about nulls that the examples lack.
pub(super) fn find_column(rows: &[Tuple], examples: &[Places]) -> Option<Column> {
    let tries = &KEPT[..if examples.len() < SURE_EXAMPLES { 1 } else { 2 }];
    tries.iter().find_map(|kept| search_once(&Search { rows, examples, kept: *kept }))
}

fn search_once(search: &Search) -> Option<Column> {
    let (rows, count) = (search.rows, search.rows.iter().map(|row| row.columns).max()?);
    let mut kept =
        vec![Layout { columns: Vec::new(), ends: vec![0; rows.len()], key: None, rarity: 0 }];
    let mut first: Option<Layout> = None;
    for _ in 0..count.min(MAX_COLUMNS) {
        kept = search.extend(&kept);
        let keyed = kept.iter().filter(|layout| layout.key.is_some());
        first = first.iter().chain(keyed).min_by_key(|layout| layout.key).cloned();
    }
    let whole = kept.iter().filter(|layout| {
        layout.key.is_some()
            && rows.iter().zip(&layout.ends).all(|(row, end)| row.data.len() == *end)
    });
    let best = whole.chain(&first).min_by_key(|layout| layout.key.map(|(wrong, _)| wrong))?;
    Some(Column::Last(best.columns[..=best.key?.1].into()))
}

impl Search<'_> {
    fn mistaken(&self) -> usize {
        self.examples.len() / 5
    }

    /// The likeliest layouts with one more column.
    fn extend(&self, layouts: &[Layout]) -> Vec<Layout> {
        let all = layouts.iter().flat_map(|layout| {
            STORAGES.into_iter().filter_map(|storage| self.with(layout, storage))
        });
        let mut all: Vec<_> =
            all.flatten().filter_map(|layout| Some((self.spread_left(&layout)?, layout))).collect();
        all.sort_by_key(|(spread, layout)| {
            let texts =
                layout.columns.iter().filter(|storage| **storage == Storage::Variable).count();
            (layout.key.map(|(wrong, _)| wrong), Reverse(texts), *spread, layout.rarity)
        });
        let (mut seen, mut counts) = (HashSet::default(), [0; 2]);
        let kept = all.into_iter().map(|(_, layout)| layout).filter(|layout| {
            let side = usize::from(layout.key.is_some());
            let is_kept =
                counts[side] < self.kept[side] && seen.insert((side, layout.ends.clone()));
            counts[side] += usize::from(is_kept);
            is_kept
        });
        kept.collect()
    }

    /// A layout with a further column if that fits, and the same with that column as the key if it is.
    fn with(
        &self,
        layout: &Layout,
        (storage, rarity): (Storage, u32),
    ) -> Option<impl Iterator<Item = Layout> + use<>> {
        let (column, mut ends, mut right) =
            (layout.columns.len(), Vec::with_capacity(self.rows.len()), 0);
        for (number, (row, end)) in self.rows.iter().zip(&layout.ends).enumerate() {
            let place = if row.has(column) { Some(storage.place(row.data, *end)?) } else { None };
            let key = place.map(|(start, _)| start).zip(storage.key_type());
            right += usize::from(
                key.zip(self.examples.get(number))
                    .is_some_and(|(key, places)| places.contains(&key)),
            );
            ends.push(place.map_or(*end, |(_, end)| end));
        }
        let (columns, wrong) =
            ([&layout.columns[..], &[storage]].concat(), self.examples.len() - right);
        let longer = Layout { columns, ends, key: layout.key, rarity: layout.rarity + rarity };
        let is_key = layout.key.is_none() && wrong <= self.mistaken();
        Some(
            is_key
                .then(|| Layout { key: Some((wrong, column)), ..longer.clone() })
                .into_iter()
                .chain([longer]),
        )
    }

    /// How much the rows differ in what lies between a layout's end and its goal, unless it has passed the key.
    fn spread_left(&self, layout: &Layout) -> Option<usize> {
        let lengths: Vec<_> = match layout.key {
            Some(_) => {
                self.rows.iter().zip(&layout.ends).map(|(row, end)| row.data.len() - end).collect()
            }
            None => (self.examples.iter().zip(&layout.ends))
                .filter_map(|(places, end)| {
                    places.iter().find_map(|(start, _)| start.checked_sub(*end))
                })
                .collect(),
        };
        (lengths.len() + self.mistaken() >= self.examples.len()).then_some(())?;
        let [sum, squares] =
            [1, 2].map(|power| lengths.iter().map(|length| length.pow(power)).sum::<usize>());
        (lengths.len() * squares - sum * sum).checked_div(lengths.len())
    }
}

#[cfg(test)]
mod tests {
    use super::super::index::Key;
    use super::*;

    /// A row of a table with these columns, of which some are null, and where its key starts.
    fn row(
        columns: &[(Storage, bool)],
        key: usize,
        random: &mut fastrand::Rng,
    ) -> (Vec<u8>, Vec<u8>, usize) {
        let (mut data, mut present, mut start) = (Vec::new(), vec![0; 8], 0);
        for (column, (storage, nullable)) in columns.iter().enumerate() {
            if *nullable && column != key && random.u8(..4) == 0 {
                continue;
            }
            present[column / 8] |= 1 << (column % 8);
            let value = match *storage {
                Storage::Fixed(length, alignment) => {
                    data.resize(data.len().next_multiple_of(alignment.into()), 0);
                    random.u128(..1 << 20).to_le_bytes()[..length.into()].to_vec()
                }
                Storage::Variable => {
                    let length = random.u8(1..40);
                    [2 * length + 1]
                        .into_iter()
                        .chain((1..length).map(|_| random.u8(b'a'..=b'z')))
                        .collect()
                }
            };
            start = if column == key { data.len() } else { start };
            data.extend(value);
        }
        (data, present, start)
    }

    #[test]
    fn the_key_is_found_in_nearly_all_rows_of_nearly_any_table() {
        let mut random = fastrand::Rng::with_seed(1);
        let found = (0..100).filter(|_| {
            let usual = [0, 0, 0, 1, 1, 1, 2, 2, 3, 4, 5];
            let count = random.usize(2..16);
            let mut columns: Vec<_> = (0..count)
                .map(|_| (STORAGES[usual[random.usize(..usual.len())]].0, random.u8(..3) == 0))
                .collect();
            let key = random.usize(..count);
            columns[key].0 = Storage::Fixed(4, 4);
            let rows: Vec<_> = (0..100).map(|_| row(&columns, key, &mut random)).collect();
            let tuples: Vec<_> =
                rows.iter().map(|(data, present, _)| Tuple::new(data, present, count)).collect();
            let examples: Vec<_> =
                rows[..16].iter().map(|(.., start)| vec![(*start, KeyType::Int4)]).collect();
            let column = find_column(&tuples[..32], &examples);
            let right = rows.iter().zip(tuples).filter(|((data, _, start), tuple)| {
                let key: Option<Key<_>> = column.as_ref().and_then(|column| column.key(*tuple, 0));
                key == KeyType::Int4.read(&data[*start..])
            });
            right.count() >= 95
        });
        let found = found.count();
        assert!(found >= 95, "{found}");
    }
}
