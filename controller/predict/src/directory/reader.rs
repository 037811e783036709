//! A process that reads files from their start. If it takes them in a folder's order, it gets a guess at
//! the next ones.

use std::collections::VecDeque;
use std::path::PathBuf;

use tip_engine::FileId;

use super::budget::Budget;
use super::position::Position;
use super::walk::{Tree, Use};
use crate::SourceKind;
use crate::access::Access;
use crate::folder::Order;
use crate::guess::Topic;
use crate::params::directory::{LOST_AFTER, MAX_FILE_BYTES};
use crate::recent::push_newest;
use crate::source::Context;
use crate::view::FileView;

const KIND: SourceKind = SourceKind::Directory;
const WALK: Topic = Topic(1);
/// The latest files that show how much of each a process reads.
const SAMPLE_FILES: usize = 8;

#[derive(Default)]
pub(super) struct Reader {
    position: Position,
    /// Newest first, each with how far it was read without a gap.
    files: VecDeque<(FileId, u64)>,
    /// The order and the top of its guess, and the files in a row that this has not foreseen.
    guess: Option<(Order, PathBuf, usize)>,
}

impl Reader {
    /// Notes a read. Returns whether it is a miss on a further file that no guess had foreseen.
    pub fn hear(&mut self, access: &Access, context: &Context) -> bool {
        if let Some((_, end)) = self.files.iter_mut().find(|(file, _)| *file == access.file) {
            *end = if access.bytes.start <= *end { access.bytes.end.max(*end) } else { *end };
            return false;
        }
        let path = (access.bytes.start == 0).then(|| context.files.path(access.file));
        let Some(path) = path.flatten() else { return false };
        push_newest(&mut self.files, SAMPLE_FILES, (access.file, access.bytes.end));
        if context.foreseen == Some(KIND) {
            self.guess.iter_mut().for_each(|(.., unforeseen)| *unforeseen = 0);
            self.position.follow(path);
            return false;
        }
        self.position.add(path);
        context.needs_guess(KIND, access)
    }

    pub fn propose(
        &mut self,
        budget: &mut Budget,
        access: &Access,
        context: &mut Context,
    ) -> Option<()> {
        let (now, uid) = (context.now, access.uid);
        self.position.score(true, &mut |folder| budget.list(now, context.files, uid, folder));
        let ((order, evidence), (_, top)) = (self.position.best(), self.position.place()?);
        (evidence >= context.files.patience_for(KIND, access.reader())?.into()).then_some(())?;
        if let Some((old_order, old_top, unforeseen)) = &mut self.guess
            && (*old_order, old_top.as_path()) == (order, top)
            && *unforeseen < LOST_AFTER
            && context.guesses.has(access.pid, WALK)
        {
            *unforeseen += 1;
            return None;
        }
        (self.guess, *budget) = (Some((order, top.into(), 0)), Budget::default());
        let rest =
            Tree::rest(&self.position, uid, Use::Bytes(self.bytes_read(context.files)), false)?;
        context.propose_for(WALK, KIND, access, evidence, rest);
        Some(())
    }

    /// A program such as `file` reads only the start of each.
    fn bytes_read(&self, files: &mut dyn FileView) -> u64 {
        let finished =
            self.files.iter().skip(1).filter_map(|(file, end)| Some((*end, files.size(*file)?)));
        let (cut, whole): (Vec<_>, Vec<_>) =
            finished.partition(|(end, size)| 2 * end < MAX_FILE_BYTES.min(*size));
        let head = cut.iter().map(|(end, _)| *end).max();
        let is_usual = |head: &u64| whole.iter().filter(|(end, _)| end > head).count() < cut.len();
        head.filter(is_usual).unwrap_or(MAX_FILE_BYTES)
    }
}
