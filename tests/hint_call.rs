//! The hint call, from Rust and C, and who may use it for what.

use std::fs::{self, File};
use std::os::unix::fs::{chown, symlink};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use tip_hint::Pattern;
use tip_rig::{Daemon, Media, built, reads};

use crate::lab::*;

fn hinter(command: &mut Command, hints: &[(&str, &Path)]) -> Session {
    hints.iter().for_each(|(verb, path)| _ = command.arg(verb).arg(path));
    let mut session = Session::start(command);
    session.line();
    session
}

#[test]
fn a_hint_far_past_the_readahead_limit_becomes_resident() {
    in_lab(|lab| {
        let (by_descriptor, by_path) = (lab.file("one", 96 * MIB), lab.file("two", 64 * MIB + 5));
        lab.rig.set_readahead(Some(16)).unwrap();
        let _daemon = lab.daemon(&[]);
        let program = lab.compile("tests/hinter.c");
        let _hinter =
            hinter(&mut Command::new(program), &[("read", &by_descriptor), ("path", &by_path)]);
        until_cached(&by_descriptor, 96 * MIB);
        until_cached(&by_path, 64 * MIB + PAGE);
    });
}

#[test]
fn ranges_and_nested_strides_fetch_exactly_their_pages() {
    in_lab(|lab| {
        let (path, daemon) = (lab.file("data", 64 * MIB), lab.daemon(&[]));
        let file = File::open(&path).unwrap();
        let nested = Pattern::range(100, 200).strided(4 * PAGE as i64, 10).strided(MIB as i64, 20);
        let backward = Pattern::range(40 * MIB, 2 * PAGE).strided(-8 * PAGE as i64, 50).repeat(3);
        // More ranges than one message holds, and one past the end.
        let listed =
            Pattern::ranges((0..2000).map(|n| (48 * MIB + n * 2 * PAGE, 1)).chain([(1 << 40, 9)]));
        [nested, backward, listed]
            .iter()
            .for_each(|pattern| tip_hint::hint(&file, pattern).unwrap());
        until_count(&daemon, "/sources/0/prefetched_bytes", 2300 * PAGE);
        assert_eq!(cached(&path), 2300 * PAGE);

        tip_hint::cancel();
        until_count(&daemon, "/model/streams", 0);
        assert_eq!(daemon.count("/sources/0/wasted_bytes").unwrap(), 2300 * PAGE);
    });
}

#[test]
fn a_hint_for_cached_data_reads_nothing() {
    in_lab(|lab| {
        let path = lab.file("data", 16 * MIB);
        let expected = plain_totals(lab, &[whole(&path)]);
        let (daemon, list) = (lab.daemon(&[]), lab.list("hints", &[whole(&path)]));
        lab.rig.traffic().unwrap();
        let mut reader = lab.reader(&mut lab.tip_run(Some(&daemon), &list));
        until_count(&daemon, "/hints/accepted", 1);
        assert_eq!(reader.read(&[whole(&path)]), expected);
        assert_eq!(lab.rig.traffic().unwrap().reads, 0);
        assert_eq!(daemon.count("/sources/0/prefetched_bytes").unwrap(), 0);
    });
}

#[test]
fn the_examples_print_the_same_with_and_without_a_daemon() {
    in_lab(|lab| {
        let path = lab.file("volume", 32 * MIB);
        File::options().write(true).open(&path).unwrap().set_len(512 * MIB).unwrap();
        let (mut column, mut slice) = (
            Command::new(lab.compile("client/hint/examples/column.c")),
            Command::new(built("examples/slice").unwrap()),
        );
        column.arg(&path).args(["100000", "7"]);
        slice.arg(&path).args(["yz", "20"]);
        for example in [&mut column, &mut slice] {
            let expected = succeed(example);
            lab.rig.cold(8, Media::Hdd).unwrap();
            let daemon = lab.daemon(&[]);
            assert_eq!(succeed(example), expected);
            assert!(daemon.count("/sources/0/used_bytes").unwrap() > 200 * PAGE);
            lab.rig.cold(1, Media::Instant).unwrap();
        }
    });
}

#[test]
fn a_user_can_hint_only_what_they_can_read() {
    in_lab(|lab| {
        let [private, hidden, barred, write_only, own, shared] =
            ["private", "closed/open", "barred", "write-only", "own", "shared"]
                .map(|name| lab.file(name, MIB));
        let (link, missing) = (lab.rig.path().join("link"), lab.rig.path().join("missing"));
        symlink(&private, &link).unwrap();
        chown(&own, Some(STRANGER), None).unwrap();
        [&shared, &barred].iter().for_each(|path| chown(path, None, Some(STRANGER)).unwrap());
        for (path, mode) in [
            (&*private, 0o660),
            (hidden.parent().unwrap(), 0o700),
            (&barred, 0o604),
            (&write_only, 0o602),
            (&own, 0o400),
            (&shared, 0o640),
        ] {
            set_mode(path, mode);
        }
        let daemon = lab.daemon(&[]);
        let mut command = Command::new(lab.compile("tests/hinter.c"));
        let _hinter = hinter(
            command.uid(STRANGER).gid(STRANGER),
            &[
                ("path", &private),
                ("path", &hidden),
                ("path", &barred),
                ("path", &link),
                ("path", &missing),
                ("handle", &private),
                ("write", &write_only),
                ("path", &own),
                ("path", &shared),
            ],
        );
        [&own, &shared].iter().for_each(|path| until_cached(path, MIB));
        assert_eq!([&private, &hidden, &barred, &write_only].map(|path| cached(path)), [0; 4]);
        // Nothing tells a forbidden file from a missing one.
        assert_eq!(
            ["accepted", "unreadable", "unmanaged"]
                .map(|fate| daemon.count(&format!("/hints/{fate}")).unwrap()),
            [2, 5, 0]
        );
    });
}

