//! One server: its connections and its health. After a failure no reader waits for it again, until a
//! probe on a thread of its own has found it well.

use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::address::Address;
use super::connection::{Connection, Endpoint};
use super::protocol::{PROBE, Usage, read_usage};
use crate::counters::Counter;
use crate::params::cluster::*;

/// What the latest probe has found.
#[derive(Clone, Copy, Debug)]
pub struct Health {
    pub usage: Usage,
    pub round_trip: Duration,
}

#[derive(Default)]
struct State {
    /// `None` while it is left out.
    up: Option<(Endpoint, Health)>,
    /// Whether the first probe has ended.
    is_known: bool,
    idle: Vec<Connection>,
    lent: usize,
}

pub struct Server {
    pub address: Address,
    timeout: Duration,
    state: Mutex<State>,
    /// Signals a free connection.
    returned: Condvar,
    /// Signals that it has been left out, or taken in.
    changed: Condvar,
    /// Times that it has been left out.
    pub failures: Counter,
    /// Requests that it had no room for.
    pub refusals: Counter,
    /// Values that were not what they should be.
    pub invalid: Counter,
}

impl Server {
    pub fn new(address: Address, timeout: Duration) -> Self {
        let (state, returned, changed, failures, refusals, invalid) = Default::default();
        Self { address, timeout, state, returned, changed, failures, refusals, invalid }
    }

    pub fn health(&self) -> Option<Health> {
        self.state.lock().up.as_ref().map(|(_, health)| *health)
    }

    pub fn wait_for_probe(&self, deadline: Instant) {
        self.changed.wait_while_until(&mut self.state.lock(), |state| !state.is_known, deadline);
    }

    /// A connection, unless the server is left out. It must be [given back](Self::give_back).
    pub fn borrow(&self) -> Option<Connection> {
        let mut state = self.state.lock();
        self.returned.wait_while(&mut state, |now| now.up.is_some() && now.lent == MAX_CONNECTIONS);
        let (endpoint, idle) = (state.up.as_ref()?.0.clone(), state.idle.pop());
        state.lent += 1;
        drop(state);
        let connection = idle.map_or_else(|| Connection::open(&endpoint, self.timeout), Ok);
        connection.map_err(|error| self.give_back(Err(error))).ok()
    }

    pub fn give_back(&self, connection: io::Result<Connection>) {
        let connection = connection.map_err(|error| self.leave_out(&error)).ok();
        let mut state = self.state.lock();
        let connection = connection.filter(|_| state.up.is_some());
        state.idle.extend(connection);
        state.lent -= 1;
        self.returned.notify_one();
    }

    fn leave_out(&self, cause: &io::Error) {
        let mut state = self.state.lock();
        let is_news = state.up.take().is_some() | !std::mem::replace(&mut state.is_known, true);
        state.idle.clear();
        drop(state);
        if is_news {
            self.failures.add(1);
            self.returned.notify_all();
            self.changed.notify_all();
            let address = &self.address;
            tracing::warn!(
                "server {address} is left out, and its blocks come from SOURCE: {cause}"
            );
        }
    }

    fn connect(&self) -> io::Result<(Endpoint, Connection)> {
        let open = |to| Connection::open(&to, self.timeout).map(|connection| (to, connection));
        match &self.address {
            Address::Unix(path) => open(Endpoint::Unix(path.clone())),
            Address::Tcp(host, port) => {
                let all: Vec<SocketAddr> = (host.as_str(), *port).to_socket_addrs()?.collect();
                let none = Err(io::Error::other("its name has no address"));
                all.into_iter()
                    .fold(none, |found, next| found.or_else(|_| open(Endpoint::Tcp(next))))
            }
        }
    }

    /// Probes the server until it fails.
    fn probe_while_well(&self) -> io::Result<()> {
        let ((endpoint, mut connection), mut slow) = (self.connect()?, 0);
        let mut was_up = false;
        loop {
            let start = Instant::now();
            connection.send(PROBE)?;
            let health =
                Health { usage: read_usage(connection.input())?, round_trip: start.elapsed() };
            slow = if health.round_trip > self.timeout / 10 { slow + 1 } else { 0 };
            if slow == SLOW_PROBES {
                let time = health.round_trip;
                return Err(io::Error::other(format!(
                    "it takes {time:.0?}, over a tenth of --timeout"
                )));
            }
            if slow > 0 && !was_up {
                continue;
            }
            let mut state = self.state.lock();
            if was_up && state.up.is_none() {
                return Ok(());
            }
            state.up = Some((endpoint.clone(), health));
            if !std::mem::replace(&mut was_up, true) && std::mem::replace(&mut state.is_known, true)
            {
                tracing::info!("server {} is back", self.address);
            }
            self.changed.notify_all();
            self.changed.wait_while_for(&mut state, |state| state.up.is_some(), PROBE_INTERVAL);
            if state.up.is_none() {
                return Ok(());
            }
        }
    }

    /// Runs for ever.
    pub fn watch(&self) {
        let ([shortest, longest], mut pause) = (RETRIES, Duration::ZERO);
        loop {
            let (start, failures) = (Instant::now(), self.failures.get());
            self.probe_while_well().unwrap_or_else(|error| self.leave_out(&error));
            // A probe costs no reader anything, but a server that fails them again and again does.
            if self.failures.get() == failures {
                std::thread::sleep(PROBE_INTERVAL / 2);
                continue;
            }
            let is_stable = start.elapsed() > STABLE_AFTER;
            pause = if is_stable { shortest } else { (2 * pause).clamp(shortest, longest) };
            std::thread::sleep(pause);
        }
    }
}
