//! How far the engine prefetches, in what requests, and what it measures.

use tip_engine::*;

use crate::machine::*;

/// Believed to any depth, but not entitled to spare disk time.
const LIKELY: Trust = Trust::Granted { confidence: 0.99, depth: 10_000 };

#[test]
fn prefetching_stops_at_the_measured_horizon() {
    let mut machine = Machine::ample();
    let stream = machine.stream(LIKELY);
    machine.hint(stream, file(1), pages(scattered(1000, 1)));
    machine.settle();
    let device = machine.engine.report().devices[0];
    let micros = |time: Option<f64>| (time.unwrap() * 1e6).round();
    assert_eq!([device.hit, device.driver, device.disk].map(micros), [10.0, 20.0, 4000.0]);
    // P = 4 ms / 10 us. The benefit is zero at P itself.
    assert_eq!(device.horizon.round(), 400.0);
    assert!((399..=400).contains(&machine.prefetches), "{}", machine.prefetches);
}

#[test]
fn a_slow_device_is_prefetched_further_ahead_than_a_fast_one() {
    let (slow, fast) = (file(1), FileId { device: DeviceId(2), ..file(2) });
    let mut machine = Machine::ample();
    let stream = machine.stream(LIKELY);
    machine.hint(stream, fast, pages([0]));
    let request = machine.engine.plan(machine.now).prefetch[0];
    machine.complete(request, Nanos::micros(205));
    for page in 1..500 {
        machine.hint(stream, slow, pages([page * 100]));
        machine.hint(stream, fast, pages([page * 100]));
    }
    machine.settle();
    let held = |file| machine.cached.iter().filter(|page| page.0 == file).count();
    // The fast device's horizon is 20.5 accesses, and every other access is its own.
    assert_eq!(held(fast), 10);
    assert!((199..=200).contains(&held(slow)));
}

#[test]
fn requests_are_sorted_and_bounded() {
    let mut machine = Machine::ample();
    machine.disclosed(file(1), pages(scattered(1000, 1)));
    let plan = machine.engine.plan(machine.now);
    assert_eq!(plan.prefetch.len() as u32, machine.engine.report().devices[0].limit);
    assert!(plan.prefetch.is_sorted_by_key(|request| request.extent));
    assert!(machine.engine.plan(machine.now).prefetch.is_empty());
}

#[test]
fn queueing_lowers_the_bound_and_leaves_t_disk_alone() {
    let mut machine = Machine::ample();
    machine.disclosed(file(1), pages(scattered(1000, 1)));
    for request in machine.engine.plan(machine.now).prefetch {
        machine.complete(request, if request.probe { T_DISK } else { Nanos::millis(500) });
    }
    let device = machine.engine.report().devices[0];
    assert!((device.disk.unwrap() - 4e-3).abs() < 1e-12);
    assert!(device.limit < 40);
}

#[test]
fn a_neighbour_beyond_the_horizon_joins_a_cluster() {
    let mut machine = Machine::ample();
    let stream = machine.stream(LIKELY);
    machine.hint(stream, file(1), pages([16]));
    machine.hint(stream, file(2), pages(scattered(450, 1)));
    machine.hint(stream, file(1), pages([17, 500, 15, 19]));
    let plan = machine.engine.plan(machine.now);
    let requests = plan.prefetch.iter().map(|request| request.extent);
    let requests: Vec<_> = requests.filter(|extent| extent.file == file(1)).collect();
    assert_eq!(requests, [extent(file(1), 15, 3)]);
}

#[test]
fn a_neighbour_that_would_be_flushed_does_not_join() {
    let mut machine = Machine::new(budget(64));
    let near = machine.disclosed(file(2), pages(0..64));
    (0..64).for_each(|page| machine.engine.inserted(machine.now, extent(file(2), page, 1), 0));
    let far = machine.disclosed(file(1), pages([16]));
    machine.hint(far, file(2), pages((0..64).cycle().take(400)));
    machine.hint(far, file(1), pages([17]));
    let plan = machine.engine.plan(machine.now);
    assert_eq!(plan.prefetch[0].extent, extent(file(1), 16, 1));
    assert_eq!(plan.evict, [extent(file(2), 63, 1)]);
    machine.engine.close_stream(near);
}

#[test]
fn an_idle_disk_fetches_all_of_a_long_hint() {
    let mut machine = Machine::ample();
    machine.disclosed(file(1), Pattern::range(0, 100 << 20));
    machine.settle();
    assert_eq!(machine.prefetches, 100 * 256);
}

