//! dm-tip beside dm-stripe, in a guest each of whose disks is one emulated hard disk.

use std::fs::File;
use std::io::Read;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::Result;
use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};
use tip_rig::guest::{Guest, SHARE};
use tip_rig::{FileSystem, Media, Rig, reads, shell};

use crate::sample::Sample;
use crate::table::Table;

const DISKS: [&str; 4] = ["vda", "vdb", "vdc", "vdd"];
const DISK_BYTES: u64 = 512 << 20;
const SLOWDOWN_REQUEST: &str = "slowdown";
const FLOOD: usize = 2000;
const TARGETS: [&str; 2] = ["striped", "tip"];

/// Runs [`inside`] in a guest.
pub fn measure(guest: Guest) -> Result<String> {
    eprintln!("dm-tip, in a guest");
    on_emulated_disks(guest, "in-guest")
}

/// Runs a part of this program in a guest, each of whose four disks is an emulated hard disk.
pub fn on_emulated_disks(mut guest: Guest, part: &str) -> Result<String> {
    let mut rigs = Vec::new();
    for name in DISKS {
        let mut rig = Rig::start(FileSystem::Ext4)?;
        let image = rig.path().join("image");
        reads::write_file(&image, DISK_BYTES, 1)?;
        rig.set_disks(1, Media::Hdd)?;
        guest.disks.push((name.into(), image));
        rigs.push(rig);
    }
    guest.uncached = true;
    let (words, request) =
        ([std::env::current_exe()?.into(), part.into()], guest.share().join(SLOWDOWN_REQUEST));
    std::thread::scope(|scope| {
        let running = scope.spawn(|| guest.run(&words));
        while !running.is_finished() {
            if let Ok(times) = std::fs::read_to_string(&request).unwrap_or_default().trim().parse()
            {
                rigs.iter_mut().try_for_each(|rig| rig.slow_down(times))?;
                std::fs::remove_file(&request)?;
            }
            std::thread::sleep(Duration::from_millis(100));
        }
        running.join().expect("it does not panic")
    })
}

/// In such a guest, has each request take so many times a hard disk's time, or with 0 none.
pub fn set_slowdown(times: u8) -> Result<()> {
    let request = Path::new(SHARE).join(SLOWDOWN_REQUEST);
    std::fs::write(&request, format!("{times}\n"))?;
    tip_rig::eventually(|| request.exists(), |waiting| !waiting);
    Ok(())
}

/// Runs `work` on a new device, with its pages in a random order.
fn on_device<T>(
    target: &str,
    disks: usize,
    options: &str,
    seed: u64,
    work: impl Fn(&File, &[u64]) -> T,
) -> Result<T> {
    let members: String = DISKS[..disks].iter().map(|disk| format!(" /dev/{disk} 0")).collect();
    let bytes = DISK_BYTES * disks as u64;
    shell(&format!(
        "dmsetup create a --table '0 {} {target} {disks} 128{members} {options}'",
        bytes / 512
    ))?;
    // Neighbours would be merged.
    let mut pages: Vec<u64> = (0..bytes / 4096).step_by(4).collect();
    fastrand::Rng::with_seed(seed).shuffle(&mut pages);
    let device = File::open("/dev/mapper/a")?;
    posix_fadvise(&device, 0, 0, PosixFadviseAdvice::POSIX_FADV_RANDOM)?;
    let result = work(&device, &pages);
    drop(device);
    shell("dmsetup remove a")?;
    Ok(result)
}

fn seconds(work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_secs_f64()
}

fn read(device: &File, page: u64) {
    device.read_exact_at(&mut [0; 4096], page * 4096).expect("the emulated disks do not fail");
}

fn random_reads(device: &File, pages: &[u64]) -> f64 {
    let readers = pages[..2400]
        .chunks(150)
        .map(|pages| move || pages.iter().for_each(|page| read(device, *page)));
    2400.0
        / seconds(|| std::thread::scope(|scope| readers.for_each(|reader| _ = scope.spawn(reader))))
}

