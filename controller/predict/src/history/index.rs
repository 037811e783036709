//! The episodes that are remembered, found by two reads in a row.

use std::collections::BTreeMap;
use std::hash::BuildHasher;
use std::sync::Arc;

use foldhash::HashMap;
use foldhash::quality::RandomState;

use super::episode::{Episode, Step};
use crate::params::history::SPACING;

/// About 600,000 reads.
const MAX_BYTES: usize = 12 << 20;
const ANCHOR_BYTES: usize = 32;

struct Stored {
    episode: Arc<Episode>,
    bytes: usize,
    /// How many more of its anchors later episodes may take before it counts as replaced.
    spare_anchors: usize,
}

/// An episode's number is higher the later it came.
#[derive(Default)]
pub(super) struct EpisodeIndex {
    /// Those that have happened once, and those that have recurred.
    classes: [BTreeMap<u64, Stored>; 2],
    bytes: [usize; 2],
    anchors: HashMap<u64, (u64, u16)>,
    hasher: RandomState,
    /// How many episodes have been added.
    pub added: u64,
}

pub(super) fn weight(episode: &Episode) -> usize {
    let paths: usize = episode.paths.iter().map(|path| 32 + path.len()).sum();
    256 + paths + episode.steps.len() * (size_of::<Step>() + ANCHOR_BYTES / SPACING)
}

impl EpisodeIndex {
    /// The key of the reads at `place` and just before.
    fn anchor(&self, episode: &Episode, place: usize) -> u64 {
        let read = |step: &Step| (&episode.paths[usize::from(step.file)], step.first);
        self.hasher.hash_one((
            episode.uid,
            read(&episode.steps[place - 1]),
            read(&episode.steps[place]),
        ))
    }

    fn places(episode: &Episode) -> impl ExactSizeIterator<Item = usize> + use<> {
        (SPACING - 1..episode.steps.len()).step_by(SPACING)
    }

    /// The place in an earlier episode where the last two reads of `present` were made.
    pub fn find(&self, present: &Episode) -> Option<(Arc<Episode>, usize)> {
        let last = present.steps.len().checked_sub(1).filter(|last| *last > 0)?;
        let (number, place) = self.anchors.get(&self.anchor(present, last))?;
        let stored = self.classes.iter().find_map(|class| class.get(number))?;
        Some((Arc::clone(&stored.episode), usize::from(*place)))
    }

    pub fn add(&mut self, episode: Arc<Episode>) {
        self.added += 1;
        // Every pair is looked up, since the older episode's anchors may be out of step with these.
        for place in 1..episode.steps.len() {
            let Some((older, _)) = self.anchors.remove(&self.anchor(&episode, place)) else {
                continue;
            };
            if let Some(stored) = self.classes.iter_mut().find_map(|class| class.get_mut(&older)) {
                stored.spare_anchors = stored.spare_anchors.saturating_sub(1);
                if stored.spare_anchors == 0 {
                    self.remove(older);
                }
            }
        }
        for place in Self::places(&episode) {
            self.anchors.insert(self.anchor(&episode, place), (self.added, place as u16));
        }
        let (class, bytes) = (usize::from(episode.recurred), weight(&episode));
        let spare_anchors = (Self::places(&episode).len() * 7).div_ceil(8);
        self.classes[class].insert(self.added, Stored { episode, bytes, spare_anchors });
        self.bytes[class] += bytes;
        while self.bytes() > MAX_BYTES {
            // However many reads never recur, they leave half of the room to those that do.
            let fuller = &self.classes[usize::from(self.bytes[1] > self.bytes[0])];
            let Some(&oldest) = fuller.keys().next() else { break };
            self.remove(oldest);
        }
    }

    fn remove(&mut self, number: u64) {
        let Some(Stored { episode, bytes, .. }) =
            self.classes.iter_mut().find_map(|class| class.remove(&number))
        else {
            return;
        };
        self.bytes[usize::from(episode.recurred)] -= bytes;
        for place in Self::places(&episode) {
            let anchor = self.anchor(&episode, place);
            if self.anchors.get(&anchor).is_some_and(|(owner, _)| *owner == number) {
                self.anchors.remove(&anchor);
            }
        }
    }

    pub fn bytes(&self) -> usize {
        self.bytes.iter().sum()
    }

    /// All episodes, oldest first.
    pub fn episodes(&self) -> Vec<Arc<Episode>> {
        let mut all: Vec<_> = self.classes.iter().flatten().collect();
        all.sort_by_key(|(number, _)| **number);
        all.into_iter().map(|(_, stored)| Arc::clone(&stored.episode)).collect()
    }
}
