//! Rent or buy: which misses load what.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;

use tip_engine::*;

use crate::machine::{T_DISK, extent, file};

const MIB: u64 = 256;

/// A page cache over a device that takes `T_DISK` for a miss, and streams one load after the other.
struct Host {
    engine: Engine,
    now: Nanos,
    sizes: BTreeMap<u64, u64>,
    cached: BTreeMap<u64, BTreeSet<u64>>,
    unread: BTreeSet<(u64, u64)>,
    /// With when each ends, and the pages that it fetches.
    flights: VecDeque<(Load, Nanos, u64)>,
    page_time: Nanos,
    miss_time: Nanos,
    reader: Reader,
    /// So many readers wait during each miss. The others do so in a file of their own.
    at_once: u32,
    /// Files from this inode on lie in folder 1, and the others in none.
    in_folder_from: u64,
    remembered: Vec<u64>,
    loads: Vec<Load>,
    most_in_flight: u64,
    misses: u64,
}

impl Host {
    /// Files are numbered from 0, and sizes are in pages.
    fn new(spare: u64, sizes: impl IntoIterator<Item = u64>) -> Self {
        Self {
            engine: Engine::new(Config::advisory(1 << 24)),
            now: Nanos::millis(1000),
            sizes: (0..).zip(sizes).collect(),
            cached: BTreeMap::new(),
            unread: BTreeSet::new(),
            flights: VecDeque::new(),
            page_time: Nanos::micros(4),
            reader: Reader { spare_pages: spare, ..Reader::default() },
            miss_time: T_DISK,
            at_once: 1,
            in_folder_from: u64::MAX,
            remembered: Vec::new(),
            loads: Vec::new(),
            most_in_flight: 0,
            misses: 0,
        }
    }

    fn pass(&mut self, time: Nanos) {
        let end = self.now + time;
        loop {
            for load in self.engine.plan_loads(self.now) {
                let Extent { file, first, pages } = load.extent;
                let cached = self.cached.entry(file.inode).or_default();
                let new: Vec<_> =
                    (first..first + pages).filter(|page| cached.insert(*page)).collect();
                let start = self.flights.back().map_or(self.now, |(_, end, _)| *end);
                let pages = new.len() as u64;
                self.flights.push_back((load, start + Nanos(pages * self.page_time.0), pages));
                self.unread.extend(new.into_iter().map(|page| (file.inode, page)));
                self.loads.push(load);
            }
            let in_flight = self.flights.iter().map(|(load, ..)| load.extent.pages).sum();
            self.most_in_flight = self.most_in_flight.max(in_flight);
            let Some(&(load, at, pages)) = self.flights.front().filter(|flight| flight.1 <= end)
            else {
                break;
            };
            self.flights.pop_front();
            self.now = at.max(self.now);
            self.engine.loaded(self.now, &load, Some(pages));
        }
        self.now = end;
    }

    fn read_as(&mut self, thread: u32, inode: u64, page: u64) {
        let missed = self.cached.entry(inode).or_default().insert(page);
        let (loaded, stall) =
            (self.unread.remove(&(inode, page)), if missed { self.miss_time } else { Nanos(0) });
        self.misses += u64::from(missed);
        self.pass(stall + Nanos::micros(200));
        let (extent, pages) = (extent(file(inode), page, 1), self.sizes[&inode]);
        let read = Read {
            reader: thread,
            domain: DomainId::FIRST,
            extent,
            missed,
            prefetched: loaded,
            stall,
        };
        for other in 1..self.at_once {
            let extent = Extent { file: file(u64::MAX), ..extent };
            self.engine.read(self.now, &[], &Read { reader: thread + other, extent, ..read });
        }
        self.engine.read(self.now, &[], &read);
        if !missed && !loaded {
            return;
        }
        let size =
            FileSize { pages, data_pages: pages, cached_pages: self.cached[&inode].len() as u64 };
        let cold =
            ColdRead { read, reader: self.reader, size: Some(size), loaded, in_burst: false };
        let folder = (inode >= self.in_folder_from).then_some(FolderId(1));
        let response = self.engine.cold_read(self.now, &cold, || folder);
        if response.wants_working_set {
            let pages = self.remembered.iter().map(|page| Extent { first: *page, ..extent });
            self.engine.remembered(UserFile { uid: self.reader.uid, file: extent.file }, pages);
        }
        for asked in response.folders {
            let all = self.sizes.range(self.in_folder_from..);
            let wanted = all.clone().filter(|(_, pages)| **pages <= asked.max_pages);
            let files = wanted
                .map(|(inode, pages)| ListedFile {
                    file: file(*inode),
                    pages: *pages,
                    follows: false,
                })
                .collect();
            self.engine.listed(self.now, &asked, (all.count() <= asked.max_files).then_some(files));
        }
    }

