//! An emulated array with room beside it, and ways to look at its cache.

use std::ffi::OsStr;
use std::fs::{self, Permissions};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use std::sync::{Mutex, MutexGuard, PoisonError};

use tempfile::TempDir;
use tip_daemon::mounts;
use tip_rig::reads::{self, Read};
use tip_rig::{Daemon, Media, ReclaimCounter, Rig, built, or_skip};
pub use tip_rig::{FileSystem, Session, eventually};

pub const PAGE: u64 = 4096;
pub const MIB: u64 = 1 << 20;
/// An id that owns nothing.
pub const STRANGER: u32 = 54321;

pub fn in_lab(test: impl Fn(&mut Lab)) {
    in_lab_on(FileSystem::Ext4, test);
}

/// Runs a test in a new lab, unless this machine cannot have one.
///
/// A host that runs DAMON may drop any clean page at any moment, which upsets exact counts. A run that
/// fails is repeated only on proof that the kernel took pages from this lab's own files.
pub fn in_lab_on(file_system: FileSystem, test: impl Fn(&mut Lab)) {
    const MAX_RUNS: u32 = 3;
    for run in 1.. {
        let Some(mut lab) = Lab::new(file_system) else { return };
        let (mounts, reclaims) = (mounts::all(), ReclaimCounter::start().unwrap());
        let device = mounts::holding(&mounts, lab.rig.path()).unwrap().device;
        let Err(failure) = catch_unwind(AssertUnwindSafe(|| test(&mut lab))) else { return };
        let taken = reclaims.folios(device.0).unwrap();
        if taken == 0 || run == MAX_RUNS {
            resume_unwind(failure);
        }
        // `eprintln!` would be captured.
        let name = std::thread::current().name().unwrap_or_default().to_owned();
        let note = format!("REPEATED {name}: the kernel took {taken} of its folios\n");
        std::io::stderr().write_all(note.as_bytes()).unwrap();
    }
}

pub struct Lab {
    pub rig: Rig,
    scratch: TempDir,
    /// Every daemon hears every process's hints, so tests take turns.
    _turn: MutexGuard<'static, ()>,
}

impl Lab {
    fn new(file_system: FileSystem) -> Option<Self> {
        static TURN: Mutex<()> = Mutex::new(());
        let turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
        or_skip(tip_ebpf::check_support().map_err(Into::into))?;
        let rig = or_skip(Rig::start(file_system))?;
        let scratch = tempfile::tempdir().unwrap();
        set_mode(scratch.path(), 0o755);
        Some(Self { rig, scratch, _turn: turn })
    }

    pub fn daemon(&self, flags: &[&str]) -> Daemon {
        Daemon::start(self.rig.path(), flags).unwrap()
    }

    /// A daemon that loads no regions, which would leave its other sources little to do in small files.
    pub fn guessing_daemon(&self, flags: &[&str]) -> Daemon {
        Daemon::start_without(Daemon::LOADS, self.rig.path(), flags).unwrap()
    }

    /// A path that is not on the array.
    pub fn scratch(&self, name: &str) -> PathBuf {
        self.scratch.path().join(name)
    }

    /// A new file of random bytes on the array, not cached.
    pub fn file(&self, name: &str, bytes: u64) -> PathBuf {
        let path = self.rig.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        reads::write_file(&path, bytes, bytes).unwrap();
        path
    }

    pub fn list(&self, name: &str, reads: &[Read]) -> PathBuf {
        reads::save(&self.scratch(name), reads).unwrap();
        self.scratch(name)
    }

    /// A built program, copied to where any user can run it.
    pub fn program(&self, name: &str) -> PathBuf {
        if !self.scratch(name).exists() {
            succeed(Command::new("cp").arg(built(name).unwrap()).arg(self.scratch(name)));
        }
        self.scratch(name)
    }

    /// Compiles a C file of the repository against the hint library.
    pub fn compile(&self, source: &str) -> PathBuf {
        let top = tip_rig::top_folder();
        let program = self.scratch("compiled");
        let mut cc = Command::new("cc");
        cc.args(["-Wall", "-Werror", "-I"]).arg(top.join("client/hint/include"));
        succeed(
            cc.arg(top.join(source)).arg(self.program("libtip_hint.so")).arg("-o").arg(&program),
        );
        program
    }

    /// `tip run --hints HINTS --`, with this daemon or with none.
    pub fn tip_run(&self, daemon: Option<&Daemon>, hints: &Path) -> Command {
        let socket = daemon.map_or_else(|| self.scratch("no-socket"), Daemon::socket);
        let mut command = Command::new(self.program("tip"));
        command.args(["run", "--socket"]).arg(socket).arg("--hints").arg(hints).arg("--");
        command
    }

    /// `tip ACTION`, aimed at a daemon.
    pub fn ask(&self, daemon: &Daemon, action: &str) -> Command {
        let mut command = Command::new(self.program("tip"));
        command.args(action.split(' ')).arg("--socket").arg(daemon.socket());
        command
    }

    /// Adds to `command` a reader that takes its reads from its input.
    pub fn reader(&self, command: &mut Command) -> Session {
        Session::start(command.arg(self.program("tip-reader")).arg("-"))
    }
}

pub fn tip(arguments: &[&dyn AsRef<OsStr>]) -> Command {
    let mut command = Command::new(built("tip").unwrap());
    command.args(arguments);
    command
}

pub fn set_mode(path: &Path, mode: u32) {
    fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
}

pub fn text(bytes: &[u8]) -> &str {
    str::from_utf8(bytes).unwrap()
}

/// Standard output, of a command that must succeed.
pub fn succeed(command: &mut Command) -> String {
    let output: Output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {output:?}");
    text(&output.stdout).into()
}

