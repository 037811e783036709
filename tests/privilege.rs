//! What the daemon may do, and what each user may see and take.

use std::fs;
use std::os::unix::process::CommandExt;
use std::process::Command;

use nix::sys::signal::Signal;
use serde_json::Value;

use crate::lab::*;

#[test]
fn no_thread_parses_with_a_capability() {
    in_lab(|lab| {
        // The pools' threads stay for 10 seconds after their work, and are looked at meanwhile.
        let (path, daemon) = (lab.file("data", MIB), lab.daemon(&[]));
        let _reader =
            lab.reader(&mut lab.tip_run(Some(&daemon), &lab.list("hints", &[whole(&path)])));
        until_cached(&path, MIB);
        let look = || {
            let threads = fs::read_dir(format!("/proc/{}/task", daemon.pid())).unwrap().flatten();
            let states =
                threads.filter_map(|thread| fs::read_to_string(thread.path().join("status")).ok());
            let states = states.map(|state| {
                ["Name:", "CapPrm:", "CapEff:", "NoNewPrivs:"].map(|field| {
                    state
                        .lines()
                        .find_map(|line| line.strip_prefix(field))
                        .unwrap()
                        .trim()
                        .trim_start_matches('0')
                        .to_owned()
                })
            });
            states.collect::<Vec<_>>()
        };
        let is_confined = |[name, permitted, effective, no_new]: &[String; 4]| {
            let allowed: &[_] = match &**name {
                "tip-serve" | "tip-signals" | "tip-trim" => &[""],
                "tip-disks" => &["", "200000"],
                _ => &["800ce"],
            };
            allowed.contains(&&**permitted) && effective.is_empty() && no_new == "1"
        };
        eventually(look, |threads| {
            let has = |pool| threads.iter().any(|[name, ..]| name == pool);
            has("tip-open")
                && has("tip-fetch")
                && threads.len() >= 10
                && threads.iter().all(is_confined)
        });
    });
}

#[test]
fn a_user_sees_only_their_own_programs_and_files() {
    in_lab(|lab| {
        let [secret, own] = ["secret", "own"].map(|name| lab.file(name, MIB));
        let daemon = lab.daemon(&[]);
        succeed(Command::new("cksum").arg(&secret));
        succeed(Command::new("dd").args([
            "iflag=direct",
            "of=/dev/null",
            &format!("if={}", secret.display()),
        ]));
        succeed(Command::new("md5sum").arg(&own).uid(STRANGER));
        let names = |uid| {
            let status: Value =
                serde_json::from_str(&succeed(lab.ask(&daemon, "status --json").uid(uid))).unwrap();
            ["programs", "files", "direct_readers"].map(|list| {
                let entries = status[list].as_array().unwrap().iter();
                let mut names: Vec<_> = entries
                    .map(|one| one["name"].as_str().unwrap().rsplit('/').next().unwrap())
                    .collect();
                names.sort_unstable();
                names.join(" ")
            })
        };
        assert_eq!(names(0), ["cksum dd md5sum", "own secret", "dd"]);
        assert_eq!(names(STRANGER), ["md5sum", "own", ""]);
        assert!(!daemon.metrics().unwrap().contains("secret"));
    });
}

#[test]
fn one_users_flood_leaves_room_for_anothers_hints() {
    in_lab(|lab| {
        let [flooded, wanted] = ["flooded", "wanted"].map(|name| lab.file(name, MIB));
        let (daemon, program) = (lab.daemon(&[]), lab.compile("tests/hinter.c"));
        let hinter = |uid, arguments: &[&std::ffi::OsStr]| {
            let mut session = Session::start(Command::new(&program).uid(uid).args(arguments));
            session.line();
            session
        };
        let hint = ["path".as_ref(), flooded.as_os_str()];
        let mut flood: Vec<_> = (0..260).map(|_| hinter(STRANGER, &hint)).collect();
        assert_eq!(
            ["/model/streams", "/hints/over_limit"].map(|count| daemon.count(count).unwrap()),
            [256, 4]
        );

        daemon.signal(Signal::SIGSTOP).unwrap();
        flood.extend((0..2).map(|_| hinter(STRANGER, &hint.repeat(8000))));
        let _other = hinter(STRANGER + 1, &["path".as_ref(), wanted.as_os_str()]);
        daemon.signal(Signal::SIGCONT).unwrap();
        until_cached(&wanted, MIB);
        assert!(daemon.count("/hints/lost").unwrap() > 1000);
    });
}

#[test]
fn a_missing_capability_is_named() {
    in_lab(|lab| {
        let mut command = Command::new("setpriv");
        command.args(["--bounding-set=-bpf,-sys_admin", "--inh-caps=-all"]).arg(lab.program("tip"));
        let error = fail(
            command.arg("daemon").arg(lab.rig.path()).arg("--socket").arg(lab.scratch("socket")),
        );
        assert!(error.contains("CAP_BPF"), "{error}");
    });
}
