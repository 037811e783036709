//! The confidence in streams that are inferred.

use tip_engine::*;

use crate::machine::*;

/// Guesses a long scan of a new file, of which the reader does the first `length` reads.
fn scan(machine: &mut Machine, inode: u64, length: usize) {
    let order = scattered(length + 2000, 1);
    let stream = machine.guess(file(inode), pages(order.clone()));
    order[..length].iter().for_each(|page| machine.read(&[stream], file(inode), *page));
    machine.engine.close_stream(stream);
    machine.now = machine.now + Nanos::millis(100);
}

fn min_matches(machine: &Machine) -> Option<u32> {
    machine.engine.caution(SourceId(0)).min_matches(16)
}

#[test]
fn depth_starts_at_the_least_evidence_and_grows_as_a_root() {
    let depths = [15, 16, 25, 100, 2500, u32::MAX].map(|evidence| guess_depth(evidence, 16));
    assert_eq!(depths, [0, 8, 26, 80, 400, 1024]);
}

#[test]
fn a_short_run_fetches_nothing_and_a_long_one_nearly_all() {
    let mut machine = Machine::ample();
    scan(&mut machine, 1, 11);
    assert_eq!(machine.prefetches, 0);
    scan(&mut machine, 2, 2000);
    assert_eq!((machine.misses, machine.tally().used), (11 + 12, 2000 - 12));
    assert!((230..=357).contains(&machine.tally().wasted), "{:?}", machine.tally());
    assert_eq!(min_matches(&machine), Some(16));
}

#[test]
fn runs_that_end_early_are_shut_out_and_a_long_one_is_still_served() {
    let mut machine = Machine::ample();
    (0..100).for_each(|inode| scan(&mut machine, inode, 20));
    assert_eq!(min_matches(&machine), Some(32));
    assert!(machine.tally().wasted < 150, "{:?}", machine.tally());
    let before = machine.misses;
    scan(&mut machine, 100, 1000);
    assert_eq!(machine.misses - before, 28);
}

#[test]
fn a_source_that_always_wastes_is_switched_off_and_retried_later() {
    let mut machine = Machine::ample();
    for inode in 0..100 {
        let Some(patience) = min_matches(&machine) else { break };
        let stream = machine.stream(Trust::Guessed { evidence: patience + 50, patience: 16 });
        machine.hint(stream, file(inode), pages(scattered(500, 1)));
        machine.settle();
        machine.engine.close_stream(stream);
        machine.now = machine.now + Nanos::millis(100);
    }
    assert_eq!(min_matches(&machine), None);
    let before = machine.prefetches;
    scan(&mut machine, 100, 3000);
    assert_eq!(machine.prefetches, before);
    machine.now = machine.now + Nanos::millis(20_000);
    machine.step();
    assert_eq!(min_matches(&machine), Some(2048));
    machine.now = machine.now + Nanos::millis(210_000);
    machine.step();
    assert_eq!(min_matches(&machine), Some(16));
}

#[test]
fn a_reader_that_skips_a_third_is_followed() {
    let mut machine = Machine::ample();
    let order = scattered(3000, 1);
    let stream = machine.guess(file(1), pages(order.clone()));
    for pair in order.chunks(3) {
        pair[..2].iter().for_each(|page| machine.read(&[stream], file(1), *page));
    }
    assert!(machine.misses < 40, "{}", machine.misses);
}

#[test]
fn depth_collapses_when_the_hints_stop_coming_true() {
    let mut machine = Machine::ample();
    let order = scattered(6000, 1);
    let stream = machine.guess(file(1), pages(order.clone()));
    order[..1000].iter().for_each(|page| machine.read(&[stream], file(1), *page));
    let before = machine.prefetches;
    order[1000..].iter().step_by(20).for_each(|page| machine.read(&[stream], file(1), *page));
    assert!(machine.prefetches - before < 100, "{}", machine.prefetches - before);
}

fn attributed(machine: &mut Machine, uid: u32, inode: u64, length: usize) -> u64 {
    let (order, before) = (scattered(length + 2000, machine.misses + 2), machine.misses);
    let order: Vec<_> = order.iter().map(|page| page + (machine.disk_reads() << 20)).collect();
    let stream = machine.stream(Trust::Guessed { evidence: 4, patience: 16 });
    machine.engine.attribute(stream, UserFile { uid, file: file(inode) });
    let hint = Hint { file: file(inode), size: u64::MAX, pattern: pages(order.clone()) };
    machine.engine.disclose(machine.now, stream, hint).unwrap();
    order[..length].iter().for_each(|page| machine.read(&[stream], file(inode), *page));
    machine.engine.close_stream(stream);
    machine.now = machine.now + Nanos::millis(100);
    machine.misses - before
}

#[test]
fn waste_counts_against_one_user_and_file() {
    let mut machine = Machine::ample();
    (0..30).for_each(|_| _ = attributed(&mut machine, 1, 1, 20));
    let misses =
        [(1, 1), (1, 2), (2, 1)].map(|(uid, inode)| attributed(&mut machine, uid, inode, 500));
    assert_eq!(misses, [28, 12, 12]);
}

#[test]
fn a_user_with_many_files_cannot_clear_anothers_record() {
    let mut machine = Machine::ample();
    (0..30).for_each(|_| _ = attributed(&mut machine, 1, 1, 20));
    for inode in 0..5000 {
        let stream = machine.stream(Trust::DISCLOSED);
        machine.engine.attribute(stream, UserFile { uid: 2, file: file(inode) });
        machine.engine.close_stream(stream);
    }
    assert_eq!(machine.engine.backoffs().map(|(_, reader, _)| reader.uid).collect::<Vec<_>>(), [1]);
}

/// A reader that follows some guesses in turn, and waits these microseconds for a page that was
/// prefetched, and for one that was not. Returns how many of its 4,000 pages were, and whether the source
/// ends up off.
fn paced(guesses: u64, with: u64, without: u64) -> (u64, bool) {
    let (mut machine, order) = (Machine::ample(), scattered((4000 / guesses) as usize, 1));
    let streams: Vec<_> =
        (0..guesses).map(|inode| machine.guess(file(inode), pages(order.clone()))).collect();
    for (inode, page) in order.iter().flat_map(|page| (0..guesses).map(|inode| (inode, *page))) {
        let prefetched = !machine.cached.insert((file(inode), page));
        let stall = Nanos::micros(if prefetched { with } else { without });
        let (extent, missed) = (extent(file(inode), page, 1), !prefetched);
        machine.now = machine.now + stall;
        let read = Read { reader: 1, domain: DomainId::FIRST, extent, missed, prefetched, stall };
        machine.engine.read(machine.now, &streams, &read);
        machine.step();
    }
    (machine.tally().used, min_matches(&machine).is_none())
}

#[test]
fn a_source_is_judged_by_its_readers_waiting_though_all_its_pages_are_used() {
    let [(harmful, stopped), (even, kept), (helpful, still)] =
        [(4000, 1000), (1000, 1000), (500, 4000)].map(|(with, without)| paced(1, with, without));
    assert!(harmful < 200 && stopped, "{harmful}");
    assert!(even > 3600 && !kept, "{even}");
    assert!(helpful == 4000 - 12 && !still, "{helpful}");
}

#[test]
fn guesses_that_share_a_reader_are_judged_without_a_pause() {
    let [(harmful, stopped), (even, kept)] = [4000, 1000].map(|with| paced(2, with, 1000));
    assert!(harmful < 400 && stopped, "{harmful}");
    assert!(even == 4000 - 2 * 12 && !kept, "{even}");
}
