//! `tip run`.

use std::fs;
use std::io::Write;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Command, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tip_rig::{Daemon, Media};

use crate::lab::*;

/// `tip run` with no daemon.
fn run(arguments: &[&str]) -> Command {
    let mut command = tip(&[&"run", &"--socket", &"/nonexistent/socket"]);
    command.args(arguments);
    command
}

#[test]
fn streams_and_exit_status_pass_through() {
    let mut command = run(&["--", "sh", "-c", "cat; echo problem >&2; exit 7"]);
    let mut process = command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    process.stdin.take().unwrap().write_all(b"input").unwrap();
    let output = process.wait_with_output().unwrap();
    assert_eq!((output.status.code(), text(&output.stdout)), (Some(7), "input"));
    assert!(text(&output.stderr).contains("problem\n"));
}

#[test]
fn the_command_inherits_what_it_would_have() {
    // The C library keeps signals 32 and 33 to itself, so only the lower digits are compared.
    let script =
        "ulimit -n; grep -E '^Sig(Blk|Ign)' /proc/self/status | cut -c 18-; ls /proc/self/fd";
    assert_eq!(
        succeed(&mut run(&["--", "sh", "-c", script])),
        succeed(Command::new("sh").args(["-c", script]))
    );
}

#[test]
fn signals_pass_both_ways() {
    let died = run(&["--", "sh", "-c", "kill -USR2 $$"]).output().unwrap();
    assert_eq!(died.status.signal(), Some(Signal::SIGUSR2 as i32));
    for signal in [Signal::SIGTERM, Signal::SIGINT, Signal::SIGHUP, Signal::SIGUSR1] {
        let script = "trap 'exit 9' TERM INT HUP USR1; echo ready; read line";
        // A shell cannot trap a signal that it inherits as ignored, as in a background job.
        let mut session =
            Session::start(&mut run(&["--", "env", "--default-signal", "sh", "-c", script]));
        session.line();
        let _input = session.process.stdin.take();
        kill(Pid::from_raw(session.process.id() as i32), signal).unwrap();
        assert_eq!(session.process.wait().unwrap().code(), Some(9), "{signal}");
    }
}

#[test]
fn failures_to_start_have_the_shells_codes() {
    for (arguments, code, cause) in [
        (&["--", "no-such-command"][..], 127, "cannot run no-such-command"),
        (&["--", "/"], 126, "cannot run /"),
        (&["--hints", "/nonexistent/list", "--", "true"], 125, "cannot read hints"),
        (&["--hints", "/", "--", "true"], 125, "a folder"),
    ] {
        let output = run(arguments).output().unwrap();
        assert!(
            output.status.code() == Some(code) && text(&output.stderr).contains(cause),
            "{output:?}"
        );
    }
}

#[test]
fn a_bad_line_is_reported_with_its_number_and_the_command_still_runs() {
    let list = tempfile::NamedTempFile::new().unwrap();
    fs::write(&list, "/bin/sh\n".repeat(50_000) + "/bin/sh\tten\t20\n").unwrap();
    for name in [list.path().to_str().unwrap(), "-"] {
        let output = run(&["--hints", name, "--", "echo", "done"])
            .stdin(list.reopen().unwrap())
            .output()
            .unwrap();
        assert_eq!((output.status.code(), text(&output.stdout)), (Some(0), "done\n"));
        assert!(
            text(&output.stderr).contains("line 50001 is skipped: its offset is \"ten\""),
            "{output:?}"
        );
    }
}

#[test]
fn arguments_that_name_files_are_the_hints() {
    in_lab(|lab| {
        let (files, other) =
            ([lab.file("one", MIB), lab.file("deep/two", 2 * MIB)], lab.file("other", MIB));
        let mut command = run(&["--", "sh", "-c", "cat", "-x", "absent", "deep", "one"]);
        let session = Session::start(command.arg(&files[1]).current_dir(lab.rig.path()));
        until_cached(&files[0], MIB);
        until_cached(&files[1], 2 * MIB);
        assert_eq!((session.finish().as_str(), cached(&other)), ("", 0));
    });
}

#[test]
fn hints_can_be_piped_in_while_the_command_runs() {
    in_lab(|lab| {
        let (path, done) = (lab.file("data", MIB), lab.scratch("done"));
        let mut command =
            run(&["--hints", "-", "--", "sh", "-c", "cat; until [ -e $0 ]; do sleep .1; done"]);
        let mut session = Session::start(command.arg(&done));
        writeln!(session.process.stdin.as_ref().unwrap(), "/no/such/file\n{}", path.display())
            .unwrap();
        until_cached(&path, MIB);
        fs::write(done, "").unwrap();
        let _still_open = session.process.stdin.take();
        assert!(
            session
                .finish()
                .contains("1 of the hinted paths could not be opened; the first is /no/such/file")
        );
    });
}