    fn read(&mut self, inode: u64, pages: impl IntoIterator<Item = u64>) {
        pages.into_iter().for_each(|page| self.read_as(1, inode, page));
    }

    fn loaded(&self, source: LoadSource) -> u64 {
        self.engine.tally(source.id()).prefetched
    }

    fn outlook(&self, inode: u64) -> Outlook {
        self.engine.outlook(UserFile { uid: self.reader.uid, file: file(inode) }).unwrap()
    }
}

fn random(pages: Range<u64>, count: usize, seed: u64) -> impl Iterator<Item = u64> {
    let mut random = fastrand::Rng::with_seed(seed);
    (0..count).map(move |_| random.u64(pages.clone()))
}

#[test]
fn scattered_misses_buy_a_file_that_fits() {
    let mut host = Host::new(1000 * MIB, [200 * MIB]);
    host.read(0, random(0..200 * MIB, 3000, 1));
    assert!(host.misses < 80, "{}", host.misses);
    assert_eq!(host.loaded(LoadSource::Region) + host.misses, 200 * MIB);
    assert_eq!(host.outlook(0), Outlook::Cached);
    let rate = host.engine.streaming_rate(file(0).device).unwrap();
    assert!((240e3..260e3).contains(&rate), "{rate}");
}

#[test]
fn a_region_that_takes_much_of_the_cache_needs_more_misses() {
    let [small, large] = [4000 * MIB, 100 * MIB].map(|capacity| {
        let engine = Engine::new(Config::advisory(capacity));
        let mut host = Host { engine, ..Host::new(90 * MIB, [40 * MIB]) };
        let mut pages = random(0..40 * MIB, 200, 1);
        while host.loads.is_empty() {
            host.read(0, [pages.next().unwrap()]);
        }
        host.misses
    });
    assert!(small < 30 && (96..120).contains(&large), "{small} {large}");
}

#[test]
fn the_faster_a_device_misses_the_more_rent_a_region_needs() {
    let threshold = |micros| {
        let mut host =
            Host { miss_time: Nanos::micros(micros), ..Host::new(1000 * MIB, [200 * MIB]) };
        host.read(0, random(0..200 * MIB, 10, 1));
        let Outlook::Renting { threshold, .. } = host.outlook(0) else { panic!("it is bought") };
        threshold
    };
    let times = [900, 100, 50, 20].map(|micros| (threshold(micros) / threshold(4000)).round());
    assert_eq!(times, [1.0, 3.0, 6.0, 6.0]);
}

#[test]
fn uniform_misses_load_nothing_of_what_is_too_dear_or_does_not_fit() {
    for seed in 0..20 {
        let mut dear = Host::new(u64::MAX, [3072 * MIB]);
        dear.read(0, random(0..3072 * MIB, 300, seed));
        assert!(
            dear.loads.is_empty() && matches!(dear.outlook(0), Outlook::Renting { .. }),
            "{seed}"
        );

        let mut large = Host::new(64 * MIB, [640 * MIB]);
        large.read(0, random(0..640 * MIB, 3000, seed));
        assert!(
            large.loads.is_empty() && matches!(large.outlook(0), Outlook::NoRoom { .. }),
            "{seed}"
        );

        let mut segments = Host::new(64 * MIB, [60 * MIB; 10]);
        (0..)
            .zip(random(0..60 * MIB, 2000, seed))
            .for_each(|(n, page)| segments.read(n % 10, [page]));
        assert!(segments.loads.is_empty(), "{seed}");
    }
}

#[test]
fn a_hot_part_is_loaded_and_the_rest_is_not() {
    for seed in 0..20 {
        let (mut host, hot) = (Host::new(64 * MIB, [640 * MIB]), 275 * MIB..307 * MIB);
        let reads =
            (0..).zip(random(hot.clone(), 2000, seed).zip(random(0..640 * MIB, 2000, seed + 99)));
        host.read(0, reads.map(|(n, (hot, any))| if n % 10 == 0 { any } else { hot }));
        let loaded = host.loaded(LoadSource::Region);
        assert!(
            host.misses < 400 && loaded < 48 * MIB,
            "{seed}: {} misses, {loaded} loaded",
            host.misses
        );
    }
}

#[test]
fn loading_stops_with_the_misses_and_goes_on_with_them() {
    let mut host = Host::new(u64::MAX, [800 * MIB]);
    let mut pages = random(0..800 * MIB, 1000, 1);
    while host.loads.is_empty() {
        host.read(0, pages.next());
    }
    host.pass(Nanos::millis(2000));
    let first = host.loaded(LoadSource::Region);
    assert!((1..150 * MIB).contains(&first), "{first}");
    host.read(0, pages);
    assert_eq!(host.outlook(0), Outlook::Cached);
}

