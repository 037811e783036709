//! The predictors' loop.

use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use tip_engine::Extent;
use tip_predict::history::{self, History};
use tip_predict::{Advice, Audience, Predictors, ReadOutcome, SourceKind};

use super::exchange::{Heard, Message, Progress, Switches, Update};
use super::files::Files;
use crate::files::Opener;
use crate::store::{Learned, Store};
use crate::sys::channel::Sender;

/// Older reads than this many rounds' are of no use for prediction.
const MAX_MESSAGES: usize = 128;
const TICK: Duration = Duration::from_millis(50);
const SAVING_TICK: Duration = Duration::from_secs(1);
/// After this long without a message, everything has expired and the loop slows down.
const QUIET: Duration = Duration::from_secs(40);

impl Learned for History {
    const NAME: &str = "history";
    const MAX_FILE_BYTES: usize = history::MAX_FILE_BYTES;

    fn revision(&self) -> u64 {
        self.revision()
    }

    fn file_bytes(&self) -> usize {
        // In the file an episode takes about half of its memory.
        self.bytes() / 2
    }

    fn encoder(&self) -> impl FnOnce() -> Vec<u8> + Send + 'static {
        let episodes = self.episodes();
        move || history::encode(&episodes)
    }
}

pub(super) fn start(
    opener: Opener,
    updates: Sender<Update>,
    store: Store<History>,
    switches: Arc<Switches>,
) -> std::io::Result<(SyncSender<Message>, JoinHandle<()>)> {
    let (messages, inbox) = mpsc::sync_channel(MAX_MESSAGES);
    let files = Files::new(opener, messages.clone(), switches);
    let episodes = store.load(history::decode).unwrap_or_default();
    let thread = std::thread::Builder::new().name("tip-predict".into()).spawn(move || {
        let mut predictors = Predictors::default();
        predictors.history.restore(episodes);
        run(predictors, files, store, &inbox, &updates);
    })?;
    Ok((messages, thread))
}

fn run(
    mut predictors: Predictors,
    mut files: Files,
    mut store: Store<History>,
    inbox: &Receiver<Message>,
    updates: &Sender<Update>,
) {
    let (started, mut progress, mut reported) = (Instant::now(), Progress::default(), None);
    let mut heard_at = None::<Instant>;
    store.mark_saved(&predictors.history);
    loop {
        let busy = heard_at.is_some_and(|heard_at| heard_at.elapsed() < QUIET);
        let wait = match busy || reported.is_none() {
            true => TICK,
            false if store.is_behind(&predictors.history) => SAVING_TICK,
            false => QUIET,
        };
        let first = inbox.recv_timeout(wait).ok();
        heard_at = first.as_ref().map(|_| Instant::now()).or(heard_at);
        // Later messages wait for the next round, or a fast reader could hold up this one's advice.
        let messages: Vec<_> =
            first.into_iter().chain(inbox.try_iter().take(MAX_MESSAGES)).collect();
        let now = started.elapsed().into();
        files.begin_round(now);
        SourceKind::ALL
            .iter()
            .for_each(|kind| predictors.set_off(*kind, files.switches.is_off(*kind)));
        for message in messages {
            match message {
                Message::Reads(reads) => {
                    for Heard { access, thread, direct, place, account, price } in reads {
                        place.into_iter().for_each(|place| files.learn(access.file, place));
                        account
                            .into_iter()
                            .for_each(|account| files.set_account(access.pid, account));
                        if let ReadOutcome::Missed(stall) = access.fate {
                            files.loadable.miss(now, access.file, stall, price);
                        }
                        files.note_cached(Extent::holding(access.file, &access.bytes));
                        files.direct.note_read(&access, direct);
                        predictors.observe_in(thread, now, &mut files, access);
                    }
                }
                Message::Waits(waits) => {
                    waits.iter().for_each(|wait| predictors.observe_wait(now, &mut files, wait));
                }
                Message::Looked { kind, found, pages } => {
                    files.looked(found);
                    progress.scouted_pages[kind.index()] += pages;
                }
                Message::Thresholds(thresholds) => files.thresholds = thresholds,
                Message::Loaded { kind, extent, offset, pages, copy } => {
                    copy.into_iter().for_each(|bytes| files.direct.keep(extent, &bytes));
                    files.loaded(extent, offset);
                    progress.scouted_pages[kind.index()] += pages;
                }
                Message::Resolved(path, file) => files.resolved(path, file),
                Message::Stop => {
                    predictors.history.finish_all();
                    return store.save_now(&predictors.history);
                }
            }
        }
        let advice = predictors.advise(now, &mut files);
        files.start_loads();
        store.save_if_due(&predictors.history);
        (progress.history_bytes, progress.history_error) =
            (predictors.history.bytes(), store.error);
        let notes = std::mem::take(&mut files.notes);
        if reported.replace(progress) != Some(progress) || !advice.is_empty() || !notes.is_empty() {
            let named = advice.iter().filter_map(|advice| match advice {
                Advice::Hint(_, hint) => Some((hint.file, files.place(hint.file)?)),
                _ => None,
            });
            let places = named.collect();
            let advice = advice.into_iter().map(|advice| match advice {
                Advice::Open(id, _, audience, _) => {
                    let (Audience::Process(pid) | Audience::Loop { pid, .. }) = audience;
                    let origin = predictors.origin_of(id, audience);
                    (
                        advice,
                        origin.map(|origin| {
                            (origin, files.direct.is_read_by(pid, origin.reader.file))
                        }),
                    )
                }
                _ => (advice, None),
            });
            let advice = advice.collect();
            updates.send(Update { advice, places, progress, notes });
        }
    }
}
