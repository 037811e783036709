//! Repeated passes over a file. Knowing that a pass will come again gives the engine each block's
//! reuse distance, so that it keeps part of a file that does not fit rather than none.

use std::ops::Range;

use foldhash::HashMap;
use tip_engine::{FileId, Hint, Nanos, Pattern, Trust, UserFile};

use crate::SourceKind;
use crate::access::Access;
use crate::advice::{Advice, Audience, GuessId};
use crate::params::loops::*;
use crate::params::reader::READER_IDLE;
use crate::recent::{Active, MAX_READERS};
use crate::source::{About, Context, Source};

pub(crate) const ABOUT: About = About {
    hears_all: true,
    ..About::of::<Loops>(
        "loop",
        "keeps part of the file that it loops over, and fetches the rest ahead of it",
    )
};

const MAX_LOOPS: usize = 64;
const PASSES: u64 = 1 << 20;

#[derive(Default)]
pub(crate) struct Loops {
    /// Each process's run of sequential reads in each file.
    runs: Active<(u32, FileId), Range<u64>, MAX_READERS>,
    /// The longest pass over each file from its latest starting point, by anyone.
    passes: Active<FileId, Range<u64>, MAX_READERS>,
    /// Each with the user who was seen to loop, and when anyone last did.
    open: HashMap<FileId, (GuessId, u32, Nanos)>,
}

impl Loops {
    fn announce(
        &mut self,
        &Access { file, pid, uid, .. }: &Access,
        at: u64,
        pass: Range<u64>,
        context: &mut Context,
    ) {
        let bytes = pass.end - pass.start;
        let evidence = (bytes / EVIDENCE_BYTES).min(u32::MAX.into()) as u32;
        let trust = Trust::Guessed { evidence, patience: ABOUT.min_matches };
        let id = context.guesses.new_id();
        let advice = &mut context.guesses.advice;
        advice.push(Advice::Open(
            id,
            SourceKind::Loop.into(),
            Audience::Loop { file, pid, bytes },
            trust,
        ));
        for (start, passes) in [(at, 1), (pass.start, PASSES)] {
            let pattern = Pattern::range(start, pass.end - start).repeat(passes);
            advice.push(Advice::Hint(id, Hint { file, size: u64::MAX, pattern }));
        }
        self.open.insert(file, (id, uid, context.now));
    }
}

impl Source for Loops {
    fn observe(&mut self, access: &Access, context: &mut Context) {
        let (now, file, bytes) = (context.now, access.file, &access.bytes);
        let run = self.runs.touch(now, (access.pid, file), || bytes.clone());
        let continues = bytes.start.abs_diff(run.end) <= SLACK_BYTES && bytes.start >= run.start;
        *run = if continues { run.start..run.end.max(bytes.end) } else { bytes.clone() };
        let (run, length) = (run.clone(), run.end - run.start);
        if length < 2 * SLACK_BYTES {
            return;
        }
        let pass = self.passes.touch(now, file, || run.clone());
        let same = pass.start.abs_diff(run.start) <= SLACK_BYTES;
        let again = same && pass.end >= run.end + MIN_PASS_BYTES / 2;
        if (same && run.end > pass.end) || (!same && length >= MIN_PASS_BYTES) {
            *pass = run.clone();
        }
        let pass = pass.clone();
        if let Some((.., active_at)) = self.open.get_mut(&file) {
            *active_at = if same { now } else { *active_at };
        } else if again
            && self.open.len() < MAX_LOOPS
            && context.files.patience(SourceKind::Loop.into()).is_some()
        {
            self.announce(access, run.end, pass, context);
        }
    }

    fn reader_of(&self, file: FileId) -> Option<UserFile> {
        self.open.get(&file).map(|(_, uid, _)| UserFile { uid: *uid, file })
    }

    fn tidy(&mut self, context: &mut Context) {
        self.runs.expire(context.now, READER_IDLE);
        for (_, (id, ..)) in
            self.open.extract_if(|_, (.., active_at)| context.now - *active_at > LOOP_IDLE)
        {
            context.guesses.advice.push(Advice::Close(id));
        }
    }
}