/// Standard error, of a command that must fail.
pub fn fail(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(!output.status.success(), "{command:?}: {output:?}");
    text(&output.stderr).into()
}

/// What a reader prints for these reads with no tip at all.
pub fn plain_totals(lab: &Lab, reads: &[Read]) -> String {
    succeed(Command::new(lab.program("tip-reader")).arg(lab.list("plain", reads)))
}

pub fn whole(path: &Path) -> Read {
    Read { path: path.into(), range: None }
}

/// One page of each eight, shuffled, so that the kernel sees no sequence to read ahead of.
pub fn scattered(path: &Path, count: usize) -> Vec<Read> {
    let blocks = reads::shuffled(path, 8 * PAGE, 1).unwrap().take(count);
    let reads =
        blocks.map(|read| Read { range: read.range.map(|(at, _)| (at + PAGE, PAGE)), ..read });
    let reads: Vec<_> = reads.collect();
    assert_eq!(reads.len(), count);
    reads
}

/// Reads of pages that are drawn from some bytes of a file.
pub fn random_pages(
    path: &Path,
    bytes: std::ops::Range<u64>,
    count: usize,
    seed: u64,
) -> Vec<Read> {
    let mut random = fastrand::Rng::with_seed(seed);
    let read = |_| Read {
        path: path.into(),
        range: Some((random.u64(bytes.clone()) / PAGE * PAGE, PAGE)),
    };
    (0..count).map(read).collect()
}

/// What `tip explain --json` says of a program.
pub fn explained(lab: &Lab, daemon: &Daemon, program: &str) -> serde_json::Value {
    let all: serde_json::Value =
        serde_json::from_str(&succeed(&mut lab.ask(daemon, "explain --json"))).unwrap();
    let reader = all["readers"].as_array().unwrap().iter().find(|reader| reader["name"] == program);
    reader.unwrap_or_else(|| panic!("{program} is not in {all}")).clone()
}

/// 300 small reads that go backward through a file of 32 MiB, as the `pattern` source can follow.
pub fn backward(path: &Path) -> Vec<Read> {
    (0..300)
        .map(|n| Read { path: path.into(), range: Some(((300 - n) * 25 * PAGE, PAGE)) })
        .collect()
}

/// Does reads from the emulated hard disks, without a remount.
pub fn read_slowly(lab: &mut Lab, reads: &[Read]) {
    reads::drop_cache(&reads[0].path).unwrap();
    lab.rig.set_disks(8, Media::Hdd).unwrap();
    plain_totals(lab, reads);
    lab.rig.set_disks(1, Media::Instant).unwrap();
}

/// A mount that a test has made. It goes when this is dropped.
pub struct Mounted(pub PathBuf);

impl Mounted {
    pub fn new(kind: &str, options: &str, point: PathBuf) -> Self {
        fs::create_dir_all(&point).unwrap();
        succeed(Command::new("mount").args(["-t", kind, "-o", options, "none"]).arg(&point));
        Self(point)
    }
}

impl Drop for Mounted {
    fn drop(&mut self) {
        let _ = nix::mount::umount2(&self.0, nix::mount::MntFlags::MNT_DETACH);
    }
}

/// The kernel's own counts of a file's bytes: those cached, and those that it has reclaimed.
fn cachestat(path: &Path) -> (u64, u64) {
    const SYS_CACHESTAT: libc::c_long = 451;
    let (file, range, mut counts) = (fs::File::open(path).unwrap(), [0u64; 2], [0u64; 5]);
    // SAFETY: the arrays have the layouts of `cachestat_range` and `cachestat`.
    let result = unsafe {
        libc::syscall(SYS_CACHESTAT, file.as_raw_fd(), range.as_ptr(), counts.as_mut_ptr(), 0)
    };
    assert_eq!(result, 0);
    (counts[0] * PAGE, counts[3] * PAGE)
}

/// The bytes of a file that are in memory now.
pub fn resident(path: &Path) -> u64 {
    cachestat(path).0
}

/// The bytes that entered the cache and that tip has not dropped. Some hosts reclaim idle pages
/// within seconds, so this includes the pages that the kernel took.
pub fn cached(path: &Path) -> u64 {
    let (resident, reclaimed) = cachestat(path);
    resident + reclaimed
}

#[track_caller]
pub fn until_cached(path: &Path, bytes: u64) {
    eventually(|| cached(path), |now| *now == bytes);
}

#[track_caller]
pub fn until_count(daemon: &Daemon, pointer: &str, count: u64) {
    eventually(|| daemon.count(pointer).unwrap(), |now| *now == count);
}

/// The pages that a source has prefetched and a program has then read.
pub fn used(daemon: &Daemon, source: &str) -> u64 {
    daemon.tally(source, "used_bytes").unwrap() / PAGE
}

/// The pages that programs have had to fetch themselves.
pub fn missed(daemon: &Daemon) -> u64 {
    daemon.count("/reads/miss_bytes").unwrap() / PAGE
}

/// The bytes that have been loaded as regions, for any reason.
pub fn loaded(daemon: &Daemon) -> u64 {
    Daemon::LOADS.iter().map(|source| daemon.tally(source, "prefetched_bytes").unwrap()).sum()
}

/// The pages that tip has read from the disk, for any reason.
pub fn fetched(daemon: &Daemon) -> u64 {
    let sources = daemon.status().unwrap()["sources"].as_array().unwrap().clone();
    let counts = sources.iter().flat_map(|source| {
        ["prefetched_bytes", "scouted_bytes"].map(|field| source[field].as_u64())
    });
    counts.map(Option::unwrap).sum::<u64>() / PAGE
}
