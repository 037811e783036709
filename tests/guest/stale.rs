//! The buffer never serves a stale or wrong byte. Readers race against all that changes the disks, and
//! check each sector against what had been written when they began.

use std::fs::File;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Mutex, OnceLock};
use std::time::Duration;

use nix::fcntl::{FallocateFlags, fallocate};
use nix::sys::signal::Signal;
use tip_rig::{Daemon, direct, reads};

use crate::bed::*;

const SECTOR: usize = 512;
const STAMP: usize = 16;
/// Each file or device has so many sectors in use, which is more than the buffer holds.
const SECTORS: usize = 4096;
const FILL_SECTORS: usize = 96;
const DEVICE: &str = "/dev/mapper/a";
const BLKDISCARD: libc::Ioctl = 0x1277;

/// What may be read in one sector. Each change has a version, and so has each sector that it stamps.
#[derive(Default)]
struct Sector {
    /// The latest change that has succeeded, that has begun, and that has begun and gives zeros.
    done: AtomicU64,
    begun: AtomicU64,
    zeroed: AtomicU64,
}

struct Area {
    number: u64,
    file: File,
    is_device: bool,
    sectors: Vec<Sector>,
    /// The order of two changes at once is open, so each half has one writer at a time.
    writing: [Mutex<()>; 2],
    /// Rises before a disk begins to fail, and after it has stopped.
    failures: AtomicU64,
}

struct Race {
    areas: Vec<Area>,
    seed: u64,
    version: AtomicU64,
    /// Where the latest fill began, over all areas. Readers and writers keep close to it.
    focus: AtomicU64,
    verified: AtomicU64,
    failed: [AtomicU64; 2],
    over: AtomicBool,
    fault: OnceLock<String>,
}

impl Area {
    fn stamp(&self, sector: usize, version: u64) -> [u8; STAMP] {
        (u128::from(self.number << 32 | sector as u64) << 64 | u128::from(version)).to_le_bytes()
    }

    /// Returns whether the read succeeded.
    fn verify(&self, range: Range<usize>, buffer: &mut [u8]) -> Result<bool, String> {
        let floors: Vec<_> =
            self.sectors[range.clone()].iter().map(|sector| sector.done.load(SeqCst)).collect();
        let Ok(length) =
            self.file.read_at(&mut buffer[..range.len() * SECTOR], (range.start * SECTOR) as u64)
        else {
            return Ok(false);
        };
        for ((sector, floor), bytes) in range.zip(floors).zip(buffer[..length].chunks(SECTOR)) {
            let Sector { begun, zeroed, .. } = &self.sectors[sector];
            // The disks may tear a sector that is being written. Then each part must be allowed by itself.
            let is_torn = bytes[STAMP..] != bytes[..SECTOR - STAMP];
            for stamp in bytes.as_chunks::<STAMP>().0.iter().take(if is_torn { SECTOR } else { 1 })
            {
                let version = u64::from_le_bytes(*stamp.first_chunk().unwrap());
                let is_allowed = match version {
                    0 => zeroed.load(SeqCst) >= floor && *stamp == [0; STAMP],
                    _ => {
                        (floor..=begun.load(SeqCst)).contains(&version)
                            && *stamp == self.stamp(sector, version)
                    }
                };
                if !is_allowed {
                    return Err(format!(
                        "sector {sector} is stale or wrong: after version {floor} it has {stamp:?}, torn {is_torn}"
                    ));
                }
            }
        }
        Ok(true)
    }

