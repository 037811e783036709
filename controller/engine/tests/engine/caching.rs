//! Which blocks the arbitrator keeps.

use tip_engine::*;

use crate::machine::*;

/// Disk reads in each of six passes over a disclosed loop.
fn disclosed_loop(config: Config, length: u64) -> Vec<u64> {
    let mut machine = Machine::new(config);
    let stream = machine.disclosed(file(1), Pattern::range(0, length * PAGE_BYTES).repeat(6));
    let pass = |_| {
        let before = machine.disk_reads();
        (0..length).for_each(|page| machine.read(&[stream], file(1), page));
        assert!(machine.cached.len() as u64 <= config.capacity);
        machine.disk_reads() - before
    };
    (0..6).map(pass).collect()
}

#[test]
fn a_loop_larger_than_the_cache_keeps_most_of_itself() {
    for config in [budget(1000), Config::budgeted(1000), Config::budgeted(20_000)] {
        let length = config.capacity * 14 / 10;
        let passes = disclosed_loop(config, length);
        assert!(passes[1..].iter().all(|reads| *reads <= length * 36 / 100), "{passes:?}");
    }
}

#[test]
fn more_cache_gives_a_smooth_gain() {
    let reads = [500, 800, 1100, 1400].map(|size| disclosed_loop(budget(size), 1400)[3]);
    assert!(reads.is_sorted_by(|less, more| *less >= more + 250), "{reads:?}");
    assert_eq!(reads[3], 0);
}

/// The disk reads of a hinting and of an unhinted loop, once they have settled (figure 11).
fn compete(capacity: u64) -> [u64; 2] {
    let mut machine = Machine::new(budget(capacity));
    let stream = machine.disclosed(file(1), Pattern::range(0, 1700 * PAGE_BYTES).repeat(20));
    let mut reads = [0, 0];
    for turn in 0..1700 * 10 {
        let before = machine.prefetches;
        let unhinted_miss = !machine.holds(file(2), turn % 1000);
        machine.read(&[], file(2), turn % 1000);
        let hinted_miss = !machine.holds(file(1), turn % 1700);
        machine.read(&[stream], file(1), turn % 1700);
        if turn >= 1700 * 9 {
            reads[0] += machine.prefetches - before + u64::from(hinted_miss);
            reads[1] += u64::from(unhinted_miss);
        }
    }
    reads
}

#[test]
fn buffers_go_to_an_unhinted_loop_only_once_it_fits() {
    let [hinted, unhinted] = compete(800);
    assert!(hinted < 1100 && unhinted == 1700, "{hinted} {unhinted}");
    let [hinted, unhinted] = compete(1100);
    assert!(hinted > 1500 && unhinted == 0, "{hinted} {unhinted}");
}

#[test]
fn without_hints_the_cache_is_lru() {
    let mut machine = Machine::new(budget(3));
    [1, 2, 3, 1, 4].into_iter().for_each(|page| machine.read(&[], file(1), page));
    assert_eq!(machine.cached.iter().map(|page| page.1).collect::<Vec<_>>(), [1, 3, 4]);
}

#[test]
fn a_hint_saves_the_least_recently_used_block() {
    let mut machine = Machine::new(budget(3));
    [1, 2, 3].into_iter().for_each(|page| machine.read(&[], file(1), page));
    machine.disclosed(file(1), pages([1]));
    machine.read(&[], file(1), 4);
    assert!(machine.holds(file(1), 1) && !machine.holds(file(1), 2));
}

#[test]
fn a_block_is_worth_its_highest_valuation() {
    let mut machine = Machine::new(budget(100));
    (0..100).for_each(|page| machine.read(&[], file(1), page));
    // Each stream's farthest block is the other's nearest, so the middle is worth least.
    machine.disclosed(file(1), pages(0..100));
    machine.disclosed(file(1), pages((0..100).rev()));
    machine.disclosed(file(2), pages([0]));
    machine.step();
    let victims: Vec<_> = (0..100).filter(|page| !machine.holds(file(1), *page)).collect();
    assert!(victims == [49] || victims == [50], "{victims:?}");
}

#[test]
fn the_faster_stream_keeps_more() {
    let mut machine = Machine::new(budget(1000));
    let [fast, slow] = [1, 2].map(|n| machine.disclosed(file(n), pages(0..900).repeat(99)));
    for turn in 0..900 * 30 {
        machine.read(&[fast], file(1), turn % 900);
        if turn % 10 == 0 {
            machine.read(&[slow], file(2), turn / 10 % 900);
        }
    }
    assert!((0..900).filter(|page| machine.holds(file(1), *page)).count() > 800);
}

#[test]
fn a_single_hinted_pass_leaves_a_working_set_alone() {
    let mut machine = Machine::new(budget(1000));
    (0..2400).for_each(|turn| machine.read(&[], file(2), turn % 800));
    let backup = machine.disclosed(file(1), Pattern::range(0, 5000 * PAGE_BYTES));
    (0..5000).for_each(|page| machine.read(&[backup], file(1), page));
    assert!((0..800).all(|page| machine.holds(file(2), page)));
}

#[test]
fn a_dirty_victim_waits_while_a_clean_one_goes() {
    let mut machine = Machine::new(budget(3));
    machine.dirty.insert((file(1), 1));
    (1..=4).for_each(|page| machine.read(&[], file(1), page));
    machine.settle();
    assert!(machine.holds(file(1), 1) && !machine.holds(file(1), 2));
    assert_eq!(machine.engine.report().orphan_pages, 1);

    machine.dirty.clear();
    for _ in 0..2 {
        machine.now = machine.now + Nanos::millis(1000);
        machine.step();
    }
    machine.read(&[], file(1), 5);
    assert!(!machine.holds(file(1), 1) && machine.holds(file(1), 3));
}

#[test]
fn a_large_folio_is_evicted_whole() {
    let mut machine = Machine::new(Config::budgeted(1024));
    for first in [0, 512, 1024] {
        machine.engine.inserted(machine.now, extent(file(1), first, 512), 9);
    }
    assert_eq!(machine.engine.plan(machine.now).evict, [extent(file(1), 0, 512)]);
}
