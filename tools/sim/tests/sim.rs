//! The policies against naive versions and their own promises, and the formats against bad input.

use std::io::Write;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use tip_sim::*;

fn replay(
    text: &[u8],
    format: Format,
    cache: u64,
    disks: u32,
    policy: Policy,
) -> Result<Outcome, String> {
    let mut file = tempfile::NamedTempFile::new().unwrap();
    file.write_all(text).unwrap();
    let hardware = Hardware::of_the_paper(cache, disks, format.stripe_blocks());
    Trace::new(file.path(), Some(format))
        .and_then(|trace| run(&trace, hardware, policy))
        .map_err(|error| format!("{error:#}"))
}

fn lines(blocks: &[u64]) -> Vec<u8> {
    blocks.iter().flat_map(|block| format!("{block}\n").into_bytes()).collect()
}

fn outcome(blocks: &[u64], cache: u64, disks: u32, policy: Policy) -> Outcome {
    replay(&lines(blocks), Format::Blocks, cache, disks, policy).unwrap()
}

/// Counts misses. The cache is a list, oldest first, and `victim` sees the rest of the trace.
fn naive(blocks: &[u64], size: usize, victim: fn(&[u64], &[u64]) -> usize) -> u64 {
    let (mut cache, mut misses) = (Vec::new(), 0);
    for (now, block) in blocks.iter().enumerate() {
        if !cache.contains(block) {
            misses += 1;
            if cache.len() == size {
                cache.remove(victim(&cache, &blocks[now..]));
            }
        }
        cache.retain(|other| other != block);
        cache.push(*block);
    }
    misses
}

fn needed_last(cache: &[u64], future: &[u64]) -> usize {
    let next_use = |at: &usize| future.iter().position(|block| *block == cache[*at]);
    (0..cache.len()).max_by_key(|at| next_use(at).unwrap_or(usize::MAX)).unwrap()
}

/// A loop, a hot set and blocks that are read once, mixed.
fn mixture() -> Vec<u64> {
    let mut random = fastrand::Rng::with_seed(1);
    let block = |turn: u64| match turn % 4 {
        0 => 10_000 + random.u64(..100),
        1 => 100_000 + 7 * turn,
        _ => turn / 2 % 900 * 3,
    };
    (0..20_000).map(block).collect()
}

#[test]
fn a_miss_takes_the_papers_time() {
    let run = outcome(&[1, 1], 4, 1, Policy::Lru);
    assert_eq!((run.elapsed_seconds * 1e5).round(), 1610.0);
}

#[test]
fn tip_reads_little_more_than_belady_and_no_policy_is_faster() {
    let blocks = mixture();
    for (cache, disks) in [(200, 1), (600, 4), (900, 10)] {
        let tip = outcome(&blocks, cache, disks, Policy::Tip);
        let fewest = outcome(&blocks, cache, disks, Policy::Belady).disk_reads;
        assert!((fewest..=fewest * 115 / 100).contains(&tip.disk_reads), "{tip:?} {fewest}");
        for policy in <Policy as clap::ValueEnum>::value_variants() {
            let other = outcome(&blocks, cache, disks, *policy);
            assert!(tip.elapsed_seconds <= 1.02 * other.elapsed_seconds, "{tip:?} {other:?}");
        }
    }
}

#[test]
fn the_sample_follows_the_exact_curve() {
    let mut random = fastrand::Rng::with_seed(2);
    let blocks: Vec<_> = (0..600_000).map(|_| (random.f64().powi(3) * 400_000.0) as u64).collect();
    let mut file = tempfile::NamedTempFile::new().unwrap();
    file.write_all(&lines(&blocks)).unwrap();
    let trace = Trace::new(file.path(), None).unwrap();
    let sample = estimate(&trace, 300_000).unwrap();
    for cache in [50_000, 150_000, 300_000] {
        let exact =
            run(&trace, Hardware::of_the_paper(cache, 1, 1), Policy::Lru).unwrap().hit_ratio;
        assert!(
            (exact - sample.hit_ratio(cache)).abs() < 0.02,
            "{exact} {}",
            sample.hit_ratio(cache)
        );
    }
}

#[test]
fn each_format_is_read_plain_or_compressed_and_as_people_save_it() {
    let cloud = "version,time,op,size,lbn\n1,5,28,8192,16\n1,6,2a,512,0\n1,7,28,512,24\n";
    for (format, text) in [
        (Format::Blocks, "2\n*\n3\n3\n"),
        (Format::Arc, "2 2 0 1\n3 1 0 2\n"),
        (Format::Cloudphysics, cloud),
    ] {
        let mut gzip = flate2::write::GzEncoder::new(Vec::new(), Default::default());
        gzip.write_all(text.as_bytes()).unwrap();
        let saved = format!("\u{feff}{}", text.to_uppercase().replace('\n', " \r\n\r\n"));
        let zstd = zstd::encode_all(text.as_bytes(), 1).unwrap();
        for bytes in [text.into(), saved.into_bytes(), gzip.finish().unwrap(), zstd] {
            let run = replay(&bytes, format, 8, 1, Policy::Lru).unwrap();
            assert_eq!((run.accesses, run.disk_reads), (3, 2), "{format:?}");
        }
    }
}

