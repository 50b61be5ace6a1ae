//! Tables of text, written as CSV or Markdown.

/// Named columns, and rows of cells.
#[derive(Clone, Debug)]
pub struct Table {
    pub(crate) columns: Vec<String>,
    pub(crate) rows: Vec<Vec<String>>,
}

fn texts(cells: impl IntoIterator<Item = impl ToString>) -> Vec<String> {
    cells.into_iter().map(|cell| cell.to_string()).collect()
}

impl Table {
    /// A table with these headings and no rows.
    pub fn new(columns: impl IntoIterator<Item = impl ToString>) -> Self {
        Self {
            columns: texts(columns),
            rows: Vec::new(),
        }
    }

    /// Appends a row, which must have a cell for each column.
    pub fn push(&mut self, cells: impl IntoIterator<Item = impl ToString>) {
        let row = texts(cells);
        assert_eq!(row.len(), self.columns.len(), "the width of {row:?}");
        self.rows.push(row);
    }

    fn lines(&self) -> impl Iterator<Item = &Vec<String>> {
        std::iter::once(&self.columns).chain(&self.rows)
    }

    /// The table as CSV with a header.
    pub fn to_csv(&self) -> String {
        let quoted = |cell: &String| match cell.contains([',', '"', '\n']) {
            true => format!("\"{}\"", cell.replace('"', "\"\"")),
            false => cell.clone(),
        };
        self.lines()
            .map(|cells| texts(cells.iter().map(quoted)).join(",") + "\n")
            .collect()
    }

    /// The table as Markdown, padded so that it also reads well in a terminal.
    pub fn to_markdown(&self) -> String {
        let escaped = |cells: &Vec<String>| texts(cells.iter().map(|c| c.replace('|', "\\|")));
        let mut lines: Vec<_> = self.lines().map(escaped).collect();
        let width = |column: usize| {
            let lengths = lines.iter().map(|cells| cells[column].chars().count());
            lengths.fold(3, usize::max)
        };
        let widths: Vec<_> = (0..self.columns.len()).map(width).collect();
        lines.insert(1, texts(widths.iter().map(|&width| "-".repeat(width))));
        let line = |cells: &Vec<String>| {
            let padded = cells.iter().zip(&widths);
            let padded = texts(padded.map(|(cell, &width)| format!("{cell:width$}")));
            format!("| {} |\n", padded.join(" | "))
        };
        lines.iter().map(line).collect()
    }
}

/// A number to so many significant digits, with an exponent only where it is very large or small.
pub fn significant(value: f64, digits: usize) -> String {
    let decimals = digits.saturating_sub(1);
    if value == 0.0 || !value.is_finite() {
        return value.to_string();
    }
    let scientific = format!("{value:.decimals$e}");
    let rounded: f64 = scientific.parse().unwrap_or(value);
    if !(1e-3..1e6).contains(&rounded.abs()) {
        return scientific;
    }
    let decimals = (decimals as f64 - rounded.abs().log10().floor()).max(0.0) as usize;
    format!("{rounded:.decimals$}")
}
