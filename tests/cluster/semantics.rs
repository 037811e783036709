//! The mount behaves as SOURCE does.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::os::unix::process::CommandExt;
use std::process::Command;

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};
use nix::sys::signal::Signal;
use rustix::fs::{FlockOperation, flock};
use tip_rig::{shell, top_folder};

use super::*;

#[test]
fn everyday_operations_and_their_errors_are_as_on_source() {
    in_cluster(|lab, cluster| {
        let [node] = nodes(cluster, lab.rig.path());
        let [plain, mounted] = [lab.rig.path().join("plain"), node.join("mounted")].map(|folder| {
            fs::create_dir(&folder).unwrap();
            let mut script = Command::new(top_folder().join("tests/cluster/ordinary.sh"));
            succeed(script.arg(STRANGER.to_string()).current_dir(folder))
        });
        assert!(plain.contains("it runs") && !plain.contains("command not found"), "{plain}");
        assert_eq!(mounted, plain);
        let inodes = [node.join("plain/a"), lab.rig.path().join("plain/a")]
            .map(|path| path.metadata().unwrap().ino());
        assert_eq!(inodes[0], inodes[1]);
    });
}

#[test]
fn a_user_cannot_read_a_private_file_that_is_cached() {
    in_cluster(|lab, cluster| {
        let files = ["private", "closed/open", "revoked"].map(|name| data_file(lab, name, MIB).0);
        set_mode(&files[0], 0o600);
        set_mode(files[1].parent().unwrap(), 0o700);
        settle();
        let [node] = nodes(cluster, lab.rig.path());
        let cat = |name| {
            Command::new("cat").arg(node.join(name)).uid(STRANGER).gid(STRANGER).output().unwrap()
        };
        assert_eq!(cat("revoked").stdout.len() as u64, MIB);
        set_mode(&files[2], 0o640);
        for name in ["private", "closed/open", "revoked"] {
            assert_eq!(fs::read(node.join(name)).unwrap().len() as u64, MIB);
            let output = cat(name);
            assert!(
                output.stdout.is_empty() && text(&output.stderr).contains("Permission denied"),
                "{name}"
            );
        }
    });
}

#[test]
fn writes_reach_source_at_once_and_mapped_stores_by_the_end() {
    in_cluster(|lab, cluster| {
        let ((path, _), [mut node]) = (data_file(lab, "data", MIB), nodes(cluster, lab.rig.path()));
        let file = File::options().read(true).write(true).open(node.join("data")).unwrap();
        // SAFETY: nothing shortens the file while it is mapped.
        let mut mapped = unsafe { memmap2::MmapMut::map_mut(&file) }.unwrap();
        file.write_all_at(b"written", 10).unwrap();
        assert_eq!([&fs::read(&path).unwrap()[10..17], &mapped[10..17]], [b"written"; 2]);
        mapped[..6].copy_from_slice(b"synced");
        mapped.flush().unwrap();
        assert!(fs::read(&path).unwrap().starts_with(b"synced"));
        mapped[..6].copy_from_slice(b"stored");
        assert!(node.stop(Signal::SIGTERM).unwrap().success());
        assert!(fs::read(&path).unwrap().starts_with(b"stored"));
    });
}

#[test]
fn a_full_source_fails_the_write() {
    in_cluster(|lab, cluster| {
        let source = Mounted::new("tmpfs", "size=1m", lab.scratch("small"));
        let [node] = nodes(cluster, &source.0);
        assert_eq!(
            fs::write(node.join("data"), vec![1; 2 << 20]).unwrap_err().raw_os_error(),
            Some(libc::ENOSPC)
        );
        assert_eq!(rustix::fs::statvfs(node.path()).unwrap().f_bavail, 0);
    });
}

fn range(kind: i32, first: i64) -> libc::flock {
    libc::flock { l_type: kind as _, l_whence: 0, l_start: first, l_len: 10, l_pid: 0 }
}

