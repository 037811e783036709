//! What the tests inside the guest share.

use std::fs::File;
use std::path::Path;
use std::process::Command;

use tip_rig::{built, reads, shell};

pub const DISKS: [&str; 4] = ["/dev/vda", "/dev/vdb", "/dev/vdc", "/dev/vdd"];
pub const MOUNT: &str = "/run/mount";

/// Gives a test blank disks, no devices and the module. It refuses to run outside the guest.
pub fn begin() {
    in_guest();
    // The log shows where the time goes.
    eprint!(
        "at {} s ",
        std::fs::read_to_string("/proc/uptime").unwrap().split('.').next().unwrap()
    );
    sh(&format!(
        "umount -q {MOUNT} || true; mkdir -p {MOUNT}; dmsetup remove_all; rm -rf $TIP_RECORDS /dev/mapper/[!c]*
         for disk in {}; do blkdiscard -f $disk; done; modprobe dm-tip",
        DISKS.join(" ")
    ));
}

pub fn in_guest() {
    assert!(
        std::env::var_os("TIP_GUEST").is_some(),
        "this test wipes disks, and runs only in the guest"
    );
}

/// Runs a script, in which `tip` is the built program.
#[track_caller]
pub fn sh(script: &str) -> String {
    let script = format!("tip() {{ {:?} \"$@\"; }}; {script}", built("tip").unwrap());
    shell(&script).unwrap_or_else(|error| panic!("{error:#}"))
}

/// What a command that must fail prints.
#[track_caller]
pub fn refusal(command: &str) -> String {
    sh(&format!("if {command} 2>&1; then echo 'it succeeded' >&2; exit 1; fi"))
}

pub fn create(name: &str, table: &str) {
    sh(&format!("dmsetup create {name} --table '{table}'"));
}

/// 512 MiB over all four disks, on dm-stripe.
pub fn stripe(name: &str) {
    create(name, &format!("0 1048576 striped 4 128 {} 0", DISKS.join(" 0 ")));
}

pub fn targets(name: &str) -> String {
    sh(&format!("dmsetup table {name} | cut -d' ' -f3 | xargs"))
}

/// One of the status's counts, for each disk.
pub fn counts(name: &str, field: &str) -> Vec<u64> {
    let output = Command::new("dmsetup").args(["status", name]).output().unwrap();
    let words = str::from_utf8(&output.stdout).unwrap().split_whitespace();
    words.filter_map(|word| word.strip_prefix(field)?.strip_prefix('=')?.parse().ok()).collect()
}

pub fn total(name: &str, field: &str) -> u64 {
    counts(name, field).iter().sum()
}

/// Prefetches every third page of a file's start. Closing a device waits for its reads.
pub fn flood(path: impl AsRef<Path>, count: u64) -> File {
    let file = File::open(path).unwrap();
    reads::prefetch(&file, (0..count).map(|n| 3 * n));
    file
}

#[track_caller]
pub fn until(good: impl FnMut() -> bool) {
    tip_rig::eventually(good, |good| *good);
}

/// Four disks that take 50 ms for a read, so that an emulated processor can get ahead of them. For a
/// shorter delay, dm-delay on Linux 6.12 spins.
pub fn slow_disks() -> Vec<String> {
    let slow = DISKS.iter().enumerate().map(|(n, disk)| {
        create(&format!("slow{n}"), &format!("0 262144 delay {disk} 0 50 {disk} 0 0"));
        format!("/dev/mapper/slow{n}")
    });
    slow.collect()
}
