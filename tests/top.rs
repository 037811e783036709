//! `tip top`, in a real terminal.

use std::ffi::OsString;

use nix::sys::signal::Signal;
use tip_rig::{Terminal, or_skip};

use crate::lab::*;

#[test]
fn it_fits_and_names_stay_text() {
    in_lab(|lab| {
        let path = lab.file("\x1b]0;title\x07\x1b[2J 日本'\"$(x)", 32 * MIB);
        let mut daemon = lab.daemon(&[]);
        read_slowly(lab, &backward(&path));
        assert!(fail(&mut lab.ask(&daemon, "top")).contains("needs a terminal"));
        for action in ["status", "status --json", "explain", "explain --json", "doctor"] {
            assert!(!succeed(&mut lab.ask(&daemon, action)).contains(['\x1b', '\x07']));
        }
        let command: [OsString; 5] = [
            lab.program("tip").into(),
            "top".into(),
            "--interval=0.1".into(),
            "--socket".into(),
            daemon.socket().into(),
        ];
        let Some(terminal) = or_skip(Terminal::start(80, 24, &command)) else { return };
        let shows = |words: &[&str]| {
            eventually(
                || terminal.screen().unwrap(),
                |screen| words.iter().all(|word| screen.contains(word)),
            );
        };
        let parts = [
            "tip has saved",
            "cached",
            "Stalls",
            "accuracy",
            "history",
            "H(n)",
            "tip-reader",
            "[2J 日本'\"$(x)",
            "loop",
            "queued",
        ];
        shows(&parts);
        terminal.ask("resize-window -x 200 -y 50").unwrap();
        shows(&parts);
        shows(&["\\u{1b}]0;title\\u{7}"]);
        for size in ["-x 12 -y 3", "-x 80 -y 24"] {
            terminal.ask(&format!("resize-window {size}")).unwrap();
            shows(&["tip 0"]);
        }
        terminal.ask("send-keys e").unwrap();
        shows(&["tip-reader (user root", "follows its stride"]);
        daemon.stop(Signal::SIGTERM).unwrap();
        shows(&["no daemon is listening"]);
        daemon.start_again().unwrap();
        shows(&["saved no waiting yet"]);
        terminal.ask("send-keys q").unwrap();
        shows(&["ended with 0"]);
        assert_eq!(
            terminal.ask("display-message -p #{alternate_on}#{cursor_flag}").unwrap().trim(),
            "01"
        );
    });
}
