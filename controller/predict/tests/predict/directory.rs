use std::collections::BTreeSet;
use std::path::PathBuf;

use tip_predict::SourceKind;

use crate::stand::{Disk, Read, Stand};

const FOLDERS: usize = 60;
const FILES: usize = 10;
const FILE_BYTES: u64 = 40_000;

/// Folders that each have files, and a folder of more files among them. Neither names nor inodes are in
/// the order of the listing.
fn tree() -> Disk {
    let mut random = fastrand::Rng::with_seed(1);
    let mut paths = Vec::new();
    for _ in 0..FOLDERS {
        let folder = PathBuf::from(format!("/data/{}", random.u32(..)));
        let below = folder.join(random.u32(..).to_string());
        paths.extend((0..FILES).map(|file| {
            if (3..7).contains(&file) { &below } else { &folder }.join(random.u32(..).to_string())
        }));
    }
    let tree: Vec<_> = paths.into_iter().map(|path| (path, random.u64(1000..1 << 40))).collect();
    let contents = tree.iter().map(|(_, inode)| (*inode, vec![0; FILE_BYTES as usize])).collect();
    Disk { tree, contents, ..Disk::default() }
}

fn reads_of(files: &[(PathBuf, u64)], bytes: u64) -> Vec<Read> {
    files.iter().map(|(_, inode)| (*inode, 0..bytes)).collect()
}

#[test]
fn files_are_hinted_in_the_order_of_the_walk() {
    let (listed, mut sorted, mut files_first) = (tree().tree, tree().tree, tree().tree);
    sorted.sort();
    files_first.sort_by_key(|(path, _)| (path.parent().unwrap().to_owned(), path.clone()));
    for (order, files) in [listed, sorted, files_first].iter().enumerate() {
        let (mut stand, reads) = (Stand::new(tree()), reads_of(files, FILE_BYTES));
        stand.read_all(&reads);
        let hinted = stand.hinted.iter().rev().take(500).cloned();
        let whole =
            reads.iter().rev().take(500).map(|read| (SourceKind::Directory, (read.0, 0..40_960)));
        assert!(stand.misses < 30 && hinted.eq(whole), "{order}: {}", stand.misses);
    }
}

#[test]
fn a_reader_of_each_files_start_gets_no_more() {
    let mut stand = Stand::new(tree());
    stand.read_all(&reads_of(&tree().tree, 512));
    assert!(stand.misses < 30 && stand.hinted.iter().all(|(_, (_, bytes))| *bytes == (0..4096)));
}

#[test]
fn files_and_folders_in_no_order_get_nothing() {
    let (mut stand, mut files) = (Stand::new(tree()), tree().tree);
    fastrand::Rng::with_seed(2).shuffle(&mut files);
    stand.read_all(&reads_of(&files, FILE_BYTES));
    files.iter().for_each(|(path, _)| stand.wait_for(path.parent().unwrap()));
    assert_eq!((stand.hinted.len(), stand.disk.examined.len()), (0, 0));
    assert!(stand.disk.listed.len() < 40, "{}", stand.disk.listed.len());
}

#[test]
fn a_walker_of_folders_gets_their_inodes_and_no_data() {
    let (mut stand, mut seen, mut waits) = (Stand::new(tree()), BTreeSet::new(), 0);
    for (path, _) in tree().tree {
        let folder = path.parent().unwrap().to_owned();
        if seen.insert(folder.clone()) && !stand.disk.listed.contains(&folder) {
            stand.wait_for(&folder);
            waits += 1;
        }
    }
    assert!(waits < 25 && stand.disk.examined.len() > FOLDERS * FILES * 3 / 4, "{waits}");
    assert_eq!((stand.hinted.len(), stand.disk.loads, stand.disk.peeks), (0, 0, 0));
    assert!(stand.disk.listed.iter().all(|folder| folder.starts_with("/data")));
}