    /// Writes, zeroes, discards or truncates. Returns whether that succeeded.
    fn change(
        &self,
        mut range: Range<usize>,
        way: u8,
        version: &AtomicU64,
        buffer: &mut [u8],
    ) -> bool {
        let (half, writes) = (range.start / (SECTORS / 2), way > 2);
        range.end = range.end.min((half + 1) * SECTORS / 2);
        match way {
            // QEMU discards only whole blocks of the host's.
            0 => range = range.start / 8 * 8..range.end.next_multiple_of(8),
            1 if !self.is_device && half == 1 => range.end = SECTORS,
            _ => {}
        }
        let (_turn, version) = (self.writing[half].lock().unwrap(), version.fetch_add(1, SeqCst));
        for sector in &self.sectors[range.clone()] {
            sector.begun.store(version, SeqCst);
            sector.zeroed.fetch_max(if writes { 0 } else { version }, SeqCst);
        }
        let bytes @ [start, length] =
            [range.start, range.len()].map(|sectors| (sectors * SECTOR) as u64);
        let zero = |how| {
            fallocate(
                &self.file,
                how | FallocateFlags::FALLOC_FL_KEEP_SIZE,
                start as i64,
                length as i64,
            )
            .is_ok()
        };
        let failures = self.failures.load(SeqCst);
        let succeeded = match way {
            _ if writes => {
                for (sector, bytes) in range.clone().zip(buffer.chunks_mut(SECTOR)) {
                    bytes.copy_from_slice(&self.stamp(sector, version).repeat(SECTOR / STAMP));
                }
                self.file.write_all_at(&buffer[..length as usize], start).is_ok()
            }
            // SAFETY: the kernel only reads the two numbers.
            0 if self.is_device => unsafe {
                libc::ioctl(self.file.as_raw_fd(), BLKDISCARD, bytes.as_ptr()) == 0
            },
            _ if self.is_device => zero(FallocateFlags::FALLOC_FL_ZERO_RANGE),
            // After the sync, the other file may get these blocks.
            1 if range.end == SECTORS => [start, start + length]
                .iter()
                .all(|size| self.file.set_len(*size).and_then(|()| self.file.sync_all()).is_ok()),
            _ => zero(FallocateFlags::FALLOC_FL_PUNCH_HOLE),
        };
        // The failing disk does not support discards, and the kernel reports such a one as a success.
        let is_sure =
            way > 0 || failures.is_multiple_of(2) && failures == self.failures.load(SeqCst);
        if succeeded && is_sure {
            self.sectors[range].iter().for_each(|sector| sector.done.store(version, SeqCst));
        }
        succeeded
    }
}

impl Race {
    /// The paths hold zeros.
    fn new(paths: &[&str], seed: u64) -> Self {
        let area = |(number, path): (u64, &&str)| Area {
            number,
            file: direct::open(path).unwrap(),
            is_device: *path == DEVICE,
            sectors: (0..SECTORS).map(|_| Sector::default()).collect(),
            writing: Default::default(),
            failures: 0.into(),
        };
        let (focus, verified, failed, over, fault) = Default::default();
        Self {
            areas: (1..).zip(paths).map(area).collect(),
            seed,
            version: 1.into(),
            focus,
            verified,
            failed,
            over,
            fault,
        }
    }

    fn near_focus(&self, random: &mut fastrand::Rng, most: usize) -> (&Area, Range<usize>) {
        let focus = self.focus.load(SeqCst) as usize;
        let start = (focus % SECTORS + random.usize(..FILL_SECTORS)).min(SECTORS - 1);
        (&self.areas[focus / SECTORS], start..SECTORS.min(start + random.usize(1..=most)))
    }

    fn read(&self, area: &Area, range: Range<usize>, buffer: &mut [u8]) {
        match area.verify(range, buffer) {
            Ok(true) => _ = self.verified.fetch_add(1, SeqCst),
            Ok(false) => _ = self.failed[0].fetch_add(1, SeqCst),
            Err(fault) => _ = self.fault.set(fault),
        }
    }

    /// A fill's own bytes are checked too. Its submitter spoils them at once.
    fn fill(&self, random: &mut fastrand::Rng, buffer: &mut [u8]) {
        let step = if random.u8(..4) == 0 {
            random.usize(..SECTORS * self.areas.len())
        } else {
            random.usize(..FILL_SECTORS / 2)
        };
        let focus = (self.focus.load(SeqCst) as usize + step) % (SECTORS * self.areas.len());
        self.focus.store(focus as u64, SeqCst);
        self.read(
            &self.areas[focus / SECTORS],
            focus % SECTORS..SECTORS.min(focus % SECTORS + FILL_SECTORS),
            buffer,
        );
        buffer.fill(0xee);
    }

    fn write(&self, random: &mut fastrand::Rng, buffer: &mut [u8]) {
        let (area, range) = self.near_focus(random, 40);
        self.failed[1].fetch_add(
            u64::from(!area.change(range, random.u8(..12), &self.version, buffer)),
            SeqCst,
        );
        std::thread::sleep(Duration::from_millis(2));
    }

