//! Pages that stay cached are never missed, and yet are in use. So now and then the files that have hits
//! are looked at, and those of their cached pages that have been read are remembered too.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use foldhash::HashMap;
use tip_engine::{Extent, FileId, Nanos, PAGE_BYTES, UserFile};

use super::sets::GROUP_SHIFT;
use crate::backend::page_cache::load::data_in;
use crate::files::{Names, Opener, Place, Workers, residency};
use crate::sys::channel::{Reply, Sender};

const INTERVAL: Nanos = Nanos::millis(3_600_000);
/// The most files that are known to have hits, and that one job looks at.
const MAX_FILES: usize = 8192;
const JOB_FILES: usize = 64;
/// The most groups that one job finds. More would only push each other out of the list.
const JOB_GROUPS: usize = 1 << 17;
const WINDOW_PAGES: u64 = 1 << 16;

/// What a look has found.
pub(crate) enum Found {
    /// The masks of a file's groups. The next file waits until they have been taken.
    Pages {
        uid: u32,
        path: Arc<Path>,
        masks: BTreeMap<u64, u64>,
        taken: Reply<()>,
    },
    End,
}

pub(super) struct Resident {
    workers: Workers,
    found: Sender<Found>,
    /// When each was put in the queue.
    queued_at: HashMap<UserFile, Nanos>,
    queue: Vec<UserFile>,
    is_looking: bool,
}

impl Resident {
    pub fn new(workers: Workers, found: Sender<Found>) -> Self {
        Self { workers, found, queued_at: HashMap::default(), queue: Vec::new(), is_looking: false }
    }

    /// Starts on the next few files, unless a look is under way.
    pub fn look(&mut self, now: Nanos, names: &Names) {
        if self.is_looking {
            return;
        }
        if self.queue.is_empty() {
            return self.queued_at.retain(|_, at| now - *at < INTERVAL);
        }
        let batch = self.queue.drain(..self.queue.len().min(JOB_FILES));
        let batch: Vec<_> =
            batch.filter_map(|reader| Some((reader, names.get(reader.file)?))).collect();
        let found = self.found.clone();
        self.is_looking = true;
        self.workers.run(move |opener| {
            let mut left = JOB_GROUPS;
            for (UserFile { uid, file }, place) in batch {
                let masks = pages_in_use(opener, file, &place, left).unwrap_or_default();
                left = left.saturating_sub(masks.len());
                found.ask(|taken| Found::Pages {
                    uid,
                    path: Arc::clone(&place.path),
                    masks,
                    taken,
                });
            }
            found.send(Found::End);
        });
    }

    pub fn look_ended(&mut self) {
        self.is_looking = false;
    }

    pub fn note_hit(&mut self, now: Nanos, reader: UserFile) {
        if self.queued_at.len() < MAX_FILES && !self.queued_at.contains_key(&reader) {
            self.queued_at.insert(reader, now);
            self.queue.push(reader);
        }
    }
}

/// The masks of up to about `most` groups.
fn pages_in_use(
    opener: &Opener,
    id: FileId,
    place: &Place,
    most: usize,
) -> Option<BTreeMap<u64, u64>> {
    let ((file, size), tracer) = (opener.open(id, place)?, opener.tracer()?);
    let (mut found, pages) = (BTreeMap::<u64, u64>::new(), size.div_ceil(PAGE_BYTES));
    let mut first = 0;
    while first < pages && found.len() < most {
        // A sparse file may be far too long to look at all of.
        let Some(data) = data_in(&file, first * PAGE_BYTES..size, false).pop() else { break };
        first = data.start / PAGE_BYTES;
        let window = Extent { file: id, first, pages: WINDOW_PAGES.min(pages - first) };
        let is_empty = residency::count(&file, window).is_some_and(|(cached, _)| cached == 0);
        for run in (!is_empty).then(|| residency::runs(&file, window)).into_iter().flatten() {
            run.groups(GROUP_SHIFT)
                .for_each(|(group, mask)| *found.entry(group).or_default() |= mask);
            for (group, mask) in
                tracer.unread(run).into_iter().flat_map(|unread| unread.groups(GROUP_SHIFT))
            {
                found.entry(group).and_modify(|pages| *pages &= !mask);
            }
        }
        first = window.end();
    }
    found.retain(|_, pages| *pages != 0);
    Some(found)
}
