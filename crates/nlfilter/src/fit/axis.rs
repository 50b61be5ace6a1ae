//! A free parameter, stretched over the whole line so that no step can cross a bound.

use model_file::{ModelFile, Parameter};

use crate::{Error, Result};

/// The most free parameters: the cost of the covariance grows with their square.
pub const MAX_FREE_PARAMETERS: usize = 100;

#[derive(Clone, Debug)]
pub(crate) struct Axis {
    pub name: String,
    pub min: f64,
    pub max: f64,
    /// The position of the model's own value, moved inside if that is on a bound.
    pub start: f64,
}

impl Axis {
    /// The axis of a parameter that has room to move.
    pub(crate) fn of(parameter: &Parameter) -> Option<Self> {
        let mut axis = Self {
            name: parameter.name().into(),
            min: parameter.min(),
            max: parameter.max(),
            start: 0.0,
        };
        axis.start = match axis.position(parameter.value()) {
            start if start.is_finite() => start,
            start => 3.0_f64.copysign(start),
        };
        (parameter.is_free() && axis.min < axis.max).then_some(axis)
    }

    /// The position of a value, which is infinite on a bound.
    pub(crate) fn position(&self, value: f64) -> f64 {
        let (min, max) = (self.min, self.max);
        match (min.is_finite(), max.is_finite()) {
            (true, true) => ((value - min) / (max - value)).ln(),
            (true, false) => (value - min).ln(),
            (false, true) => -(max - value).ln(),
            (false, false) => value,
        }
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

/// The parameters' values at a position on each axis.
pub(crate) fn values(axes: &[Axis], position: &[f64]) -> Vec<f64> {
    let along = axes.iter().zip(position);
    along.map(|(axis, &at)| axis.value(at)).collect()
}

/// `model` with a value for each axis.
pub(crate) fn model_at(model: &ModelFile, axes: &[Axis], values: &[f64]) -> Result<ModelFile> {
    let names = axes.iter().map(|axis| &axis.name);
    Ok(model.with_values(names.zip(values.iter().copied()))?)
}

/// The axes of the free parameters, and the model at their starts.
pub(crate) fn free_axes(model: &ModelFile) -> Result<(Vec<Axis>, ModelFile)> {
    let axes: Vec<Axis> = model.parameters().iter().filter_map(Axis::of).collect();
    if !(1..=MAX_FREE_PARAMETERS).contains(&axes.len()) {
        return Err(Error::FreeParameters { count: axes.len() });
    }
    // A value on its bound may make the model simpler than it is anywhere else.
    let model = model_at(model, &axes, &values(&axes, &starts(&axes)))?;
    Ok((axes, model))
}

/// The position of the model's own values.
pub(crate) fn starts(axes: &[Axis]) -> Vec<f64> {
    axes.iter().map(|axis| axis.start).collect()
}
