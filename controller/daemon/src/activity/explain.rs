//! Says what each busy program waits for, what tip does about it, and if nothing, why.

use bytesize::ByteSize;
use tip_ebpf::ProcessName;
use tip_engine::{FileId, LoadSource, Nanos, Outlook, PAGE_BYTES, UserFile};
use tip_predict::SourceKind;

use super::ledger::{Entry, File, Pattern, Program};
use super::{Activities, name_of};
use crate::params::estimates::SERVED;
use crate::shared::Shared;
use crate::sources;
use crate::status::{DirectReader, ExplainedFile, Explanation, Viewer, time};
use crate::text::printable;

const READERS: usize = 8;
const FILES: usize = 3;
/// A program that has waited less than this many seconds in all is not busy.
const BUSY_SECONDS: f64 = 0.01;
/// Readahead is pointed out when it has fetched this many times what was used, and this many pages.
const EXCESS: (f64, u64) = (8.0, 1024);
/// What the predictors have noted explains a program's waiting for this long.
const NOTE_LIFE: Nanos = Nanos::millis(5000);

const DIRECT: &str = "O_DIRECT goes past the page cache, and the device has no buffer";
const COMPARABLE_KEYS: &str = "an ascending index on integers, uuids or text in bytewise order (COLLATE \"C\" in PostgreSQL), if this is a join";

/// What is known of the files that a program waits for most.
struct Files {
    outlook: Option<Outlook>,
    unordered: bool,
    opaque: bool,
    direct: bool,
}

/// Why tip does nothing.
struct Reason {
    code: &'static str,
    words: String,
    remedy: Option<String>,
}

fn reason(
    code: &'static str,
    words: impl Into<String>,
    remedy: &str,
) -> Result<&'static str, Reason> {
    Err(Reason { code, words: words.into(), remedy: (!remedy.is_empty()).then(|| remedy.into()) })
}

fn direct(reader: DirectReader) -> Explanation {
    let DirectReader { name, pid, uid, remedy } = reader;
    Explanation {
        name,
        uid,
        pid,
        pattern: "direct".into(),
        reason: Some("direct".into()),
        action: format!("does nothing: {DIRECT}"),
        remedy: Some(remedy),
        ..Explanation::default()
    }
}

fn explained(id: FileId, entry: &Entry, file: &File) -> ExplainedFile {
    let (fetched, wanted) = file.readahead;
    let excess = fetched as f64 / wanted.max(1) as f64;
    ExplainedFile {
        name: name_of(id, file),
        size_bytes: file.size.pages * PAGE_BYTES,
        cached_bytes: file.size.cached_pages.min(file.size.pages) * PAGE_BYTES,
        stall_seconds: entry.totals.stall_seconds,
        readahead_excess: (excess >= EXCESS.0 && fetched >= EXCESS.1).then_some(excess),
    }
}

pub(super) fn all(activities: &Activities, shared: &Shared, viewer: Viewer) -> Vec<Explanation> {
    let busy = activities.programs.0.iter().filter(|((uid, _), (entry, program))| {
        let needed = entry.totals.stall_seconds + entry.totals.saved_seconds.max(0.0);
        viewer.sees(*uid) && needed + program.metadata_seconds >= BUSY_SECONDS
    });
    let mut busy: Vec<_> = busy.collect();
    busy.sort_by(|(_, (one, _)), (_, (other, _))| {
        other.recent.total().total_cmp(&one.recent.total())
    });
    let busy = busy.into_iter().take(READERS);
    let busy =
        busy.map(|((_, name), (entry, program))| one(activities, shared, *name, entry, program));
    let mut all: Vec<_> = busy.collect();
    for reader in activities.direct_readers.recent(shared.now, viewer) {
        let is_it = |one: &&mut Explanation| {
            (&one.name, one.uid, &*one.pattern) == (&reader.name, reader.uid, "direct")
        };
        match all.iter_mut().find(is_it) {
            Some(busy) => busy.remedy = Some(reader.remedy),
            None => all.push(direct(reader)),
        }
    }
    all
}