    /// Goes on until so many reads are verified and `disturb` has had so many turns. Without `fills`, one reader
    /// keeps to a stride for the daemon to follow.
    fn run(
        &self,
        (wanted, turns): (u64, usize),
        fills: bool,
        mut disturb: impl FnMut(usize),
    ) -> Result<(), String> {
        std::thread::scope(|scope| {
            for role in (0..6).filter(|role| fills || *role < 3) {
                scope.spawn(move || {
                    let (mut random, mut buffer) = (
                        fastrand::Rng::with_seed(self.seed << 8 | role),
                        direct::buffer(FILL_SECTORS * SECTOR).unwrap(),
                    );
                    (role == 5).then(reads::tag_as_prefetch);
                    for turn in (0..).take_while(|_| !self.over.load(SeqCst)) {
                        match role {
                            0 | 1 => self.write(&mut random, &mut buffer),
                            5 => self.fill(&mut random, &mut buffer),
                            _ if fills => {
                                let (area, range) = self.near_focus(&mut random, 8);
                                self.read(area, range, &mut buffer);
                            }
                            _ => {
                                let at = turn * 16 % (SECTORS * self.areas.len());
                                self.focus.store(
                                    (at / SECTORS * SECTORS + (at + 256) % SECTORS) as u64,
                                    SeqCst,
                                );
                                self.read(
                                    &self.areas[at / SECTORS],
                                    at % SECTORS..at % SECTORS + 8,
                                    &mut buffer,
                                );
                            }
                        }
                    }
                });
            }
            let disturbed = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
                let is_due = |turn: &usize| {
                    self.fault.get().is_none()
                        && (*turn < turns || self.verified.load(SeqCst) < wanted)
                };
                for turn in (0..).take_while(is_due) {
                    let goal = self.verified.load(SeqCst) + (wanted / 12).min(10_000);
                    until(|| self.verified.load(SeqCst) >= goal || self.fault.get().is_some());
                    disturb(turn);
                }
            }));
            self.over.store(true, SeqCst);
            disturbed.unwrap();
        });
        eprint!("({} reads) ", self.verified.load(SeqCst));
        self.fault.get().cloned().map_or(Ok(()), Err)
    }
}

/// Two members of 192 MiB with this target, and a buffer of 1 MiB.
fn array(member: impl Fn(&str) -> String) {
    sh(&format!(
        "umount -q {MOUNT} || true; dmsetup remove_all; rm -rf $TIP_RECORDS; blkdiscard -f /dev/vda; blkdiscard -f /dev/vdb"
    ));
    create("m0", &format!("0 393216 {}", member(DISKS[0])));
    create("m1", &format!("0 393216 {}", member(DISKS[1])));
    create("a", "0 786432 tip 2 64 /dev/mapper/m0 0 /dev/mapper/m1 0 4 depth 1 buffer_kb 1024");
}

/// Suspends the array or swaps its table. Returns the bytes that the buffer had served.
fn suspend_or_swap(turn: usize) -> u64 {
    let hit = total("a", "hit");
    let (mapper, table) = (tip_dm::Mapper::open().unwrap(), sh("dmsetup table a"));
    if turn.is_multiple_of(2) {
        assert!(sh("dmsetup suspend a; dmsetup status a; dmsetup resume a").contains(" used=0 "));
    } else {
        let volume = mapper.find("a").unwrap();
        mapper.swap(&volume, &tip_dm::table::detached(&volume.table).unwrap()).unwrap();
        mapper.swap(&mapper.find("a").unwrap(), &volume.table).unwrap();
        assert_eq!(sh("dmsetup table a"), table);
    }
    hit
}

/// A write's first half reaches the disk a second before the write ends.
fn with_a_write_under_way() -> Result<(), String> {
    sh(&format!(
        "dmsetup remove_all; blkdiscard -f {0}; printf '0 8 linear {0} 0\\n8 8184 delay {0} 8 0 {0} 8 1000' | dmsetup create m0",
        DISKS[0]
    ));
    create("a", "0 8192 tip 1 8 /dev/mapper/m0 0 2 buffer_kb 1024");
    let (race, disk) = (Race::new(&[DEVICE], 0), direct::open(DISKS[0]).unwrap());
    let (area, new) = (&race.areas[0], || direct::buffer(16 * SECTOR).unwrap());
    std::thread::scope(|scope| {
        let fill = scope.spawn(|| {
            reads::tag_as_prefetch();
            area.verify(0..16, &mut new())
        });
        assert_eq!((fill.join().unwrap(), total("a", "used")), (Ok(true), 8192));
        scope.spawn(|| area.change(0..16, u8::MAX, &race.version, &mut new()));
        let mut bytes = new();
        until(|| disk.read_at(&mut bytes, 0).is_ok() && bytes[0] != 0);
        area.sectors[0].done.store(1, SeqCst);
        area.verify(0..8, &mut bytes).map(drop)
    })
}

