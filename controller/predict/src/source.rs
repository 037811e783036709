//! What a source of guesses is, and what it can do.

use tip_engine::{FileId, Nanos, UserFile};

use crate::SourceKind;
use crate::access::{Access, PathWait, ReadOutcome, Thread};
use crate::advice::Origin;
use crate::guess::{Guesses, Topic, Walk};
use crate::view::FileView;

/// What the rest of tip knows of a source. Its module has one, named `ABOUT`.
pub(crate) struct About {
    /// Its name in the configuration, the status and the metrics.
    pub name: &'static str,
    /// What `tip explain` says that tip does for a reader that it serves.
    pub action: &'static str,
    /// How many reads must agree with a guess before it is fetched from a slow disk.
    pub min_matches: u32,
    /// It hears of each read at once. Others hear of hits only if a miss follows or a guess is open.
    pub hears_all: bool,
    /// Its guesses are each about one thread, and others' reads do not count against them.
    pub by_thread: bool,
    /// `None` for the history, which its owner must be able to save.
    pub new: Option<fn() -> Box<dyn Source>>,
}

impl About {
    /// A source with the usual settings.
    pub const fn of<S: Source + Default + 'static>(
        name: &'static str,
        action: &'static str,
    ) -> Self {
        let min_matches = crate::params::guess::MIN_MATCHES;
        Self {
            name,
            action,
            min_matches,
            hears_all: false,
            by_thread: false,
            new: Some(|| Box::new(S::default())),
        }
    }
}

/// A source's surroundings while it looks at one read.
pub(crate) struct Context<'a> {
    pub now: Nanos,
    pub files: &'a mut dyn FileView,
    pub guesses: &'a mut Guesses,
    pub thread: Thread,
    /// The read does not continue an earlier one. Those that do are no evidence for anything,
    /// since the kernel reads ahead of them.
    pub jump: bool,
    /// The first source that had foreseen it.
    pub foreseen: Option<SourceKind>,
}

impl<'a> Context<'a> {
    /// For work that is about no read.
    pub fn new(now: Nanos, files: &'a mut dyn FileView, guesses: &'a mut Guesses) -> Self {
        Self { now, files, guesses, thread: Thread::default(), jump: false, foreseen: None }
    }

    fn origin(&self, kind: SourceKind, access: &Access) -> Origin {
        Origin {
            kind,
            reader: access.reader(),
            thread: kind.about().by_thread.then_some(self.thread.id),
        }
    }

    /// Offers a guess at the reads that will follow `access`, with which `evidence` reads agree.
    pub fn propose(
        &mut self,
        kind: SourceKind,
        access: &Access,
        evidence: f64,
        walk: impl Walk + 'static,
    ) {
        let about = (self.origin(kind, access), None);
        self.guesses.start(self.now, self.files, about, access.pid, evidence, Box::new(walk));
    }

    /// The same, in place of any guess about the process that has this topic.
    pub fn propose_for(
        &mut self,
        topic: Topic,
        kind: SourceKind,
        access: &Access,
        evidence: f64,
        walk: impl Walk + 'static,
    ) {
        let about = (self.origin(kind, access), Some(topic));
        self.guesses.start(self.now, self.files, about, access.pid, evidence, Box::new(walk));
    }

    /// Whether a reader has had to wait for a read that a guess from this source might have fetched.
    pub fn is_unserved(&self, kind: SourceKind, access: &Access) -> bool {
        let missed = matches!(access.fate, ReadOutcome::Missed(_)) && !access.was_read_ahead();
        missed && self.jump && self.files.patience_for(kind, access.reader()).is_some()
    }

    /// Whether it is worth looking for a new guess to explain a read.
    pub fn needs_guess(&self, kind: SourceKind, access: &Access) -> bool {
        self.foreseen.is_none_or(|other| other == SourceKind::History)
            && self.is_unserved(kind, access)
    }
}

/// A way to infer reads.
pub(crate) trait Source {
    /// Hears of a read, and may propose what comes next.
    fn observe(&mut self, access: &Access, context: &mut Context);

    /// Hears of a wait for a folder or an inode.
    fn observe_wait(&mut self, _wait: &PathWait, _context: &mut Context) {}

    /// Goes on with work that is no guess. This is called after each batch of reads, and after loads end.
    fn advance(&mut self, _context: &mut Context) {}

    /// Forgets what has gone stale. This is called several times a second while there are reads.
    fn tidy(&mut self, context: &mut Context);

    /// The user who led to its guess about all readers of a file, if it has one.
    fn reader_of(&self, _file: FileId) -> Option<UserFile> {
        None
    }
}
