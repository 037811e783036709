//! The few commands of memcached's meta protocol that the cache needs. A server's answers are not trusted.

use std::io::{self, BufRead, Read, Write};

use crate::key::{Name, OVERHEAD};
use crate::params::BLOCK_BYTES;
use crate::params::cluster::LEASE_SECONDS;

const MAX_LINE_BYTES: u64 = 256;
const MAX_VALUE_BYTES: u64 = BLOCK_BYTES + OVERHEAD as u64;
const MAX_STATS: usize = 1024;
/// An old server, or another kind, fails at the first of these.
pub const PROBE: &[u8] = b"mn\r\nstats\r\n";

/// What to do about a block. Whoever is first to ask for a missing one's lease gets it.
pub enum Request {
    Get,
    GetOrLease,
    /// Asks only whether it is there.
    Lease,
    Store(Vec<u8>),
    /// Gives up a lease.
    Delete,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Answer {
    Value(Vec<u8>),
    /// It is there, or has been stored or deleted.
    Done,
    Absent,
    /// It is absent, and the asker is to fetch it.
    Won,
    /// Another is fetching it.
    Leased,
    /// The value is too long to be a block.
    Oversized,
    /// The server has no room.
    Refused,
    /// The server has not answered, or has not been asked.
    Unavailable,
}

/// A server's memory, in bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    pub limit: u64,
    pub used: u64,
}

impl Request {
    pub fn write(&self, name: Name, out: &mut Vec<u8>) -> io::Result<()> {
        match self {
            Self::Get => write!(out, "mg {name} v\r\n"),
            Self::GetOrLease => write!(out, "mg {name} v N{LEASE_SECONDS}\r\n"),
            Self::Lease => write!(out, "mg {name} N{LEASE_SECONDS}\r\n"),
            Self::Delete => write!(out, "md {name}\r\n"),
            Self::Store(value) => {
                write!(out, "ms {name} {} T0\r\n", value.len())?;
                out.extend(value);
                out.write_all(b"\r\n")
            }
        }
    }
}

fn unexpected(line: &str) -> io::Error {
    let line: String = line.chars().take(60).collect();
    io::Error::other(format!("it answers {line:?}, unlike memcached 1.6 without SASL or TLS"))
}

fn read_line(input: &mut impl BufRead) -> io::Result<String> {
    let mut line = Vec::new();
    input.take(MAX_LINE_BYTES).read_until(b'\n', &mut line)?;
    let text = String::from_utf8_lossy(&line);
    match text.strip_suffix("\r\n") {
        Some(text) => Ok(text.into()),
        None if line.is_empty() => Err(io::Error::other("it has closed the connection")),
        None => Err(unexpected(&text)),
    }
}

fn read_value(input: &mut impl BufRead, bytes: u64) -> io::Result<Answer> {
    let answer = if bytes > MAX_VALUE_BYTES {
        io::copy(&mut input.take(bytes), &mut io::sink())?;
        Answer::Oversized
    } else {
        let mut value = vec![0; bytes as usize];
        input.read_exact(&mut value)?;
        Answer::Value(value)
    };
    let rest = read_line(input)?;
    if rest.is_empty() { Ok(answer) } else { Err(unexpected(&rest)) }
}

pub fn read_answer(input: &mut impl BufRead) -> io::Result<Answer> {
    let line = read_line(input)?;
    let mut words = line.split(' ');
    let answer = match words.next() {
        Some("VA") => {
            let bytes = words.next().and_then(|bytes| bytes.parse().ok());
            read_value(input, bytes.ok_or_else(|| unexpected(&line))?)?
        }
        // Before 1.6.10 it is `OK`.
        Some("HD" | "OK") => Answer::Done,
        Some("EN" | "NF") => Answer::Absent,
        Some("NS" | "SERVER_ERROR") => return Ok(Answer::Refused),
        _ => return Err(unexpected(&line)),
    };
    Ok(match words.find(|flag| matches!(*flag, "W" | "Z")) {
        Some("W") => Answer::Won,
        Some(_) => Answer::Leased,
        None => answer,
    })
}

/// Reads the answer to [`PROBE`].
pub fn read_usage(input: &mut impl BufRead) -> io::Result<Usage> {
    let (mut line, mut usage) = (read_line(input)?, Usage::default());
    for _ in 0..if line == "MN" { MAX_STATS } else { 0 } {
        line = read_line(input)?;
        match line.split(' ').collect::<Vec<_>>()[..] {
            ["END"] => return Ok(usage),
            ["STAT", "limit_maxbytes", bytes] => usage.limit = bytes.parse().unwrap_or(0),
            ["STAT", "bytes", bytes] => usage.used = bytes.parse().unwrap_or(0),
            ["STAT", ..] => {}
            _ => break,
        }
    }
    Err(unexpected(&line))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn pipelined_answers_are_told_apart() {
        let long = format!("VA 70000\r\n{}\r\n", "x".repeat(70000));
        let all = format!(
            "VA 4\r\nEN\r\n\r\nVA 0 W\r\n\r\nHD Z\r\n{long}SERVER_ERROR out of memory\r\nEN\r\nHD\r\n"
        );
        let mut input = all.as_bytes();
        let answers: Vec<_> = std::iter::from_fn(|| read_answer(&mut input).ok()).collect();
        use Answer::*;
        assert_eq!(
            answers,
            [Value(b"EN\r\n".into()), Won, Leased, Oversized, Refused, Absent, Done]
        );
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn any_answer_is_bounded_and_makes_progress(
            text in "(VA|HD|EN|MN|STAT|END|W|Z| |\r\n|bytes|[0-9]{1,21}|\\PC){0,40}"
        ) {
            let mut input = text.as_bytes();
            let _ = read_usage(&mut text.as_bytes());
            while let (before, Ok(answer)) = (input.len(), read_answer(&mut input)) {
                prop_assert!(input.len() < before);
                prop_assert!(!matches!(answer, Answer::Value(value) if value.len() > text.len()));
            }
        }

        #[test]
        fn a_value_comes_whole_or_not_at_all(value: Vec<u8>, cut: prop::sample::Index) {
            let sent = [format!("VA {}\r\n", value.len()).as_bytes(), &value, b"\r\n"].concat();
            prop_assert!(read_answer(&mut &sent[..cut.index(sent.len())]).is_err());
            prop_assert_eq!(read_answer(&mut &sent[..])?, Answer::Value(value));
        }
    }
}
