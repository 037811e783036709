//! Threads for work that waits on disks. They start on demand and end when idle, so a quiet daemon
//! has none and a short command pays only for those it uses.

use std::collections::VecDeque;
use std::sync::{Arc, Condvar, Mutex, MutexGuard};
use std::time::Duration;

use crate::log::Logged;

const IDLE_LIFE: Duration = Duration::from_secs(10);
/// The usual 2 MiB each would take much of a limited address space.
const STACK_BYTES: usize = 256 << 10;

type Job = Box<dyn FnOnce() + Send>;

#[derive(Default)]
struct State {
    jobs: VecDeque<Job>,
    threads: usize,
    idle: usize,
}

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    wake: Condvar,
}

/// Runs jobs in the order given. The caller bounds how many are waiting.
#[derive(Clone)]
pub struct Pool {
    name: &'static str,
    max_threads: usize,
    shared: Arc<Shared>,
}

impl Pool {
    /// A pool whose threads have this name.
    pub fn new(name: &'static str, max_threads: usize) -> Self {
        Self { name, max_threads, shared: Arc::default() }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.shared.state.lock().expect("jobs run without the lock")
    }

    /// Has a job run once a thread is free. This never waits.
    pub fn run(&self, job: impl FnOnce() + Send + 'static) {
        let mut state = self.state();
        state.jobs.push_back(Box::new(job));
        if state.jobs.len() <= state.idle || state.threads == self.max_threads {
            drop(state);
            return self.shared.wake.notify_one();
        }
        state.threads += 1;
        drop(state);
        let (pool, thread) = (self.clone(), std::thread::Builder::new().stack_size(STACK_BYTES));
        // If no thread can be had, the job waits for a busy one or for the next attempt.
        let started = thread.name(self.name.into()).spawn(move || pool.work());
        if started.or_warn("prefetching is slowed, since no thread can be started").is_none() {
            self.state().threads -= 1;
        }
    }

    fn work(&self) {
        loop {
            let mut state = self.state();
            state.idle += 1;
            let waited =
                self.shared.wake.wait_timeout_while(state, IDLE_LIFE, |s| s.jobs.is_empty());
            let (mut state, _) = waited.expect("jobs run without the lock");
            state.idle -= 1;
            let Some(job) = state.jobs.pop_front() else {
                state.threads -= 1;
                return;
            };
            drop(state);
            job();
        }
    }
}
