//! A free parameter, stretched over the whole line so that no step can cross a bound.

use model_file::Parameter;

pub(super) struct Axis {
    pub name: String,
    pub min: f64,
    pub max: f64,
    /// The position of the model's own value, moved inside if that is on a bound.
    pub start: f64,
}

impl Axis {
    /// The axis of a parameter that has room to move.
    pub(crate) fn of(parameter: &Parameter) -> Option<Self> {
        let (value, min, max) = (parameter.value(), parameter.min(), parameter.max());
        let start = match (min.is_finite(), max.is_finite()) {
            (true, true) => ((value - min) / (max - value)).ln(),
            (true, false) => (value - min).ln(),
            (false, true) => -(max - value).ln(),
            (false, false) => value,
        };
        (parameter.is_free() && min < max).then(|| Self {
            name: parameter.name().into(),
            min,
            max,
            start: if start.is_finite() {
                start
            } else {
                3.0_f64.copysign(start)
            },
        })
    }

    /// Whether positions are logarithmic, so that a move of 1 is long whatever the parameter's units.
    pub(crate) fn is_bounded(&self) -> bool {
        self.min.is_finite() || self.max.is_finite()
    }

    /// The parameter's value at a position. It rises with the position.
    pub(crate) fn value(&self, position: f64) -> f64 {
        let (min, max) = (self.min, self.max);
        match (min.is_finite(), max.is_finite()) {
            (true, true) if position < 0.0 => min + (max - min) / (1.0 + (-position).exp()),
            (true, true) => max - (max - min) / (1.0 + position.exp()),
            (true, false) => min + position.exp(),
            (false, true) => max - (-position).exp(),
            (false, false) => position,
        }
    }

    /// The derivative of [`value`](Self::value).
    pub(crate) fn slope(&self, position: f64) -> f64 {
        match (self.min.is_finite(), self.max.is_finite()) {
            (true, true) => (self.max - self.min) / (2.0 + 2.0 * position.cosh()),
            (true, false) => position.exp(),
            (false, true) => (-position).exp(),
            (false, false) => 1.0,
        }
    }
}
