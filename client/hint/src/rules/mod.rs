//! Access rules, after MAPFS: a file is described as a matrix, and a rule says how it is walked.
//!
//! ```
//! let text = "File=a.dat AND Rows=100 AND Columns=50 AND Element Size=8192
//!             Type=Column AND Cycle Per Matrix=3";
//! let mut rules = tip_hint::Rules::parse(text.as_bytes())?;
//! // Disclose a lead at first, and then as much as the program has read.
//! rules.disclose(64 << 20);
//! # Ok::<(), tip_hint::RuleError>(())
//! ```

mod expand;
mod meaning;
mod syntax;

use std::collections::VecDeque;
use std::fmt;
use std::path::PathBuf;

use crate::Pattern;

/// The longest text of rules, in bytes.
pub const MAX_RULES_BYTES: usize = 64 << 10;

/// A mistake in the rules. Lines and columns count from 1.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RuleError {
    /// The line.
    pub line: usize,
    /// The column, in characters.
    pub column: usize,
    /// What is wrong, and what would be right.
    pub message: String,
}

impl fmt::Display for RuleError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "line {}, column {}: {}", self.line, self.column, self.message)
    }
}

impl std::error::Error for RuleError {}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Order {
    Row,
    Column,
}

/// A file that holds its elements row after row.
#[derive(Clone, Debug)]
struct Matrix {
    name: String,
    file: PathBuf,
    offset: u64,
    element: u64,
    rows: u64,
    columns: u64,
    /// What each read of the matrix brings along.
    windows: Vec<Window>,
    links: Vec<Link>,
}

#[derive(Clone, Copy, Debug)]
struct Window {
    order: Order,
    size: u64,
    circular: bool,
}

/// Which element of another matrix a read of `[i, j]` induces.
#[derive(Clone, Copy, Debug)]
enum Mapping {
    /// `[j, x]`, in the row's x-th cycle.
    Product,
    Same,
    Transposed,
}

#[derive(Clone, Copy, Debug)]
struct Link {
    to: usize,
    mapping: Mapping,
    transitivity: u64,
}

/// A journey through a matrix, line by line, and how far it has got.
#[derive(Clone, Debug)]
struct Walk {
    matrix: usize,
    order: Order,
    /// The most elements in one hint.
    step: u64,
    line_cycles: u64,
    matrix_cycles: u64,
    done: u128,
}

/// Rules, as an iterator over their hints. Each is made when it is asked for.
#[derive(Clone, Debug)]
pub struct Rules {
    matrices: Vec<Matrix>,
    walks: Vec<Walk>,
    ready: VecDeque<(PathBuf, Pattern)>,
}

impl Rules {
    /// Reads rules. It opens no file.
    pub fn parse(text: &[u8]) -> Result<Self, RuleError> {
        meaning::of(syntax::statements(text)?)
    }

    /// The files that the rules name.
    pub fn files(&self) -> impl Iterator<Item = &PathBuf> {
        self.matrices.iter().map(|matrix| &matrix.file)
    }

    /// Discloses the next hints, until they cover `bytes`. Returns whether any are left.
    pub fn disclose(&mut self, mut bytes: u64) -> bool {
        while bytes > 0 {
            let Some((path, pattern)) = self.next() else { break };
            bytes = bytes.saturating_sub(pattern.ranges[0].length * pattern.strides[0].count);
            // It fails only for a path that could not be opened either.
            // Rules make only valid patterns, and a path that is too long names no file.
            let _ = crate::hint_path(path, &pattern);
        }
        !(self.ready.is_empty() && self.walks.is_empty())
    }
}
