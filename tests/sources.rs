//! Access rules, the prefetch thread and MPI-IO, from the program to the page cache.

use std::fs;
use std::path::Path;
use std::process::Command;

use tip_rig::{Media, Mpi, command, output_of, reads};

use crate::lab::*;

#[test]
fn rules_prefetch_what_they_describe_and_what_that_induces() {
    in_lab(|lab| {
        let files = ["a", "b", "c"].map(|name| lab.file(name, 2 * MIB));
        let rules = "Matrix=A AND File=a AND Rows=2 AND Columns=8 AND Element Size=4096
                     Type=Row AND Cycle Per Row=3 AND Induces=B
                     Matrix=B AND File=b AND Rows=8 AND Columns=32 AND Element Size=4096 AND Induces=C
                     Matrix=C AND File=c AND Rows=8 AND Columns=32 AND Element Size=4096";
        fs::write(lab.scratch("rules"), rules).unwrap();
        let mut run =
            tip(&[&"run", &"--socket", &"none", &"--rules", &lab.scratch("rules"), &"cat"]);
        let session = Session::start(run.current_dir(lab.rig.path()));
        until_cached(&files[0], 16 * PAGE);
        until_cached(&files[1], 8 * 3 * PAGE);
        session.finish();
        assert_eq!(cached(&files[2]), 0);
    });
}

#[test]
fn a_mistake_in_the_rules_stops_the_command_from_starting() {
    let folder = tempfile::tempdir().unwrap();
    let (rules, trace) = (folder.path().join("rules"), folder.path().join("ran"));
    fs::write(&rules, "File=a AND Rows=2 AND Columns=2 AND Element Size=1\nType=Diagonal").unwrap();
    let output = tip(&[&"run", &"--rules", &rules, &"touch", &trace]).output().unwrap();
    assert!(text(&output.stderr).contains("rules: line 2, column 6: Type must be Row or Column"));
    assert_eq!((output.status.code(), trace.exists()), (Some(125), false));
    assert!(fail(&mut tip(&[&"run", &"--rules", &"/dev/zero", &"true"])).contains("64 KiB"));
}

#[test]
fn c_programs_disclose_rules_a_part_at_a_time() {
    in_lab(|lab| {
        let (file, _daemon) = (lab.file("m", 16 * MIB), lab.daemon(&[]));
        let program = lab.compile("tests/hinter.c");
        let rules = format!(
            "File={file:?} AND Rows=128 AND Columns=32 AND Element Size=4096 AND Type=Column"
        );
        let mut session = Session::start(Command::new(&program).args(["rules", &rules]));
        assert_eq!(session.line(), "hinted\n");
        until_cached(&file, MIB);
        assert_eq!(
            fail(Command::new(&program).args(["rules", "\n  Typo=1"])),
            r#"line 2, column 3: "Typo"#
        );
    });
}

#[test]
fn a_prefetch_thread_in_c_runs_ahead_of_each_round() {
    in_lab(|lab| {
        let (file, daemon) = (lab.file("data", 64 * MIB), lab.daemon(&[]));
        let program = lab.compile("client/hint/examples/ahead.c");
        lab.rig.set_disks(8, Media::Hdd).unwrap();
        let mut session = Session::start(Command::new(program).arg(&file));
        let sums = ["1", "2", "1"].map(|seed| session.ask(seed));
        assert!(sums[0] == sums[2] && sums[0] != sums[1]);
        eventually(|| used(&daemon, "hints"), |pages| *pages >= 300);
        session.finish();
    });
}

/// Has two ranks read one piece of a view and wait, and checks whether the rest was disclosed.
fn check_view(lab: &Lab, mpi: &Mpi, name: &str, [view, call]: [&str; 2], disclosed: bool) {
    // One tile of the view. A read at the start of a file sets off the kernel's readahead.
    let file = lab.file(name, 2 * 509 * 2 * PAGE);
    let plain = output_of(&mut command(&mpi.command(false, &file, view))).unwrap();
    let pieces: u64 = plain.split(' ').next().unwrap().parse().unwrap();
    reads::drop_cache(&file).unwrap();
    let daemon = lab.daemon(&[]);
    let mut session = Session::start(command(&mpi.command(true, &file, view)).args(["1", call]));
    assert_eq!(session.line(), "waiting\n");
    let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
        until_count(&daemon, "/model/streams", if disclosed { 2 } else { 0 });
        let with_readahead = 2 * pieces * PAGE..=(2 * pieces + 4) * PAGE;
        eventually(|| cached(&file), |bytes| !disclosed || with_readahead.contains(bytes));
    }));
    fs::write(format!("{}.go", file.display()), "").unwrap();
    assert_eq!(session.line(), plain);
    // MPICH's launcher dies of SIGPIPE if its input closes just as the ranks end.
    let _input = session.process.stdin.take();
    session.finish();
    assert!(outcome.is_ok(), "{view}, {call}");
    let used = used(&daemon, "hints") / 2;
    assert!(!disclosed || used >= pieces - 4, "{view}, {call}: {used} of {pieces}");
}

fn check_mpi(build: fn(&Path) -> anyhow::Result<Mpi>, calls: &[&str]) {
    in_lab(|lab| {
        let Some(mpi) = tip_rig::or_skip(build(&lab.scratch(""))) else { return };
        for view in ["nested", "subarray", "darray", "indexed", "struct", "distant"] {
            check_view(lab, &mpi, view, [view, "plain"], true);
        }
        for call in calls {
            check_view(lab, &mpi, &format!("{call}-12:30"), ["nested", call], true);
        }
        check_view(lab, &mpi, "collective", ["nested", "collective"], false);
    });
}

#[test]
fn each_kind_of_view_and_read_is_disclosed_exactly_under_mpich() {
    check_mpi(Mpi::build, &["nonblocking", "large", "split"]);
}

#[test]
fn each_kind_of_view_and_read_is_disclosed_exactly_under_open_mpi() {
    check_mpi(Mpi::build_open_mpi, &["nonblocking"]);
}
