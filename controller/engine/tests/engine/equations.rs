//! Each equation, against values worked by hand.

use tip_engine::model::{Times, Value};
use tip_engine::{LruEstimator, Nanos};

use crate::machine::{extent, file};

/// T_hit 0.25 ms, T_driver 0.6 ms, T_disk 15 ms.
const TIMES: Times = Times { hit: 0.25e-3, driver: 0.6e-3, disk: 15e-3 };

#[track_caller]
fn assert_close(actual: f64, expected: f64) {
    assert!((actual - expected).abs() <= 1e-9 * expected.abs(), "{actual} is not {expected}");
}

#[test]
fn equation_2_miss_time() {
    assert_close(TIMES.miss(), 15.85e-3);
}

#[test]
fn equation_4_lru_cost() {
    // 0.001 * (15.85 - 0.25) ms
    assert_close(TIMES.lru_cost(0.001), 15.6e-6);
}

#[test]
fn equations_6_and_7_benefit_and_horizon() {
    assert_close(TIMES.benefit(1.0), 14.75e-3);
    assert_close(TIMES.benefit(20.0), 10e-3);
    assert_close(TIMES.horizon(), 60.0);
    assert_eq!(TIMES.benefit(61.0), 0.0);
}

#[test]
fn equation_8_compares_in_the_common_currency() {
    // 100/s * 10 ms / 20 = 0.05, against 1000/s * 15.6 us = 0.0156 and 4000/s * 15.6 us = 0.0624
    let benefit = Value::of_benefit(100.0, TIMES.benefit(20.0), 20.0);
    assert_close(benefit.0, 0.05);
    assert!(benefit > Value::of_cost(1000.0, TIMES.lru_cost(0.001)));
    assert!(benefit < Value::of_cost(4000.0, TIMES.lru_cost(0.001)));
}

#[test]
fn equation_9_flush_cost() {
    assert_close(TIMES.flush_cost(160.0, 60.0), 6e-6);
    assert_close(TIMES.flush_cost(60.0, 60.0), 0.6e-3);
    assert_close(TIMES.flush_cost(20.0, 60.0), 10.6e-3);
}

#[test]
fn flushing_a_block_costs_more_than_prefetching_it_gains() {
    for x in (1..200).map(f64::from) {
        assert!(TIMES.flush_cost(x, 60.0) > TIMES.benefit(x) / x);
    }
}

#[test]
fn wrong_hints_are_charged_for_the_disk_time_that_they_take() {
    // 0.8 * 10 ms - 0.2 * 0.5 * 15 ms
    assert_close(TIMES.expected_benefit(20.0, 0.8, 0.5), 6.5e-3);
    assert!(TIMES.expected_benefit(20.0, 0.5, 1.0) < 0.0);
}

/// Ten passes over `pages` pages, in a cache of 640, which has segments of 10.
fn after_loop(pages: u64) -> LruEstimator {
    let mut lru = LruEstimator::new(640, 0);
    (0..10).for_each(|_| lru.access(Nanos(0), extent(file(1), 0, pages)));
    lru
}

#[test]
fn the_marginal_hit_ratio_looks_past_a_jump() {
    // Nine accesses in ten hit, all in the segment that ends at 400.
    let lru = after_loop(400);
    assert_eq!(lru.hit_ratio(390), 0.0);
    assert_close(lru.hit_ratio(400), 0.9);
    assert_close(lru.marginal_hit_ratio(400), 0.9 / 10.0);
    assert_close(lru.marginal_hit_ratio(101), 0.9 / 300.0);
    assert_eq!(lru.marginal_hit_ratio(401), 0.0);
}

#[test]
fn ghosts_show_a_jump_beyond_the_cache_but_it_earns_no_buffer() {
    let lru = after_loop(800);
    assert_close(lru.hit_ratio(800), 0.9);
    assert_eq!(lru.marginal_hit_ratio(600), 0.0);
}

#[test]
fn a_sample_gives_the_curve_and_rate_of_uniform_reads() {
    let (mut lru, mut random) = (LruEstimator::new(1 << 18, 2), fastrand::Rng::with_seed(1));
    let reads = 12_000_000;
    (0..reads).for_each(|_| lru.access(Nanos(0), extent(file(1), random.u64(..1 << 19), 1)));
    assert!((lru.hit_ratio(1 << 18) - 0.5).abs() < 0.02);
    assert!((lru.marginal_hit_ratio(1 << 18) * f64::from(1 << 19) - 1.0).abs() < 0.1);
    assert!((lru.rate(Nanos(0)) * 2.0 / f64::from(reads) - 1.0).abs() < 0.02);
}
