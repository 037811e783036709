use crate::stand::{Disk, Stand};

/// The misses and the hints of 2,000 reads.
fn outcome(bytes: u64, offset: impl FnMut(u64) -> u64) -> (usize, usize) {
    let mut stand = Stand::new(Disk::default());
    stand.reads_ahead = true;
    (0..2000).map(offset).for_each(|at| stand.read((1, at..at + bytes)));
    (stand.misses, stand.hinted.len())
}

#[test]
fn strides_are_followed_after_sixteen_steps() {
    assert_eq!(outcome(100, |n| n * 33_333).0, 17);
    assert_eq!(outcome(8192, |n| (2000 - n) * 50_000).0, 17);
    assert_eq!(outcome(4096, |n| (2000 - n) * 4096).0, 17);
}

#[test]
fn a_guess_needs_less_evidence_where_a_wrong_one_costs_less() {
    let misses = |seconds: f64| {
        let mut stand = Stand::new(Disk { seconds: Some(seconds), ..Disk::default() });
        (0..100).for_each(|n| stand.read((1, (100 - n) * 50_000..(100 - n) * 50_000 + 100)));
        stand.misses
    };
    assert_eq!([4e-3, 0.9e-3, 0.25e-3, 50e-6, 1e-6].map(misses), [17, 17, 9, 5, 5]);
}

#[test]
fn on_a_fast_disk_too_a_scan_is_not_taken_for_a_stride() {
    let hinted = |filled: bool| {
        let mut stand = Stand::new(Disk { seconds: Some(50e-6), ..Disk::default() });
        for page in (0..1600).step_by(16) {
            stand.read((1, page * 4096..(page + 1) * 4096));
            stand.disk.cached.extend((page..page + 16).map(|page| (1, page)).filter(|_| filled));
        }
        (stand.misses, stand.hinted.is_empty())
    };
    assert_eq!([hinted(true), hinted(false)], [(100, true), (10, false)]);
}

#[test]
fn nested_and_irregular_steps_are_learned_in_a_turn_or_two() {
    let misses = |offset: fn(u64) -> u64| outcome(4096, |n| offset(n) * 8192).0;
    assert!(misses(|n| n / 5 * 100 + n % 5 * 3) < 30);
    assert!(misses(|n| n / 100 + n % 100 * 1000) < 40);
    assert!(misses(|n| n / 60 * 3000 + n % 60 / 6 * 100 + n % 6 * 2) < 80);
    assert!(misses(|n| n / 7 * 100 + [5, 90, 12, 47, 30, 71, 2][n as usize % 7]) < 30);
}

#[test]
fn sequential_and_random_reads_get_no_hints() {
    let mut random = fastrand::Rng::with_seed(1);
    assert_eq!(outcome(4096, |n| n * 4096).1, 0);
    assert_eq!(outcome(8192, |n| (n / 64 * 192 + n % 64) * 8192).1, 0);
    assert_eq!(outcome(1000, |n| n * 1500).1, 0);
    assert_eq!(outcome(8192, |_| random.u64(..100_000) * 8192).1, 0);
}
