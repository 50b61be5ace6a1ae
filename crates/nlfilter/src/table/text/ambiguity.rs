//! Cells that can be read in two ways.

use super::{Fault, TextReader};
use crate::Observer;
use crate::table::cells::Cells;
use crate::table::conventions::Conventions;
use crate::table::error::Doubt;
use crate::table::number::{self, Reading};
use crate::table::source::{Arrival, Patience};
use crate::table::{DecimalMark, Problem, Time};

impl TextReader {
    /// Refuses the first row if it splits as the header does at a rarer separator than the one that was
    /// taken. Under `flow, daily;year`, the row `1120,5;1871` must not pass for a flow of 1120.
    #[cold]
    pub(super) fn check_separator(&self) -> Result<(), Fault> {
        let mut cells = Cells::default();
        for &(other, width) in &self.header.rivals {
            if cells.split(self.lines.line(), Some(other)).is_ok() && cells.len() >= width {
                let separators = [self.header.separator.unwrap_or(other), other].map(char::from);
                return Err((Problem::AmbiguousSeparator { separators }, None));
            }
        }
        Ok(())
    }

    /// Settles an ambiguous cell by the cells that follow it, or hands the fault back.
    #[cold]
    pub(super) fn settle(&mut self, fault: Fault, observer: &dyn Observer) -> Result<(), Fault> {
        let is_settled = |conventions: &Conventions| match fault.0 {
            Problem::AmbiguousNumber { .. } => conventions.decimal.is_some(),
            _ => conventions.date_order.is_some(),
        };
        let written = match &fault.0 {
            Problem::AmbiguousNumber { text, .. } if text.contains('.') => {
                Some((DecimalMark::Point, text.clone()))
            }
            Problem::AmbiguousNumber { text, .. } => Some((DecimalMark::Comma, text.clone())),
            Problem::AmbiguousDate { .. } => None,
            _ => return Err(fault),
        };
        let separator = self.header.separator;
        if let (Some((DecimalMark::Point, _)), Some(b',')) = (&written, separator) {
            self.conventions.decimal = Some(DecimalMark::Point);
            return Ok(());
        }
        let mut ahead = self.lines.preview().map_err(|problem| (problem, None))?;
        let (mut cells, mut line) = (Cells::default(), self.lines.line());
        // `963` beside `1.120` suggests that the mark groups thousands.
        let mut has_hundreds = false;
        loop {
            if cells.split(line, separator).is_ok() {
                for column in self.positions.values().chain(self.positions.time) {
                    self.conventions.learn_from(cells.get(column));
                }
                let neighbour = fault.1.map_or(&[][..], |column| cells.get(column));
                has_hundreds |= neighbour.len() == 3 && neighbour.iter().all(u8::is_ascii_digit);
            }
            if is_settled(&self.conventions) {
                return Ok(());
            }
            match ahead.advance(Patience::None) {
                Ok(Arrival::Ready) => line = ahead.line(),
                _ => break,
            }
        }
        let Some((mark, text)) = written else {
            return Err(fault);
        };
        // Semicolons come from places where either mark is in use.
        let is_in_doubt = match (separator, mark) {
            (Some(b';'), _) if !has_hundreds => true,
            (Some(b';'), _) | (_, DecimalMark::Comma) => return Err(fault),
            (_, DecimalMark::Point) => has_hundreds,
        };
        self.conventions.decimal = Some(mark);
        if is_in_doubt {
            self.doubt(Doubt::DecimalMark { text, mark }, observer);
        }
        Ok(())
    }

    pub(super) fn doubt_first_time(&mut self, observer: &dyn Observer) {
        let (Some(Time::Number(value)), Some(column)) = (self.values.time, self.positions.time)
        else {
            return;
        };
        let spacing = value.abs().next_up() - value.abs();
        if spacing > 1.0 && !is_scientific(self.cells.get(column)) {
            self.doubt(Doubt::RoundedTime { spacing }, observer);
        }
    }

    /// Counts a comment, and warns if it may be a row whose first cell is text that starts with `# `.
    #[cold]
    pub(super) fn note_comment(&mut self, observer: &dyn Observer) {
        let (line, mut cells) = (self.lines.line(), Cells::default());
        self.comments += usize::from(line.starts_with(b"#"));
        let is_first_text = (self.positions.values().chain(self.positions.time)).all(|it| it != 0);
        let is_value = |cell: &[u8]| {
            number::means_missing(cell)
                || number::read(&self.conventions.text(cell)) != Reading::NotANumber
        };
        if is_first_text
            && cells.split(line, self.header.separator).is_ok()
            && cells.len() >= self.header.names.len()
            && self
                .positions
                .values()
                .all(|column| is_value(cells.get(column)))
        {
            let row_line = std::mem::replace(&mut self.line, self.lines.number());
            self.doubt(Doubt::CommentLikeRow, observer);
            self.line = row_line;
        }
    }

    #[cold]
    pub(super) fn doubt(&mut self, doubt: Doubt, observer: &dyn Observer) {
        if !self.doubts.contains(&doubt) {
            observer.warning(&format_args!(
                "{}, line {}: {doubt}",
                self.file(),
                self.line
            ));
            self.doubts.push(doubt);
        }
    }
}

fn is_scientific(cell: &[u8]) -> bool {
    cell.iter().any(|byte| byte.eq_ignore_ascii_case(&b'e'))
}
