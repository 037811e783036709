//! Proves that each probe fires. A child process uses a nameless file, which alone is traced.

use std::collections::BTreeSet;
use std::fs::File;
use std::num::NonZero;
use std::os::fd::AsFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use nix::fcntl::{PosixFadviseAdvice as Advice, posix_fadvise};
use nix::sys::mman::{MapFlags, MmapAdvise, ProtFlags, madvise, mmap};
use tip_daemon::roots::ManagedPaths;
use tip_daemon::text::printable;
use tip_ebpf::{Event, Events, Scope, Top, Tracer};
use tip_engine::{Extent, Sampling};

use super::Report;

/// The first argument that makes the `tip` program the child.
pub const COMMAND: &str = "exercise-probes";
const FILE_BYTES: usize = 1 << 20;
/// Where the probes are tried if no managed folder can take a file.
const SPARE_FOLDER: &str = "/var/tmp";

/// What the child does to its standard input.
#[derive(Clone, Copy, ValueEnum)]
pub enum Step {
    Read,
    Map,
    Direct,
    Hint,
}

pub fn exercise(step: Step) -> Result<()> {
    #[repr(align(65536))]
    struct Aligned([u8; 1 << 16]);
    let (file, mut buffer) = (
        File::from(std::io::stdin().as_fd().try_clone_to_owned()?),
        Box::new(Aligned([0; 1 << 16])),
    );
    match step {
        Step::Read => (0..FILE_BYTES as u64)
            .step_by(1 << 16)
            .try_for_each(|at| file.read_exact_at(&mut buffer.0[..512], at))?,
        Step::Direct => File::options()
            .read(true)
            .custom_flags(libc::O_DIRECT)
            .open("/proc/self/fd/0")?
            .read_exact_at(&mut buffer.0, 0)?,
        Step::Hint => tip_hint::hint(&file, &tip_hint::Pattern::range(0, 1))?,
        // SAFETY: the mapping is new, and one byte of it is read. Nobody else can shorten the file.
        Step::Map => unsafe {
            let map = mmap(
                None,
                NonZero::<usize>::MIN,
                ProtFlags::PROT_READ,
                MapFlags::MAP_SHARED,
                &file,
                0,
            )?;
            madvise(map, 1, MmapAdvise::MADV_RANDOM)?;
            map.cast::<u8>().read_volatile();
        },
    }
    Ok(())
}

fn run(step: Step, file: &File) -> Result<()> {
    let name = step.to_possible_value().context("no step is hidden")?;
    let mut child = Command::new("/proc/self/exe");
    let status = child
        .args([COMMAND, name.get_name()])
        .stdin(file.try_clone()?)
        .stderr(Stdio::null())
        .status()?;
    ensure!(status.success(), "its {} failed", name.get_name());
    Ok(())
}

fn test_file(folder: &Path) -> std::io::Result<File> {
    let file = tempfile::tempfile_in(folder)?;
    file.write_all_at(&vec![1; FILE_BYTES], 0)?;
    posix_fadvise(&file, 0, 0, Advice::POSIX_FADV_RANDOM)?;
    file.sync_all().map(|()| file)
}

/// Each probe's name, and whether it fired.
fn prove(file: &File) -> Result<Vec<(&'static str, bool)>> {
    let scope = Scope::Paths { roots: &[Top::of(&file.metadata()?)], report_all: false };
    let tracer = Tracer::load(scope, Sampling { block_shift: 0, threshold: 0 })?;
    let (mut ring, mut events) = (Events::new(&tracer)?, Vec::new());
    let advise = |advice| posix_fadvise(file, 0, FILE_BYTES as i64, advice);
    advise(Advice::POSIX_FADV_DONTNEED)?;
    [Step::Read, Step::Read].into_iter().try_for_each(|step| run(step, file))?;
    let reads = tracer.counters();
    run(Step::Map, file)?;
    let mapped = tracer.counters();
    advise(Advice::POSIX_FADV_DONTNEED)?;
    [Step::Map, Step::Hint].into_iter().try_for_each(|step| run(step, file))?;
    let direct = run(Step::Direct, file).is_ok();

    // A prefetched page may be dropped until it is written to.
    advise(Advice::POSIX_FADV_WILLNEED)?;
    let page = tracer.identify(file.as_fd()).map(|file| Extent { file, first: 16, pages: 16 });
    let droppable = || page.is_some_and(|page| !tracer.droppable(page).is_empty());
    let prefetched = droppable();
    file.write_all_at(&[2; 1 << 16], 1 << 16)?;

    ring.drain(&mut events, 1 << 16);
    let (end, seen) = (tracer.counters(), |wanted: fn(&Event) -> bool| events.iter().any(wanted));
    let probes = [
        ("misses", reads.miss_bytes > 0 && seen(|event| matches!(event, Event::Read(_)))),
        ("hits", reads.hit_bytes > 0),
        ("stalls", end.stalls > 0),
        ("insertions", reads.inserted_bytes > 0 && prefetched),
        ("removals", end.removed_bytes > reads.removed_bytes),
        ("writes", prefetched && !droppable()),
        ("mappings", mapped.faults > 0),
        ("faults", end.faults > mapped.faults),
        (
            "hints",
            seen(
                |event| matches!(event, Event::Hint(call) if matches!(call.subject, tip_ebpf::Subject::Open { .. })),
            ),
        ),
        ("exits", seen(|event| matches!(event, Event::Exit(_)))),
    ];
    Ok(probes.into_iter().chain(direct.then_some(("direct reads", end.direct_bytes > 0))).collect())
}

fn check_in(report: &mut Report, folder: &Path, file: &File) {
    let place = printable(folder);
    match prove(file) {
        Err(error) => report.fail("probes", format!("they cannot be tried in {place}: {error:#}"), "use a distribution's kernel, 6.1 or later, outside any container and not in lockdown=confidentiality"),
        Ok(probes) => {
            let names = |fired| probes.iter().filter(|probe| probe.1 == fired).map(|probe| probe.0).collect::<Vec<_>>().join(", ");
            match &*names(false) {
                "" => report.ok("probes", format!("all fire in {place}: {}", names(true))),
                "stalls" => report.note("probes", format!("no read in {place} had to wait, so stalls went untested"), "none is needed if its device is in memory"),
                silent => report.fail("probes", format!("these are silent in {place}: {silent}"), "keep the data on ext4, XFS or btrfs, without DAX. If it is there, report this with `uname -a`"),
            }
        }
    }
}

pub(super) fn check(report: &mut Report, managed: &ManagedPaths) {
    let mut tried = BTreeSet::new();
    for root in &managed.roots {
        // Writing to the lower layer of an overlay is not allowed.
        let folder = root
            .path
            .ancestors()
            .find(|folder| folder.is_dir())
            .filter(|_| root.path == root.shown);
        let Some(folder) = folder.filter(|_| !tried.contains(&root.top.file_system)) else {
            continue;
        };
        match test_file(folder) {
            Ok(file) => {
                tried.insert(root.top.file_system);
                check_in(report, folder, &file);
            }
            Err(error) => report.note(
                "probes",
                format!("{} takes no test file: {error}", printable(folder)),
                "name a folder there that has 1 MiB free and may be written to",
            ),
        }
    }
    if tried.is_empty() {
        match test_file(SPARE_FOLDER.as_ref()) {
            Ok(file) => check_in(report, SPARE_FOLDER.as_ref(), &file),
            Err(error) => report.fail(
                "probes",
                format!("{SPARE_FOLDER} takes no test file: {error}"),
                "name a folder that has 1 MiB free",
            ),
        }
    }
}
