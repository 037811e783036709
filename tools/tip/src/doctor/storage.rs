//! Checks of the file systems under the paths, their devices, and their readers.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use tip_daemon::links::Link;
use tip_daemon::mounts::{self, Mount};
use tip_daemon::roots::ManagedPaths;
use tip_daemon::text::printable;
use tip_dm::buffer::BufferStats;
use tip_dm::disk::Disk;
use tip_dm::{Layout, Mapper};

use super::Report;

/// Past this, each sequential-looking miss reads far more than a database wants.
const LARGE_READAHEAD_KB: u64 = 16 << 10;
/// The most descriptors of one process that are looked at.
const MAX_DESCRIPTORS: usize = 1 << 14;

fn check_device(report: &mut Report, disk: Disk, is_btrfs: bool) {
    let (mapper, name) = (disk.attribute("dm/name").and_then(|_| Mapper::open().ok()), disk.name());
    let survey = tip_dm::survey(mapper.as_ref(), disk);
    let members: Vec<_> = survey.disks.iter().map(|member| printable(&member.disk)).collect();
    let layer = match survey.layout {
        Layout::DmTip => "dm-tip",
        Layout::DeviceMapper => "device mapper",
        Layout::Md => "software RAID",
        Layout::Single => "",
    };
    report.ok(
        "device",
        match layer {
            "" => format!("{name} shows no member disks. tip gains most where it has several"),
            _ => format!("{name} is {layer}, over {}", members.join(", ")),
        },
    );
    let volume = mapper
        .as_ref()
        .zip(disk.attribute("dm/name"))
        .and_then(|(mapper, name)| mapper.volume(&name).ok()?);
    let striped =
        volume.filter(|volume| members.len() > 1 && tip_dm::table::attached(&volume.table).is_ok());
    let module = Path::new("/sys/module/dm_tip").exists()
        || std::process::Command::new("modinfo")
            .arg("dm-tip")
            .output()
            .is_ok_and(|output| output.status.success());
    let waits = format!("{name} is not on dm-tip, so other reads queue behind prefetches");
    match (survey.layout, striped) {
        // The daemon knows a file's device by its number, and btrfs gives its files numbers of its own.
        (Layout::DmTip, _) | (_, Some(_)) if is_btrfs => report.note(
            "module",
            format!(
                "dm-tip is not used under btrfs, so other reads of {name} queue behind prefetches"
            ),
            "set max_prefetch_rate, or keep the data on ext4 or XFS",
        ),
        (Layout::DmTip, _) => {
            report.ok("module", format!("dm-tip holds the prefetches of {name} back"));
        }
        (_, Some(volume)) if module => report.note(
            "module",
            waits,
            format!("sudo tip array attach {}", printable(volume.name)),
        ),
        (_, Some(_)) => report.note(
            "module",
            waits,
            "install the package tip-dkms, then use `tip array attach`",
        ),
        _ => report.ok(
            "module",
            format!(
                "dm-tip is {}installed; only striped volumes use it",
                if module { "" } else { "not " }
            ),
        ),
    }
    let queue = disk.whole().unwrap_or(disk);
    let usual = format!("sudo blockdev --setra 256 /dev/{}", queue.name());
    match queue.attribute("queue/read_ahead_kb").and_then(|text| text.parse::<u64>().ok()) {
        Some(0) => report.note(
            "readahead",
            format!("it is off on {name}, and tip leaves sequential reads to it"),
            usual,
        ),
        Some(kb @ LARGE_READAHEAD_KB..) => report.note(
            "readahead",
            format!("{kb} KiB on {name} may crowd scattered reads out"),
            usual,
        ),
        Some(kb) => report.ok("readahead", format!("{kb} KiB on {name}")),
        None => {}
    }
}

