//! A Markdown table that also lines up in a terminal.

use std::fmt::{self, Display, Formatter};

use crate::stage::Stage;

pub fn cold_on(what: &str, stage: &Stage) -> Table {
    Table::new(format!("{what}, cold, on {}", stage.describe()), "Workload")
}

pub struct Table {
    title: String,
    columns: Vec<String>,
    rows: Vec<Vec<String>>,
}

impl Table {
    /// `corner` heads the column of the rows' names.
    pub fn new(title: impl Into<String>, corner: &str) -> Self {
        Self { title: title.into(), columns: vec![corner.into()], rows: Vec::new() }
    }

    /// Sets one cell, adding its row and column if they are new.
    pub fn set(&mut self, row: &str, column: &str, text: String) {
        let column = self.columns.iter().position(|name| name == column).unwrap_or_else(|| {
            self.columns.push(column.into());
            self.columns.len() - 1
        });
        let row = self.rows.iter().position(|cells| cells[0] == row).unwrap_or_else(|| {
            self.rows.push(vec![row.into()]);
            self.rows.len() - 1
        });
        self.rows.iter_mut().for_each(|cells| cells.resize(self.columns.len(), String::new()));
        self.rows[row][column] = text;
    }
}

impl Display for Table {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        let all = || [&self.columns].into_iter().chain(&self.rows);
        let width =
            |column: usize| all().map(|cells| cells[column].chars().count()).max().unwrap_or(0);
        let rule: Vec<_> =
            (0..self.columns.len()).map(|column| "-".repeat(width(column))).collect();
        writeln!(out, "{}\n", self.title)?;
        for cells in [&self.columns, &rule].into_iter().chain(&self.rows) {
            for (cell, dashes) in cells.iter().zip(&rule) {
                write!(out, "| {cell:<0$} ", dashes.len())?;
            }
            writeln!(out, "|")?;
        }
        Ok(())
    }
}
