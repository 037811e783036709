//! The packages' contents. `make test-install` installs them in a clean guest.

use std::process::Command;

use tip_rig::{built, or_skip, output_of, shell, top_folder};

#[test]
fn the_package_has_all_that_an_admin_and_a_programmer_need() {
    let mut tools = ["dpkg-deb", "systemd-analyze"].into_iter();
    let Some(()) = or_skip(
        tools.try_for_each(|tool| output_of(Command::new(tool).arg("--version")).map(drop)),
    ) else {
        return;
    };
    let (work, program) = (tempfile::tempdir().unwrap(), built("tip").unwrap());
    let (top, built) = (top_folder().display(), program.parent().unwrap());
    let output = shell(&format!(
        r#"cd {:?}; "{top}/packaging/build-debs.sh" {built:?} .
        for package in *.deb; do dpkg-deb -x $package root; done
        dpkg-deb -f tip_*.deb Depends; find root -type f
        sed -i "s|=tip |=$PWD/root/usr/bin/tip |" root/lib/systemd/system/*
        grep -r -e udev-settle -e -Werror root/lib root/usr/src && exit 1
        . root/usr/src/*/dkms.conf; echo takes $(printf '%s\n' 5.15.0 6.0.9 6.1.0 6.12.1 7.0.1 | grep -E "$BUILD_EXCLUSIVE_KERNEL")
        systemd-analyze verify --man=no root/lib/systemd/system/* 2>&1 | (! grep 'tip.*service')
        export PKG_CONFIG_SYSROOT_DIR=$PWD/root PKG_CONFIG_LIBDIR=$(echo $PWD/root/usr/lib/*/pkgconfig)
        cc "{top}/client/hint/examples/column.c" -o column $(pkg-config --cflags --libs tip-hint)
        echo -n ab >data; echo sum $(LD_LIBRARY_PATH=$PKG_CONFIG_LIBDIR/.. ./column data 1 0)
        root/usr/bin/tip daemon --check --config root/etc/tip/tip.toml 2>&1 || true"#,
        work.path()
    ))
    .unwrap();
    for part in [
        "libelf1",
        "dmsetup",
        "rules.d/99-tip-array.rules",
        "man1/tip-daemon.1.gz",
        "man1/tip-cache-mount.1.gz",
        "system/tip-cache@.service",
        "completions/tip",
        "dashboards/tip.json",
        "/dkms.conf",
        "takes 6.1.0 6.12.1 7.0.1\n",
        "sum 195",
        "add a folder to `paths`",
    ] {
        assert!(output.contains(part), "{part}: {output}");
    }
}
