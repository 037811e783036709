//! Checks of the machine as a whole.

use std::path::Path;

use tip_daemon::status::Status;
use tip_daemon::text::printable;

use super::Report;

/// Returns whether the probes could be loaded.
pub(super) fn check(report: &mut Report) -> bool {
    let release =
        printable(std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default().trim());
    let version: Vec<u32> =
        release.split(|c: char| !c.is_ascii_digit()).take(2).flat_map(str::parse).collect();
    if version[..] < [6, 1][..] {
        report.fail("kernel", format!("Linux {release} is too old"), "use Linux 6.1 or later");
    } else if version[..] < [6, 14][..] {
        let text =
            format!("Linux {release}, on which catching hints adds a little to every system call");
        report.note("kernel", text, "none is needed; Linux 6.14 and later do without that");
    } else {
        report.ok("kernel", format!("Linux {release}"));
    }
    let has_btf = Path::new("/sys/kernel/btf/vmlinux").exists();
    match has_btf {
        true => report.ok("BTF", "the kernel describes its types"),
        false => report.fail(
            "BTF",
            "/sys/kernel/btf/vmlinux is missing",
            "use a kernel that is built with CONFIG_DEBUG_INFO_BTF",
        ),
    }
    let privileged = !matches!(tip_ebpf::check_support(), Err(tip_ebpf::Error::Privilege));
    match privileged {
        true => report.ok("privileges", "eBPF programs may be loaded"),
        false => {
            report.fail(
                "privileges",
                "the daemon and the test of its probes need root",
                "use sudo",
            );
        }
    }
    let controllers =
        std::fs::read_to_string("/sys/fs/cgroup/cgroup.controllers").unwrap_or_default();
    match controllers.split_whitespace().any(|name| name == "memory") {
        true => report.ok("cgroups", "containers' memory limits are followed"),
        false => report.note(
            "cgroups",
            "version 2 does not control memory, so prefetches are charged to the daemon",
            "if containers have memory limits, boot with systemd.unified_cgroup_hierarchy=1",
        ),
    }
    has_btf && privileged
}

pub(super) fn check_daemon(report: &mut Report, status: Option<&Status>) {
    let Some(status) = status else {
        return report.note(
            "daemon",
            "none is running",
            "try `sudo tip daemon PATH --observe`, or `sudo systemctl start tip`",
        );
    };
    if status.paused {
        report.note("daemon", "it is paused", "sudo tip resume");
    } else if status.reload_failed {
        report.note("daemon", "its latest reload was refused", "`sudo tip reload` names the line");
    } else {
        report.ok("daemon", format!("process {}. {}", status.pid, status.verdict()));
    }
    for path in &status.missing_paths {
        let text = format!("it waits for {}, which does not exist", printable(path));
        report.note("daemon", text, "mount or create it, or take it out of the paths");
    }
    if let Some(error) = &status.history_error {
        let text = format!("it cannot save its history: {}", printable(error));
        report.note("daemon", text, "make room there, or name another file with --history");
    }
    if status.lost_events > 0 {
        let text = format!("it has lost {} events", status.lost_events);
        report.note(
            "daemon",
            text,
            "if the count keeps rising, give it more processor time, or manage less",
        );
    }
}