#[test]
fn a_device_that_turns_out_slow_is_not_loaded_until_the_rent_has_caught_up() {
    let mut host = Host::new(u64::MAX, [400 * MIB]);
    host.page_time = Nanos::micros(80);
    host.read(0, random(0..400 * MIB, 200, 1));
    assert!((1..40 * MIB).contains(&host.loaded(LoadSource::Region)));
}

#[test]
fn loads_keep_to_the_cap_and_to_the_switch() {
    let mut host = Host::new(u64::MAX, [200 * MIB]);
    host.engine.set_max_rate(Some(10.0 * MIB as f64));
    host.read(0, random(0..200 * MIB, 250, 1));
    assert!((5 * MIB..12 * MIB).contains(&host.loaded(LoadSource::Region)));
    host.engine.allow_loads(LoadSource::Region, false);
    let before = host.loads.len();
    host.read(0, random(0..200 * MIB, 250, 2));
    assert_eq!(host.loads.len(), before);
}

#[test]
fn a_neighbour_keeps_the_queue_short() {
    let in_flight = |neighbour: bool| {
        let mut host = Host::new(u64::MAX, [200 * MIB, 1 << 30]);
        for (own, other) in random(0..200 * MIB, 100, 1).zip(random(0..1 << 30, 100, 2)) {
            host.read(0, [own]);
            neighbour.then(|| host.read_as(2, 1, other));
        }
        host.most_in_flight
    };
    assert!(in_flight(false) > 8 * MIB && (1..=2 * MIB).contains(&in_flight(true)));
}

#[test]
fn pages_that_are_being_reused_are_no_room() {
    let loaded = |reused: u64| {
        let mut host = Host::new(u64::MAX, [40 * MIB, reused]);
        host.engine = Engine::new(Config::advisory(64 * MIB));
        let memory =
            Memory { limit: 64 * MIB, capacity: 64 * MIB, cached: 64 * MIB, strained: false };
        host.engine.measured(host.now, DomainId::FIRST, memory);
        host.cached.insert(1, (0..reused).collect());
        host.read(1, (0..3).flat_map(|_| 0..reused));
        host.read(0, random(0..40 * MIB, 500, 1));
        host.loaded(LoadSource::Region)
    };
    assert!(loaded(8 * MIB) > 39 * MIB && loaded(48 * MIB) == 0);
}

#[test]
fn a_reader_that_moves_forward_gets_what_lies_ahead_and_nothing_behind() {
    let forward = |step: u64| {
        let mut host = Host::new(u64::MAX, [1 << 22]);
        let pages = (0..1000)
            .zip(random(0..step, 1000, 1))
            .map(|(n, offset)| (1 << 20) + n * step + offset);
        host.read(0, pages);
        assert!(
            host.loads
                .iter()
                .all(|load| load.source == LoadSource::Scan && load.extent.first > 1 << 20)
        );
        (host.misses, host.loaded(LoadSource::Scan))
    };
    let ((dense, _), (sparse, loaded)) = (forward(2), forward(40));
    assert!(dense < 250 && sparse < 60 && loaded < 50_000, "{dense} {sparse} {loaded}");
    // Streaming across such a gap would take longer than the miss.
    assert_eq!(forward(2000), (1000, 0));
}

#[test]
fn misses_in_many_small_files_buy_their_folder_but_not_its_large_files() {
    let mut host = Host::new(u64::MAX, [20; 1000].into_iter().chain([200 * MIB]));
    host.in_folder_from = 0;
    random(0..1000, 1000, 1).for_each(|inode| host.read(inode, [0]));
    assert!(host.misses < 80 && !host.cached.contains_key(&1000), "{}", host.misses);

    let mut host = Host::new(u64::MAX, vec![20; 200_000]);
    host.in_folder_from = 0;
    random(0..200_000, 300, 1).for_each(|inode| host.read(inode, [0]));
    assert!(host.loads.is_empty());
}

#[test]
fn a_working_set_is_loaded_only_for_a_reader_that_has_come_back_to_it() {
    let life = |seed: u64| {
        let mut host = Host::new(30 * MIB, [3000 * MIB]);
        host.remembered = random(0..3000 * MIB, 1200, 1).collect();
        let mut pages: Vec<_> = random(0..3000 * MIB, 1200, seed).collect();
        fastrand::Rng::with_seed(5).shuffle(&mut pages);
        host.read(0, pages);
        (host.misses, host.loaded(LoadSource::Warm))
    };
    let (misses, loaded) = life(1);
    assert!(misses < 30 && loaded > 1150, "{misses} {loaded}");
    assert_eq!(life(2).1, 0);
}

