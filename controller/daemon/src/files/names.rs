//! Where each file that the engine knows can be opened.

use std::path::Path;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use tip_engine::{FileId, Nanos};

use super::Place;

const MAX_BYTES: usize = 256 << 20;
/// Below this, unused names are not worth a sweep.
const SWEEP_BYTES: usize = 2 << 20;
/// A name arrives before the hint or read that needs it, so it is kept at least this long.
const GRACE: Nanos = Nanos::millis(2000);

#[derive(Default)]
pub(crate) struct Names {
    places: HashMap<FileId, (Arc<Place>, Nanos)>,
    bytes: usize,
    /// What the last sweep kept because it was in use.
    used_bytes: usize,
}

fn weight(place: &Place) -> usize {
    128 + place.path.as_os_str().len()
}

impl Names {
    pub fn get(&self, file: FileId) -> Option<Arc<Place>> {
        self.places.get(&file).map(|(place, _)| Arc::clone(place))
    }

    pub fn path(&self, file: FileId) -> Option<&Arc<Path>> {
        self.places.get(&file).map(|(place, _)| &place.path)
    }

    pub fn set(&mut self, now: Nanos, file: FileId, mut place: Place) {
        if let Some((old, _)) = self.places.remove(&file) {
            self.bytes -= weight(&old);
            place.holder = place.holder.or(old.holder);
        }
        if self.bytes < MAX_BYTES {
            self.bytes += weight(&place);
            self.places.insert(file, (Arc::new(place), now));
        } else {
            tracing::warn!("some files get no prefetches, since too many have hints at once");
        }
    }

    /// Takes a place unless one is known.
    pub fn offer(&mut self, now: Nanos, file: FileId, place: &Place) {
        if !self.places.contains_key(&file) {
            self.set(now, file, Place { path: Arc::clone(&place.path), ..*place });
        }
    }

    /// Notes a process and descriptor through which the file can be reached if its name goes.
    pub fn set_holder(&mut self, now: Nanos, file: FileId, holder: (u32, u32)) {
        let path = self.get(file).map_or_else(|| Path::new("").into(), |place| place.path.clone());
        self.set(now, file, Place { path, holder: Some(holder) });
    }

    pub fn needs_sweep(&self) -> bool {
        self.bytes > SWEEP_BYTES + self.used_bytes * 3 / 2
    }

    /// Forgets the files that are neither in `used` nor new.
    pub fn sweep(&mut self, now: Nanos, used: &HashSet<FileId>) {
        self.places.retain(|file, (_, since)| used.contains(file) || now - *since < GRACE);
        self.places.shrink_to_fit();
        (self.bytes, self.used_bytes) = (0, 0);
        for (file, (place, _)) in &self.places {
            self.bytes += weight(place);
            self.used_bytes += if used.contains(file) { weight(place) } else { 0 };
        }
    }
}
