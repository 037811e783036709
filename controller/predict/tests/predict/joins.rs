use crate::samples::*;
use crate::stand::Stand;

#[test]
fn the_rest_of_a_join_is_hinted_and_nothing_else() {
    for ((disk, reads), trees) in [(postgres_join(), 2), (sqlite_join(), 1)] {
        let mut stand = Stand::new(disk);
        stand.read_all(&reads);
        assert!(stand.misses <= 3 + 17 * trees, "{}", stand.misses);
        assert!(stand.hinted.iter().all(|(_, read)| reads.contains(read)));
    }
}

#[test]
fn nothing_is_fetched_for_a_join_that_takes_few_of_its_rows() {
    for ((disk, reads), trees) in [(postgres_join(), 2), (sqlite_join(), 1)] {
        let mut stand = Stand::new(disk);
        stand.read_all(&reads[..3]);
        reads[3..].chunks(trees).step_by(4).for_each(|lookup| stand.read_all(lookup));
        assert_eq!((stand.hinted.len(), stand.disk.loads), (0, 0));
    }
}

#[test]
fn an_outer_table_that_another_process_read_is_used_only_if_the_backend_has_it_open() {
    for open in [vec![INDEX, HEAP, OUTER], vec![INDEX, HEAP]] {
        let (mut disk, reads) = postgres_join();
        disk.open = open.clone();
        let mut stand = Stand::new(disk);
        stand.read(reads[0].clone());
        stand.pid += 1;
        stand.disk.touched.clear();
        stand.read_all(&reads[1..]);
        let is_open = open.contains(&OUTER);
        assert_eq!((stand.misses < 40, stand.disk.touched.contains(&OUTER)), (is_open, is_open));
    }
}
