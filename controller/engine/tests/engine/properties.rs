//! Whatever happens, in whatever order, the engine's books balance.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use tip_engine::*;

use crate::machine::*;

fn random_pattern(random: &mut fastrand::Rng) -> Pattern {
    let ranges: Vec<_> = (0..random.usize(0..20))
        .map(|_| (random.u64(1 << 19..1 << 21), random.u64(..90_000)))
        .collect();
    let strides = (0..random.usize(0..3)).map(|_| (random.i64(-50_000..50_000), random.u64(0..5)));
    let pattern =
        strides.fold(Pattern::ranges(ranges), |all, (step, count)| all.strided(step, count));
    pattern.repeat([1, 1, 3, 1 << 40][random.usize(..4)])
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 200,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn books_balance(seed: u64, capacity in 1u64..900, block_shift in 0u32..=6, evicts: bool) {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut machine = Machine::new(Config { cluster_pages: 64, capacity, evicts, block_shift, reaction: Nanos(0) });
        let mut streams = [(); 3].map(|()| machine.stream(Trust::DISCLOSED));
        let (mut fetches, mut evictions) = (Vec::new(), Vec::new());
        for _ in 0..300 {
            let (at, now) = (random.usize(..3), machine.now + Nanos::millis(random.u64(..30)));
            let file = FileId { device: DeviceId(random.u32(..2)), ..file(random.u64(..2)) };
            let span = extent(file, random.u64(128..512), random.u64(..40));
            machine.now = now;
            match random.u8(..20) {
                0..3 => machine.hint(streams[at], file, random_pattern(&mut random)),
                3 => machine.engine.cancel(streams[at]),
                4 => {
                    machine.engine.close_stream(streams[at]);
                    streams[at] = machine.stream(Trust::DISCLOSED);
                }
                5 => machine.engine.inserted(now, span, random.u8(..10)),
                6 => machine.engine.removed(span),
                7 => machine.engine.advance(now, streams[at], random.u64(..200_000)),
                8..11 => {
                    let plan = machine.engine.plan(now);
                    fetches.extend(plan.prefetch);
                    evictions.extend(plan.evict);
                }
                11 => fetches.drain(..).for_each(|request| machine.complete(request, T_DISK)),
                12 => for extent in evictions.drain(..) {
                    let kept = vec![Extent { pages: random.u64(..=extent.pages), ..extent }];
                    machine.engine.evicted(now, &Evicted { extent, kept, dirty: random.bool() });
                },
                _ => {
                    let read = Read { reader: 1, domain: DomainId::FIRST, extent: span, missed: random.bool(), prefetched: true, stall: T_DISK };
                    machine.engine.read(now, &streams[at..], &read);
                }
            }
            machine.engine.check_invariants();
        }
        fetches.into_iter().for_each(|request| machine.complete(request, T_DISK));
        for extent in evictions {
            machine.engine.evicted(machine.now, &Evicted { extent, kept: Vec::new(), dirty: false });
        }
        streams.into_iter().for_each(|stream| machine.engine.close_stream(stream));
        for file in machine.engine.files() {
            machine.engine.removed(extent(file, 0, 2048));
        }
        let report = machine.engine.report();
        prop_assert_eq!((report.records, report.resident_pages.unwrap_or(0)), (0, 0));
        prop_assert!(report.devices.iter().all(|device| device.outstanding == 0));
    }
}
