//! The servers' memory as one store. Each block has one place, by rendezvous hashing, so adding or
//! removing a server moves only that server's share. The blocks of one that is down go nowhere else.

mod address;
mod connection;
mod private;
mod protocol;
mod server;

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use ring::digest::{SHA256, digest};

use crate::key::Name;
use crate::params::cluster::MAX_SERVERS;
pub use address::Address;
pub use private::PrivateServer;
pub use protocol::{Answer, Request, Usage};
pub use server::Server;

/// The mount waits no longer for the first probes, which may hang on a name server.
const START_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Cluster {
    pub servers: Vec<Arc<Server>>,
    seeds: Vec<u64>,
}

fn seed_of(address: &Address) -> u64 {
    let digest = digest(&SHA256, address.to_string().as_bytes());
    u64::from_le_bytes(*digest.as_ref().first_chunk().expect("a digest has 32 bytes"))
}

/// The number of the seed that scores highest for a name. All nodes and releases must agree on it.
fn place(seeds: &[u64], name: Name) -> usize {
    let score = |seed: u64| {
        let product = u128::from(seed ^ name.0 as u64) * u128::from((name.0 >> 64) as u64 | 1);
        (product as u64 ^ (product >> 64) as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15)
    };
    (0..seeds.len()).max_by_key(|number| score(seeds[*number])).unwrap_or(0)
}

impl Cluster {
    /// Starts watching the servers. One that is down is no error.
    pub fn connect(mut addresses: Vec<Address>, timeout: Duration) -> Result<Self> {
        addresses.sort();
        addresses.dedup();
        ensure!(addresses.len() <= MAX_SERVERS, "give at most {MAX_SERVERS} servers");
        let seeds = addresses.iter().map(seed_of).collect();
        let servers: Vec<_> =
            addresses.into_iter().map(|address| Arc::new(Server::new(address, timeout))).collect();
        for server in servers.iter().map(Arc::clone) {
            let thread = std::thread::Builder::new().name("tip-probe".into()).stack_size(256 << 10);
            thread.spawn(move || server.watch())?;
        }
        let deadline = Instant::now() + START_TIMEOUT;
        servers.iter().for_each(|server| server.wait_for_probe(deadline));
        Ok(Self { servers, seeds })
    }

    pub fn server_of(&self, name: Name) -> &Server {
        &self.servers[place(&self.seeds, name)]
    }

    /// The memory of the servers that are up.
    pub fn usage(&self) -> Usage {
        let all = self.servers.iter().filter_map(|server| server.health());
        all.fold(Usage::default(), |sum, one| Usage {
            limit: sum.limit.saturating_add(one.usage.limit),
            used: sum.used.saturating_add(one.usage.used),
        })
    }

    /// Sends a few dozen requests to their servers at once, and returns the answers in their order.
    pub fn exchange(&self, requests: &[(Name, Request)]) -> Vec<Answer> {
        let mut answers: Vec<_> = requests.iter().map(|_| Answer::Unavailable).collect();
        let mut placed: Vec<_> =
            requests.iter().map(|(name, _)| place(&self.seeds, *name)).zip(0..).collect();
        // All threads borrow in one order, so none waits for another that waits for it.
        placed.sort_unstable();
        let sent = placed.chunk_by(|one, other| one.0 == other.0).filter_map(|batch| {
            let (server, mut bytes) = (&self.servers[batch[0].0], Vec::new());
            let mut connection = server.borrow()?;
            let mut own = batch.iter().map(|(_, number): &(_, usize)| &requests[*number]);
            let written = own.try_for_each(|(name, request)| request.write(*name, &mut bytes));
            Some((
                server,
                batch,
                written.and_then(|()| connection.send(&bytes)).map(|()| connection),
            ))
        });
        for (server, batch, connection) in sent.collect::<Vec<_>>() {
            server.give_back(connection.and_then(|mut connection| {
                let input = connection.input();
                for (_, number) in batch {
                    answers[*number] = protocol::read_answer(input)?;
                    server.refusals.add((answers[*number] == Answer::Refused).into());
                }
                io::Result::Ok(connection)
            }));
        }
        answers
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shares_are_even_and_a_new_server_takes_only_its_own() {
        let seeds: Vec<_> = (0..8).map(|n| seed_of(&format!("node{n}").parse().unwrap())).collect();
        let (mut random, mut shares) = (fastrand::Rng::with_seed(1), [0; 8]);
        for name in (0..80_000).map(|_| Name(random.u128(..))) {
            let (before, after) = (place(&seeds[..7], name), place(&seeds, name));
            assert!(after == before || after == 7);
            shares[after] += 1;
        }
        assert!(shares.iter().all(|share| (9600..10_400).contains(share)), "{shares:?}");
    }
}