/// Fills overtake the writes.
fn with_slow_writes(reads: u64, seed: u64) -> Result<(), String> {
    array(|disk| format!("delay {disk} 0 0 {disk} 0 50"));
    Race::new(&[DEVICE], seed).run((reads, 0), true, |_| {})?;
    assert!(total("a", "hit") > 0 && total("a", "invalidated") > 0);
    Ok(())
}

fn with_failures(reads: u64, seed: u64) -> Result<(), String> {
    array(|disk| format!("linear {disk} 0"));
    let (race, mut hit) = (Race::new(&[DEVICE], seed), 0);
    let load = |target: &str| {
        sh(&format!("dmsetup load m1 --table '0 393216 {target}'; dmsetup resume m1"))
    };
    race.run((reads, 3), true, |turn| {
        if turn % 3 > 0 {
            return hit += suspend_or_swap(turn);
        }
        let before = race.failed.each_ref().map(|count| count.load(SeqCst));
        race.areas[0].failures.fetch_add(1, SeqCst);
        load("error");
        until(|| race.failed.iter().zip(before).all(|(count, before)| count.load(SeqCst) > before));
        load("linear /dev/vdb 0");
        race.areas[0].failures.fetch_add(1, SeqCst);
    })?;
    assert!(hit > 0 && total("a", "peak") <= 1 << 20);
    Ok(())
}

fn in_files(reads: u64, seed: u64, mkfs: &str, has_daemon: bool) -> Result<(), String> {
    array(|disk| format!("linear {disk} 0"));
    let paths = ["one", "other"].map(|name| format!("{MOUNT}/{name}"));
    sh(&format!(
        "{mkfs} {DEVICE}; mount -o discard {DEVICE} {MOUNT}; for file in {}; do head -c {} /dev/zero >$file; done; sync",
        paths.join(" "),
        SECTORS * SECTOR
    ));
    let mut daemon = has_daemon.then(|| Daemon::start(MOUNT.as_ref(), &[]).unwrap());
    let (race, mut hit) = (Race::new(&[&paths[0], &paths[1]], seed), 0);
    race.run((reads, 2), !has_daemon, |turn| match &mut daemon {
        Some(daemon) if turn < 2 => {
            let before = total("a", "hit");
            until(|| total("a", "hit") > before);
            daemon.stop(Signal::SIGKILL).unwrap();
            daemon.start_again().unwrap();
        }
        _ => hit += suspend_or_swap(turn),
    })?;
    assert!(hit + total("a", "hit") > 0 && race.failed.iter().all(|count| count.load(SeqCst) == 0));
    Ok(())
}

fn short_form() -> Result<(), String> {
    with_a_write_under_way()?;
    with_slow_writes(6000, 1)?;
    with_failures(4000, 2)?;
    in_files(2000, 3, "mkfs.ext4 -qFb4096", false)
}

#[test]
#[ignore = "runs in the guest"]
fn quick_no_read_is_stale() {
    begin();
    short_form().unwrap();
}

#[test]
#[ignore = "runs in the guest"]
fn the_short_form_fails_without_either_invalidation() {
    for missing in ["start", "end"] {
        begin();
        sh(&format!(
            "modprobe -r dm-tip; modprobe dm-mod; insmod \"${{MODPROBE_OPTIONS#-d }}/without-{missing}/dm-tip.ko\""
        ));
        let outcome = short_form();
        begin();
        sh("modprobe -r dm-tip");
        assert!(outcome.is_err_and(|fault| fault.contains("stale")), "{missing}");
    }
}

#[test]
#[ignore = "runs in the guest"]
fn long_on_the_device() {
    begin();
    with_slow_writes(300_000, 4).and_then(|()| with_failures(500_000, 5)).unwrap();
}

#[test]
#[ignore = "runs in the guest"]
fn long_in_files() {
    begin();
    for (seed, mkfs) in (6..).zip(["mkfs.ext4 -qFb4096", "mkfs.xfs -qf"]) {
        in_files(90_000, seed, mkfs, false)
            .and_then(|()| in_files(10_000, seed, mkfs, true))
            .unwrap();
    }
}
