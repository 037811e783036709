//! A PostgreSQL cluster of its own, reached only through a socket in a temporary folder.

use std::ffi::OsString;
use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, User, geteuid};
use tempfile::TempDir;

use crate::output_of;

/// A cluster, which is stopped when this is dropped.
pub struct Postgres {
    programs: PathBuf,
    data: PathBuf,
    home: TempDir,
    /// PostgreSQL refuses to run as root.
    user: Option<User>,
    server: Option<Child>,
    /// Settings for the next start, as `NAME=VALUE`.
    pub settings: Vec<String>,
}

/// The folder of the newest of Debian's PostgreSQL packages.
fn installed() -> Result<PathBuf> {
    let folders =
        (15..40).rev().map(|version| PathBuf::from(format!("/usr/lib/postgresql/{version}/bin")));
    folders
        .into_iter()
        .find(|folder| folder.join("postgres").exists())
        .context("PostgreSQL 15 or later is not installed; `make deps` installs it")
}

impl Postgres {
    /// The server's programs: those in `TIP_POSTGRES_BIN`, or else Debian's.
    pub fn programs() -> Result<PathBuf> {
        std::env::var_os("TIP_POSTGRES_BIN").map_or_else(installed, |folder| Ok(folder.into()))
    }

    /// Takes over the cluster in `data`, without starting it.
    pub fn open(programs: &Path, data: &Path) -> Result<Self> {
        let home = tempfile::Builder::new().prefix("tip-postgres.").tempdir()?;
        let user = User::from_name("nobody")?.filter(|_| geteuid().is_root());
        let settings = ["wal_level=minimal", "max_wal_senders=0", "autovacuum=off", "jit=off"]
            .map(Into::into)
            .into();
        let cluster = Self {
            programs: programs.into(),
            data: data.into(),
            home,
            user,
            server: None,
            settings,
        };
        cluster.make_folder(data)?;
        cluster.make_folder(cluster.home.path())?;
        Ok(cluster)
    }

    /// Makes a cluster in the new folder `data`, and starts it.
    pub fn create(programs: &Path, data: &Path) -> Result<Self> {
        let mut cluster = Self::open(programs, data)?;
        output_of(
            cluster
                .program("initdb")
                .args(["--no-sync", "--no-locale", "-Atrust", "-Upostgres", "-D"])
                .arg(data),
        )?;
        cluster.start()?;
        Ok(cluster)
    }

    /// Its folder.
    pub fn data(&self) -> &Path {
        &self.data
    }

    /// Makes a folder that the server may write to.
    pub fn make_folder(&self, path: &Path) -> Result<()> {
        fs::create_dir_all(path)?;
        Ok(std::os::unix::fs::chown(path, self.user.as_ref().map(|user| user.uid.as_raw()), None)?)
    }

    fn program(&self, name: &str) -> Command {
        let mut command = Command::new(self.programs.join(name));
        if let Some(user) = &self.user {
            command.uid(user.uid.as_raw()).gid(user.gid.as_raw());
        }
        command.current_dir("/");
        command
    }

    /// Starts the server, and waits until it takes queries.
    pub fn start(&mut self) -> Result<()> {
        let (log, mut command) = (self.home.path().join("log"), self.program("postgres"));
        command.arg("-D").arg(&self.data).args(["-h", "", "-k"]).arg(self.home.path());
        command
            .args(self.settings.iter().map(|setting| format!("--{setting}")))
            .stderr(File::create(&log)?);
        // SAFETY: prctl is async-signal-safe.
        unsafe { command.pre_exec(|| Ok(nix::sys::prctl::set_pdeathsig(Signal::SIGQUIT)?)) };
        let server = self.server.insert(command.spawn()?);
        let state = || fs::read_to_string(self.data.join("postmaster.pid")).unwrap_or_default();
        while !state().lines().any(|line| line.starts_with("ready")) {
            ensure!(
                server.try_wait()?.is_none(),
                "PostgreSQL did not start: {}",
                fs::read_to_string(&log)?
            );
            std::thread::sleep(Duration::from_millis(10));
        }
        Ok(())
    }

    /// Shuts the server down cleanly.
    pub fn stop(&mut self) -> Result<()> {
        let Some(mut server) = self.server.take() else { return Ok(()) };
        if server.try_wait()?.is_none() {
            kill(Pid::from_raw(server.id() as i32), Signal::SIGINT)?;
        }
        Ok(server.wait().map(drop)?)
    }

    /// The command line of a client program, connected to this cluster.
    pub fn client(&self, name: &str) -> Result<Vec<OsString>> {
        Ok(vec![
            installed()?.join(name).into(),
            "-Upostgres".into(),
            "-h".into(),
            self.home.path().into(),
        ])
    }

    /// The command line that runs these statements, each by itself, and prints their rows.
    pub fn psql(&self, statements: &[&str]) -> Result<Vec<OsString>> {
        let mut words = self.client("psql")?;
        words.extend(["-XAtq", "-vON_ERROR_STOP=1"].map(Into::into));
        words.extend(statements.iter().flat_map(|statement| ["-c".into(), statement.into()]));
        Ok(words)
    }

    /// Runs statements, and returns their rows.
    pub fn run(&self, statements: &[&str]) -> Result<String> {
        output_of(&mut crate::command(&self.psql(statements)?))
    }

    /// The first file of a table or index.
    pub fn file_of(&self, relation: &str) -> Result<PathBuf> {
        Ok(self
            .data
            .join(self.run(&[&format!("select pg_relation_filepath('{relation}')")])?.trim()))
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        let _ = self.stop();
    }
}