fn one(
    activities: &Activities,
    shared: &Shared,
    name: ProcessName,
    entry: &Entry,
    program: &Program,
) -> Explanation {
    let uid = entry.totals.uid;
    let files = activities.files.0.iter();
    let mut files: Vec<_> =
        files.filter(|((user, _), (_, file))| (*user, file.program) == (uid, Some(name))).collect();
    files.sort_by(|(_, (one, _)), (_, (other, _))| {
        other.recent.total().total_cmp(&one.recent.total())
    });
    let patterns = [
        (Pattern::Scattered, "scattered"),
        (Pattern::InOrder, "in_order"),
        (Pattern::ManyFiles, "many_files"),
        (Pattern::Metadata, "metadata"),
        (Pattern::Direct, "direct"),
    ];
    let needed = |pattern: Pattern| entry.recent.needed[pattern as usize];
    let (pattern, code) = (patterns.into_iter())
        .max_by(|one, other| needed(one.0).total_cmp(&needed(other.0)))
        .expect("there are five");
    let outlook = files
        .first()
        .and_then(|((_, file), _)| shared.engine.outlook(UserFile { uid, file: *file }));
    let serving = program.source.filter(|_| entry.recent.served >= SERVED * entry.recent.total());
    let serving = sources::all().find(|(id, _)| Some(*id) == serving).map(|(_, name)| name);
    let is_recent = |at: Nanos| entry.active_at - at.min(entry.active_at) < NOTE_LIFE;
    let unordered = pattern == Pattern::Scattered
        && files.iter().take(FILES).any(|(_, (_, file))| file.unordered_at.is_some_and(is_recent));
    let is_walking = pattern == Pattern::Metadata && program.walked_at.is_some_and(is_recent);
    let serving = serving.or(is_walking.then_some(SourceKind::Directory.name()));
    let (opaque, direct) =
        files.first().map(|(_, (_, file))| (file.is_opaque, file.is_direct)).unwrap_or_default();
    let verdict =
        verdict_on(shared, pattern, serving, Files { outlook, unordered, opaque, direct });
    let capped = shared.mode.max_prefetch_rate.filter(|_| shared.engine.is_rationed());
    let capped = capped.map(|rate| {
        format!("raising max_prefetch_rate, which holds tip to {} a second", ByteSize(rate))
    });
    // A format's source may follow one tree of a join and not another.
    let unfollowed = (unordered && serving.is_some()).then(|| COMPARABLE_KEYS.into());
    Explanation {
        name: printable(name),
        uid,
        pid: entry.totals.pid,
        idle_seconds: (shared.now - entry.active_at).seconds(),
        stall_seconds: entry.totals.stall_seconds,
        metadata_stall_seconds: program.metadata_seconds,
        gain_seconds: entry.totals.saved_seconds,
        pattern: code.into(),
        files: files
            .iter()
            .take(FILES)
            .map(|((_, id), (entry, file))| explained(*id, entry, file))
            .collect(),
        source: verdict.as_ref().ok().map(|source| source.to_string()),
        reason: verdict.as_ref().err().map(|reason| reason.code.into()),
        action: match &verdict {
            Ok(source) => sources::action(source).into(),
            Err(reason) => format!("does nothing: {}", reason.words),
        },
        remedy: verdict.map_or_else(|reason| reason.remedy, |_| capped.or(unfollowed)),
    }
}

/// The source that serves a reader.
fn verdict_on(
    shared: &Shared,
    pattern: Pattern,
    serving: Option<&'static str>,
    Files { outlook, unordered, opaque, direct }: Files,
) -> Result<&'static str, Reason> {
    const DISCLOSE: &str = "running it under `tip run --speculate`";
    let fitting = match pattern {
        Pattern::InOrder => LoadSource::Scan.name(),
        Pattern::Metadata => SourceKind::Directory.name(),
        _ => LoadSource::Region.name(),
    };
    let size = |pages| ByteSize(pages * PAGE_BYTES);
    match (serving, outlook) {
        _ if pattern == Pattern::Direct => reason("direct", DIRECT, ""),
        _ if shared.mode.observe => {
            reason("observing", "the daemon only observes", "running the daemon without `observe`")
        }
        _ if shared.mode.paused => reason("paused", "the daemon is paused", "`tip resume`"),
        (Some(source), _) => Ok(source),
        (_, Some(Outlook::Loading(source))) if pattern != Pattern::Metadata => Ok(source.name()),
        _ if unordered => reason(
            "key_order",
            "it looks up keys in an order that tip cannot compare, so a join cannot be followed",
            COMPARABLE_KEYS,
        ),
        _ if opaque => reason(
            "opaque",
            "its InnoDB table is compressed, encrypted or in the REDUNDANT format, so its indexes cannot be followed",
            "ROW_FORMAT=DYNAMIC, with any encryption below the file system",
        ),
        _ if direct => reason(
            "no_pattern",
            "its direct reads follow no pattern that tip knows",
            "hints from the program",
        ),
        _ if shared.mode.is_off(fitting) => reason(
            "switched_off",
            format!("the source `{fitting}` is switched off"),
            &format!("setting {fitting} = true under [sources] in the configuration"),
        ),
        _ if pattern == Pattern::Metadata => reason(
            "metadata",
            "it has not gone through enough folders in an order that tip knows",
            DISCLOSE,
        ),
        _ if pattern == Pattern::InOrder => {
            reason("in_order", "the kernel's readahead is about as fast as the disks allow", "")
        }
        _ if pattern == Pattern::ManyFiles => reason(
            "too_few_misses",
            "loading these files' folders would take longer than it has waited, or more memory than is spare",
            DISCLOSE,
        ),
        (_, Some(Outlook::NoRoom { needed, room })) => reason(
            "no_room",
            format!(
                "its reads follow no pattern, and are spread over {} where {} of memory is spare",
                size(needed),
                size(room)
            ),
            match shared.engine.config().evicts {
                true => "a larger cache_size, or hints from the program",
                false => "more memory or a higher limit for its cgroup, or hints from the program",
            },
        ),
        (_, Some(Outlook::MovingOn)) => reason(
            "moving_on",
            "it moves on through its file, in steps that tip can neither guess nor stream across",
            "hints from the program",
        ),
        (_, Some(Outlook::Cached)) => reason("cached", "its file is cached by now", ""),
        (_, Some(Outlook::Renting { rent, threshold })) => reason(
            "too_few_misses",
            format!(
                "its reads follow no pattern. Loading the file pays after {} of waiting within a minute, and it has had {}",
                time(Some(threshold)),
                time(Some(rent))
            ),
            "`tip warm --whole` on the file, if you know that it will go on",
        ),
        _ => reason("too_few_misses", "it has missed too little lately for a load to pay", ""),
    }
}
