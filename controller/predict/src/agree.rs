//! Finds a reader's place in a list of reads, from its latest ones.

use tip_engine::Evidence;

use crate::params::guess::{ENOUGH, MAX_SKIP};

/// How many of the places that fit the latest read are tried.
const MAX_PLACES: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Agreement {
    /// The entry of the latest read.
    pub place: usize,
    pub evidence: f64,
}

/// `jumps` has an element for each recent read, newest first, and `fits(read, entry)` compares one
/// with the list. Reads that fit nowhere may belong to other work, and are not held against it.
pub(crate) fn agree(
    places: impl IntoIterator<Item = usize>,
    jumps: &[bool],
    fits: impl Fn(usize, usize) -> bool,
) -> Option<Agreement> {
    let places = places.into_iter().filter(|place| !jumps.is_empty() && fits(0, *place));
    let agreements = places.take(MAX_PLACES).map(|place| {
        let (mut entry, mut score, mut evidence) = (place, 1.0, 0.0_f64);
        for (read, jump) in jumps.iter().enumerate().skip(1) {
            let mut before = (entry.saturating_sub(MAX_SKIP)..entry).rev();
            if let Some(found) = before.find(|entry| fits(read, *entry)) {
                score += Evidence::of_read(*jump, entry - found - 1);
                (entry, evidence) = (found, evidence.max(score));
            }
        }
        Agreement { place, evidence }
    });
    let agreements = agreements.filter(|agreement| agreement.evidence >= ENOUGH);
    agreements.max_by(|one, other| one.evidence.total_cmp(&other.evidence))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of(newest_first: &[usize], jump: bool) -> Option<(usize, f64)> {
        let jumps = vec![jump; newest_first.len()];
        let found = agree(0..100, &jumps, |read, entry| newest_first[read] == entry);
        found.map(|found| (found.place, found.evidence))
    }

    #[test]
    fn only_jumps_in_order_are_evidence() {
        assert_eq!(of(&[13, 12, 11, 10], true), Some((13, 4.0)));
        assert_eq!(of(&[14, 500, 13, 11, 77, 10, 9], true), Some((14, 4.5)));
        assert_eq!(of(&[12, 11, 10], true), None);
        assert_eq!(of(&[10, 11, 12, 13], true), None);
        assert_eq!(of(&[50, 40, 30, 20, 10], true), None);
        assert_eq!(of(&[13, 12, 11, 10], false), None);
    }
}
