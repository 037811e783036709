//! A memcached on loopback, and a plain client for it.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::{Child, Command};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::process::spawn_tied;

/// A running server. It is killed when this is dropped, or when the starting thread ends.
pub struct Memcached {
    process: Child,
    port: i32,
    flags: Vec<String>,
}

/// One connection, in the text protocol.
pub struct MemcachedClient(BufReader<TcpStream>);

impl Memcached {
    /// Starts it on a free port, with flags such as `-m 64`.
    pub fn start(flags: &[&str]) -> Result<Self> {
        Self::start_at(-1, flags.iter().map(|flag| flag.to_string()).collect())
    }

    fn start_at(port: i32, flags: Vec<String>) -> Result<Self> {
        let (home, mut command) = (tempfile::tempdir()?, Command::new("memcached"));
        let report = home.path().join("port");
        command.args(["-u", "root", "-l", "127.0.0.1", "-p", &port.to_string()]).args(&flags);
        let process = spawn_tied(command.env("MEMCACHED_PORT_FILENAME", &report), Signal::SIGKILL);
        let mut server = Self {
            process: process.context("cannot run memcached; `make deps` installs it")?,
            port,
            flags,
        };
        while !report.exists() {
            ensure!(server.process.try_wait()?.is_none(), "memcached has ended at its start");
            std::thread::sleep(Duration::from_millis(5));
        }
        server.port = std::fs::read_to_string(report)?
            .split_whitespace()
            .last()
            .context("it has no port")?
            .parse()?;
        Ok(server)
    }

    /// Where it listens.
    pub fn address(&self) -> String {
        format!("127.0.0.1:{}", self.port)
    }

    /// Sends a signal.
    pub fn signal(&self, signal: Signal) -> Result<()> {
        Ok(kill(Pid::from_raw(self.process.id() as i32), signal)?)
    }

    /// Kills it, and starts an empty one at the same address.
    pub fn restart(&mut self) -> Result<()> {
        self.process.kill().and_then(|()| self.process.wait())?;
        *self = Self::start_at(self.port, self.flags.clone())?;
        Ok(())
    }

    /// A new connection.
    pub fn client(&self) -> Result<MemcachedClient> {
        let stream = TcpStream::connect(self.address())?;
        stream.set_nodelay(true)?;
        Ok(MemcachedClient(BufReader::new(stream)))
    }
}

impl Drop for Memcached {
    fn drop(&mut self) {
        let _ = self.process.kill().and_then(|()| self.process.wait());
    }
}

impl MemcachedClient {
    fn line(&mut self) -> Result<String> {
        let mut line = String::new();
        ensure!(self.0.read_line(&mut line)? > 0, "memcached has hung up");
        Ok(line.trim_end().into())
    }

    /// All of its keys.
    pub fn keys(&mut self) -> Result<Vec<String>> {
        self.0.get_mut().write_all(b"lru_crawler metadump hash\r\n")?;
        let mut keys = Vec::new();
        loop {
            let line = self.line()?;
            match line.split(' ').next().unwrap_or_default() {
                "END" => return Ok(keys),
                "BUSY" => return self.keys(),
                word => {
                    keys.push(word.strip_prefix("key=").context(line.clone())?.replace("%3A", ":"));
                }
            }
        }
    }

    /// Asks for these keys at once, and shows each value that there is to `take`.
    pub fn get(&mut self, keys: &[String], mut take: impl FnMut(&[u8])) -> Result<()> {
        self.0.get_mut().write_all(format!("get {}\r\n", keys.join(" ")).as_bytes())?;
        let mut value = Vec::new();
        while let Some((_, length)) = self.line()?.rsplit_once(' ') {
            value.resize(length.parse::<usize>()? + 2, 0);
            self.0.read_exact(&mut value)?;
            take(&value[..value.len() - 2]);
        }
        Ok(())
    }

    /// Stores a value.
    pub fn set(&mut self, key: &str, value: &[u8]) -> Result<()> {
        let head = format!("set {key} 0 0 {}\r\n", value.len());
        self.0.get_mut().write_all(&[head.as_bytes(), value, b"\r\n"].concat())?;
        ensure!(self.line()? == "STORED", "memcached has refused {key}");
        Ok(())
    }
}
