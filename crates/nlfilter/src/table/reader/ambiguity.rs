//! Cells that can be read in two ways.

use super::{Fault, Reader};
use crate::Observer;
use crate::table::cells::Cells;
use crate::table::conventions::Conventions;
use crate::table::date::Date;
use crate::table::error::Doubt;
use crate::table::source::{Arrival, Patience};
use crate::table::{DecimalMark, Problem, Time};

impl Reader {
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
        let mut cells = Cells::default();
        let mut line = self.lines.line();
        loop {
            if cells.split(line, separator).is_ok() {
                for column in self.positions.values().chain(self.positions.time) {
                    self.conventions.learn_from(cells.get(column));
                }
            }
            if is_settled(&self.conventions) {
                return Ok(());
            }
            match ahead.advance(Patience::None) {
                Ok(Arrival::Ready) => line = ahead.line(),
                _ => break,
            }
        }
        match (written, separator) {
            // Semicolons come from places where either mark is in use.
            (Some((mark, text)), Some(b';')) => {
                self.conventions.decimal = Some(mark);
                self.doubt(Doubt::DecimalMark { text, mark }, observer);
            }
            (Some((mark @ DecimalMark::Point, _)), _) => self.conventions.decimal = Some(mark),
            _ => return Err(fault),
        }
        Ok(())
    }

    pub(super) fn doubt_compact_date(&mut self, observer: &dyn Observer) {
        if let Some(time @ Time::Number(1900_0101.0..=2100_1231.0)) = self.time {
            let text = time.to_string();
            if Date::parse(&text, None).is_ok() {
                self.doubt(Doubt::CompactDate { text }, observer);
            }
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