#[test]
fn a_container_hints_by_its_own_names() {
    in_lab(|lab| {
        let (inside, outside) = (lab.file("box/data", MIB), lab.file("data", 2 * MIB));
        let daemon = lab.daemon(&[]);
        let mut command = Command::new("unshare");
        command.args(["--pid", "--mount", "--fork"]).arg(lab.compile("tests/hinter.c"));
        let hints = [
            ("chroot", inside.parent().unwrap()),
            ("path", &outside),
            ("path", Path::new("/../data")),
        ];
        let hinter = hinter(&mut command, &hints);
        until_cached(&inside, MIB);
        assert_eq!((cached(&outside), daemon.count("/hints/unreadable").unwrap()), (0, 1));
        hinter.finish();
        until_count(&daemon, "/model/streams", 0);
    });
}

#[test]
fn hints_for_other_files_and_other_kinds_do_nothing() {
    in_lab(|lab| {
        let (inside, outside, pipe) =
            (lab.file("in/data", MIB), lab.file("data", MIB), lab.rig.path().join("in/pipe"));
        succeed(Command::new("mkfifo").arg(&pipe));
        let daemon = Daemon::start(inside.parent().unwrap(), &[]).unwrap();
        let hints = [
            ("read", &*outside),
            ("path", &outside),
            ("path", &pipe),
            ("path", lab.rig.path()),
            ("path", &inside),
        ];
        let _hinter = hinter(&mut Command::new(lab.compile("tests/hinter.c")), &hints);
        until_cached(&inside, MIB);
        assert_eq!((cached(&outside), daemon.count("/hints/unmanaged").unwrap()), (0, 3));
    });
}

#[test]
fn a_deleted_file_is_fetched_through_its_reader() {
    in_lab(|lab| {
        let (path, daemon) = (lab.file("data", 4 * MIB), lab.daemon(&[]));
        let file = File::open(&path).unwrap();
        fs::remove_file(&path).unwrap();
        tip_hint::hint(&file, &Pattern::whole_file()).unwrap();
        until_count(&daemon, "/sources/0/prefetched_bytes", 4 * MIB);
    });
}

#[test]
fn files_that_change_under_a_hint_do_not_disturb_the_reader() {
    for with_daemon in [true, false] {
        in_lab(|lab| {
            let [slow, cut, deleted, replaced, piped] =
                ["slow", "cut", "deleted", "replaced", "piped"]
                    .map(|name| lab.file(name, 16 * MIB));
            let (new, last) = (lab.file("new", MIB), lab.file("last", 2 * MIB));
            lab.rig.cold(1, Media::Hdd).unwrap();
            let daemon = with_daemon.then(|| lab.daemon(&[]));
            let hints = [
                scattered(&slow, 500),
                [&cut, &deleted, &replaced, &piped, &last].map(|path| whole(path)).into(),
            ]
            .concat();
            let mut reader =
                lab.reader(&mut lab.tip_run(daemon.as_ref(), &lab.list("hints", &hints)));
            eventually(|| cached(&slow), |bytes| *bytes > 0);

            File::options().write(true).open(&cut).unwrap().set_len(5000).unwrap();
            [&deleted, &piped].iter().for_each(|path| fs::remove_file(path).unwrap());
            succeed(Command::new("mkfifo").arg(&piped));
            fs::rename(&new, &replaced).unwrap();
            until_cached(&last, 2 * MIB);
            let reads = [&cut, &replaced, &last].map(|path| whole(path));
            let totals = reader.read(&reads);
            reader.finish();
            reads.iter().for_each(|read| reads::drop_cache(&read.path).unwrap());
            assert_eq!(totals, plain_totals(lab, &reads));
            daemon.inspect(|daemon| until_count(daemon, "/model/streams", 0));
        });
    }
}

#[test]
fn malformed_messages_are_counted_and_ignored() {
    in_lab(|lab| {
        let daemon = lab.daemon(&[]);
        for message in [&[1u8, 1, 0][..], &[9; 16], &[1; 200]] {
            // SAFETY: the kernel rejects the option, and the probe only reads the message.
            let result = unsafe {
                libc::prctl(tip_wire::OPTION, -1i64, message.as_ptr(), message.len(), 0usize)
            };
            assert_eq!(result, -1);
        }
        until_count(&daemon, "/hints/malformed", 3);
        assert_eq!(daemon.count("/hints/accepted").unwrap(), 0);
    });
}