#[test]
fn a_terabyte_hint_keeps_a_bounded_number_of_records() {
    let records = |bytes| {
        let mut machine = Machine::new(Config::advisory(1 << 16));
        machine.disclosed(file(1), Pattern::range(0, bytes).repeat(1000));
        (0..100).for_each(|_| _ = machine.step());
        machine.engine.report().records
    };
    assert_eq!(records(1 << 40), records(1 << 32));
}

#[test]
fn hints_past_the_limits_are_refused() {
    let mut machine = Machine::ample();
    let stream = machine.disclosed(file(1), pages(0..MAX_QUEUED_RANGES as u64));
    let hint = Hint { file: file(1), size: 1, pattern: Pattern::whole_file() };
    assert_eq!(machine.engine.disclose(Nanos(0), stream, hint), Err(Refusal::TooManyRanges));
    (1..MAX_STREAMS).for_each(|_| _ = machine.stream(Trust::DISCLOSED));
    let extra = machine.engine.open_stream(Nanos(0), SourceId(0), Trust::DISCLOSED);
    assert_eq!(extra, Err(Refusal::TooManyStreams));
}

#[test]
fn a_long_run_is_left_to_a_kernel_whose_window_costs_more_to_issue_than_a_miss() {
    // T_driver is 20 us a page and T_disk 4 ms, so the two meet at 200 pages.
    for (kernel_window, expected) in [(128, 10_000..10_001), (256, 256..2000)] {
        let mut machine = Machine::ample();
        machine.kernel_window = kernel_window;
        machine.disclosed(file(1), Pattern::range(0, 10_000 * PAGE_BYTES));
        machine.settle();
        assert!(expected.contains(&machine.prefetches), "{}", machine.prefetches);
    }
}

#[test]
fn a_long_run_stays_with_the_kernel_while_its_reader_outpaces_t_driver() {
    // T_driver is 20 us a page, and the reader is looked at every 10 ms.
    for (pages_a_look, prefetched) in [(1000, false), (100, true)] {
        let mut machine = Machine::ample();
        let stream = machine.disclosed(file(1), Pattern::range(0, 100_000 * PAGE_BYTES));
        machine.step();
        let at_first = machine.prefetches;
        for _ in 0..20 {
            machine.now = machine.now + Nanos::millis(10);
            machine.engine.advance(machine.now, stream, pages_a_look * PAGE_BYTES);
            machine.settle();
        }
        assert_eq!(machine.prefetches > at_first, prefetched, "{}", machine.prefetches);
    }
}

#[test]
fn a_striper_gives_t_disk_a_longer_queue_and_more_depth_for_a_bottleneck() {
    for (skew, depth) in [(1.0, 100), (1.5, 150), (8.0, 200)] {
        let mut machine = Machine::ample();
        let service = Some(Nanos::millis(7));
        machine.engine.striped(DeviceId(1), Some(Striping { disks: 4, service, skew }));
        let stream = machine.stream(Trust::Granted { confidence: 0.99, depth: 100 });
        machine.hint(stream, file(1), pages(scattered(1000, 1)));
        machine.step();
        let device = machine.engine.report().devices[0];
        assert_eq!(
            (machine.prefetches, device.limit, device.disk),
            (depth, 512, service.map(Nanos::seconds))
        );
    }
}

#[test]
fn a_device_that_is_never_idle_is_drained_once_to_be_measured() {
    let mut machine = Machine::ample();
    let order = scattered(10_000, 1);
    // The first request is the only one to an idle device, and it finds its page cached.
    machine.cached.extend(order[..64].iter().min().map(|page| (file(1), *page)));
    machine.disclosed(file(1), pages(order));
    let mut queue = std::collections::VecDeque::new();
    for _ in 0..2000 {
        queue.extend(machine.engine.plan(machine.now).prefetch);
        machine.now = machine.now + Nanos::micros(500);
        machine.complete(queue.pop_front().unwrap(), T_DISK);
    }
    assert_eq!(machine.engine.disk_time(file(1).device), Some(T_DISK.seconds()));
}

#[test]
fn a_stream_that_moves_to_a_buffer_is_fetched_again_and_only_as_far_as_that_holds() {
    let mut machine = Machine::ample();
    let stream = machine.disclosed(file(1), pages(scattered(2000, 1)));
    machine.settle();
    let (fetched, memory) =
        (machine.prefetches, Memory { limit: 1600, capacity: 1600, cached: 0, strained: false });
    let buffer = machine.engine.open_buffer(machine.now, memory).unwrap();
    machine.cached.clear();
    machine.engine.assign(stream, buffer);
    machine.settle();
    machine.engine.check_invariants();
    assert_eq!((fetched, machine.cached.len()), (2000, 100));
}