#[test]
fn locks_hold_across_nodes_and_bring_fresh_data() {
    in_cluster(|lab, cluster| {
        let ((path, _), all) = (data_file(lab, "data", MIB), nodes::<2>(cluster, lab.rig.path()));
        let open = |path: &Path| File::options().read(true).write(true).open(path).unwrap();
        let [one, two, direct] =
            [&all[0].join("data"), &all[1].join("data"), &path].map(|path| open(path));
        let set = |file: &File, kind, first| {
            fcntl(file, FcntlArg::F_SETLK(&range(kind, first))).map(drop)
        };
        two.read_exact_at(&mut [0; 5], 0).unwrap();
        set(&one, libc::F_WRLCK, 0).unwrap();
        assert_eq!(
            [&two, &direct].map(|file| set(file, libc::F_RDLCK, 9)),
            [Err(Errno::EAGAIN); 2]
        );
        set(&two, libc::F_WRLCK, 10).unwrap();
        let mut found = range(libc::F_RDLCK, 5);
        fcntl(&one, FcntlArg::F_OFD_GETLK(&mut found)).unwrap();
        assert_eq!((found.l_type.into(), found.l_start, found.l_len), (libc::F_WRLCK, 0, 10));
        std::thread::scope(|scope| {
            scope.spawn(|| {
                let mut data = [0; 5];
                fcntl(&two, FcntlArg::F_SETLKW(&range(libc::F_RDLCK, 0))).unwrap();
                two.read_exact_at(&mut data, 0).unwrap();
                assert_eq!(&data, b"fresh");
            });
            one.write_all_at(b"fresh", 0).unwrap();
            // Closing any descriptor of a file ends the process's locks on it.
            drop(open(&all[0].join("data")));
        });

        fcntl(&one, FcntlArg::F_OFD_SETLK(&range(libc::F_WRLCK, 100))).unwrap();
        found = range(libc::F_RDLCK, 100);
        fcntl(&one, FcntlArg::F_GETLK(&mut found)).unwrap();
        assert_eq!(found.l_pid as u32, std::process::id());

        flock(&one, FlockOperation::LockExclusive).unwrap();
        assert!(
            [&two, &direct]
                .iter()
                .all(|file| flock(file, FlockOperation::NonBlockingLockShared).is_err())
        );
        // Its wait ends by a signal.
        let waiter = Command::new("flock")
            .args(["-w", "0.1", "-E", "9"])
            .arg(all[1].join("data"))
            .arg("true")
            .status();
        assert_eq!(waiter.unwrap().code(), Some(9));
        drop(one);
        flock(&two, FlockOperation::LockExclusive).unwrap();
        fcntl(&two, FcntlArg::F_SETLKW(&range(libc::F_WRLCK, 100))).unwrap();
    });
}

#[test]
fn git_runs_on_it() {
    in_cluster(|lab, cluster| {
        let all = nodes::<2>(cluster, lab.rig.path());
        let ([one, two], docs) = (all.each_ref().map(CacheMount::path), top_folder().join("docs"));
        let output = shell(&format!(
            "export GIT_CONFIG_GLOBAL=/dev/null GIT_{{AUTHOR,COMMITTER}}_{{NAME,EMAIL}}=tip
            cd {one:?}; git init -qb main first; cd first; cp -r {docs:?} .; git add .; git commit -qm one
            cd {two:?}/first; git checkout -qb side; echo new >>docs/admin.md; git commit -qam two; git gc -q
            cd {one:?}/first; git checkout -q main; git merge -q side; git fsck --strict
            cd {two:?}; git clone -q first second; diff -r first/docs second/docs
            cd {one:?}/second; git status --short; git log --format=%s"
        ));
        assert_eq!(output.unwrap(), "two\none");
    });
}

#[test]
fn sqlite_runs_on_it_from_several_nodes_at_once() {
    in_cluster(|lab, cluster| {
        let all = nodes::<2>(cluster, lab.rig.path());
        let ([one, two], source) = (all.each_ref().map(CacheMount::path), lab.rig.path());
        let output = shell(&format!(
            r#"add() {{ yes 'begin immediate; insert into t select count(*), randomblob(9000) from t; commit;' |
                head -40 | sqlite3 -bail -cmd '.timeout 60000' "$1" || [ "${{PIPESTATUS[2]}}" = 0 ]; }}
            sqlite3 {one:?}/shared 'create table t(n primary key, b)'
            sqlite3 {one:?}/wal 'pragma journal_mode=wal; create table t(n primary key, b)'
            for file in {{{one:?},{two:?},{source:?}}}/shared {one:?}/wal {one:?}/wal; do add "$file" & all+=($!); done
            for one in "${{all[@]}}"; do wait "$one"; done
            for file in {two:?}/{{shared,wal}}; do sqlite3 "$file" 'pragma integrity_check; select max(n) from t'; done"#
        ));
        assert_eq!(output.unwrap(), "wal\nok\n119\nok\n79");
    });
}

#[test]
fn fio_verifies_its_writes_on_the_same_node_and_another() {
    in_cluster(|lab, cluster| {
        let all = nodes::<2>(cluster, lab.rig.path());
        for way in
            ["psync --bsrange=1k-200k", "mmap --bs=16k", "libaio --direct=1 --iodepth=8 --bs=32k"]
        {
            for (node, only) in all.iter().zip(["", "--verify_only"]) {
                let (folder, name) = (node.path(), way.split(' ').next().unwrap());
                let report = shell(&format!(
                    "fio --name={name} --directory={folder:?} --size=6m --numjobs=2 --rw=randwrite --verify=crc32c \
                    --verify_fatal=1 --verify_state_save=0 --group_reporting --ioengine={way} {only}"
                ));
                assert!(
                    report.as_ref().unwrap().contains("err= 0")
                        && report.unwrap().contains("READ:")
                );
                settle();
            }
        }
        assert!(
            all[1].count("stored_bytes_total").unwrap() + fetched_from(&all[1], "remote")
                > 30 * MIB
        );
    });
}
