//! The named numbers of a model.

use formula::{Interval, Rational, shortest_decimal};
use state_space::Distribution;

use crate::error::{Checked, ErrorKind};
use crate::source::Span;

/// A line of `[parameters]`.
#[derive(Clone, Debug)]
pub struct Parameter {
    pub(crate) name: String,
    pub(crate) value: f64,
    /// The decimal in the file.
    pub(crate) written: Rational,
    /// `min` and `max`, if it is free.
    pub(crate) bounds: Option<(f64, f64)>,
    pub(crate) prior: Option<Distribution>,
    /// Where its whole line stands in the file.
    pub(crate) line: Span,
    /// Where the value stands in the file.
    pub(crate) span: Span,
    /// Whether the value differs from the one in the file.
    pub(crate) is_changed: bool,
}

impl Parameter {
    /// Its name in formulas.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Its value.
    pub fn value(&self) -> f64 {
        self.value
    }

    /// Whether fitting may change it.
    pub fn is_free(&self) -> bool {
        self.bounds.is_some()
    }

    /// Its lower bound: −∞ if it has none.
    pub fn min(&self) -> f64 {
        self.bounds.map_or(f64::NEG_INFINITY, |(min, _)| min)
    }

    /// Its upper bound: ∞ if it has none.
    pub fn max(&self) -> f64 {
        self.bounds.map_or(f64::INFINITY, |(_, max)| max)
    }

    /// Its prior as written, which is yet to be cut to the bounds. It has a density and no atoms.
    pub fn prior(&self) -> Option<Distribution> {
        self.prior
    }

    /// The decimal of which the value is the rounding.
    pub(crate) fn exact(&self) -> Rational {
        let changed = self.is_changed.then(|| shortest_decimal(self.value));
        changed.flatten().unwrap_or_else(|| self.written.clone())
    }

    /// Whether it is free and on neither bound. The analysis of a model holds for all such values,
    /// so the layout stays the same while they are fitted.
    pub(crate) fn is_interior(&self) -> bool {
        self.is_free() && self.min() < self.value && self.value < self.max()
    }

    /// The values strictly between the bounds, and the present one.
    pub(crate) fn interval(&self) -> Interval {
        Interval::new(self.min().next_up(), self.max().next_down())
            .hull(Interval::point(self.value))
    }

    pub(crate) fn set(&mut self, value: f64) -> Checked<()> {
        if !value.is_finite() {
            let (argument, expected) = ("value", "a finite number");
            return Err(ErrorKind::BadArgument {
                argument,
                expected,
                value,
            }
            .at(&self.span));
        }
        if value != self.value {
            (self.value, self.is_changed) = (value, true);
        }
        self.check_bounds()
    }

    pub(crate) fn check_bounds(&self) -> Checked<()> {
        let (value, min, max) = (self.value, self.min(), self.max());
        if (min..=max).contains(&value) {
            return Ok(());
        }
        Err(ErrorKind::OutOfBounds {
            name: self.name.clone(),
            value,
            min,
            max,
        }
        .at(&self.span))
    }
}
