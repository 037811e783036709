//! Tables, and their translation between the targets that share a layout.

use std::fmt::{self, Display, Formatter};

use anyhow::{Context, Result, bail, ensure};

/// The largest chunk that stands in for a linear segment.
const MAX_LINEAR_CHUNK: u64 = 2048;

/// One line of a table, or of its status. Lengths are in sectors of 512 bytes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Segment {
    /// Its first sector.
    pub start: u64,
    /// Its length.
    pub length: u64,
    /// The target's type.
    pub target: String,
    /// The target's arguments.
    pub words: String,
}

impl Display for Segment {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        write!(out, "{} {} {} {}", self.start, self.length, self.target, self.words)
    }
}

impl Segment {
    /// The number of disks, the chunk, and each disk with its offset, without any options.
    pub(crate) fn layout(&self) -> Result<Vec<&str>> {
        let words: Vec<_> = self.words.split_whitespace().collect();
        let count = words.first().and_then(|count| count.parse::<u16>().ok());
        let layout = count.and_then(|count| words.get(..2 + 2 * usize::from(count)));
        Ok(layout
            .with_context(|| format!("cannot understand the table line {:?}", self.to_string()))?
            .into())
    }

    fn with(&self, target: &str, words: String) -> Self {
        Self { target: target.into(), words, ..*self }
    }

    fn attached(&self) -> Result<Self> {
        Ok(match &*self.target {
            "tip" => self.clone(),
            "striped" => self.with("tip", self.layout()?.join(" ")),
            "linear" => {
                let chunk = 1 << (self.length | MAX_LINEAR_CHUNK).trailing_zeros();
                self.with("tip", format!("1 {chunk} {}", self.words))
            }
            other => bail!(
                "it has a segment of type {other:?}, and dm-tip replaces only striped and linear ones; \
                 `tip daemon` works on it as it is"
            ),
        })
    }

    fn detached(&self) -> Result<Self> {
        if self.target != "tip" {
            return Ok(self.clone());
        }
        Ok(match &self.layout()?[..] {
            ["1", _, disk, offset] => self.with("linear", format!("{disk} {offset}")),
            layout => self.with("striped", layout.join(" ")),
        })
    }
}

/// The same layout, on dm-tip.
pub fn attached(table: &[Segment]) -> Result<Vec<Segment>> {
    ensure!(!table.is_empty(), "it has no table; activate it first");
    table.iter().map(Segment::attached).collect()
}

/// The same layout, on the kernel's own targets.
pub fn detached(table: &[Segment]) -> Result<Vec<Segment>> {
    table.iter().map(Segment::detached).collect()
}

/// Whether all of a table is on dm-tip.
pub fn is_attached(table: &[Segment]) -> bool {
    !table.is_empty() && table.iter().all(|segment| segment.target == "tip")
}

/// A stripe over the first `sectors` of each of `disks`.
pub fn striping(disks: &[String], chunk: u64, sectors: u64) -> Vec<Segment> {
    striping_from(0, disks, chunk, sectors)
}

/// The same, over those from sector `first` on.
pub fn striping_from(first: u64, disks: &[String], chunk: u64, sectors: u64) -> Vec<Segment> {
    let members: Vec<_> = disks.iter().map(|disk| format!("{disk} {first}")).collect();
    let words = format!("{} {chunk} {}", disks.len(), members.join(" "));
    vec![Segment { start: 0, length: sectors * disks.len() as u64, target: "tip".into(), words }]
}

#[cfg(test)]
mod tests {
    use super::*;

    fn segment(length: u64, target: &str, words: &str) -> Segment {
        Segment { start: 0, length, target: target.into(), words: words.into() }
    }

    #[test]
    fn a_table_comes_back_as_it_was() {
        let table =
            [segment(768, "striped", "2 96 8:0 2048 8:16 0"), segment(24, "linear", "8:32 7")];
        let ours = attached(&table).unwrap();
        assert_eq!(
            ours,
            [segment(768, "tip", "2 96 8:0 2048 8:16 0"), segment(24, "tip", "1 8 8:32 7")]
        );
        assert_eq!(detached(&ours).unwrap(), table);
        let tuned = segment(768, "tip", "2 96 8:0 2048 8:16 0 2 depth 9");
        assert_eq!(detached(&[tuned]).unwrap(), table[..1]);
    }

    #[test]
    fn other_targets_are_refused_by_name() {
        assert!(attached(&[segment(8, "thin", "8:0 1")]).unwrap_err().to_string().contains("thin"));
        assert!(attached(&[segment(8, "striped", "3 8 8:0 0")]).is_err());
    }
}
