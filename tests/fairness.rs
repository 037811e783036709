//! What one user does must not take tip's help from another.

use std::fs;
use std::os::unix::process::CommandExt;
use std::process::Command;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tip_ebpf::{Event, Events, Scope, Subject, Top, Tracer};
use tip_engine::Sampling;
use tip_hint::Pattern;
use tip_rig::reads::{self, Read};
use tip_rig::{Daemon, Media};

use crate::lab::*;

#[test]
fn one_users_short_scans_hold_back_only_their_own_of_that_file() {
    in_lab(|lab| {
        let [wasted, other] = ["wasted", "other"].map(|name| lab.file(name, 32 * MIB));
        fs::write(lab.scratch("tip.toml"), "sources.history = false").unwrap();
        let daemon = lab.daemon(&["--config", lab.scratch("tip.toml").to_str().unwrap()]);
        lab.rig.set_disks(8, Media::Hdd).unwrap();
        let scan = |uid, reads: &[Read]| {
            reads::drop_cache(&reads[0].path).unwrap();
            let before = used(&daemon, "pattern");
            succeed(Command::new(lab.program("tip-reader")).arg(lab.list("list", reads)).uid(uid));
            used(&daemon, "pattern") - before
        };
        // Each ends just after its guess has opened. The waste counts when the guess expires.
        for round in 0..3 {
            let length = (16 << round) + 6;
            (0..10).for_each(|_| _ = scan(STRANGER, &backward(&wasted)[..length]));
            until_count(&daemon, "/model/streams", 0);
        }
        let short = |path| backward(path)[..30].to_vec();
        assert_eq!(scan(STRANGER, &short(&wasted)), 0);
        assert!(scan(STRANGER, &short(&other)) > 5 && scan(STRANGER + 1, &short(&wasted)) > 5);
    });
}

/// The array answers nothing until this is dropped.
struct Stall(Pid);

impl Stall {
    fn begin(lab: &Lab) -> Self {
        let server = Pid::from_raw(lab.rig.pid() as i32);
        kill(server, Signal::SIGSTOP).unwrap();
        // Until all its threads have stopped, one could still serve a read.
        nix::sys::wait::waitpid(server, Some(nix::sys::wait::WaitPidFlag::WUNTRACED)).unwrap();
        Self(server)
    }
}

impl Drop for Stall {
    fn drop(&mut self) {
        kill(self.0, Signal::SIGCONT).unwrap();
    }
}

#[test]
fn cancelling_does_not_free_the_threads_that_wait_for_a_stalled_disk() {
    in_lab(|lab| {
        let cold = lab.file("folder/deep/data", PAGE);
        let elsewhere = tempfile::tempdir_in("/var/tmp").unwrap();
        let wanted = elsewhere.path().join("wanted");
        set_mode(elsewhere.path(), 0o755);
        reads::write_file(&wanted, MIB, 1).unwrap();
        let daemon = Daemon::start(elsewhere.path(), &[]).unwrap();
        let program = lab.compile("tests/hinter.c");
        lab.rig.cold(1, Media::Instant).unwrap();
        let _stall = Stall::begin(lab);
        for _ in 0..120 {
            tip_hint::hint_path(&cold, &Pattern::whole_file()).unwrap();
            // The daemon has handed the path to a thread by its second answer.
            (0..2).for_each(|_| _ = daemon.status().unwrap());
            tip_hint::cancel();
        }
        let threads = fs::read_dir(format!("/proc/{}/task", daemon.pid())).unwrap().flatten();
        let names = threads.filter_map(|thread| fs::read(thread.path().join("comm")).ok());
        assert_eq!(names.filter(|name| name == b"tip-open\n").count(), 32);
        let _other = Session::start(Command::new(program).uid(STRANGER).arg("path").arg(&wanted));
        until_cached(&wanted, MIB);
    });
}

#[test]
fn hints_that_interrupt_each_other_keep_their_own_credentials() {
    in_lab(|lab| {
        let (path, program) = (lab.file("data", MIB), lab.compile("tests/hinter.c"));
        let scope = Scope::Paths { roots: &[Top::of(&path.metadata().unwrap())], report_all: true };
        let tracer = Tracer::load(scope, Sampling { block_shift: 0, threshold: 0 }).unwrap();
        let hinters = [0, STRANGER].map(|uid| {
            let mut hinter = Command::new("taskset");
            hinter.arg("1").arg(&program).uid(uid);
            (0..1000)
                .for_each(|_| _ = hinter.args(["path", &format!("/{uid}/"), "read"]).arg(&path));
            Session::start(&mut hinter)
        });
        plain_totals(lab, &scattered(&path, 32));
        hinters.into_iter().for_each(|mut hinter| _ = hinter.line());
        let mut events = Vec::new();
        Events::new(&tracer).unwrap().drain(&mut events, 1 << 16);
        let by_path = events.iter().filter_map(|event| match event {
            Event::Hint(call) => match &call.subject {
                Subject::Caller(Some(caller)) => Some((call, caller.uid)),
                _ => None,
            },
            _ => None,
        });
        let own = by_path.filter(|(call, uid)| {
            call.uid == *uid && String::from_utf8_lossy(&call.message).contains(&format!("/{uid}/"))
        });
        assert_eq!(own.count(), 2000);
    });
}
