//! `tip run --speculate`: the copy's reads are prefetched, and nothing else that it does happens.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::UdpSocket;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};

use tip_rig::{Media, shell};

use crate::lab::*;

/// The processes that have `marker` among their arguments.
fn processes_with(marker: &Path) -> usize {
    let lines =
        fs::read_dir("/proc").unwrap().flat_map(|e| fs::read(e.unwrap().path().join("cmdline")));
    lines.filter(|line| String::from_utf8_lossy(line).contains(marker.to_str().unwrap())).count()
}

/// A script in the scratch folder, in which `$TIP` runs a command under speculation.
fn script(lab: &Lab, text: &str) -> Command {
    let mut command = Command::new("sh");
    let tip = format!("{} run --socket none --speculate --", lab.program("tip").display());
    command.args(["-c", text]).env("TIP", tip).current_dir(lab.scratch(""));
    command
}

fn effects_happen_once(user: u32, piped: bool) {
    in_lab(|lab| {
        let (before, after) = (lab.file("before", 2 * MIB), lab.file("after", 2 * MIB));
        let (program, folder) = (lab.compile("tests/effects.c"), lab.scratch(""));
        lab.program("tip");
        shell(&format!(
            "cd {folder:?}; for name in first second doomed kept lock; do printf $name >$name; done
             printf 0 >mapped; printf abc >input; mkfifo fifo; touch -ad @1 kept; chown -R {user} ."
        ))
        .unwrap();
        let mut fifo = File::options().read(true).write(true).open(folder.join("fifo")).unwrap();
        fifo.write_all(b"queued").unwrap();
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        let mut counter = Session::start(Command::new(&program).uid(user));
        let (port, pid) = (socket.local_addr().unwrap().port(), counter.line().trim().to_owned());
        let run = format!("{{ $TIP {program:?} {before:?} {after:?} {port} {pid} 9>extra; cat; }}");
        let run = if piped { format!("cat input | {run}") } else { format!("{run} <input") };
        lab.rig.set_disks(8, Media::Hdd).unwrap();
        let mut command = script(lab, &run);
        command.uid(user).gid(user).stdout(Stdio::piped()).stderr(Stdio::piped());
        let child = command.spawn().unwrap();

        let ran_ahead = std::panic::catch_unwind(|| {
            eventually(|| cached(&after), |bytes| *bytes >= 32 * PAGE);
            let free = || shell(&format!("flock -n {folder:?}/lock true")).is_ok();
            eventually(free, |free| *free);
            let inode = format!(":{} ", folder.join("lock").metadata().unwrap().ino());
            eventually(|| fs::read_to_string("/proc/locks").unwrap(), |all| !all.contains(&inode));
        });
        fs::write(folder.join("go"), "").unwrap();
        let output = child.wait_with_output().unwrap();
        assert!(ran_ahead.is_ok() && output.status.success(), "{output:?}");
        assert_eq!(processes_with(&after), 0);

        assert_eq!(text(&output.stdout), "abc");
        let errors =
            text(&output.stderr).lines().filter(|line| !line.starts_with("tip: prefetching"));
        assert_eq!(errors.collect::<String>().split("tip: ").next(), Some("a"));
        let kept = folder.join("kept").metadata().unwrap();
        assert_eq!((kept.atime(), kept.mode() & 0o600), (1, 0o600));
        let files = ["appended", "raw", "second", "third", "mapped", "kept", "extra"];
        let contents = files.map(|name| fs::read_to_string(folder.join(name)).unwrap());
        assert_eq!(contents, ["x", "x", "first", "second", "1", "kept", ""]);
        assert!(["first", "doomed", "lost"].iter().all(|name| !folder.join(name).exists()));
        assert_eq!(counter.ask(""), "1\n");
        socket.set_nonblocking(true).unwrap();
        assert_eq!(std::iter::from_fn(|| socket.recv(&mut [0; 8]).ok()).count(), 1);
        let mut queued = [0; 16];
        let length = fifo.read(&mut queued).unwrap();
        assert_eq!(&queued[..length], b"queued");
    });
}

#[test]
fn each_effect_of_root_happens_once() {
    effects_happen_once(0, false);
}

#[test]
fn each_effect_of_an_unprivileged_user_happens_once() {
    effects_happen_once(STRANGER, true);
}

