//! After an open, no node sees old data, whoever has changed it.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{ErrorKind, Read as _, Write};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::atomic::{AtomicU64, Ordering};

use super::*;

const NAMES: [&str; 5] = ["a", "b", "c", "in/a", "in/b"];

/// The files as they should be, and the ways to reach them.
struct Model {
    views: Vec<PathBuf>,
    files: BTreeMap<&'static str, Vec<u8>>,
    /// Files that were opened earlier. Reading them fills the caches with old data.
    open: Vec<File>,
    random: fastrand::Rng,
}

impl Model {
    fn somewhere(&mut self, name: &str) -> PathBuf {
        self.random.choice(&self.views).unwrap().join(name)
    }

    fn bytes(&mut self, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        self.random.fill(&mut bytes);
        bytes
    }

    fn change(&mut self) {
        let [name, other] = [(); 2].map(|()| self.random.choice(NAMES).unwrap());
        let (path, length) = (self.somewhere(name), self.random.usize(1..200_000));
        let (kind, writer) =
            (self.random.u8(..8), || File::options().write(true).open(&path).unwrap());
        let Some(mut data) = self.files.remove(name).filter(|_| kind != 0) else {
            let data = self.bytes(length);
            fs::write(&path, &data).unwrap();
            self.files.insert(name, data);
            return;
        };
        match kind {
            // The size stays, and so may the time of the last modification.
            1 | 2 => {
                let (file, modified) = (writer(), path.metadata().unwrap().modified().unwrap());
                data = self.bytes(data.len());
                file.write_all_at(&data, 0).unwrap();
                (kind == 2).then(|| file.set_modified(modified).unwrap());
            }
            3 => {
                let (at, part) =
                    (self.random.usize(..data.len() + 9000), self.bytes(length / 10 + 1));
                writer().write_all_at(&part, at as u64).unwrap();
                data.resize(data.len().max(at + part.len()), 0);
                data[at..][..part.len()].copy_from_slice(&part);
            }
            4 => {
                writer().set_len(length as u64).unwrap();
                data.resize(length, 0);
            }
            5 => {
                let more = self.bytes(length / 10);
                File::options().append(true).open(&path).unwrap().write_all(&more).unwrap();
                data.extend(more);
            }
            6 => {
                let view = self.somewhere("");
                fs::rename(view.join(name), view.join(other)).unwrap();
                self.files.insert(other, data);
                return;
            }
            _ if name.starts_with("in/") => {
                let view = self.somewhere("");
                fs::rename(view.join("in"), view.join(format!("old{}", self.random.u64(..))))
                    .unwrap();
                fs::create_dir(self.somewhere("in")).unwrap();
                return self.files.retain(|name, _| !name.starts_with("in/"));
            }
            _ => return fs::remove_file(&path).unwrap(),
        }
        self.files.insert(name, data);
    }

    fn check(&mut self, step: u32) {
        let name = self.random.choice(NAMES).unwrap();
        let path = self.somewhere(name);
        let (mut file, wanted) = match (File::open(&path), self.files.get(name)) {
            (Ok(file), Some(wanted)) => (file, wanted),
            (opened, wanted) => {
                return assert!(
                    wanted.is_none()
                        && opened.is_err_and(|error| error.kind() == ErrorKind::NotFound),
                    "{path:?} at {step}"
                );
            }
        };
        assert_eq!(file.metadata().unwrap().len(), wanted.len() as u64, "{path:?} at {step}");
        let mut data = Vec::new();
        if self.random.bool() {
            file.read_to_end(&mut data).unwrap();
        } else {
            // SAFETY: nothing changes the file while it is mapped.
            data.extend(&*unsafe { memmap2::Mmap::map(&file) }.unwrap());
        }
        assert!(data == *wanted, "{path:?} at {step}");
        self.open.push(file);
        let old = self.random.usize(..self.open.len());
        self.open[old].read_at(&mut data, self.random.u64(..100_000)).unwrap();
        (self.open.len() > 8).then(|| self.open.swap_remove(old));
    }
}