fn check_mount(report: &mut Report, mount: &Mount) {
    let (place, kind) = (printable(&mount.point), printable(&mount.kind));
    match &*kind {
        "ext4" | "xfs" | "btrfs" => report.ok("file system", format!("{place} is {kind}")),
        "zfs" => report.fail(
            "file system",
            format!("{place} is ZFS, which reads past the page cache"),
            "keep the data on ext4, XFS or btrfs",
        ),
        _ => report.note(
            "file system",
            format!("{place} is {kind}, which tip is not tested on"),
            "see what `tip daemon --observe` says, or use ext4, XFS or btrfs",
        ),
    }
    if let Ok(disk) = Disk::at(&mount.source) {
        check_device(report, disk, kind == "btrfs");
    }
}

/// The device of a managed file that a process has open with `O_DIRECT`, as far as this user can see.
fn direct_device(process: &Path, managed: &ManagedPaths) -> Option<Disk> {
    let descriptors = fs::read_dir(process.join("fd")).into_iter().flatten().flatten();
    let link = descriptors.take(MAX_DESCRIPTORS).find(|link| {
        let info =
            fs::read_to_string(process.join("fdinfo").join(link.file_name())).unwrap_or_default();
        let flags = info
            .lines()
            .find_map(|line| i32::from_str_radix(line.strip_prefix("flags:")?.trim(), 8).ok());
        flags.is_some_and(|flags| {
            flags & libc::O_DIRECT != 0 && flags & libc::O_ACCMODE != libc::O_WRONLY
        }) && link
            .path()
            .read_link()
            .is_ok_and(|path| managed.roots.iter().any(|root| path.starts_with(&root.shown)))
    })?;
    Some(Disk::of(fs::metadata(link.path()).ok()?.dev()))
}

fn check_direct_readers(report: &mut Report, managed: &ManagedPaths) {
    let processes = fs::read_dir("/proc").into_iter().flatten().flatten();
    let direct = processes.filter_map(|process| {
        let pid: u32 = process.file_name().to_str()?.parse().ok()?;
        let disk = direct_device(&process.path(), managed)?;
        let name = fs::read(process.path().join("comm")).ok()?;
        Some((printable(&*String::from_utf8_lossy(name.trim_ascii_end())), (pid, disk)))
    });
    let direct: BTreeMap<_, _> = direct.collect();
    if direct.is_empty() {
        report.ok("O_DIRECT", "no program has these files open with it");
    }
    for (name, (pid, disk)) in direct {
        let mapper = disk.attribute("dm/name").and_then(|_| Mapper::open().ok());
        let text = format!("{name} (process {pid}) reads past the page cache");
        match mapper.as_ref().and_then(|mapper| BufferStats::of(mapper, disk)) {
            Some(_) => report.ok("O_DIRECT", format!("{text}, and dm-tip's buffer serves it")),
            None => report.note(
                "O_DIRECT",
                format!("{text}, so tip can help it only through dm-tip's buffer"),
                tip_daemon::buffer_remedy(mapper.as_ref(), Some(disk)),
            ),
        }
    }
}

/// `managed` has the folders that a running daemon manages.
pub(super) fn check_links(report: &mut Report, links: &[Link], managed: &[String]) {
    for Link { path, target, refusal } in links {
        let text = format!("{} leads to {}", printable(path), printable(target));
        match refusal.filter(|_| !managed.iter().any(|folder| target.starts_with(folder))) {
            None => report.ok("link", format!("{text}, which is managed too")),
            Some(cause) => report.note(
                "link",
                format!("{text}, which is not managed, since {cause}"),
                format!("if it holds data, add {} to the paths", printable(target)),
            ),
        }
    }
}

pub(super) fn check(report: &mut Report, managed: &ManagedPaths) {
    let (all, mut seen) = (mounts::all(), BTreeSet::new());
    let mounts = managed.roots.iter().filter_map(|root| mounts::holding(&all, &root.path));
    mounts.filter(|mount| seen.insert(mount.device)).for_each(|mount| check_mount(report, mount));
    if !managed.roots.is_empty() {
        check_direct_readers(report, managed);
    }
}
