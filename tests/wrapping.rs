//! Nothing that befalls the helper of `tip run` or `tip trace` reaches their command.

use std::fs;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::Path;
use std::process::{Command, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tip_rig::{Media, reads};

use crate::lab::*;

fn run(arguments: &[&str]) -> Command {
    let mut command = tip(&[&"run", &"--socket", &"/nonexistent/socket"]);
    command.args(arguments);
    command
}

fn signal(pid: u32, signal: Signal) {
    kill(Pid::from_raw(pid as i32), signal).unwrap();
}

fn is_running(pid: u32) -> bool {
    fs::read_to_string(format!("/proc/{pid}/stat")).is_ok_and(|stat| !stat.contains(") Z "))
}

#[test]
fn the_command_outlives_its_helper_and_still_gets_signals() {
    let script = "trap 'exit 9' TERM; echo $PPID; while read line; do echo $line; done";
    let mut session = Session::start(&mut run(&["--", "sh", "-c", script, "/bin/sh"]));
    let helper = session.line().trim().parse().unwrap();
    signal(helper, Signal::SIGKILL);
    eventually(|| is_running(helper), |running| !running);
    assert_eq!(session.ask("still here"), "still here\n");
    let _input = session.process.stdin.take();
    signal(session.process.id(), Signal::SIGTERM);
    assert_eq!(session.process.wait().unwrap().code(), Some(9));
}

#[test]
fn a_killed_tip_takes_the_command_along() {
    let mut session = Session::start(&mut run(&["--", "sh", "-c", "echo $$; read line"]));
    let (command, _input) = (session.line().trim().parse().unwrap(), session.process.stdin.take());
    session.process.kill().unwrap();
    session.process.wait().unwrap();
    eventually(|| is_running(command), |running| !running);
}

fn limited(lab: &Lab, limit: &str, hints: &Path) -> Command {
    let (run, mut command) = (lab.tip_run(None, hints), Command::new("prlimit"));
    // The limit counts all of a user's processes, so this one runs nothing in other tests.
    command.arg(limit).arg(run.get_program()).args(run.get_args()).uid(STRANGER + 100);
    command
}

#[test]
fn the_helper_leaves_the_command_its_limits() {
    in_lab(|lab| {
        let files: Vec<_> =
            (0..1500).map(|n| whole(&lab.file(&format!("{}/{n}", n % 50), 5000))).collect();
        let (list, expected) = (lab.list("hints", &files), plain_totals(lab, &files));
        for limit in
            ["--as=1000000000", "--as=150000000", "--as=40000000", "--nproc=30", "--nproc=200"]
        {
            lab.rig.cold(8, Media::NetworkSsd).unwrap();
            // Under a limit on processes, it then starts most of what that allows.
            let children = limit
                .strip_prefix("--nproc=")
                .map_or(0, |most| most.parse::<u32>().unwrap() * 4 / 5);
            let script = format!(r#""$@" && for _ in $(seq {children}); do sleep 1 & done; wait"#);
            let mut command = limited(lab, limit, &list);
            command.args(["sh", "-ec", &script, "sh"]).arg(lab.program("tip-reader")).arg(&list);
            assert_eq!(succeed(&mut command), expected, "{limit}");
        }
        for limit in ["--as=1000000000", "--nproc=200"] {
            lab.rig.cold(8, Media::Instant).unwrap();
            let reader = lab.reader(&mut limited(lab, limit, &list));
            until_cached(&files[1499].path, 2 * PAGE);
            reader.finish();
        }
    });
}

#[test]
fn a_wait_for_a_fifos_writer_can_be_ended() {
    let folder = tempfile::tempdir().unwrap();
    let fifo = folder.path().join("hints");
    nix::unistd::mkfifo(&fifo, nix::sys::stat::Mode::S_IRWXU).unwrap();
    let mut process = run(&["--hints", fifo.to_str().unwrap(), "true"]).spawn().unwrap();
    let call = || fs::read_to_string(format!("/proc/{}/wchan", process.id())).unwrap();
    eventually(call, |call| call.contains("wait_for_partner") || call.contains("fifo_open"));
    signal(process.id(), Signal::SIGTERM);
    let gone =
        std::panic::catch_unwind(|| eventually(|| is_running(process.id()), |running| !running));
    process.kill().unwrap();
    assert_eq!(
        (gone.is_ok(), process.wait().unwrap().signal()),
        (true, Some(Signal::SIGTERM as i32))
    );
}

#[test]
fn the_rest_of_a_long_list_is_not_read_after_the_command_has_ended() {
    let list = tempfile::NamedTempFile::new().unwrap();
    fs::write(&list, "/bin/sh\n".repeat(10_000_000) + "bad\tline\n").unwrap();
    let output = run(&["--hints", list.path().to_str().unwrap(), "true"]).output().unwrap();
    assert!(output.status.success() && !text(&output.stderr).contains("line"), "{output:?}");
}

fn trace(lab: &Lab) -> Command {
    tip(&[
        &"trace",
        &lab.rig.path(),
        &"--socket",
        &"/nonexistent/socket",
        &"-o",
        &lab.scratch("trace"),
    ])
}

#[test]
fn a_traced_command_gets_signals_and_gives_its_status() {
    in_lab(|lab| {
        let mut session = Session::start(trace(lab).args(["--", "sh", "-c", "echo $$; read line"]));
        let (command, _input) =
            (session.line().trim().parse().unwrap(), session.process.stdin.take());
        signal(session.process.id(), Signal::SIGTERM);
        assert_eq!(session.process.wait().unwrap().signal(), Some(Signal::SIGTERM as i32));
        assert!(!is_running(command));
        let shown = tip(&[&"trace", &"--print", &lab.scratch("trace")]).output().unwrap();
        assert!(shown.status.success() && shown.stderr.is_empty(), "{shown:?}");
    });
}

#[test]
fn a_trace_that_is_killed_keeps_its_whole_records() {
    in_lab(|lab| {
        let (path, file) = (lab.file("data", 16 * MIB), lab.scratch("trace"));
        let mut recorder = trace(lab).stderr(Stdio::null()).spawn().unwrap();
        eventually(|| file.exists(), |exists| *exists);
        reads::drop_cache(&path).unwrap();
        plain_totals(lab, &scattered(&path, 100));
        let print = || tip(&[&"trace", &"--print", &file]).output().unwrap();
        let written = std::panic::catch_unwind(|| {
            eventually(print, |shown| text(&shown.stdout).matches("\tmiss").count() == 100);
        });
        recorder.kill().unwrap();
        recorder.wait().unwrap();
        assert!(written.is_ok() && print().status.success());
        let replay = tip(&[&"sim", &file, &"--cache-blocks=10", &"--policy=lru", &"--json"])
            .output()
            .unwrap();
        assert!(
            text(&replay.stdout).contains(r#""accesses":100,"#)
                && text(&replay.stderr).contains("cut off"),
            "{replay:?}"
        );
    });
}
