//! Keeps what the daemon has learned in a file, across restarts and crashes.

use std::fmt::Display;
use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind, Read, Write};
use std::marker::PhantomData;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crate::paths::roots::Root;
use crate::sys::privilege::raise;
use crate::text::printable;

const DEFAULT_FOLDER: &str = "/var/lib/tip";
/// Saves are spaced so that they write about this much a second at most.
const BYTES_A_SECOND: usize = 20_000;
const MIN_INTERVAL: Duration = Duration::from_secs(1);
/// A failed save is tried again after at least this long.
const RETRY_AFTER: Duration = Duration::from_secs(5);

/// Each set of managed paths has a history of its own.
pub(crate) fn default_path(roots: &[Root], missing: &[PathBuf]) -> PathBuf {
    let mut paths = crate::paths::roots::shown(roots);
    paths.extend(missing.iter().map(PathBuf::as_path));
    paths.sort();
    // Disks come and go under the paths that were named.
    paths.dedup_by(|path, outer| path.starts_with(outer));
    let names: Vec<_> = paths.iter().map(|path| path.as_os_str().as_bytes()).collect();
    Path::new(DEFAULT_FOLDER).join(format!("history-{:08x}", crc32fast::hash(&names.join(&0))))
}

pub(crate) fn beside(path: &Path, ending: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(ending);
    name.into()
}

/// The old file stays whole until the new one is on the disk.
fn replace(path: &Path, contents: &[u8]) -> io::Result<()> {
    let folder = path.parent().filter(|folder| *folder != Path::new("")).unwrap_or(".".as_ref());
    DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
    let draft = beside(path, ".new");
    // If one is left and stays, the next line says so.
    let _ = fs::remove_file(&draft);
    let mut file = File::options().write(true).create_new(true).mode(0o600).open(&draft)?;
    file.write_all(contents)?;
    file.sync_all()?;
    fs::rename(draft, path)?;
    File::open(folder)?.sync_all()
}

/// Something that is learned.
pub(crate) trait Learned {
    /// What messages call it.
    const NAME: &str;
    const MAX_FILE_BYTES: usize;

    /// Changes whenever it does.
    fn revision(&self) -> u64;
    /// About how long its file is.
    fn file_bytes(&self) -> usize;
    /// Takes its state at once, to be encoded by another thread.
    fn encoder(&self) -> impl FnOnce() -> Vec<u8> + Send + 'static;
}

pub(crate) struct Store<T> {
    path: PathBuf,
    /// What the file holds, or will once the saver has ended.
    saved_revision: Option<u64>,
    due: Instant,
    saver: Option<JoinHandle<io::Result<()>>>,
    /// Why the latest save failed, if it did.
    pub error: Option<ErrorKind>,
    contents: PhantomData<fn(&T)>,
}

impl<T: Learned> Store<T> {
    pub fn new(path: PathBuf) -> Self {
        Self {
            path,
            saved_revision: None,
            due: Instant::now(),
            saver: None,
            error: None,
            contents: PhantomData,
        }
    }

    /// Gives nothing if there is no file, or a damaged one has been set aside.
    pub fn load<U, E: Display>(&self, decode: fn(&[u8]) -> Result<U, E>) -> Option<U> {
        let mut bytes = Vec::new();
        let file = {
            let _raised = raise();
            File::open(&self.path)
        };
        let read =
            file.and_then(|file| file.take(T::MAX_FILE_BYTES as u64 + 1).read_to_end(&mut bytes));
        let cause = match read.map(|_| decode(&bytes)) {
            Ok(Ok(contents)) => return Some(contents),
            Err(error) if error.kind() == ErrorKind::NotFound => return None,
            Err(error) => error.to_string(),
            Ok(Err(damage)) => damage.to_string(),
        };
        let _raised = raise();
        let names = (1..100).map(|number| beside(&self.path, &format!(".damaged-{number}")));
        let aside =
            names.into_iter().find(|name| !name.exists()).unwrap_or(beside(&self.path, ".damaged"));
        let outcome = match fs::rename(&self.path, &aside) {
            Ok(()) => format!("it is set aside as {}", printable(aside)),
            Err(error) => format!("it cannot be set aside either ({error})"),
        };
        tracing::warn!(
            "cannot use the {} {}: {cause}; {outcome}, and learning starts again",
            T::NAME,
            printable(&self.path)
        );
        None
    }

    pub fn mark_saved(&mut self, learned: &T) {
        self.saved_revision = Some(learned.revision());
    }

    /// Whether a save is under way, or still to be made.
    pub fn is_behind(&self, learned: &T) -> bool {
        self.saver.is_some() || self.saved_revision != Some(learned.revision())
    }

    pub fn save_if_due(&mut self, learned: &T) {
        if self.saver.as_ref().is_none_or(JoinHandle::is_finished) {
            self.wait_for_saver();
            if self.is_behind(learned) && Instant::now() >= self.due {
                self.start_saving(learned);
            }
        }
    }

    pub fn save_now(&mut self, learned: &T) {
        self.wait_for_saver();
        if self.is_behind(learned) {
            self.start_saving(learned);
            self.wait_for_saver();
        }
    }

    fn wait_for_saver(&mut self) {
        if let Some(saver) = self.saver.take() {
            self.note(
                saver.join().unwrap_or_else(|_| Err(io::Error::other("its thread panicked"))),
            );
        }
    }

    fn note(&mut self, saved: io::Result<()>) {
        let before = std::mem::replace(&mut self.error, saved.as_ref().err().map(io::Error::kind));
        let (name, path) = (T::NAME, printable(&self.path));
        match saved {
            Ok(()) if before.is_some() => tracing::info!("the {name} is saved in {path} again"),
            Ok(()) => tracing::debug!("the {name} is saved in {path}"),
            Err(error) => {
                (self.saved_revision, self.due) =
                    (None, self.due.max(Instant::now() + RETRY_AFTER));
                if before != self.error {
                    tracing::warn!(
                        "cannot save the {name} in {path}: {error}; the old one stays, and tip keeps trying. \
                         Make room there, or name another file with --history"
                    );
                }
            }
        }
    }

    fn start_saving(&mut self, learned: &T) {
        let (path, encode) = (self.path.clone(), learned.encoder());
        self.mark_saved(learned);
        let interval = Duration::from_secs((learned.file_bytes() / BYTES_A_SECOND) as u64);
        self.due = Instant::now() + interval.max(MIN_INTERVAL);
        let saver = std::thread::Builder::new().name("tip-save".into()).spawn(move || {
            let contents = encode();
            let _raised = raise();
            // A part of the file would hold on to the space of a full disk. There may be none.
            replace(&path, &contents).inspect_err(|_| _ = fs::remove_file(beside(&path, ".new")))
        });
        match saver {
            Ok(saver) => self.saver = Some(saver),
            Err(error) => self.note(Err(error)),
        }
    }
}