#[test]
fn each_file_goes_to_the_daemon_only_if_that_manages_it() {
    in_lab(|lab| {
        let (managed, linked, other) =
            (lab.file("in/one", MIB), lab.file("in/two", 2 * MIB), lab.file("out/three", 4 * MIB));
        std::os::unix::fs::symlink(managed.parent().unwrap(), lab.scratch("alias")).unwrap();
        let daemon = Daemon::start(managed.parent().unwrap(), &[]).unwrap();
        let hints =
            lab.list("hints", &[whole(&managed), whole(&other), whole(&lab.scratch("alias/two"))]);
        let _reader = lab.reader(&mut lab.tip_run(Some(&daemon), &hints));
        [(&managed, 1), (&linked, 2), (&other, 4)]
            .iter()
            .for_each(|(path, size)| until_cached(path, size * MIB));
        until_count(&daemon, "/sources/0/prefetched_bytes", 3 * MIB);
    });
}

#[test]
fn a_commands_children_are_followed_through_many_small_files() {
    in_lab(|lab| {
        let files: Vec<_> =
            (0..600).map(|n| whole(&lab.file(&format!("{}/{n}", n % 7), 5000 + n))).collect();
        let (list, xargs) = (lab.list("hints", &files), ["xargs", "-n50", "-a"]);
        let expected = succeed(Command::new(xargs[0]).args(&xargs[1..]).arg(&list).arg("cksum"));
        lab.rig.cold(8, Media::Hdd).unwrap();
        let daemon = lab.daemon(&[]);
        assert_eq!(
            succeed(lab.tip_run(Some(&daemon), &list).args(xargs).arg(&list).arg("cksum")),
            expected
        );
        assert!(daemon.count("/sources/0/used_bytes").unwrap() > 400 * 2 * PAGE);
    });
}

#[test]
fn wrong_hints_soon_stop_being_fetched() {
    for with_daemon in [true, false] {
        in_lab(|lab| {
            let (read, decoy) = (lab.file("read", 16 * MIB), lab.file("decoy", 160 * MIB));
            lab.rig.cold(2, Media::Hdd).unwrap();
            let daemon = with_daemon.then(|| lab.daemon(&[]));
            let mut command =
                lab.tip_run(daemon.as_ref(), &lab.list("hints", &scattered(&decoy, 5000)));
            succeed(
                command
                    .arg(lab.program("tip-reader"))
                    .arg(lab.list("reads", &scattered(&read, 500))),
            );
            assert!((1..2000).contains(&(cached(&decoy) / PAGE)), "{}", cached(&decoy) / PAGE);
        });
    }
}

#[test]
fn a_long_list_is_prefetched_as_the_reader_goes_with_or_without_root() {
    const HINTS: usize = 20_000;
    for user in [0, STRANGER] {
        in_lab(|lab| {
            let path = lab.file("data", HINTS as u64 * 8 * PAGE);
            let reads = scattered(&path, HINTS);
            let mut reader = lab.reader(lab.tip_run(None, &lab.list("hints", &reads)).uid(user));
            // A stream reaches 16,384 blocks ahead, so the rest comes only if progress is noticed.
            eventually(|| cached(&path) / PAGE, |pages| (16_000..17_000).contains(pages));
            reader.read(&reads[..5000]);
            until_cached(&path, HINTS as u64 * PAGE);
            let notes = reader.finish();
            assert_eq!(notes.lines().count(), usize::from(user != 0), "{notes}");
            assert_eq!(notes.contains("needs root"), user != 0);
        });
    }
}

#[test]
fn hints_for_cached_files_are_held_back_until_the_command_needs_a_disk() {
    in_lab(|lab| {
        let reads: Vec<_> = (0..1500).map(|n| whole(&lab.file(&n.to_string(), PAGE))).collect();
        let (cached, cold) = reads.split_at(1400);
        plain_totals(lab, cached);
        let daemon = lab.guessing_daemon(&[]);
        let mut reader = lab.reader(&mut lab.tip_run(Some(&daemon), &lab.list("hints", &reads)));
        reader.read(cached);
        assert_eq!(daemon.count("/hints/accepted").unwrap(), 0);
        reader.read(&cold[..1]);
        until_cached(&cold[99].path, PAGE);
        assert_eq!(daemon.count("/hints/accepted").unwrap(), 99);
        reader.finish();
    });
}
