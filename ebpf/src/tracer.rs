//! The handle that steers the running programs and reads their counters.

use std::collections::HashSet;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};

use libbpf_rs::{Link, MapCore, MapFlags, MapHandle};
use tip_types::{DeviceId, Extent, FileId, Nanos, PAGE_BYTES, Sampling};

use crate::error::{Error, MAX_DEVICES, MAX_ROOTS};
use crate::event::CgroupId;
use crate::knobs::Knobs;
use crate::plain::take;
use crate::skeleton::types::{counters, file_id, following, group, knob};

/// The engine's name for the device that `stat` reports. It is the kernel's own encoding.
pub fn device_id(st_dev: u64) -> DeviceId {
    DeviceId(libc::major(st_dev) << 20 | libc::minor(st_dev))
}

/// A device as `MAJOR:MINOR`.
pub fn device_name(device: DeviceId) -> String {
    format!("{}:{}", device.0 >> 20, device.0 & 0xfffff)
}

/// A `struct file_id` with no generation.
fn file_key(device: DeviceId, inode: u64) -> Vec<u8> {
    [&inode.to_ne_bytes()[..], &device.0.to_ne_bytes(), &[0; 4]].concat()
}

/// What a thread of the tracing process, or of one that it has adopted, is named while it loads
/// regions. The first reads of their pages are reported more cheaply, and their removal not at all.
pub const LOADING_THREAD: &std::ffi::CStr = c"tip-load";

/// A folder or file at which a managed or excluded tree starts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Top {
    /// Its device, as `stat` gives it.
    pub device: DeviceId,
    /// Its number there.
    pub inode: u64,
    /// The device of its file system. Only on btrfs does that differ.
    pub file_system: DeviceId,
    /// What events call it, or `None` if it is excluded. It must not be `u32::MAX`.
    pub number: Option<u32>,
}

impl Top {
    /// The file systems of the managed ones among `tops`, if one tracer can take them all.
    pub fn file_systems(tops: &[Self]) -> Result<Vec<DeviceId>, Error> {
        let managed = tops.iter().filter(|top| top.number.is_some());
        let mut devices: Vec<_> = managed.map(|top| top.file_system).collect();
        devices.sort();
        devices.dedup();
        if tops.len() > MAX_ROOTS || devices.len() > MAX_DEVICES {
            return Err(Error::TooMany);
        }
        Ok(devices)
    }

    /// The managed tree number 0, in one device.
    pub fn of(status: &std::fs::Metadata) -> Self {
        use std::os::unix::fs::MetadataExt;
        let device = device_id(status.dev());
        Self { device, inode: status.ino(), file_system: device, number: Some(0) }
    }
}

/// Totals since tracing began, for managed files. The tracing process's own reads are left out.
#[derive(Clone, Copy, Debug, Default)]
pub struct Counters {
    /// Bytes read that were in the cache already.
    pub hit_bytes: u64,
    /// Bytes read that a program, or the kernel's readahead for it, had to fetch.
    pub miss_bytes: u64,
    /// Bytes read that the tracing process had fetched.
    pub prefetch_hit_bytes: u64,
    /// Page faults on mapped files.
    pub faults: u64,
    /// Bytes that entered the cache.
    pub inserted_bytes: u64,
    /// Bytes that left it.
    pub removed_bytes: u64,
    /// Times that a program slept for data.
    pub stalls: u64,
    /// How long they slept.
    pub stall_time: Nanos,
    /// Events that did not fit the ring.
    pub lost_events: u64,
    /// Hint calls that did not fit the ring, or whose message could not be read.
    pub lost_hints: u64,
    /// Bytes read with `O_DIRECT`.
    pub direct_bytes: u64,
}

pub(crate) struct Maps {
    pub ring: MapHandle,
    pub counters: MapHandle,
    pub knobs: Knobs,
    pub followed: MapHandle,
    pub devices: MapHandle,
    pub roots: MapHandle,
    pub asked: MapHandle,
    pub fresh: MapHandle,
    pub cgroups: MapHandle,
    pub looped: MapHandle,
}

/// The running programs.
pub struct Tracer {
    pub(crate) maps: Maps,
    pub(crate) links: Vec<Link>,
    page_bytes: u64,
    devices: Mutex<Vec<DeviceId>>,
    epoch: AtomicU64,
}

impl Tracer {
    pub(crate) fn new(page_bytes: u64, maps: Maps) -> Self {
        let tracer = Self {
            maps,
            links: Vec::new(),
            page_bytes,
            devices: Mutex::default(),
            epoch: 1.into(),
        };
        // New state has epoch 0, and must look stale.
        for epoch in [knob::KNOB_FOLLOW_EPOCH, knob::KNOB_CHECK_EPOCH, knob::KNOB_NAME_EPOCH] {
            tracer.new_epoch(epoch);
        }
        tracer
    }

    fn set(&self, which: knob, value: u64) {
        self.maps.knobs.set(which, &[value]);
    }

    fn new_epoch(&self, which: knob) {
        self.set(which, self.epoch.fetch_add(1, Ordering::Relaxed));
    }