fn sequential_reads(device: &File, _: &[u64]) -> f64 {
    let _ = posix_fadvise(device, 0, 0, PosixFadviseAdvice::POSIX_FADV_NORMAL);
    let mut buffer = vec![0; 1 << 20];
    256.0 / seconds(|| (0..256).for_each(|_| _ = { device }.read_exact(&mut buffer)))
}

/// Prefetches pages, and waits without touching them, which would promote them.
fn flood(device: &File, pages: &[u64]) {
    reads::prefetch(device, pages.iter().copied());
    let busy = || {
        std::fs::read_to_string("/sys/block/dm-0/inflight").is_ok_and(|counts| {
            counts.split_whitespace().any(|count| count.parse::<u32>().is_ok_and(|count| count > 1))
        })
    };
    while busy() || held() {
        std::thread::sleep(Duration::from_millis(5));
    }
}

fn held() -> bool {
    let survey = tip_dm::Mapper::open()
        .and_then(|mapper| Ok(tip_dm::survey(Some(&mapper), mapper.find("a")?.disk)));
    survey.is_ok_and(|survey| {
        survey.disks.iter().any(|disk| disk.queue.is_some_and(|queue| queue.queued > 0))
    })
}

/// The latencies, in milliseconds, of a reader beside three floods.
fn latencies(device: &File, pages: &[u64]) -> Vec<f64> {
    let ((floods, own), over) = (pages.split_at(3 * FLOOD), AtomicBool::new(false));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            floods.chunks(FLOOD).for_each(|pages| flood(device, pages));
            over.store(true, Ordering::Relaxed);
        });
        let pages = own.iter().take_while(|_| !over.load(Ordering::Relaxed));
        pages.map(|page| 1e3 * seconds(|| read(device, *page))).collect()
    })
}

pub fn inside() -> Result<Table> {
    anyhow::ensure!(std::env::var_os("TIP_GUEST").is_some(), "this part runs only in the guest");
    shell(
        "modprobe dm-tip; for disk in /sys/block/vd*; do echo none >$disk/queue/scheduler; done",
    )?;
    let mut table =
        Table::new("dm-tip in a Linux 6.12 guest, on 4 emulated hard disks", "Workload");
    let mut compare = |row: &str, unit: &str, rounds, run: &dyn Fn(usize) -> Result<f64>| {
        let rounds = (0..rounds).map(|_| Ok([run(0)?, run(1)?])).collect::<Result<Vec<_>>>()?;
        let [baseline, ours] =
            [0, 1].map(|way| rounds.iter().map(|round| round[way]).collect::<Sample>());
        let ratio = ours.median() / baseline.median();
        table.set(row, "Baseline", baseline.in_units(unit));
        table.set(row, "dm-tip", format!("{} ({ratio:.2}x)", ours.in_units(unit)));
        anyhow::Ok(())
    };
    compare("16 random readers, against dm-stripe", "reads/s", 7, &|way| {
        on_device(TARGETS[way], 4, "", 1, random_reads)
    })?;
    compare("A sequential reader, against dm-stripe", "MiB/s", 7, &|way| {
        on_device(TARGETS[way], 4, "", 1, sequential_reads)
    })?;
    compare(
        "A reader's p99 beside floods of 2,000 prefetches, against dm-stripe",
        "ms",
        3,
        &|way| Ok(Sample::from_iter(on_device(TARGETS[way], 4, "", 2, latencies)?).p99()),
    )?;
    compare("2,000 scattered prefetches on one disk: SCAN against FIFO", "s", 3, &|way| {
        let drain = |device: &File, pages: &[u64]| seconds(|| flood(device, &pages[..FLOOD]));
        on_device("tip", 1, ["2 order fifo", ""][way], 3, drain)
    })?;
    Ok(table)
}
