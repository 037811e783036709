//! The package in a clean Debian with systemd, and `cargo install`. `make test-install` runs these.

use std::path::Path;
use std::process::Command;

use tip_rig::guest::{Guest, KERNELS};
use tip_rig::{FileSystem, Media, Rig, or_skip, output_of, shell, top_folder};

const SCHEMA: &str = "create table t (id integer primary key, k, pad);
    insert into t select value, random(), printf('%.900c', 'x') from generate_series(1, 200000); create index i on t (k)";

/// Runs a query cold, without the daemon and with it. `start` and `chill` are the caller's.
const RACE: &str = r#"
    query() {
        chill; TIMEFORMAT="$1: %R s"
        time setpriv --reuid=54321 sqlite3 -readonly "$data/db" "select sum(length(pad)) from (select pad from t order by k limit 2000)"
    }
    query plain; start; query "with tip"; tip status --json"#;

fn load(folder: &Path) {
    output_of(Command::new("sqlite3").arg(folder.join("db")).arg(SCHEMA)).unwrap();
    shell(&format!("chown 54321 {folder:?}/db; chmod 600 {folder:?}/db")).unwrap();
}

fn check(output: &str) {
    println!(
        "{}",
        output.lines().filter(|line| !line.starts_with(' ')).collect::<Vec<_>>().join("\n")
    );
    let status = &output[output.find("\n{\n").unwrap()..output.rfind("\n}").unwrap() + 2];
    let status: serde_json::Value = serde_json::from_str(status).unwrap();
    assert_eq!(output.matches("1800000\n").count(), 2);
    assert!(status["reads"]["prefetch_hit_bytes"].as_u64().unwrap() > 1500 * 4096, "{status}");
}

#[test]
fn the_package_works_under_its_unit_in_a_clean_guest() {
    let Some((mut guest, mut rig)) =
        or_skip(Guest::new(KERNELS[1])).zip(or_skip(Rig::start(FileSystem::Ext4)))
    else {
        return;
    };
    let (files, data, root) = (
        tempfile::tempdir().unwrap(),
        rig.path().join("image"),
        top_folder().join("target/clean-root.img"),
    );
    let (system, share) = (tempfile::tempdir_in("/var/tmp").unwrap(), guest.share().to_owned());
    load(files.path());
    shell(&format!(
        "chmod 755 {0:?}; mkfs.ext4 -qb4096 -d {0:?} {data:?} 400M; cp {root:?} {1:?}/root; cp {2:?}/target/{{debian/tip_*.deb,guest/6.12/module/dm-tip.ko}} {share:?}",
        files.path(), system.path(), top_folder()
    ))
    .unwrap();
    guest.disks = vec![("root".into(), system.path().join("root")), ("data".into(), data)];
    (guest.own_root, guest.uncached) = (true, true);
    rig.cold(8, Media::Hdd).unwrap();
    let script = format!(
        r#"trap 'journalctl -u tip -u "tip-array*" --no-pager -o cat' EXIT
        data=/srv/data; dpkg -i /run/share/tip_*.deb; systemd-analyze verify --man=no tip.service tip-array.service
        dmsetup create data --table '0 819200 linear /dev/vdb 0'; mount -m /dev/mapper/data $data
        sed -i 's|^paths = .*|paths = ["/srv/data"]|' /etc/tip/tip.toml
        chill() {{ dd if=$data/db iflag=nocache count=0 status=none; }}
        start() {{ systemctl enable --now tip; }}
        {RACE}
        tip doctor; systemctl reload tip; umount $data; sleep 65
        test $(systemctl show -P NRestarts tip) = 0; systemctl stop tip; test -s /var/lib/tip/history
        members() {{ for n in 0 1; do dmsetup create part$n --uuid part$n --table "0 65536 linear /dev/vdb $((n * 65536))"; done; }}
        unset DM_DISABLE_UDEV TIP_RECORDS; dmsetup remove data; insmod /run/share/dm-tip.ko; members; tip array create late /dev/mapper/part[01] --force
        udevadm settle; while systemctl list-jobs | grep -q tip-array@; do sleep 1; done
        dmsetup remove --retry late part0 part1; members
        timeout 60 sh -c 'until test -b /dev/mapper/late; do sleep 1; done'; systemctl start tip-array
        dpkg --purge tip; test ! -e /var/lib/tip"#
    );
    check(
        &guest
            .run(&["bash".into(), "-ec".into(), script.into()])
            .unwrap_or_else(|error| panic!("{error:#}")),
    );
}

#[test]
fn cargo_installs_it_from_git() {
    let Some(mut rig) = or_skip(Rig::start(FileSystem::Ext4)) else { return };
    let (home, top) = (tempfile::tempdir().unwrap(), top_folder().display());
    shell(&format!("cargo install --locked --git 'file://{top}' tip --root {:?} --target-dir '{top}/target/install'", home.path())).unwrap();
    load(rig.path());
    rig.cold(8, Media::Hdd).unwrap();
    check(
        &shell(&format!(
            r#"exec 2>&1; cd {:?}; data={:?}; export PATH=$PWD/bin:$PATH TIP_SOCKET=$PWD/socket
        chill() {{ dd if=$data/db iflag=nocache count=0 status=none; }}
        start() {{
            tip daemon $data --history history --metrics 127.0.0.1:0 & trap "kill $!; wait" EXIT
            until tip status >/dev/null 2>&1; do kill -0 $!; sleep 0.1; done
        }}
        {RACE}"#,
            home.path(),
            rig.path()
        ))
        .unwrap(),
    );
}
