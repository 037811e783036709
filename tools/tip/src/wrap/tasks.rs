//! How many threads the helper may have. They count against limits that it shares with the command.

use std::fs::{read_dir, read_to_string};
use std::path::Path;

use nix::sys::resource::{Resource, getrlimit};

/// With less room than this, the command runs alone.
pub const MIN_ROOM: u64 = 64;
/// The helper takes one part in this many of the room, and never more than `AMPLE` gives it.
const SHARE: u64 = 8;
const AMPLE: u64 = 2048;
/// Its processes, and its threads that are in no pool.
const FIXED: u64 = 6;

fn number(path: impl AsRef<Path>) -> Option<u64> {
    read_to_string(path).ok()?.trim().parse().ok()
}

/// The kernel counts by real user. A process that ends meanwhile counts as none.
fn tasks_of(uid: u32) -> u64 {
    let threads = |status: String| {
        let field = |name| {
            status.lines().find_map(|line| line.strip_prefix(name)?.split_whitespace().next())
        };
        (field("Uid:")?.parse() == Ok(uid)).then(|| field("Threads:")?.parse::<u64>().ok())?
    };
    let processes = read_dir("/proc").into_iter().flatten().flatten();
    let processes =
        processes.filter(|entry| entry.file_name().as_encoded_bytes()[0].is_ascii_digit());
    processes.filter_map(|entry| threads(read_to_string(entry.path().join("status")).ok()?)).sum()
}

fn room_for_user() -> Option<u64> {
    let uid = Some(nix::unistd::getuid()).filter(|uid| !uid.is_root())?;
    let limit = getrlimit(Resource::RLIMIT_NPROC).ok()?.0;
    // The machine's count is quick to get, and mostly settles it.
    let load = read_to_string("/proc/loadavg").unwrap_or_default();
    let all = load.split(['/', ' ']).nth(4).and_then(|count| count.parse::<u64>().ok());
    let ample = all.is_some_and(|all| limit.saturating_sub(all) >= AMPLE);
    (!ample).then(|| limit.saturating_sub(tasks_of(uid.as_raw())))
}

/// A cgroup without the `pids` files, of either version, sets no limit.
fn room_in_cgroups() -> Option<u64> {
    let lines = read_to_string("/proc/self/cgroup").ok()?;
    let places = lines.lines().filter_map(|line| match line.split_once(":pids:/") {
        Some((_, below)) => Some(("/sys/fs/cgroup/pids", below)),
        None => Some(("/sys/fs/cgroup", line.strip_prefix("0::/")?)),
    });
    let folders = places.flat_map(|(top, below)| {
        Path::new(below).ancestors().map(move |up| Path::new(top).join(up))
    });
    let room = |folder: &Path| {
        Some(number(folder.join("pids.max"))?.saturating_sub(number(folder.join("pids.current"))?))
    };
    folders.filter_map(|folder| room(&folder)).min()
}

/// The threads that the helper's pools may have together, or nothing if there is no room for it.
pub fn allowance() -> Option<usize> {
    let room = room_for_user().into_iter().chain(room_in_cgroups()).fold(AMPLE, u64::min);
    (room >= MIN_ROOM).then(|| (room / SHARE - FIXED) as usize)
}
