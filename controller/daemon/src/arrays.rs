//! Watches the disks under the managed file systems, and tells the engine what dm-tip reports.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use tip_dm::disk::Disk;
use tip_dm::{DiskStats, Layout, Mapper, Survey};
use tip_ebpf::device_name;
use tip_engine::{DeviceId, Engine, Nanos, Striping};

use crate::log::Logged;
use crate::paths::roots::ManagedPaths;
use crate::sys::channel::{Reply, Sender};
use crate::sys::privilege;

/// On dm-tip, and elsewhere.
const INTERVALS: [Duration; 2] = [Duration::from_millis(250), Duration::from_secs(2)];
/// A disk's service time is not taken from fewer requests.
const MIN_REQUESTS: u64 = 8;

pub(crate) type Surveys = BTreeMap<DeviceId, Survey>;

/// A look at the disks, which is answered with the devices to look at next.
pub(crate) struct Look(pub Surveys, pub Reply<BTreeSet<DeviceId>>);

/// The latest look.
#[derive(Default)]
pub(crate) struct Arrays {
    surveys: Surveys,
    seen_at: Nanos,
}

/// What happened between two looks at the same disks.
fn striping(before: &[DiskStats], now: &[DiskStats]) -> Striping {
    let work = before.iter().zip(now).map(|(before, now)| {
        (
            (now.busy_seconds - before.busy_seconds).max(0.0),
            now.completed.saturating_sub(before.completed),
        )
    });
    let total: f64 = work.clone().map(|(busy, _)| busy).sum();
    let busiest = work.max_by(|one, other| one.0.total_cmp(&other.0));
    let busiest = busiest.filter(|(busy, requests)| *busy > 0.0 && *requests >= MIN_REQUESTS);
    Striping {
        disks: now.len() as u32,
        service: busiest
            .map(|(busy, requests)| Duration::from_secs_f64(busy / requests as f64).into()),
        skew: busiest.map_or(1.0, |(busy, _)| busy * now.len() as f64 / total),
    }
}

pub(crate) fn devices_of(managed: &ManagedPaths) -> BTreeSet<DeviceId> {
    managed.roots.iter().map(|root| root.top.file_system).collect()
}

fn look(devices: &BTreeSet<DeviceId>) -> Surveys {
    let disks = devices.iter().filter_map(|id| Some((*id, device_name(*id).parse::<Disk>().ok()?)));
    let _raised = privilege::raise();
    // An open mapper would keep its module from being unloaded.
    let mapper = disks
        .clone()
        .find_map(|(_, disk)| disk.attribute("dm/name"))
        .and_then(|_| Mapper::open().or_debug("dm-tip would go unnoticed"));
    disks.map(|(id, disk)| (id, tip_dm::survey(mapper.as_ref(), disk))).collect()
}

/// Takes a first look, and starts a thread that keeps looking. That thread alone may use device mapper.
pub(crate) fn watch(managed: &ManagedPaths, looks: Sender<Look>) -> std::io::Result<Surveys> {
    let mut devices = devices_of(managed);
    let (first, (confined, wait)) = (look(&devices), std::sync::mpsc::sync_channel(1));
    let watch = move || {
        // The receiver waits for this.
        let _ = confined.send(privilege::confine_to_mapper());
        loop {
            let arrays = look(&devices);
            let plain = arrays.values().all(|survey| survey.layout != Layout::DmTip);
            let wanted = looks.ask(|next| Look(arrays, next));
            devices = wanted.unwrap_or(devices);
            std::thread::sleep(INTERVALS[usize::from(plain)]);
        }
    };
    std::thread::Builder::new().name("tip-disks".into()).spawn(watch)?;
    wait.recv().map_err(std::io::Error::other)?.map(|()| first)
}

impl Arrays {
    pub fn iter(&self) -> impl Iterator<Item = (DeviceId, &Survey)> {
        self.surveys.iter().map(|(device, survey)| (*device, survey))
    }

    pub fn seen_at(&self) -> Nanos {
        self.seen_at
    }

    /// How many disks a device is known to have.
    pub fn disks_of(&self, device: DeviceId) -> usize {
        self.surveys.get(&device).map_or(0, |survey| survey.disks.len())
    }

    pub fn update(&mut self, at: Nanos, engine: &mut Engine, arrays: Surveys) {
        for (device, now) in &arrays {
            let before = self.surveys.get(device).filter(|before| before.layout == Layout::DmTip);
            if now.layout == Layout::DmTip {
                if before.is_none() {
                    tracing::info!(
                        "device {} is on dm-tip, with {} disks",
                        device_name(*device),
                        now.disks.len()
                    );
                }
                engine.striped(*device, Some(striping(&before.unwrap_or(now).disks, &now.disks)));
            } else if before.is_some() {
                tracing::warn!(
                    "device {} is no longer on dm-tip; if LVM has put its own table back, run `tip array assemble`",
                    device_name(*device)
                );
                engine.striped(*device, None);
            }
        }
        (self.surveys, self.seen_at) = (arrays, at);
    }

    /// The devices whose prefetches must be tagged.
    pub fn on_dm_tip(&self) -> Vec<DeviceId> {
        self.surveys
            .iter()
            .filter(|(_, survey)| survey.layout == Layout::DmTip)
            .map(|(device, _)| *device)
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_busiest_disk_gives_the_service_time_and_the_skew() {
        let disk = |(completed, busy_seconds)| DiskStats {
            completed,
            busy_seconds,
            ..DiskStats::default()
        };
        let before = [(100, 1.0), (100, 1.0)].map(disk);
        let expected = Striping { disks: 2, service: Some(Nanos::millis(5)), skew: 1.5 };
        assert_eq!(striping(&before, &[(200, 1.25), (250, 1.75)].map(disk)), expected);
        // A new table counts from zero.
        assert_eq!(striping(&before, &[(9, 0.1), (9, 0.1)].map(disk)).service, None);
    }
}
