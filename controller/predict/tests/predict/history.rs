use tip_predict::history::{Damage, decode, encode};

use crate::stand::{Disk, Read, Stand};

/// Scattered reads of several files.
fn sequence(seed: u64, count: usize) -> Vec<Read> {
    let mut random = fastrand::Rng::with_seed(seed);
    let places = (0..count).map(|_| (random.u64(1..5), random.u64(..1 << 17) * 8192));
    places.map(|(file, at)| (file, at..at + 4096)).collect()
}

fn misses(stand: &mut Stand, reads: &[Read]) -> usize {
    stand.start_cold();
    stand.read_all(reads);
    stand.misses
}

#[test]
fn a_sequence_is_foreseen_the_second_time_and_for_the_same_user_only() {
    let (mut stand, reads) = (Stand::new(Disk::default()), sequence(1, 500));
    assert_eq!([(); 3].map(|()| misses(&mut stand, &reads)), [500, 4, 4]);
    assert_eq!(misses(&mut stand, &reads[200..]), 4);
    stand.uid += 1;
    assert_eq!(misses(&mut stand, &reads), 500);
}

#[test]
fn a_replay_stops_where_earlier_runs_went_different_ways() {
    let mut stand = Stand::new(Disk::default());
    let wasted = [2, 3, 4, 5].map(|seed| {
        let reads = [sequence(1, 50), sequence(seed, 100)].concat();
        misses(&mut stand, &reads);
        stand.hinted.iter().filter(|(_, read)| !reads.contains(read)).count()
    });
    assert!(matches!(wasted, [0, (1..), 0, 0]), "{wasted:?}");
}

#[test]
fn reads_that_never_recur_do_not_push_out_those_that_did() {
    let (mut stand, reads) = (Stand::new(Disk::default()), sequence(1, 500));
    (0..2).for_each(|_| _ = misses(&mut stand, &reads));
    (2..16).for_each(|seed| _ = misses(&mut stand, &sequence(seed, 50_000)));
    assert!((10 << 20..=12 << 20).contains(&stand.predictors.history.bytes()));
    assert_eq!(misses(&mut stand, &reads), 4);
}

#[test]
fn a_version_1_file_opens_whole() {
    let file = include_bytes!("history-1.bin");
    let mut stand = Stand::new(Disk::default());
    stand.predictors.history.restore(decode(file).unwrap());
    let reads =
        [3, 90, 14, 55, 27, 71, 8, 42, 64, 33].map(|page| (7, page * 4096..(page + 1) * 4096));
    assert_eq!(misses(&mut stand, &reads), 4);
}

#[test]
fn any_damage_is_noticed() {
    let mut stand = Stand::new(Disk::default());
    misses(&mut stand, &sequence(1, 50));
    stand.start_cold();
    let episodes = stand.predictors.history.episodes();
    let file = encode(&episodes);
    assert_eq!((episodes.len(), decode(&file)), (1, Ok(episodes)));
    for offset in 0..file.len() {
        let mut changed = file.clone();
        changed[offset] ^= 0x10;
        assert!(decode(&changed).is_err() && decode(&file[..offset]).is_err(), "{offset}");
    }
    assert_eq!(decode(b"tip history\n\x02\0\0\0"), Err(Damage::Newer(2)));
}
