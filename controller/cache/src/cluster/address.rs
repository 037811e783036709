//! Where a server listens, as admins write it.

use std::fmt::{self, Display, Formatter};
use std::net::Ipv6Addr;
use std::path::PathBuf;
use std::str::FromStr;

const DEFAULT_PORT: u16 = 11211;

/// A memcached server. Blocks are placed by its text, so all nodes must name a server alike.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Address {
    /// A host and a port.
    Tcp(String, u16),
    /// The path of a Unix socket.
    Unix(PathBuf),
}

impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        if text.starts_with('/') {
            return Ok(Self::Unix(text.into()));
        }
        let (host, port) = match text.rsplit_once(':') {
            Some((host, port)) if !host.contains(':') || host.ends_with(']') => {
                (host, port.parse().ok().filter(|port| *port > 0))
            }
            _ => (text, Some(DEFAULT_PORT)),
        };
        let is_name = |byte: u8| byte.is_ascii_alphanumeric() || b".-_".contains(&byte);
        let host = match host.trim_matches(['[', ']']).parse::<Ipv6Addr>() {
            Ok(address) => Some(address.to_string()),
            Err(_) => (!host.is_empty() && host.bytes().all(is_name)).then(|| host.to_lowercase()),
        };
        host.zip(port).map(|(host, port)| Self::Tcp(host, port)).ok_or_else(|| {
            "give HOST:PORT, such as node1:11211, or the absolute path of a Unix socket".into()
        })
    }
}

impl Display for Address {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        match self {
            Self::Tcp(host, port) if host.contains(':') => write!(out, "[{host}]:{port}"),
            Self::Tcp(host, port) => write!(out, "{host}:{port}"),
            Self::Unix(path) => out.write_str(&tip_daemon::text::printable(path)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_server_has_one_name() {
        let name = |text: &str| text.parse::<Address>().ok().map(|address| address.to_string());
        assert_eq!(
            ["node1", " Node1:11211\r", "NODE1:011211"].map(name).map(Option::unwrap),
            ["node1:11211"; 3]
        );
        assert_eq!(
            ["::1", "[::1]", "[0::1]:11211"].map(name).map(Option::unwrap),
            ["[::1]:11211"; 3]
        );
        for bad in ["", ":1", "a:", "a:0", "a:70000", "a b:1", "memcached://a:1", "run/socket"] {
            assert_eq!(name(bad), None, "{bad}");
        }
    }
}
