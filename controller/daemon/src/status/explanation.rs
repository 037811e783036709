//! What one program waits for, and what tip does about it.

use std::fmt::{self, Display, Formatter};

use bytesize::ByteSize;
use serde::{Deserialize, Serialize};

use super::{time, user_name};
use crate::text::printable;

/// One user's processes of one name.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Explanation {
    /// The program's name, with control characters escaped.
    pub name: String,
    /// The user.
    pub uid: u32,
    /// The latest process to wait.
    pub pid: u32,
    /// How long ago that was.
    pub idle_seconds: f64,
    /// How long it has waited for data.
    pub stall_seconds: f64,
    /// How long it has waited for inodes and folders.
    pub metadata_stall_seconds: f64,
    /// The waiting that tip has saved it. A loss is negative.
    pub gain_seconds: f64,
    /// `scattered`, `in_order`, `many_files`, `metadata` or `direct`.
    pub pattern: String,
    /// The files that it has waited for most.
    pub files: Vec<ExplainedFile>,
    /// The source that serves it, if one does.
    pub source: Option<String>,
    /// If none does: `direct`, `paused`, `observing`, `metadata`, `switched_off`, `in_order`, `no_room`,
    /// `key_order`, `opaque`, `no_pattern`, `moving_on`, `cached` or `too_few_misses`.
    pub reason: Option<String>,
    /// Either of those in words.
    pub action: String,
    /// What would change it.
    pub remedy: Option<String>,
}

/// A file that a program waits for.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct ExplainedFile {
    /// Its path, with control characters escaped.
    pub name: String,
    /// Its size.
    pub size_bytes: u64,
    /// What was cached of it at the user's latest read from the disk.
    pub cached_bytes: u64,
    /// How long the user has waited for it.
    pub stall_seconds: f64,
    /// The kernel's readahead has fetched this many times what was used, if that is far more.
    pub readahead_excess: Option<f64>,
}

impl Explanation {
    /// Its pattern in words.
    pub fn pattern_in_words(&self) -> &'static str {
        match &*self.pattern {
            "in_order" => "in order",
            "many_files" => "a little from each of many files",
            "metadata" => "mostly inodes and folders",
            "direct" => "with O_DIRECT",
            _ => "at scattered places",
        }
    }
}

impl Display for Explanation {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        let (name, user) = (printable(&self.name), user_name(self.uid));
        write!(out, "{name} (user {user}, process {})", self.pid)?;
        match self.idle_seconds {
            ..5.0 => writeln!(out)?,
            idle => writeln!(out, ", last busy {idle:.0} s ago")?,
        }
        if self.pattern != "direct" || self.stall_seconds > 0.0 {
            let [data, metadata] = [self.stall_seconds, self.metadata_stall_seconds]
                .map(|seconds| time(Some(seconds)));
            writeln!(out, "  Waited  {data} for data, {metadata} for inodes and folders")?;
        }
        writeln!(out, "  Reads   {}", self.pattern_in_words())?;
        for file in &self.files {
            let share = 100.0 * file.cached_bytes as f64 / file.size_bytes.max(1) as f64;
            let (name, size) = (printable(&file.name), ByteSize(file.size_bytes));
            let waited = time(Some(file.stall_seconds));
            writeln!(out, "  File    {name}: {size}, {share:.0}% cached, waited {waited}")?;
            if let Some(excess) = file.readahead_excess {
                writeln!(
                    out,
                    "          The kernel's readahead fetches {excess:.0} times what is used. If the file \
                     does not fit in memory, lower the disk's read_ahead_kb"
                )?;
            }
        }
        writeln!(out, "  tip     {}", printable(&self.action))?;
        if self.gain_seconds.abs() >= 0.01 {
            let word = if self.gain_seconds > 0.0 { "Saved" } else { "Lost " };
            writeln!(out, "  {word}   about {}", time(Some(self.gain_seconds.abs())))?;
        }
        self.remedy.iter().try_for_each(|remedy| writeln!(out, "  Try     {}", printable(remedy)))
    }
}
