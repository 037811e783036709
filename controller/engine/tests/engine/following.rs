//! Readers that do not do quite what they disclosed.

use tip_engine::*;

use crate::machine::*;

/// Discloses `hints`, reads `reads`, and returns the machine. Its small memory keeps the engine
/// from covering mistakes by prefetching everything.
fn run(hints: Pattern, reads: impl IntoIterator<Item = u64>) -> Machine {
    let mut machine = Machine::new(Config::advisory(16 * 100));
    let stream = machine.disclosed(file(1), hints);
    machine.step();
    reads.into_iter().for_each(|page| machine.read(&[stream], file(1), page));
    machine.engine.close_stream(stream);
    assert_eq!(machine.engine.report().records, 0);
    machine
}

#[test]
fn exact_hints_leave_no_miss_and_no_waste() {
    let reads = scattered(2000, 1);
    let machine = run(pages(reads.clone()), reads);
    assert_eq!(machine.misses, 0);
    assert_eq!(
        machine.tally(),
        Tally { predicted: 2000, prefetched: 2000, used: 2000, late: 0, wasted: 0 }
    );
}

#[test]
fn a_third_wrong_costs_only_that_third() {
    let (reads, wrong) = (scattered(1500, 1), scattered(1500, 50));
    let hints = (0..1500).map(|at| if at % 3 == 0 { wrong[at] } else { reads[at] });
    let machine = run(pages(hints), reads.clone());
    assert_eq!(machine.misses, 500);
    assert_eq!(
        machine.tally(),
        Tally { predicted: 1500, prefetched: 1500, used: 1000, late: 0, wasted: 500 }
    );
}

#[test]
fn wrong_hints_get_little_disk_time() {
    let machine = run(pages(scattered(2000, 1)), scattered(2000, 50));
    assert_eq!((machine.tally().wasted, machine.tally().used), (64, 0));
}

#[test]
fn a_skip_within_the_window_costs_a_few_misses() {
    let hints = scattered(3000, 1);
    let machine = run(pages(hints.clone()), [&hints[..500], &hints[2000..]].concat());
    assert!(machine.misses <= 8, "{}", machine.misses);
}

#[test]
fn a_skip_far_into_a_nested_stride_is_found() {
    let hints = pages([1 << 26]).strided(-(20 << 12), 1000).strided(100_000 << 12, 1000);
    let page = |read| hints.read(read).offset / PAGE_BYTES;
    let machine = run(hints.clone(), (0..100).chain(700_500..702_000).map(page));
    assert!(machine.misses <= 2, "{}", machine.misses);
}

#[test]
fn new_hints_are_found_behind_abandoned_ones() {
    let mut machine = Machine::new(Config::advisory(1600));
    let stream = machine.disclosed(file(1), Pattern::whole_file());
    let reads = scattered(500, 1);
    machine.hint(stream, file(2), pages(reads.clone()));
    reads.into_iter().for_each(|page| machine.read(&[stream], file(2), page));
    assert_eq!(machine.misses, 2);
}

#[test]
fn one_read_far_ahead_does_not_lose_the_hints_before_it() {
    let hints = scattered(1000, 1);
    let reads = [&hints[..100], &hints[900..901], &hints[100..]].concat();
    assert_eq!(run(pages(hints), reads).misses, 1);
}

#[test]
fn reordered_and_repeated_reads_cost_nothing() {
    let hints = scattered(1000, 1);
    let reordered = hints.chunks(5).flat_map(|chunk| chunk.iter().rev().chain(chunk)).copied();
    let machine = run(pages(hints.clone()), reordered);
    assert_eq!((machine.misses, machine.tally().wasted), (0, 0));
}

#[test]
fn cancelled_hints_are_not_fetched_and_later_ones_are() {
    let mut machine = Machine::ample();
    let stream = machine.disclosed(file(1), pages(scattered(100, 1)));
    machine.engine.cancel(stream);
    machine.hint(stream, file(2), pages([7]));
    machine.settle();
    assert_eq!(Vec::from_iter(machine.cached), [(file(2), 7)]);
}

#[test]
fn an_untraced_reader_is_followed_by_its_byte_count() {
    let mut machine = Machine::new(Config::advisory(1600));
    let stream = machine.disclosed(file(1), Pattern::range(0, 1000).strided(1 << 20, 1000));
    machine.settle();
    assert_eq!(machine.prefetches, 100);
    (0..5).for_each(|_| machine.engine.advance(machine.now, stream, 10_100));
    machine.settle();
    assert_eq!(machine.prefetches, 150);
}

#[test]
fn hints_past_the_end_of_a_file_cost_bounded_work_at_a_time() {
    let mut machine = Machine::ample();
    let stream = machine.stream(Trust::DISCLOSED);
    let mut hint = |offset| {
        let pattern = Pattern::range(offset, 1).strided(1 << 20, 1000).strided(1 << 31, 1000);
        machine
            .engine
            .disclose(machine.now, stream, Hint { file: file(1), size: 8192, pattern })
            .unwrap();
        machine.engine.queued_ranges(stream)
    };
    assert_eq!((0..1000).map(|_| hint(8192)).max(), Some(0));
    // Each of these has one read within the file, so they are worked off over many plans.
    assert!((0..1000).map(|_| hint(0)).max() > Some(990));
    machine.hint(stream, file(2), pages([7]));
    machine.step();
    assert!(machine.engine.queued_ranges(stream) > 900);
    (0..200).for_each(|_| _ = machine.step());
    assert!(machine.holds(file(2), 7));
}
