//! A leaf that a lookup ended in bounds its key. Rows whose keys lie within the bounds of a reader's
//! latest leaves, in their order, are the rows that it has looked up.

use std::ops::RangeInclusive;

use tip_engine::Evidence;

use crate::params::guess::{ENOUGH, MAX_SKIP};

/// How many of the rows that fit the latest leaf are tried as the reader's place.
const MAX_PLACES: usize = 64;
/// How many rows before a place are looked at.
const MAX_ROWS: usize = 1024;

/// The lowest and highest keys of some leaves, sorted, each with its read's number.
pub(crate) struct Bounds<Key>(Vec<(Key, Key, usize)>);

impl<Key: Ord> Bounds<Key> {
    /// `leaves` are newest first, and at most 32 count.
    pub fn new(leaves: impl IntoIterator<Item = Option<[Key; 2]>>) -> Self {
        let numbered = leaves.into_iter().zip(0..u32::BITS as usize);
        let mut all: Vec<_> = numbered
            .filter_map(|(bounds, read)| bounds.map(|[low, high]| (low, high, read)))
            .collect();
        all.sort_unstable();
        Self(all)
    }

    /// The latest read's bounds.
    pub fn latest(&self) -> Option<RangeInclusive<&Key>> {
        self.0.iter().find(|(.., read)| *read == 0).map(|(low, high, _)| low..=high)
    }

    /// A bit for each of the reads whose leaf a key lies in.
    pub fn reads_holding(&self, key: &Key) -> u32 {
        let below = &self.0[..self.0.partition_point(|(low, ..)| low <= key)];
        let holding = below.iter().rev().take_while(|(_, high, _)| key <= high);
        holding.fold(0, |reads, (.., read)| reads | 1 << read)
    }
}

/// How well some rows explain a reader's latest reads of one tree.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Fit {
    /// Pairs of a read and the row that led to it, newest first.
    pub examples: Vec<(usize, usize)>,
    /// The evidence that the rows are the right ones.
    pub score: f64,
    /// The part of it from jumps, which the kernel's readahead does not serve.
    pub evidence: f64,
}

impl Fit {
    /// The row of the latest read.
    pub fn place(&self) -> usize {
        self.examples[0].1
    }

    fn at(place: usize, holding: &mut impl FnMut(usize) -> Option<u32>, jumps: &[bool]) -> Self {
        let mut fit = Self { examples: vec![(0, place)], score: 1.0, evidence: 0.0 };
        let (mut next, mut skipped, mut sums) = (1, 0, [1.0, f64::from(u8::from(jumps[0]))]);
        let before = (0..place).rev().take(MAX_ROWS);
        for (row, reads) in before.filter_map(|row| Some((row, u64::from(holding(row)?)))) {
            // One read in between may belong to other work.
            if let Some(read) = (next..jumps.len()).take(2).find(|read| reads >> read & 1 == 1) {
                sums[0] += Evidence::of_read(true, skipped);
                sums[1] += Evidence::of_read(jumps[read], skipped);
                (fit.score, fit.evidence) = (fit.score.max(sums[0]), fit.evidence.max(sums[1]));
                fit.examples.push((read, row));
                (next, skipped) = (read + 1, 0);
            } else if reads >> (next - 1) == 0 {
                // A row in a leaf that had been read by then needed no read, and any other did.
                skipped += 1;
            }
            if skipped > MAX_SKIP || next >= jumps.len() {
                break;
            }
        }
        fit
    }
}

/// `holding` gives the reads that hold a row's key, unless that is null. `jumps` has an element for each
/// read, newest first.
pub(crate) fn fit(
    rows: usize,
    jumps: &[bool],
    holding: impl Fn(usize) -> Option<u32>,
) -> Option<Fit> {
    fit_among(rows, jumps, |row| holding(row).is_some_and(|reads| reads & 1 == 1), &holding)
}

/// The same, where `in_latest` can tell much sooner whether the latest read holds a row's key.
pub(crate) fn fit_among(
    rows: usize,
    jumps: &[bool],
    in_latest: impl Fn(usize) -> bool,
    holding: impl Fn(usize) -> Option<u32>,
) -> Option<Fit> {
    jumps.first()?;
    let (mut known, mut was_in) = (vec![None; rows], false);
    let mut holding = |row: usize| *known[row].get_or_insert_with(|| holding(row));
    let places = (0..rows).filter(|row| !std::mem::replace(&mut was_in, in_latest(*row)) && was_in);
    let fits = places.take(MAX_PLACES).map(|place| Fit::at(place, &mut holding, jumps));
    fits.filter(|fit| fit.score >= ENOUGH)
        .reduce(|best, other| if other.score > best.score { other } else { best })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Leaves hold ten keys each, and a key of 0 is null.
    fn of(keys: &[u32], leaves_read: &[u32]) -> Option<(usize, f64)> {
        let bounds =
            Bounds::new(leaves_read.iter().rev().map(|leaf| Some([10 * leaf, 10 * leaf + 9])));
        let rows: Vec<_> =
            keys.iter().map(|key| (*key > 0).then(|| bounds.reads_holding(key))).collect();
        fit(rows.len(), &vec![true; leaves_read.len()], |row| rows[row])
            .map(|fit| (fit.place(), fit.score))
    }

    #[test]
    fn keys_explain_the_leaves_that_they_lie_in_only_in_order() {
        assert_eq!(of(&[71, 25, 93, 40, 55], &[7, 2, 9, 4]), Some((3, 4.0)));
        assert_eq!(of(&[71, 25, 93, 40, 55], &[4, 9, 2, 7]), None);
        assert_eq!(of(&[71, 25, 93, 40, 55], &[7, 2, 9]), None);
    }

    #[test]
    fn nulls_and_leaves_that_were_read_before_cost_nothing() {
        assert_eq!(of(&[71, 0, 25, 25, 0, 93, 72, 40, 41], &[7, 2, 9, 4]), Some((7, 4.0)));
    }

    #[test]
    fn rows_that_were_not_looked_up_count_against_it() {
        let keys: Vec<_> = (1..200).map(|row| 10 * row).collect();
        assert_eq!(of(&keys, &[2, 4, 6, 8, 10, 12, 14]), Some((13, 4.0)));
        assert_eq!(of(&keys, &[20, 40, 60, 80, 100, 120, 140]), None);
    }
}
