//! When a striped array would finish each request.

use std::time::{Duration, Instant};

/// The most disks in an array.
pub const MAX_DISKS: usize = 16;
const STRIPE_BYTES: u64 = 64 << 10;
/// A seek across this much of the volume, or more, is a full stroke. So a data set that fits in
/// memory meets the seek times of one that fills real disks.
const FULL_STROKE_BYTES: u64 = 512 << 20;

/// What the disks are like.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Media {
    /// A 15,000 rpm disk: about 4 ms for a random access, and 200 MB/s
    Hdd,
    /// A cloud volume: 0.9 ms a request, 3,000 requests a second, and 125 MB/s
    NetworkSsd,
    /// No delay, for loading data
    Instant,
}

impl Media {
    /// How long a request occupies the disk, which serves one at a time.
    fn service(self, distance: u64, bytes: u64) -> Duration {
        let megabytes = bytes as f64 / 1e6;
        Duration::from_secs_f64(match self {
            Self::Hdd if distance == 0 => megabytes / 200.0,
            Self::Hdd => {
                let (rotation, settle, stroke) = (2.0e-3, 0.4e-3, 3.2e-3);
                let travel = (distance as f64 / FULL_STROKE_BYTES as f64).min(1.0);
                rotation + settle + stroke * travel.sqrt() + megabytes / 200.0
            }
            Self::NetworkSsd => (megabytes / 125.0).max(1.0 / 3000.0),
            Self::Instant => 0.0,
        })
    }

    /// Further delay, during which the disk is free for other requests.
    fn round_trip(self) -> Duration {
        Duration::from_micros(if self == Self::NetworkSsd { 570 } else { 0 })
    }
}

/// What has been read from the array.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Traffic {
    /// Requests.
    pub reads: u64,
    /// Bytes.
    pub bytes: u64,
}

#[derive(Clone, Copy)]
struct Disk {
    head: u64,
    free_at: Instant,
}

/// Disks that each serve their requests in the order of arrival.
pub(crate) struct Array {
    media: Media,
    disks: Vec<Disk>,
    pub traffic: Traffic,
    /// Times the media's own that each request takes.
    pub slowdown: u32,
}

impl Array {
    pub fn new(disks: usize, media: Media) -> Self {
        let disks = vec![Disk { head: 0, free_at: Instant::now() }; disks];
        Self { media, disks, traffic: Traffic::default(), slowdown: 1 }
    }

    /// Queues a request on its disks, and returns when the last of them is done.
    pub fn submit(&mut self, now: Instant, mut offset: u64, bytes: u64) -> Instant {
        let (count, end, mut done) = (self.disks.len() as u64, offset + bytes, now);
        while offset < end {
            let (stripe, within) = (offset / STRIPE_BYTES, offset % STRIPE_BYTES);
            let bytes = (STRIPE_BYTES - within).min(end - offset);
            let place = stripe / count * STRIPE_BYTES + within;
            let disk = &mut self.disks[(stripe % count) as usize];
            let service =
                self.slowdown * self.media.service(place.abs_diff(disk.head) * count, bytes);
            *disk = Disk { head: place + bytes, free_at: disk.free_at.max(now) + service };
            done = done.max(disk.free_at);
            offset += bytes;
        }
        done + self.media.round_trip()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Modelled milliseconds for 4 KiB reads that all arrive at once.
    fn millis(disks: usize, media: Media, offsets: &[u64]) -> f64 {
        let mut array = Array::new(disks, media);
        let now = Instant::now();
        let done = offsets.iter().map(|offset| array.submit(now, *offset, 4096)).max();
        (done.unwrap() - now).as_secs_f64() * 1e3
    }

    fn random_offsets() -> Vec<u64> {
        let mut random = fastrand::Rng::with_seed(1);
        (0..4000).map(|_| random.u64(..FULL_STROKE_BYTES / 4096) * 4096).collect()
    }

    #[test]
    fn a_hard_disk_takes_about_4_ms_and_less_for_sorted_requests() {
        let mut offsets = random_offsets();
        assert!((4.0..4.3).contains(&(millis(1, Media::Hdd, &offsets) / 4000.0)));
        offsets.sort_unstable();
        assert!((2.3..2.6).contains(&(millis(1, Media::Hdd, &offsets) / 4000.0)));
    }

    #[test]
    fn disks_work_in_parallel() {
        let offsets = random_offsets();
        let gain = millis(1, Media::Hdd, &offsets) / millis(8, Media::Hdd, &offsets);
        assert!((7.0..8.1).contains(&gain), "{gain}");
    }

    #[test]
    fn sequential_reads_pay_only_for_the_transfer() {
        let offsets: Vec<_> = (0..1000).map(|page| page * 4096).collect();
        assert_eq!(millis(1, Media::Hdd, &offsets).round(), 20.0);
    }

    #[test]
    fn a_network_ssd_overlaps_its_round_trips() {
        assert_eq!((millis(1, Media::NetworkSsd, &[0]) * 10.0).round(), 9.0);
        assert_eq!(millis(1, Media::NetworkSsd, &random_offsets()).round(), 1334.0);
    }
}