    /// Adds a file system to those that are traced.
    pub fn watch(&self, device: DeviceId) -> Result<(), Error> {
        let mut devices = self.devices.lock().expect("no holder panics");
        if devices.contains(&device) {
            return Ok(());
        }
        if devices.len() == MAX_DEVICES {
            return Err(Error::TooMany);
        }
        devices.push(device);
        self.write_devices(&devices)
    }

    /// Replaces the managed and excluded paths. If they are too many, the old ones stay.
    pub fn set_roots(&self, tops: &[Top]) -> Result<(), Error> {
        let wanted = Top::file_systems(tops)?;
        let mut devices = self.devices.lock().expect("no holder panics");
        let mut stale: HashSet<_> = self.maps.roots.keys().collect();
        for top in tops {
            let key = file_key(top.device, top.inode);
            self.maps.roots.update(
                &key,
                &top.number.unwrap_or(u32::MAX).to_ne_bytes(),
                MapFlags::ANY,
            )?;
            stale.remove(&key);
        }
        stale.iter().try_for_each(|key| self.maps.roots.delete(key))?;
        *devices = wanted;
        self.recheck_files();
        self.resend_names();
        self.write_devices(&devices)
    }

    fn write_devices(&self, devices: &[DeviceId]) -> Result<(), Error> {
        let mut filter = [0; 16];
        for hash in devices.iter().map(|device| device.0.wrapping_mul(0x9e37_79b1) >> 22) {
            filter[hash as usize / 64] |= 1 << (hash % 64);
        }
        self.maps.knobs.set(knob::KNOB_DEVICE_FILTER, &filter);
        let mut words = vec![devices.len() as u32];
        words.extend(devices.iter().map(|device| device.0));
        words.resize(1 + MAX_DEVICES, 0);
        let value: Vec<u8> = words.into_iter().flat_map(u32::to_ne_bytes).collect();
        Ok(self.maps.devices.update(&[0; 4], &value, MapFlags::ANY)?)
    }

    /// Has all reads of a process and its descendants reported. A hint call does this by itself.
    pub fn follow(&self, pid: u32) {
        self.mark(pid, following::FOLLOW_HINTS);
    }

    /// Has a process's reads count as this one's, until it ends. Returns whether there was room.
    pub fn adopt(&self, pid: u32) -> bool {
        self.mark(pid, following::FOLLOW_HELPER)
    }

    fn mark(&self, pid: u32, how: following) -> bool {
        let marked =
            self.maps.followed.update(&pid.to_ne_bytes(), &[how.0 as u8], MapFlags::NO_EXIST);
        marked.map(|()| self.new_epoch(knob::KNOB_FOLLOW_EPOCH)).is_ok()
    }

    /// Sets which of a cgroup's hits are reported, and whether all that it fetches is droppable.
    /// `None` stands for every cgroup that has no setting of its own.
    pub fn configure(&self, cgroup: Option<CgroupId>, sampling: Sampling, contested: bool) {
        let key = cgroup.map_or(0, |cgroup| cgroup.0).to_ne_bytes();
        let value = [sampling.threshold, contested.into()].map(u32::to_ne_bytes);
        if let Err(error) = self.maps.cgroups.update(&key, value.as_flattened(), MapFlags::ANY) {
            tracing::warn!("a cgroup's reads are sampled as the machine's are: {error}");
        }
        self.new_epoch(knob::KNOB_FOLLOW_EPOCH);
    }

    /// Takes a cgroup's own setting away.
    pub fn unconfigure(&self, cgroup: CgroupId) {
        if cgroup.0 != 0 && self.maps.cgroups.delete(&cgroup.0.to_ne_bytes()).is_ok() {
            self.new_epoch(knob::KNOB_FOLLOW_EPOCH);
        }
    }

    /// Sets whether all sequential reads of a file are reported, for up to 64 files.
    pub fn set_looped(&self, file: FileId, looped: bool) {
        let mut key = file_key(file.device, file.inode);
        key[12..].copy_from_slice(&file.generation.to_ne_bytes());
        let map = &self.maps.looped;
        let set = if looped { map.update(&key, &[1], MapFlags::ANY) } else { map.delete(&key) };
        if let Err(error) = set {
            tracing::debug!("cannot tell the probes of a loop: {error}");
        }
        self.set(knob::KNOB_LOOPS, map.keys().count() as u64);
    }

    /// The parts of an extent that came from the disk for a followed or contested reader, and that
    /// nobody else has read, written or mapped since.
    pub fn droppable(&self, extent: Extent) -> Vec<Extent> {
        self.marked(extent, |group| group.held | group.prefetched)
    }

    /// The parts of an extent that are known to have come from the disk and not been read since.
    pub fn unread(&self, extent: Extent) -> Vec<Extent> {
        self.marked(extent, |group| group.demanded | group.prefetched)
    }

