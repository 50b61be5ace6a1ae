//! Numbers and tables for people to read.

use std::fmt;

/// `value` to so many significant digits, with an exponent only where that is shorter to read.
pub(crate) fn significant(value: f64, digits: usize) -> String {
    let magnitude = value.abs().log10().floor();
    match magnitude {
        _ if value == 0.0 => "0".into(),
        -3.0..=6.0 => {
            let decimals = (digits as f64 - 1.0 - magnitude).max(0.0) as usize;
            format!("{value:.decimals$}")
        }
        _ => format!("{value:.0$e}", digits - 1),
    }
}

/// Writes rows with their columns aligned. Those in `numeric` are set to the right.
pub(crate) fn write_aligned(
    formatter: &mut fmt::Formatter<'_>,
    rows: &[Vec<String>],
    numeric: std::ops::Range<usize>,
) -> fmt::Result {
    let width_of = |column: usize| {
        let cells = rows.iter().filter_map(|row| row.get(column));
        cells.map(|cell| cell.chars().count()).max().unwrap_or(0)
    };
    let widths: Vec<usize> = (0..rows.first().map_or(0, Vec::len))
        .map(width_of)
        .collect();
    for row in rows {
        let mut line = String::new();
        for (column, (cell, &width)) in row.iter().zip(&widths).enumerate() {
            line += &match numeric.contains(&column) {
                true => format!("{cell:>width$}  "),
                false => format!("{cell:<width$}  "),
            };
        }
        writeln!(formatter, "{}", line.trim_end())?;
    }
    Ok(())
}
