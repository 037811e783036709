//! Caching where the kernel evicts, and the domains that it happens in.

use tip_engine::*;

use crate::machine::*;

fn memory(capacity: u64, cached: u64) -> Memory {
    Memory { limit: capacity, capacity, cached, strained: false }
}

fn read_measured(machine: &mut Machine, stream: StreamId, capacity: u64, page: u64) {
    if page.is_multiple_of(64) {
        let memory = memory(capacity, machine.cached.len() as u64);
        machine.engine.measured(machine.now, DomainId::FIRST, memory);
    }
    machine.read(&[stream], file(1), page);
}

#[test]
fn a_loop_is_trimmed_before_the_kernel_must_reclaim_and_follows_the_limit() {
    let mut machine = Machine::new(Config::advisory(10_000));
    let stream = machine.disclosed(file(1), Pattern::range(0, 14_000 * PAGE_BYTES).repeat(20));
    for capacity in [10_000, 6000, 12_000] {
        let mut before = 0;
        for _ in 0..3 {
            before = machine.disk_reads();
            (0..14_000).for_each(|page| read_measured(&mut machine, stream, capacity, page));
        }
        assert!(machine.cached.len() as u64 <= capacity + 64);
        assert!(machine.disk_reads() - before <= 14_000 - capacity * 9 / 10, "in {capacity}");
    }
}

#[test]
fn a_sweep_drops_what_it_fetched_and_nothing_that_was_there() {
    let mut machine = Machine::new(Config::advisory(10_000));
    (20_000..28_000).for_each(|page| machine.read(&[], file(1), page));
    let stream = machine.disclosed(file(1), Pattern::range(0, 50_000 * PAGE_BYTES));
    (0..50_000).for_each(|page| read_measured(&mut machine, stream, 10_000, page));
    assert!((20_000..28_000).all(|page| machine.holds(file(1), page)));
    assert!(machine.cached.len() <= 10_064);
}

#[test]
fn another_readers_hit_does_not_save_the_rest_of_a_swept_block() {
    let mut machine = Machine::new(Config::advisory(10_000));
    let stream = machine.disclosed(file(1), Pattern::range(0, 50_000 * PAGE_BYTES));
    for page in 0..50_000 {
        read_measured(&mut machine, stream, 10_000, page);
        if page % 32 == 31 {
            machine.read(&[], file(1), page - 20);
        }
    }
    assert!(machine.cached.len() <= 10_064, "{}", machine.cached.len());
}

#[test]
fn a_sweep_drops_what_it_fetched_itself_ahead_of_a_late_prefetch() {
    let mut machine = Machine::new(Config::advisory(10_000));
    let stream = machine.disclosed(file(1), Pattern::range(0, 20_000 * PAGE_BYTES));
    let late = machine.engine.plan(machine.now).prefetch;
    let outrun = late.last().unwrap().extent.end();
    (0..outrun).for_each(|page| read_measured(&mut machine, stream, 10_000, page));
    late.into_iter().for_each(|request| machine.complete(request, T_DISK));
    (outrun..20_000).for_each(|page| read_measured(&mut machine, stream, 10_000, page));
    assert_eq!((0..outrun).find(|page| machine.holds(file(1), *page)), None);
}

#[test]
fn a_stream_that_fits_is_left_to_the_kernel() {
    let mut machine = Machine::new(Config::advisory(10_000));
    let stream = machine.disclosed(file(1), Pattern::range(0, 1000 * PAGE_BYTES));
    (0..1000).for_each(|page| read_measured(&mut machine, stream, 10_000, page));
    assert!(machine.cached.len() == 1000 && !machine.engine.holds(DomainId::FIRST));
}

#[test]
fn prefetching_keeps_to_its_domains_share_and_less_under_pressure() {
    let ahead = |strained| {
        let mut machine = Machine::ample();
        let memory = Memory { strained, ..memory(3200, 0) };
        let domain = machine.engine.open_domain(machine.now, memory).unwrap();
        let stream = machine.disclosed(file(1), pages(scattered(2000, 1)));
        machine.engine.assign(stream, domain);
        machine.settle();
        assert!(!machine.engine.close_domain(domain));
        machine.engine.close_stream(stream);
        assert!(machine.engine.close_domain(domain));
        machine.prefetches
    };
    assert_eq!([ahead(false), ahead(true)], [200, 50]);
}
