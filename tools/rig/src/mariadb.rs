//! A MariaDB or MySQL server of its own, reached only through a socket in a temporary folder.

use std::ffi::OsString;
use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::time::Duration;

use anyhow::{Result, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::TempDir;

use crate::{command, output_of};

const SERVER: &str = "/usr/sbin/mariadbd";
/// Each start is cold, and a small log is quick to copy.
const SETTINGS: [&str; 3] =
    ["skip-networking", "innodb-buffer-pool-load-at-startup=0", "loose-innodb-log-file-size=32M"];
const MYSQL_SETTINGS: [&str; 3] =
    ["mysqlx=0", "skip-log-bin", "loose-innodb-redo-log-capacity=512M"];

/// A server with the database `test`, which is killed when this is dropped.
pub struct MariaDb {
    program: PathBuf,
    data: PathBuf,
    home: TempDir,
    server: Option<Child>,
    /// Settings for the next start, as `NAME=VALUE`.
    pub settings: Vec<String>,
}

impl MariaDb {
    /// Has InnoDB read through the page cache.
    pub const BUFFERED: &str = "innodb-flush-method=fsync";

    /// Debian's server, or the MySQL that `TIP_MYSQLD` names.
    pub fn program() -> Result<PathBuf> {
        let program = std::env::var_os("TIP_MYSQLD").map_or(SERVER.into(), PathBuf::from);
        ensure!(program.exists(), "{program:?} is not installed; `make deps` installs MariaDB");
        Ok(program)
    }

    /// Takes over the files in `data`, without starting it.
    pub fn open(program: &Path, data: &Path, settings: &[&str]) -> Result<Self> {
        let home = tempfile::Builder::new().prefix("tip-mariadb.").tempdir()?;
        let own = MYSQL_SETTINGS.iter().filter(|_| program != Path::new(SERVER));
        let settings =
            SETTINGS.iter().chain(own).chain(settings).map(ToString::to_string).collect();
        Ok(Self { program: program.into(), data: data.into(), home, server: None, settings })
    }

    /// Makes its files in the new folder `data`, and starts it.
    pub fn create(program: &Path, data: &Path, settings: &[&str]) -> Result<Self> {
        let mut database = Self::open(program, data, settings)?;
        let (installer, flags): (&Path, &[_]) = match database.is_mysql() {
            true => (program, &["--initialize-insecure"]),
            false => (
                "mariadb-install-db".as_ref(),
                &["--auth-root-authentication-method=normal", "--skip-test-db"],
            ),
        };
        output_of(database.with_settings(installer).args(flags))?;
        database.start()?;
        output_of(command(&database.client()).arg("--execute=create database test"))?;
        Ok(database)
    }

    /// Whether it is not MariaDB.
    pub fn is_mysql(&self) -> bool {
        self.program != Path::new(SERVER)
    }

    /// A table's file.
    pub fn file_of(&self, table: &str) -> PathBuf {
        self.data.join(format!("test/{table}.ibd"))
    }

    fn socket(&self) -> String {
        self.home.path().join("socket").display().to_string()
    }

    fn with_settings(&self, program: &Path) -> Command {
        let mut command = Command::new(program);
        command.args([
            "--no-defaults",
            "--user=root",
            &format!("--datadir={}", self.data.display()),
        ]);
        command.args(self.settings.iter().map(|setting| format!("--{setting}")));
        command
    }

    /// Starts the server, and waits until it takes queries.
    pub fn start(&mut self) -> Result<()> {
        let (log, mut command) = (self.home.path().join("log"), self.with_settings(&self.program));
        command.arg(format!("--socket={}", self.socket())).stderr(File::create(&log)?);
        // SAFETY: prctl is async-signal-safe.
        unsafe { command.pre_exec(|| Ok(nix::sys::prctl::set_pdeathsig(Signal::SIGKILL)?)) };
        let server = self.server.insert(command.spawn()?);
        while !fs::read_to_string(&log)?.contains("ready for connections") {
            ensure!(
                server.try_wait()?.is_none(),
                "it did not start: {}",
                fs::read_to_string(&log)?
            );
            std::thread::sleep(Duration::from_millis(10));
        }
        Ok(())
    }

    /// Ends the server with a signal. `SIGTERM` shuts it down cleanly.
    pub fn stop(&mut self, signal: Signal) -> Result<()> {
        let Some(mut server) = self.server.take() else { return Ok(()) };
        if server.try_wait()?.is_none() {
            kill(Pid::from_raw(server.id() as i32), signal)?;
        }
        Ok(server.wait().map(drop)?)
    }

    fn client(&self) -> Vec<OsString> {
        ["mariadb", "--no-defaults", "--user=root", "-BN", &format!("--socket={}", self.socket())]
            .map(Into::into)
            .into()
    }

    /// The command line that runs statements, and prints their rows.
    pub fn query(&self, statements: &str) -> Vec<OsString> {
        [self.client(), vec!["test".into(), format!("--execute={statements}").into()]].concat()
    }

    /// Runs them.
    pub fn run(&self, statements: &str) -> Result<String> {
        output_of(&mut command(&self.query(statements)))
    }

    /// Makes the table `numbers`, whose column `n` counts from 1. Both servers can do it this way.
    pub fn count_to(&self, last: u64) -> Result<()> {
        let steps = (0..last.next_power_of_two().ilog2()).map(|step| {
            format!(
                "insert into numbers select n + {0} from numbers where n + {0} <= {last};",
                1 << step
            )
        });
        let steps: String = steps.collect();
        self.run(&format!(
            "create table numbers (n bigint primary key); insert into numbers values (1); {steps}"
        ))
        .map(drop)
    }

    /// The command line for one of sysbench's scripts, such as `oltp_point_select`.
    pub fn sysbench(&self, words: &str) -> Vec<OsString> {
        let own = [
            "sysbench",
            "--mysql-user=root",
            "--mysql-db=test",
            "--rand-seed=1",
            &format!("--mysql-socket={}", self.socket()),
        ]
        .map(Into::into);
        own.into_iter().chain(words.split_whitespace().map(Into::into)).collect()
    }
}

impl Drop for MariaDb {
    fn drop(&mut self) {
        let _ = self.stop(Signal::SIGKILL);
    }
}
