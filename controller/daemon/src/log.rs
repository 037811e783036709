//! Writes `tracing` events to standard error, with journald's levels and a limit on their rate.

use std::fmt::{self, Display, Write as _};
use std::io::Write as _;
use std::os::fd::AsFd;
use std::panic::Location;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use foldhash::HashMap;
use tracing::field::{Field, Visit};
use tracing::level_filters::LevelFilter;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

use crate::text::printable;

/// Each place in the code may write this many lines in a period. A later line counts the rest.
const BURST: u32 = 20;
const PERIOD: Duration = Duration::from_secs(60);
/// The exit status after a panic, as Rust's own.
pub const PANICKED: i32 = 101;

static WARNINGS: AtomicU64 = AtomicU64::new(0);

/// The warnings and errors so far, whether or not the limit let them through.
pub(crate) fn warnings() -> u64 {
    WARNINGS.load(Ordering::Relaxed)
}

#[derive(Default)]
struct Fields {
    message: String,
    /// Where the event comes from, if that is not where its macro stands.
    site: Option<String>,
}

impl Visit for Fields {
    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        // Writing to a string cannot fail.
        let _ = match field.name() {
            "message" => write!(self.message, "{value:?}"),
            "site" => write!(self.site.insert(String::new()), "{value:?}"),
            name => write!(self.message, " {name}={value:?}"),
        };
    }
}

struct RateLimit {
    since: Instant,
    written: u32,
    suppressed: u64,
}

impl RateLimit {
    /// If a line may be written, returns how many were not since the last.
    fn admit(&mut self, now: Instant) -> Option<u64> {
        if now - self.since >= PERIOD {
            (self.since, self.written) = (now, 0);
        }
        if self.written == BURST {
            self.suppressed += 1;
            return None;
        }
        self.written += 1;
        Some(std::mem::take(&mut self.suppressed))
    }
}

struct StandardError {
    is_journal: bool,
    /// By place in the code, so their number is bounded.
    limits: Mutex<HashMap<String, RateLimit>>,
}

impl<S: Subscriber> Layer<S> for StandardError {
    fn on_event(&self, event: &Event, _: Context<S>) {
        let (level, mut fields, now) =
            (*event.metadata().level(), Fields::default(), Instant::now());
        WARNINGS.fetch_add((level <= Level::WARN).into(), Ordering::Relaxed);
        event.record(&mut fields);
        let site = fields.site.unwrap_or_else(|| event.metadata().name().into());
        let mut limits = self.limits.lock().unwrap_or_else(PoisonError::into_inner);
        let limit =
            limits.entry(site).or_insert(RateLimit { since: now, written: 0, suppressed: 0 });
        let Some(suppressed) = limit.admit(now) else { return };
        let ending = match (suppressed, limit.written) {
            (0, BURST) => " (more lines like this are left out for up to a minute)".into(),
            (0, _) => String::new(),
            _ => format!(" ({suppressed} lines like this were left out)"),
        };
        drop(limits);
        let start = match (self.is_journal, level) {
            (false, _) => "tip: ",
            (_, Level::ERROR) => "<3>",
            (_, Level::WARN) => "<4>",
            (_, Level::INFO) => "<6>",
            _ => "<7>",
        };
        let line = format!("{start}{}{ending}\n", printable(fields.message));
        // There is nowhere else to say that this failed.
        let _ = std::io::stderr().write_all(line.as_bytes());
    }
}

/// systemd names the device and inode of the stream that it has connected.
fn is_journal() -> bool {
    let (named, stream) =
        (std::env::var("JOURNAL_STREAM"), rustix::fs::fstat(std::io::stderr().as_fd()));
    matches!((named, stream), (Ok(named), Ok(is)) if named == format!("{}:{}", is.st_dev, is.st_ino))
}

/// Starts logging, unless the program has a subscriber of its own.
pub fn init(verbose: bool) {
    let level = if verbose { LevelFilter::DEBUG } else { LevelFilter::INFO };
    let writer = StandardError { is_journal: is_journal(), limits: Mutex::default() };
    // It fails only if there is such a subscriber.
    let _ = tracing::subscriber::set_global_default(
        tracing_subscriber::registry().with(level).with(writer),
    );
}

/// Says why the program is about to fail.
pub fn fatal(error: &anyhow::Error) {
    match is_journal() {
        true => tracing::error!("{error:#}"),
        false => crate::say!("{error:#}"),
    }
}

/// Has a panic in any thread end the process, which would otherwise go on looking well without it.
pub fn exit_on_panic() {
    std::panic::set_hook(Box::new(|panic| {
        let thread = std::thread::current();
        tracing::error!("thread {} {panic}; please report this", thread.name().unwrap_or("?"));
        // SAFETY: it takes no pointer. Unlike `exit`, it runs nothing that a broken thread could hold up.
        unsafe { libc::_exit(PANICKED) }
    }));
}

/// For errors that the work goes on after.
pub trait Logged<T> {
    /// Warns of an error that an admin may have to put right.
    fn or_warn(self, what: impl Display) -> Option<T>;
    /// Shows an error that is expected now and then, under `--verbose`.
    fn or_debug(self, what: impl Display) -> Option<T>;
}

impl<T, E: Display> Logged<T> for Result<T, E> {
    #[track_caller]
    fn or_warn(self, what: impl Display) -> Option<T> {
        let site = Location::caller();
        self.inspect_err(|error| tracing::warn!(%site, "{what}: {error:#}")).ok()
    }

    #[track_caller]
    fn or_debug(self, what: impl Display) -> Option<T> {
        let site = Location::caller();
        self.inspect_err(|error| tracing::debug!(%site, "{what}: {error:#}")).ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_is_cut_short_and_counted() {
        let start = Instant::now();
        let mut limit = RateLimit { since: start, written: 0, suppressed: 0 };
        assert_eq!((0..100).filter_map(|_| limit.admit(start)).count(), BURST as usize);
        assert_eq!(limit.admit(start + PERIOD), Some(100 - u64::from(BURST)));
    }

    /// It runs itself again, as the process that is to end.
    #[test]
    fn a_panic_in_one_thread_ends_the_process() {
        if std::env::var_os("TIP_TEST_PANIC").is_some() {
            init(false);
            exit_on_panic();
            let thread = std::thread::Builder::new().name("worker".into());
            return drop(thread.spawn(|| panic!("broken")).unwrap().join());
        }
        let mut again = std::process::Command::new(std::env::current_exe().unwrap());
        let output = again.arg("a_panic_in_one").env("TIP_TEST_PANIC", "1").output().unwrap();
        assert_eq!(output.status.code(), Some(PANICKED));
        assert!(output.stderr.starts_with(b"tip: thread worker panicked"), "{output:?}");
    }
}
