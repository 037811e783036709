//! Answers questions from other processes.

pub(crate) mod client;
pub(crate) mod collect;
pub mod exporter;
pub(crate) mod metrics;
pub(crate) mod request;
pub(crate) mod socket;

use std::io::{self, Read};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use crate::log::Logged;

/// A caller has this long to ask, and again to take the answer.
const TIMEOUT: Duration = Duration::from_secs(2);
const MAX_CALLS: usize = 128;
const MAX_CALLS_EACH: usize = 32;
const MAX_REQUEST_BYTES: usize = 8192;

/// Answers each connection on a thread of its own. `accept` also names the caller, and one who has
/// too many connections open is hung up on.
fn spawn_server<Connection: Send + 'static, Who: Copy + PartialEq + Send + 'static>(
    mut accept: impl FnMut() -> io::Result<(Connection, Who)> + Send + 'static,
    answer: impl Fn(Connection) -> io::Result<()> + Clone + Send + 'static,
) -> io::Result<()> {
    struct Slot<Who: PartialEq>(Arc<Mutex<Vec<Who>>>, Who);
    impl<Who: PartialEq> Drop for Slot<Who> {
        fn drop(&mut self) {
            let mut callers = self.0.lock().expect("no holder panics");
            if let Some(slot) = callers.iter().position(|who| *who == self.1) {
                callers.swap_remove(slot);
            }
        }
    }
    let callers = Arc::new(Mutex::new(Vec::new()));
    let serve = move || {
        crate::sys::privilege::drop_all_or_warn();
        loop {
            let Some((connection, who)) = accept().or_warn("cannot take a call") else {
                std::thread::sleep(Duration::from_millis(50));
                continue;
            };
            let mut open = callers.lock().expect("no holder panics");
            let own = open.iter().filter(|other| **other == who).count();
            if open.len() < MAX_CALLS && own < MAX_CALLS_EACH {
                open.push(who);
                drop(open);
                let (slot, answer) = (Slot(Arc::clone(&callers), who), answer.clone());
                let thread = std::thread::Builder::new().spawn(move || {
                    answer(connection).or_debug("a caller got no answer");
                    drop(slot);
                });
                thread.or_warn("cannot answer a call");
            } else {
                tracing::debug!("a caller with too many connections is hung up on");
            }
        }
    };
    std::thread::Builder::new().name("tip-serve".into()).spawn(serve).map(drop)
}

/// Reads until the request is `complete`, or the caller has stopped or passed a limit.
fn read_request(mut from: impl Read, complete: impl Fn(&[u8]) -> bool) -> io::Result<Vec<u8>> {
    let (start, mut request, mut piece) = (Instant::now(), Vec::new(), [0; 1024]);
    while !complete(&request) && request.len() < MAX_REQUEST_BYTES && start.elapsed() < TIMEOUT {
        match from.read(&mut piece)? {
            0 => break,
            length => request.extend(&piece[..length]),
        }
    }
    Ok(request)
}