#[test]
fn a_seeded_mix_of_changes_never_shows_old_data() {
    in_cluster(|lab, cluster| {
        let (source, all) = (lab.rig.path(), nodes::<3>(cluster, lab.rig.path()));
        let views = all.iter().map(CacheMount::path).chain([source.into()]).collect();
        let seed = std::env::var("TIP_SEED").map_or(1, |seed| seed.parse().unwrap());
        let mut model = Model {
            views,
            files: BTreeMap::new(),
            open: Vec::new(),
            random: fastrand::Rng::with_seed(seed),
        };
        fs::create_dir(source.join("in")).unwrap();
        for step in 0..1000 {
            model.change();
            (step % 25 == 0).then(settle);
            (0..model.random.u32(..12)).for_each(|_| model.check(step));
        }
        assert!(all.iter().all(|node| fetched_from(node, "remote") > MIB));
    });
}

/// ramfs stamps its files by the clock's tick alone.
#[test]
fn rewrites_within_one_tick_are_seen() {
    in_cluster(|lab, cluster| {
        let source = Mounted::new("ramfs", "mode=755", lab.scratch("ramfs"));
        let ([node], file) =
            (nodes(cluster, &source.0), File::create(source.0.join("data")).unwrap());
        let (mut last, mut unmarked, mut round) = (None, 0, 0u64);
        while unmarked < 20 {
            round += 1;
            file.write_all_at(&round.to_le_bytes(), 0).unwrap();
            let stamp = file.metadata().map(|now| (now.ctime(), now.ctime_nsec())).ok();
            unmarked += u32::from(std::mem::replace(&mut last, stamp) == stamp);
            assert_eq!(fs::read(node.join("data")).unwrap(), round.to_le_bytes());
            assert!(round < 20_000, "no two writes have shared a tick");
        }
        eventually(
            || (fs::read(node.join("data")).unwrap(), values(cluster)).1,
            |now| now.contains(&1),
        );
        file.write_all_at(b"the last", 0).unwrap();
        assert_eq!(fs::read(node.join("data")).unwrap(), b"the last");
    });
}

#[test]
fn readers_that_race_with_a_writer_see_nothing_older_than_their_open() {
    in_cluster(|lab, cluster| {
        const ROUNDS: u64 = 60;
        let (all, path) = (nodes::<2>(cluster, lab.rig.path()), lab.rig.path().join("data"));
        let (written, contents) =
            (AtomicU64::new(0), |round: u64| [round as u8; 5 * BLOCK as usize]);
        fs::write(&path, contents(0)).unwrap();
        std::thread::scope(|scope| {
            for node in all.iter().cycle().take(4) {
                scope.spawn(|| {
                    while let before @ ..ROUNDS = written.load(Ordering::SeqCst) {
                        let data = fs::read(node.join("data")).unwrap();
                        assert!(
                            data.len() == 5 * BLOCK as usize
                                && data.iter().all(|byte| *byte >= before as u8)
                        );
                    }
                });
            }
            for (round, path) in (1..=ROUNDS).zip([path, all[0].join("data")].iter().cycle()) {
                std::thread::sleep(Duration::from_millis(round % 4 * 25));
                File::options()
                    .write(true)
                    .open(path)
                    .unwrap()
                    .write_all(&contents(round))
                    .unwrap();
                written.store(round, Ordering::SeqCst);
            }
        });
    });
}

#[test]
fn a_file_that_keeps_being_replaced_can_always_be_opened() {
    in_cluster(|lab, cluster| {
        // Any file system but a known local one is taken to cache its names, as NFS does.
        let remote = Mounted::new("ramfs", "mode=755", lab.scratch("ramfs"));
        for source in [lab.rig.path(), &remote.0] {
            let (all, written) = (nodes::<2>(cluster, source), AtomicU64::new(0));
            fs::write(source.join("data"), "0").unwrap();
            std::thread::scope(|scope| {
                for node in &all {
                    scope.spawn(|| {
                        while let before @ ..1000 = written.load(Ordering::SeqCst) {
                            assert!(
                                fs::read_to_string(node.join("data"))
                                    .unwrap()
                                    .parse::<u64>()
                                    .unwrap()
                                    >= before
                            );
                        }
                    });
                }
                for (round, view) in (1..=1000).zip([source, source, &all[0].path()].iter().cycle())
                {
                    fs::write(view.join("new"), round.to_string()).unwrap();
                    fs::rename(view.join("new"), view.join("data")).unwrap();
                    written.store(round, Ordering::SeqCst);
                }
            });
        }
    });
}