#[test]
fn tar_grep_and_xargs_give_the_same_output_and_their_hints_are_used() {
    in_lab(|lab| {
        let files: Vec<_> =
            (0..300).map(|n| lab.file(&format!("d{}/f{n}", n % 7), 5000 + n)).collect();
        // The history would learn the files' order from one run, and race with the hints in the next.
        let config = lab.scratch("tip.toml");
        fs::write(&config, "sources.history = false").unwrap();
        let daemon = lab.daemon(&["--config", config.to_str().unwrap()]);
        let tree = lab.rig.path().to_owned();
        shell(&format!("find {tree:?} -type f >{:?}", lab.scratch("names"))).unwrap();
        for command in [
            format!("tar -cf - -C {tree:?} . | cksum"),
            format!("grep -rca x {tree:?}"),
            "xargs sha256sum <names".into(),
        ] {
            let expected = succeed(&mut script(lab, &command));
            files.iter().for_each(|file| tip_rig::reads::drop_cache(file).unwrap());
            lab.rig.set_disks(8, Media::Hdd).unwrap();
            let before = used(&daemon, "hints");
            let mut run = lab.ask(&daemon, "run");
            run.args(["--speculate", "sh", "-c", &command]).current_dir(lab.scratch(""));
            assert_eq!(succeed(&mut run), expected);
            eventually(|| used(&daemon, "hints") - before, |pages| *pages >= 200);
        }
    });
}

#[test]
fn a_copy_that_has_gone_astray_is_followed_by_another_with_the_same_input() {
    for feed in ["<input", "cat input |"] {
        in_lab(|lab| {
            let first: Vec<_> =
                (10..30).map(|n| lab.file(&format!("first/{n}"), 16 * PAGE)).collect();
            let (second, _) = (lab.file("second", MIB), lab.file("cold", 4 * MIB));
            // A copy is process 1. The first one ends early, and only a later one reads `second`.
            let work = r#"read top; cat "$top/cold" | cksum
                if [ $$ = 1 ]; then
                    if [ -e later ]; then cat "$top/second"; else cat "$top"/first/*; fi | cksum; exit
                fi
                until [ -e go ]; do sleep 0.05; done; cat "$top"/first/* | cksum; sleep 0.3; touch later
                until [ -e stop ]; do dd if="$top/cold" iflag=nocache count=0 status=none; cksum <"$top/cold" >sum; sleep 0.05; done"#;
            fs::write(lab.scratch("work"), work).unwrap();
            fs::write(lab.scratch("input"), format!("{}\n", lab.rig.path().display())).unwrap();
            let mut command = script(lab, &format!("{feed} $TIP sh work"));
            let child = command.stdout(Stdio::piped()).spawn().unwrap();
            let go = lab.scratch("go");
            let restarted = std::panic::catch_unwind(|| {
                until_cached(&first[19], 16 * PAGE);
                assert_eq!(cached(&second), 0);
                fs::write(go, "").unwrap();
                eventually(|| cached(&second), |bytes| *bytes > 0);
            });
            ["go", "stop"].iter().for_each(|name| fs::write(lab.scratch(name), "").unwrap());
            let output = child.wait_with_output().unwrap();
            assert!(restarted.is_ok() && text(&output.stdout).lines().count() == 2, "{output:?}");
        });
    }
}

#[test]
fn a_copy_that_spins_or_forks_without_end_is_dropped() {
    in_lab(|lab| {
        let cold = lab.file("cold", MIB);
        let text = format!(
            "cat {cold:?} >/dev/null
             [ $$ != 1 ] || {{ for n in $(seq 40); do (while :; do :; done) & done; wait; }}
             read line; echo $line"
        );
        fs::write(lab.scratch("greedy"), text).unwrap();
        let marker = lab.scratch("greedy");
        let mut session = Session::start(script(lab, r#"exec $TIP sh "$0""#).arg(&marker));
        eventually(|| processes_with(&marker), |count| *count > 5);
        // The supervisor, the helper and the command are left.
        eventually(|| processes_with(&marker), |count| *count == 3);
        assert_eq!(session.ask("go"), "go\n");
    });
}

#[test]
fn a_copy_dies_with_tip() {
    in_lab(|lab| {
        let cold = lab.file("cold", MIB);
        let mut command = script(lab, r#"exec $TIP sh -c 'cat "$0"; exec tail -f "$0"' "$0""#);
        let mut tip = command.arg(&cold).stdout(Stdio::null()).spawn().unwrap();
        eventually(|| processes_with(&cold), |count| *count == 5);
        tip.kill().unwrap();
        tip.wait().unwrap();
        eventually(|| processes_with(&cold), |count| *count == 0);
    });
}

#[test]
fn without_namespaces_it_says_so_once_and_runs_the_command() {
    in_lab(|lab| {
        let cold = lab.file("cold", MIB);
        // The limit belongs to the new user namespace, and goes with it.
        let text = format!(
            r#"unshare -Ur sh -c 'echo 0 >/proc/sys/user/max_pid_namespaces; exec "$@"' - \
               $TIP sh -c 'wc -l <{cold:?}; until [ -s errors ]; do sleep 0.1; done; exit 7' 2>errors"#
        );
        let output = script(lab, &text).output().unwrap();
        assert_eq!(
            (output.status.code(), crate::lab::text(&output.stdout).lines().count()),
            (Some(7), 1)
        );
        let errors = fs::read_to_string(lab.scratch("errors")).unwrap();
        assert!(errors.starts_with("tip: running without speculation"), "{errors}");
        assert!(errors.contains("namespaces") && errors.lines().count() == 1, "{errors}");
    });
}
