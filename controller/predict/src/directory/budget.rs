//! Limits the listings that are made for a user's processes only to see whether they walk.

use std::path::Path;
use std::sync::Arc;

use tip_engine::Nanos;

use crate::SourceKind;
use crate::folder::Folder;
use crate::params::directory::{LISTING_ENTRIES, SAVED_LISTING_TIME, TIME_PER_ENTRY};
use crate::view::{Answer, FileView, Lookup};

const MAX_PENDING: usize = 4;

#[derive(Default)]
pub(super) struct Budget {
    /// Their size is known only afterwards.
    unpaid: Vec<Answer<Arc<Folder>>>,
    next_at: Nanos,
}

impl Budget {
    pub fn list(
        &mut self,
        now: Nanos,
        files: &mut dyn FileView,
        uid: u32,
        folder: &Path,
    ) -> Option<Answer<Arc<Folder>>> {
        let done = self.unpaid.extract_if(.., |answer| !matches!(answer.get(), Lookup::Pending));
        let sizes = done
            .map(|answer| answer.get().found().map_or(0, |listing| listing.entry_count() as u64));
        let entries: u64 = sizes.map(|entries| LISTING_ENTRIES + entries).sum();
        self.next_at =
            self.next_at.max(now - now.min(SAVED_LISTING_TIME)) + Nanos(entries * TIME_PER_ENTRY.0);
        (now >= self.next_at && self.unpaid.len() < MAX_PENDING).then_some(())?;
        let answer = files.list(SourceKind::Directory, uid, folder)?;
        self.unpaid.push(answer.clone());
        Some(answer)
    }
}
