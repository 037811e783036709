//! Watches the disks under the managed file systems, and tells the engine what dm-tip reports.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use tip_dm::buffer::BufferStats;
use tip_dm::disk::Disk;
use tip_dm::{DiskStats, Layout, Mapper, Survey};
use tip_ebpf::device_name;
use tip_engine::{DeviceId, DomainId, Engine, Memory, Nanos, PAGE_BYTES, Striping};

use crate::log::Logged;
use crate::paths::roots::ManagedPaths;
use crate::sys::channel::{Reply, Sender};
use crate::sys::privilege;

/// On dm-tip, and elsewhere.
const INTERVALS: [Duration; 2] = [Duration::from_millis(250), Duration::from_secs(2)];
/// A disk's service time is not taken from fewer requests.
const MIN_REQUESTS: u64 = 8;

const NO_VOLUME: &str = "keep its files on an LVM or striped volume with ext4 or XFS, and run `sudo tip array attach VOLUME --buffer 64M`";

pub(crate) struct Seen {
    survey: Survey,
    buffer: Option<BufferStats>,
    /// What would give it a buffer.
    remedy: Option<String>,
}

pub(crate) type Surveys = BTreeMap<DeviceId, Seen>;

/// A look at the disks, which is answered with the devices to look at next.
pub(crate) struct Look(pub Surveys, pub Reply<BTreeSet<DeviceId>>);

/// The latest look.
#[derive(Default)]
pub(crate) struct Arrays {
    surveys: Surveys,
    seen_at: Nanos,
    /// The engine's domain for each device that has a buffer, or had one that is still in use.
    domains: BTreeMap<DeviceId, DomainId>,
}

/// What would let tip help a program that uses `O_DIRECT` on a device, or on one that is not known.
pub fn buffer_remedy(mapper: Option<&Mapper>, disk: Option<Disk>) -> String {
    let Some((disk, name)) = disk.and_then(|disk| Some((disk, disk.attribute("dm/name")?))) else {
        return NO_VOLUME.into();
    };
    // Without privileges its targets are not known, and the command itself will tell.
    let targets = mapper.and_then(|mapper| mapper.status(&name).ok()).unwrap_or_default();
    if !targets.iter().all(|segment| ["tip", "striped", "linear"].contains(&&*segment.target)) {
        return NO_VOLUME.into();
    }
    let is_plain = !name.starts_with('-')
        && name.chars().all(|c| c.is_ascii_alphanumeric() || "_-.+".contains(c));
    let name = if is_plain { name } else { disk.node().display().to_string() };
    format!("run `sudo tip array attach {name} --buffer 64M`")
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
    let see = |disk| {
        let survey = tip_dm::survey(mapper.as_ref(), disk);
        let attached = mapper.as_ref().filter(|_| survey.layout == Layout::DmTip);
        let buffer = attached.and_then(|mapper| BufferStats::of(mapper, disk));
        let remedy = buffer
            .is_none()
            .then(|| buffer_remedy(mapper.as_ref().filter(|_| attached.is_none()), Some(disk)));
        Seen { survey, buffer, remedy }
    };
    disks.map(|(id, disk)| (id, see(disk))).collect()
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
            let plain = arrays.values().all(|seen| seen.survey.layout != Layout::DmTip);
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
        self.surveys.iter().map(|(device, seen)| (*device, &seen.survey))
    }

    pub fn buffers(&self) -> impl Iterator<Item = (DeviceId, BufferStats)> {
        self.surveys.iter().filter_map(|(device, seen)| Some((*device, seen.buffer?)))
    }

    /// The domain of a device's buffer, if it has one. An engine that enforces one size has only the first.
    pub fn buffer_of(&self, device: DeviceId) -> Option<DomainId> {
        self.surveys.get(&device)?.buffer?;
        Some(self.domains.get(&device).copied().unwrap_or(DomainId::FIRST))
    }

    pub fn remedy_for(&self, device: DeviceId) -> &str {
        self.surveys.get(&device).and_then(|seen| seen.remedy.as_deref()).unwrap_or(NO_VOLUME)
    }

    pub fn seen_at(&self) -> Nanos {
        self.seen_at
    }

    /// How many disks a device is known to have.
    pub fn disks_of(&self, device: DeviceId) -> usize {
        self.surveys.get(&device).map_or(0, |seen| seen.survey.disks.len())
    }

    pub fn update(&mut self, at: Nanos, engine: &mut Engine, arrays: Surveys) {
        for (device, Seen { survey: now, .. }) in &arrays {
            let before = self
                .surveys
                .get(device)
                .map(|seen| &seen.survey)
                .filter(|before| before.layout == Layout::DmTip);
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
        self.update_domains(engine);
    }

    fn update_domains(&mut self, engine: &mut Engine) {
        let buffers: BTreeMap<_, _> = self.buffers().collect();
        self.domains.retain(|device, id| buffers.contains_key(device) || !engine.close_domain(*id));
        for (device, buffer) in buffers {
            let pages = buffer.size_bytes / PAGE_BYTES;
            let memory = Memory { limit: pages, capacity: pages, cached: 0, strained: false };
            match self.domains.get(&device) {
                Some(id) => engine.measured(self.seen_at, *id, memory),
                None => self
                    .domains
                    .extend(engine.open_buffer(self.seen_at, memory).map(|id| (device, id))),
            }
        }
    }

    /// The devices whose prefetches must be tagged.
    pub fn on_dm_tip(&self) -> Vec<DeviceId> {
        self.iter()
            .filter(|(_, survey)| survey.layout == Layout::DmTip)
            .map(|(device, _)| device)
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
