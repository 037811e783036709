//! The rest of an episode, as a guess.

use std::sync::Arc;

use foldhash::HashMap;
use tip_engine::{Extent, FileId};

use super::episode::Episode;
use crate::guess::Walk;
use crate::view::{Lookup, MetadataLoader};

pub(super) struct Replay {
    episode: Arc<Episode>,
    next: usize,
    /// What the episode's paths name now.
    files: HashMap<u16, Option<FileId>>,
}

impl Replay {
    /// Goes on after `place`, which is a read of `file`.
    pub fn new(episode: Arc<Episode>, place: usize, file: FileId) -> Self {
        let files = [(episode.steps[place].file, Some(file))].into_iter().collect();
        Self { episode, next: place + 1, files }
    }
}

impl Walk for Replay {
    fn advance(
        &mut self,
        wanted: usize,
        loader: &mut MetadataLoader,
        reads: &mut Vec<Extent>,
    ) -> bool {
        // Looking up a path may need the disk, so all that are wanted are looked up at once.
        let (start, mut blocked) = (self.next, false);
        for step in self.episode.steps[start..].iter().take(wanted) {
            if step.fork {
                return blocked;
            }
            if !self.files.contains_key(&step.file) {
                match loader.files.resolve(self.episode.path(step), *loader.allowance > 0) {
                    Lookup::Found(file) => _ = self.files.insert(step.file, Some(file)),
                    Lookup::Gone => _ = self.files.insert(step.file, None),
                    Lookup::Pending => blocked = true,
                }
            }
            if !blocked {
                let (first, pages) = (step.first.into(), step.pages.into());
                reads.extend(self.files[&step.file].map(|file| Extent { file, first, pages }));
                self.next += 1;
            }
        }
        self.next < self.episode.steps.len()
    }
}
