//! Starts and steers a `tip-rig` process.

use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdout, Command, Stdio};

use anyhow::{Context, Result, bail};
use clap::ValueEnum;

use crate::array::{Media, Traffic};
use crate::volume::{DEFAULT_READAHEAD_KB, FileSystem};

/// Where cargo has put another program or library of this workspace.
pub fn built(name: &str) -> Result<PathBuf> {
    let program = std::env::current_exe()?;
    let mut places = program.ancestors().skip(1).take(2).map(|folder| folder.join(name));
    places.find(|path| path.exists()).with_context(|| {
        format!("{name} is not built; run `cargo build --workspace --bins --lib --examples`")
    })
}

/// The top of the repository.
pub fn top_folder() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).ancestors().nth(2).expect("the rig is in tools/rig")
}

/// For what a test needs of the machine. If it is missing, the test fails under CI, and elsewhere
/// says why it is skipped.
pub fn or_skip<T>(capability: Result<T>) -> Option<T> {
    let required = std::env::var_os("CI").is_some_and(|value| !value.is_empty());
    let report = |error: &anyhow::Error| {
        assert!(!required, "CI needs this capability: {error:#}");
        // `eprintln!` would be captured, and hidden since the test passes.
        let test = std::thread::current();
        let _ = writeln!(std::io::stderr(), "SKIPPED {}: {error:#}", test.name().unwrap_or(""));
    };
    capability.inspect_err(report).ok()
}

fn name_of(value: &impl ValueEnum) -> String {
    value.to_possible_value().expect("no value is hidden").get_name().to_owned()
}

/// A mounted array. It goes away when this is dropped, or this process dies.
pub struct Rig {
    server: Child,
    answers: BufReader<ChildStdout>,
    path: PathBuf,
}

impl Rig {
    /// Mounts an empty array that has no delay yet.
    pub fn start(file_system: FileSystem) -> Result<Self> {
        let mut server = Command::new(built("tip-rig")?)
            .args(["--media", "instant", "--file-system", &name_of(&file_system)])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()?;
        let mut answers = BufReader::new(server.stdout.take().expect("it is piped"));
        let mut path = String::new();
        if answers.read_line(&mut path)? == 0 {
            let output = server.wait_with_output()?;
            let error = String::from_utf8_lossy(&output.stderr);
            bail!("{}", error.lines().next().unwrap_or_default().trim_start_matches("Error: "));
        }
        Ok(Self { server, answers, path: path.trim_end().into() })
    }

    /// The folder that the array is mounted on.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The server's process id.
    pub fn pid(&self) -> u32 {
        self.server.id()
    }

    fn ask(&mut self, command: &str) -> Result<String> {
        writeln!(self.server.stdin.as_mut().expect("it is piped"), "{command}")?;
        let mut answer = String::new();
        self.answers.read_line(&mut answer)?;
        match answer.strip_prefix("ok") {
            Some(answer) => Ok(answer.trim().to_owned()),
            None => bail!("the rig did not take `{command}`: {}", answer.trim()),
        }
    }

    /// Changes the disks. The files stay.
    pub fn set_disks(&mut self, count: usize, media: Media) -> Result<()> {
        self.ask(&format!("disks {count} {}", name_of(&media))).map(drop)
    }

    /// Has each request take so many times as long, until the disks are next set.
    pub fn slow_down(&mut self, times: u8) -> Result<()> {
        self.ask(&format!("slowdown {times}")).map(drop)
    }

    /// Remounts the array with nothing cached, and sets its disks. No file may be open.
    pub fn cold(&mut self, count: usize, media: Media) -> Result<()> {
        self.set_disks(1, Media::Instant)?;
        self.ask("cold")?;
        self.set_disks(count, media)
    }

    /// Sets the device's `read_ahead_kb`, or puts Linux's default back.
    pub fn set_readahead(&mut self, kilobytes: Option<u64>) -> Result<()> {
        self.ask(&format!("readahead {}", kilobytes.unwrap_or(DEFAULT_READAHEAD_KB))).map(drop)
    }

    /// What has been read since the last call, or since the disks were set.
    pub fn traffic(&mut self) -> Result<Traffic> {
        let answer = self.ask("traffic")?;
        let (reads, bytes) = answer.split_once(' ').context("the rig's answer is cut short")?;
        Ok(Traffic { reads: reads.parse()?, bytes: bytes.parse()? })
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        // This closes the server's input.
        let _ = self.server.wait();
    }
}
