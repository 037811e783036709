//! `tip run --speculate`: a confined copy of the command runs ahead, and its reads become hints.

mod copy;
mod files;
mod filter;
mod listener;
mod metadata;
mod reads;
pub mod sandbox;
mod supervisor;
mod watch;

use std::ffi::OsString;
use std::io;
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;

use tip_daemon::say;

use super::Router;
use files::Input;
pub use metadata::MAX_THREADS;
use watch::Watch;

/// The memory of all the copy's processes.
const MAX_MEMORY: u64 = 1 << 30;

/// What must be taken before the command starts.
pub struct Prepared {
    input: io::Result<Input>,
    threads: usize,
}

/// Dropping it ends the copy, and waits until that is gone.
pub struct Speculation(Option<(mpsc::Sender<()>, JoinHandle<()>)>);

fn give_up(cause: anyhow::Error) {
    say!("running without speculation, since a copy cannot be kept from having effects: {cause:#}");
}

impl Prepared {
    /// `input_taken` says that the command gets an empty input. At most `threads` read folders ahead.
    pub fn new(input_taken: bool, threads: usize) -> Self {
        let input = if input_taken { Input::empty() } else { Input::take() };
        Self { input, threads }
    }

    /// Watches the command, which has process id `command`.
    pub fn start(self, words: Vec<OsString>, command: u32, router: Arc<Router>) -> Speculation {
        let (stop, end) = mpsc::channel();
        let watch = Watch { command, threads: self.threads, router, end };
        let work = move || watch.run(&words, &self.input).unwrap_or_else(give_up);
        let thread = std::thread::Builder::new().name("tip-speculate".into()).spawn(work);
        Speculation(thread.map_err(|error| give_up(error.into())).ok().map(|thread| (stop, thread)))
    }
}

impl Drop for Speculation {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.0.take() {
            drop(stop);
            // A panic there has ended this process.
            let _ = thread.join();
        }
    }
}