#[test]
fn bad_traces_name_the_line_and_the_cause() {
    let cut = zstd::encode_all(&lines(&mixture())[..], 1).unwrap();
    for (text, format, cause) in [
        (&b"1\n\nx\x1b\n"[..], Format::Blocks, r#"line 3: "x\u{1b}" is not a block number"#),
        (b"\xff\xfe1\0", Format::Blocks, "UTF-16"),
        (b"\xfd7zXZ\0\0\x04", Format::Blocks, "compressed with xz"),
        (b"BZh91AY&SY\0", Format::Blocks, "compressed with bzip2"),
        (b"1 99999999999 0 0\n", Format::Arc, "at most 524288 blocks"),
        (b"1\n", Format::Tip, "not a trace from"),
        (&cut[..cut.len() / 2], Format::Blocks, "cut off"),
    ] {
        let error = replay(text, format, 8, 1, Policy::Tip).unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 100, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn lru_and_belady_match_naive_versions(blocks in prop::collection::vec(0..40u64, 0..400), cache in 1..30u64) {
        prop_assert_eq!(outcome(&blocks, cache, 2, Policy::Lru).disk_reads, naive(&blocks, cache as usize, |_, _| 0));
        prop_assert_eq!(outcome(&blocks, cache, 2, Policy::Belady).disk_reads, naive(&blocks, cache as usize, needed_last));
    }

    #[test]
    fn no_policy_reads_less_than_belady(blocks in prop::collection::vec(0..40u64, 0..300), cache in 1..30u64, disks in 1..5u32) {
        let fewest = naive(&blocks, cache as usize, needed_last);
        for policy in <Policy as clap::ValueEnum>::value_variants() {
            let run = outcome(&blocks, cache, disks, *policy);
            prop_assert!(run.accesses == blocks.len() as u64 && run.disk_reads >= fewest, "{:?} {}", run, fewest);
        }
    }

    #[test]
    fn any_text_gives_a_run_or_a_plain_message(text in "([0-9]{1,3}|4294967295|18446744073709551615|28|[ ,*\n\r\x1b-]){0,30}") {
        for format in [Format::Blocks, Format::Arc, Format::Cloudphysics] {
            match replay(text.as_bytes(), format, 16, 2, Policy::Tip) {
                Ok(run) => prop_assert!(run.misses <= run.accesses),
                Err(error) => prop_assert!(error.starts_with("line ") && !error.contains(char::is_control)),
            }
        }
    }
}

#[test]
fn tip_takes_one_request_for_each_stripe_unit_that_a_read_touches() {
    let unit = Format::Arc.stripe_blocks();
    for length in [24, 100, 3 * unit] {
        let starts = (0..400).map(|read| read * 1009 % 400 * 1013);
        let text: String = starts.clone().map(|first| format!("{first} {length}\n")).collect();
        let units: u64 = starts.map(|first| (first + length).div_ceil(unit) - first / unit).sum();
        let outcome = replay(text.as_bytes(), Format::Arc, 16384, 1, Policy::Tip).unwrap();
        assert!(outcome.disk_requests <= units + units / 50, "{units}: {outcome:?}");
    }
}

#[test]
fn plain_disks_keep_the_order_of_a_sorted_batch() {
    let mut file = tempfile::NamedTempFile::new().unwrap();
    file.write_all(&lines(&(0..2000).map(|read| read * 1237 % 2000).collect::<Vec<_>>())).unwrap();
    let trace = Trace::new(file.path(), Some(Format::Blocks)).unwrap();
    let seeking = Hardware {
        seek: Nanos::millis(30),
        stroke_blocks: 2000,
        ..Hardware::of_the_paper(10_000, 1, 1)
    };
    let [promoting, plain] =
        [false, true].map(|plain| run(&trace, Hardware { plain, ..seeking }, Policy::Tip).unwrap());
    assert_eq!(plain.disk_reads, promoting.disk_reads);
    assert!(plain.elapsed_seconds < 0.9 * promoting.elapsed_seconds, "{plain:?} {promoting:?}");
}

#[test]
fn regions_speed_up_random_reads_that_fit_and_leave_alone_those_that_do_not() {
    let mut random = fastrand::Rng::with_seed(1);
    let text: String = (0..4000).map(|_| format!("{} 1 0 0\n", random.u64(..100_000))).collect();
    let both = |cache| {
        [Policy::Lru, Policy::Region]
            .map(|policy| replay(text.as_bytes(), Format::Arc, cache, 8, policy).unwrap())
    };
    let [lru, region] = both(200_000);
    assert!(
        region.misses < 400 && region.elapsed_seconds < lru.elapsed_seconds / 5.0,
        "{lru:?} {region:?}"
    );
    let [lru, region] = both(10_000);
    assert_eq!((region.prefetches, region.misses), (0, lru.misses));
}