    fn marked(&self, extent: Extent, marks: fn(group) -> u64) -> Vec<Extent> {
        let scale = self.page_bytes / PAGE_BYTES;
        let FileId { device, inode, .. } = extent.file;
        let file = inode.wrapping_mul(0x9e37_79b9_7f4a_7c15).wrapping_add(device.0.into());
        let (mut runs, mut bits) = (Vec::<Extent>::new(), None);
        for page in extent.first.div_ceil(scale)..extent.end() / scale {
            bits.take_if(|_| page % 64 == 0);
            let bits = *bits.get_or_insert_with(|| {
                let key = [file, page / 64].map(u64::to_ne_bytes);
                // After an error nothing is dropped, which is safe.
                let value =
                    self.maps.fresh.lookup(key.as_flattened(), MapFlags::ANY).ok().flatten();
                let group = value.and_then(|value| take::<group>(&mut &value[..]));
                group.map_or(0, marks)
            });
            match runs.last_mut() {
                _ if bits >> (page % 64) & 1 == 0 => {}
                Some(run) if run.end() == page * scale => run.pages += scale,
                _ => runs.push(Extent { first: page * scale, pages: scale, ..extent }),
            }
        }
        runs
    }

    /// Undoes [`Self::follow`].
    pub fn unfollow(&self, pid: u32) {
        if self.maps.followed.delete(&pid.to_ne_bytes()).is_ok() {
            self.new_epoch(knob::KNOB_FOLLOW_EPOCH);
        }
    }

    /// Has the next event that finds at least `bytes` in the ring signal its descriptor, once.
    /// Hints, and stalls and exits of followed processes, always do.
    pub fn wake_at(&self, bytes: u64) {
        self.set(knob::KNOB_WAKE_BYTES, bytes);
    }

    /// Has it signalled too once this many reads have waited for the disk.
    pub fn wake_after_stalls(&self, stalls: u64) {
        self.set(knob::KNOB_WAKE_STALLS, stalls);
    }

    /// Sets whether every read's pages are looked at. Otherwise a reader that has long had only hits
    /// is looked at now and then, and its use of a prefetched or droppable page may go unnoticed.
    pub fn set_exact(&self, exact: bool) {
        self.set(knob::KNOB_EXACT, exact.into());
    }

    /// Has the direct reads of other devices reported only now and then, with the waiting of those between.
    pub fn sum_direct_reads_except(&self, devices: impl Iterator<Item = DeviceId>) {
        let bits = devices.map(|device| 1 << (device.0.wrapping_mul(0x9e37_79b1) >> 26));
        self.set(knob::KNOB_SUMMED_DEVICES, !bits.fold(0, |all, bit: u64| all | bit));
    }

    /// Has each file's place checked at its next use, so that renames are noticed.
    pub fn recheck_files(&self) {
        self.new_epoch(knob::KNOB_CHECK_EPOCH);
    }

    /// Has each file's name sent again with its next event.
    pub fn resend_names(&self) {
        self.new_epoch(knob::KNOB_NAME_EPOCH);
    }

    /// Names an open file as events will, if it is managed. Its name is in the ring on return.
    /// On overlayfs it must be open for reading, and the answer is the file in its layer.
    pub fn identify(&self, fd: BorrowedFd) -> Option<FileId> {
        let key = fd.as_raw_fd().to_ne_bytes();
        let (fd, zero) = (libc::c_long::from(fd.as_raw_fd()), 0 as libc::c_ulong);
        // SAFETY: the kernel rejects the option, and touches no memory for it.
        unsafe { libc::prctl(tip_wire::OPTION, fd, zero, zero, zero) };
        let value = self.maps.asked.lookup_and_delete(&key).ok()??;
        let file_id { device, inode, generation } = take(&mut &value[..])?;
        Some(FileId { device: DeviceId(device), inode, generation })
    }

    /// Sums the counters over all processors.
    pub fn counters(&self) -> Counters {
        let values = self.maps.counters.lookup_percpu(&[0; 4], MapFlags::ANY);
        let values = values.unwrap_or_else(|error| {
            tracing::warn!("cannot read the probes' counters: {error}");
            None
        });
        let cpus: Vec<counters> =
            values.iter().flatten().filter_map(|cpu| take(&mut &cpu[..])).collect();
        let sum = |field: fn(&counters) -> u64| cpus.iter().map(field).sum::<u64>();
        Counters {
            hit_bytes: sum(|cpu| cpu.hits) * self.page_bytes,
            miss_bytes: sum(|cpu| cpu.misses) * self.page_bytes,
            prefetch_hit_bytes: sum(|cpu| cpu.prefetch_hits) * self.page_bytes,
            faults: sum(|cpu| cpu.faults),
            inserted_bytes: sum(|cpu| cpu.inserted) * self.page_bytes,
            removed_bytes: sum(|cpu| cpu.removed) * self.page_bytes,
            stalls: sum(|cpu| cpu.stalls),
            stall_time: Nanos(sum(|cpu| cpu.stall_ns)),
            lost_events: sum(|cpu| cpu.lost_events),
            lost_hints: sum(|cpu| cpu.lost_hints),
            direct_bytes: sum(|cpu| cpu.direct_bytes),
        }
    }
}
