use tip_predict::{SourceKind, Thread};

use crate::samples::*;
use crate::stand::{Disk, Stand};

/// SQLite's source would load the file's header to see if it is one of its own.
fn stand_on(disk: Disk) -> Stand {
    let mut stand = Stand::new(disk);
    stand.predictors.set_off(SourceKind::Sqlite, true);
    stand
}

#[test]
fn the_rest_of_a_range_is_hinted_and_nothing_else() {
    for (values, direct, most) in
        [(false, false, 30), (true, false, 80), (false, true, 35), (true, true, 80)]
    {
        let (disk, reads) = innodb(values);
        let mut stand = stand_on(Disk { direct, ..disk });
        stand.read_all(&reads);
        assert!(stand.misses <= most, "{values} {direct}: {}", stand.misses);
        assert!(stand.hinted.iter().all(|(_, read)| reads.contains(read)));
    }
}

#[test]
fn other_threads_reads_do_not_hide_a_range() {
    let (disk, reads) = innodb(false);
    let (mut stand, mut random) =
        (stand_on(Disk { direct: true, ..disk }), fastrand::Rng::with_seed(1));
    let mut misses = 0;
    for read in &reads[..120] {
        for id in 1..80 {
            stand.thread = Thread { id, after_pause: true };
            stand.read(block(DATABASE, 2000 + random.usize(..1 << 20)));
        }
        (stand.thread, stand.misses) = (Thread::default(), 0);
        stand.read(read.clone());
        misses += stand.misses;
    }
    assert!(misses <= 30, "{misses}");
}

#[test]
fn direct_lookups_cost_few_looks_and_short_requests_none() {
    for (length, most) in [(10, 0), (40, 256 + 20_000 / 50), (20_000, 256 + 20_000 / 50)] {
        let (disk, reads) = innodb(true);
        let (mut stand, mut random) =
            (stand_on(Disk { direct: true, ..disk }), fastrand::Rng::with_seed(1));
        for turn in 0..20_000 {
            stand.thread.after_pause = turn % length == 0;
            stand.disk.cached.clear();
            stand.read(reads[random.usize(2..reads.len())].clone());
        }
        assert!(
            stand.disk.loads <= most && stand.hinted.is_empty(),
            "{length}: {}",
            stand.disk.loads
        );
    }
}

#[test]
fn an_encrypted_table_is_noted_and_left_alone() {
    let ((mut disk, reads), mut random) = (innodb(false), fastrand::Rng::with_seed(1));
    disk.contents
        .get_mut(&DATABASE)
        .unwrap()
        .chunks_mut(BLOCK)
        .for_each(|page| random.fill(&mut page[26..]));
    let mut stand = stand_on(disk);
    stand.read_all(&reads);
    assert_eq!(
        (stand.hinted.len(), stand.disk.loads, stand.disk.opaque),
        (0, 0, [DATABASE].into())
    );
}
