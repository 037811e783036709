//! A connection whose every use is bounded in time.

use std::fs::File;
use std::io::{self, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use rustix::net::sockopt::{Timeout, set_socket_timeout};
use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType};

use crate::caller::OWN;

/// Enough for an answer's first line. A value is read straight to its place.
const BUFFER_BYTES: usize = 256;

/// An address that needs no name server.
#[derive(Clone, Debug)]
pub enum Endpoint {
    Tcp(SocketAddr),
    Unix(PathBuf),
}

pub struct Socket {
    file: File,
    timeout: Duration,
    /// A server that sends a byte now and then never meets the socket's own timeout.
    deadline: Instant,
}

impl Socket {
    fn timed<T>(&mut self, call: impl FnOnce(&mut File) -> io::Result<T>) -> io::Result<T> {
        let in_time = Instant::now() < self.deadline;
        let outcome =
            if in_time { call(&mut self.file) } else { Err(io::ErrorKind::WouldBlock.into()) };
        outcome.map_err(|error| match error.kind() {
            io::ErrorKind::WouldBlock => {
                io::Error::other(format!("it has not answered within {:?}", self.timeout))
            }
            _ => error,
        })
    }
}

impl Read for Socket {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.timed(|file| file.read(buffer))
    }
}

impl Write for Socket {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.timed(|file| file.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub struct Connection(BufReader<Socket>);

impl Connection {
    pub fn open(endpoint: &Endpoint, timeout: Duration) -> io::Result<Self> {
        let limit = |socket| -> io::Result<File> {
            set_socket_timeout(&socket, Timeout::Recv, Some(timeout))?;
            set_socket_timeout(&socket, Timeout::Send, Some(timeout))?;
            Ok(File::from(socket))
        };
        let file = OWN.act(|| match endpoint {
            Endpoint::Tcp(address) => {
                let stream = TcpStream::connect_timeout(address, timeout)?;
                stream.set_nodelay(true)?;
                limit(std::os::fd::OwnedFd::from(stream))
            }
            Endpoint::Unix(path) => {
                let (family, kind) = (AddressFamily::UNIX, SocketType::STREAM);
                let socket =
                    limit(rustix::net::socket_with(family, kind, SocketFlags::CLOEXEC, None)?)?;
                rustix::net::connect(&socket, &SocketAddrUnix::new(path)?)?;
                Ok(socket)
            }
        })?;
        let socket = Socket { file, timeout, deadline: Instant::now() };
        Ok(Self(BufReader::with_capacity(BUFFER_BYTES, socket)))
    }

    /// The input, with the timeout started afresh.
    pub fn input(&mut self) -> &mut BufReader<Socket> {
        let socket = self.0.get_mut();
        socket.deadline = Instant::now() + socket.timeout;
        &mut self.0
    }

    pub fn send(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.input().get_mut().write_all(bytes)
    }
}