#[test]
fn a_reader_that_a_guess_serves_is_left_to_it_for_longer() {
    let waited_until_bought = |guessed: bool, in_burst: bool| {
        let (mut engine, mut now) = (Engine::new(Config::advisory(1 << 24)), Nanos::millis(1000));
        let size = Some(FileSize { pages: 500 * MIB, data_pages: 500 * MIB, cached_pages: 0 });
        let reader = Reader { spare_pages: u64::MAX, ..Reader::default() };
        (0..).zip(random(0..500 * MIB, 2000, 1)).position(|(n, page)| {
            // The guess is paused now and then, to be checked.
            let (prefetched, extent) = (guessed && n % 100 < 84, extent(file(0), page, 1));
            let read = Read {
                reader: 1,
                domain: DomainId::FIRST,
                extent,
                missed: !prefetched,
                prefetched,
                stall: T_DISK,
            };
            now = now + T_DISK;
            engine.read(now, &[], &read);
            engine.cold_read(
                now,
                &ColdRead { read, reader, size, loaded: false, in_burst },
                || None,
            );
            !engine.plan_loads(now).is_empty()
        })
    };
    let [alone, guessed] =
        [false, true].map(|guessed| waited_until_bought(guessed, false).unwrap());
    assert_eq!(waited_until_bought(true, true), Some(alone));
    assert!(alone < 60 && guessed > 8 * alone, "{alone} {guessed}");
}

#[test]
fn a_scan_is_left_alone_once_streaming_has_proved_no_faster() {
    let mut host = Host::new(u64::MAX, [1 << 22]);
    // Streaming across each gap takes longer than the miss, which only a load can show.
    host.page_time = Nanos::micros(150);
    host.read(0, (0..2000).zip(random(0..40, 2000, 1)).map(|(n, offset)| n * 40 + offset));
    assert!(
        (1..20_000).contains(&host.loaded(LoadSource::Scan)),
        "{}",
        host.loaded(LoadSource::Scan)
    );
}

#[test]
fn a_forward_reader_gets_the_rest_of_a_small_file_after_a_few_misses() {
    let misses = |size: u64| {
        let mut host = Host::new(u64::MAX, [size]);
        host.read(0, (0..200).zip(random(0..8, 200, 1)).map(|(n, offset)| n * 8 + offset));
        host.misses
    };
    let (small, large) = (misses(8 * MIB), misses(800 * MIB));
    assert!(small <= 8 && large > 20, "{small} {large}");
}

#[test]
fn readers_that_each_keep_their_direction_do_not_buy_the_file_together() {
    let mut host = Host::new(u64::MAX, [800 * MIB]);
    for (step, thread) in (0..150).flat_map(|step| (1..=8).map(move |thread| (step, thread))) {
        host.read_as(thread, 0, u64::from(thread) * 100 * MIB - 1 - step * 147);
    }
    assert_eq!((host.loads.len(), host.outlook(0)), (0, Outlook::MovingOn));
}

#[test]
fn readers_that_start_together_do_not_make_their_first_pages_look_hot() {
    let mut host = Host::new(u64::MAX, [800 * MIB]);
    for (step, thread) in (0..50).flat_map(|step| (0..8).map(move |thread| (step, thread))) {
        host.read_as(thread, 0, (step * 8 + u64::from(thread) * 3 % 8) * 40);
    }
    assert!(host.loaded(LoadSource::Region) <= 2 * MIB, "{}", host.loaded(LoadSource::Region));
}

#[test]
fn gaps_are_not_loaded_for_readers_that_already_wait_for_all_disks_at_once() {
    let loaded = |at_once| {
        let mut host = Host { at_once, ..Host::new(u64::MAX, [800 * MIB]) };
        host.read(0, (0..200).map(|step| step * 150));
        host.loaded(LoadSource::Scan)
    };
    assert!(loaded(1) > 50 * MIB);
    assert_eq!(loaded(8), 0);
}

#[test]
fn a_second_pass_over_the_same_pages_pays_for_the_first() {
    let mut host = Host::new(u64::MAX, [400 * MIB]);
    // The steps are too long for a scan.
    let pass = |n: u64| (0..70).map(move |step| step * 1400 + n * 700);
    host.read(0, pass(0));
    assert_eq!((host.loads.len(), host.outlook(0)), (0, Outlook::MovingOn));
    host.read(0, pass(1));
    assert!(host.loaded(LoadSource::Region) > 100 * MIB, "{}", host.loaded(LoadSource::Region));
}

#[test]
fn a_reader_that_goes_back_behind_its_scan_gets_those_pages_too() {
    let mut host = Host::new(u64::MAX, [800 * MIB]);
    (0..20).for_each(|pass| host.read(0, (0..80).map(|step| step * 35 + pass)));
    assert!(host.misses < 200, "{}", host.misses);
}
