//! Striped disks that each serve one request at a time.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use tip_engine::Nanos;

use crate::hardware::Hardware;
use crate::input::address_of;

#[derive(Clone, Default)]
struct Disk {
    head: u64,
    serving: Option<usize>,
    /// Requests and their places on the disk. The second queue waits while the first has any.
    queues: [VecDeque<(usize, u64)>; 2],
    reserved_until: Nanos,
}

impl Disk {
    /// Moves to a place, and returns the time of a request there.
    fn visit(&mut self, hardware: &Hardware, place: u64) -> Nanos {
        let travel = std::mem::replace(&mut self.head, place).abs_diff(place) as f64;
        let seek =
            hardware.seek.0 as f64 * (travel / hardware.stroke_blocks as f64).min(1.0).sqrt();
        hardware.disk + Nanos(seek as u64)
    }
}

pub(crate) struct Array {
    hardware: Hardware,
    disks: Vec<Disk>,
    completions: BinaryHeap<Reverse<(Nanos, usize)>>,
}

impl Array {
    pub fn new(hardware: Hardware) -> Self {
        Self {
            hardware,
            disks: vec![Disk::default(); hardware.disks as usize],
            completions: BinaryHeap::new(),
        }
    }

    /// A block's disk, and its place there.
    fn locate(&self, block: u64) -> (usize, u64) {
        let (address, unit, disks) =
            (address_of(block), self.hardware.stripe_blocks, self.disks.len() as u64);
        ((address / unit % disks) as usize, address / unit / disks * unit + address % unit)
    }

    /// Queues a request that starts at `block`. One that `yields` lets all others go first.
    pub fn submit(&mut self, now: Nanos, request: usize, block: u64, yields: bool) {
        let (disk, place) = self.locate(block);
        self.disks[disk].queues[usize::from(yields)].push_back((request, place));
        self.serve(now, disk);
    }

    /// When a request would end if nothing ever overtook anything. It does not mix with [`Self::submit`].
    pub fn reserve(&mut self, now: Nanos, block: u64) -> Nanos {
        let (number, place) = self.locate(block);
        let disk = &mut self.disks[number];
        disk.reserved_until = disk.reserved_until.max(now) + disk.visit(&self.hardware, place);
        disk.reserved_until
    }

    /// Has a request yield no longer, since a reader is waiting for it.
    pub fn promote(&mut self, request: usize, block: u64) {
        let (disk, _) = self.locate(block);
        let [urgent, yielding] = &mut self.disks[disk].queues;
        let at = yielding.iter().position(|(other, _)| *other == request);
        urgent.extend(at.and_then(|at| yielding.remove(at)));
    }

    fn serve(&mut self, now: Nanos, number: usize) {
        let disk = &mut self.disks[number];
        if disk.serving.is_none()
            && let Some((request, place)) = disk.queues.iter_mut().find_map(VecDeque::pop_front)
        {
            disk.serving = Some(request);
            self.completions.push(Reverse((now + disk.visit(&self.hardware, place), number)));
        }
    }

    pub fn next_completion(&self) -> Option<Nanos> {
        self.completions.peek().map(|Reverse((time, _))| *time)
    }

    /// Ends the request that is due first.
    pub fn complete(&mut self) -> Option<usize> {
        let Reverse((now, disk)) = self.completions.pop()?;
        let request = self.disks[disk].serving.take();
        self.serve(now, disk);
        request
    }
}
