//! Holds back a long list of hints while its files are cached. Following them would cost more than
//! reading them does.

use std::time::Duration;

use tip_daemon::seems_cached;

use super::Hint;
use super::router::Router;

/// A shorter list costs little in any case.
const MIN_FILES: usize = 64;
const SAMPLES: usize = 8;
/// How soon the command's first read from a disk is noticed.
const POLL: Duration = Duration::from_millis(4);

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Cached {
    /// No hint has come yet.
    #[default]
    Unknown,
    /// All of the hints so far were.
    SoFar,
    No,
}

impl Cached {
    /// The hints that are worth sending. If the first are cached, this calls `before_waiting`, and
    /// waits until the command needs a disk or has ended.
    pub fn filter(
        &mut self,
        mut hints: Vec<Hint>,
        router: &Router,
        before_waiting: impl FnOnce(),
    ) -> Vec<Hint> {
        let is_cached = |(path, pattern): &Hint| seems_cached(path, pattern);
        if *self == Self::Unknown {
            let many = hints.chunk_by(|one, other| one.0 == other.0).count() >= MIN_FILES;
            *self = Self::No;
            if many && hints.iter().step_by(hints.len() / SAMPLES).all(is_cached) {
                *self = Self::SoFar;
                before_waiting();
                while !router.is_closed() && !router.command_has_missed() {
                    std::thread::park_timeout(POLL);
                }
            }
        }
        if *self == Self::SoFar && !router.is_closed() {
            hints.drain(..hints.iter().take_while(|hint| is_cached(hint)).count());
            *self = if hints.is_empty() { Self::SoFar } else { Self::No };
        }
        hints
    }
}
