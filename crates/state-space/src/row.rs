//! The data of one step.

use crate::{ErrorKind, Form, Law, Layout, Result, Stage};

/// One step's data: when it is, what was observed, and the inputs.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Row<'a> {
    index: usize,
    time: f64,
    dt: f64,
    inputs: &'a [f64],
    observations: &'a [Option<f64>],
}

impl<'a> Row<'a> {
    /// Row number `index`, counted from 0, of a series with one unit of time between rows.
    #[inline]
    pub fn new(index: usize, observations: &'a [Option<f64>]) -> Self {
        let dt = if index == 0 { 0.0 } else { 1.0 };
        Self {
            index,
            time: index as f64,
            dt,
            inputs: &[],
            observations,
        }
    }

    /// Sets the row's time, and the time `dt` since the row before.
    #[inline]
    #[must_use]
    pub fn with_time(self, time: f64, dt: f64) -> Self {
        Self { time, dt, ..self }
    }

    /// Sets the inputs. NaN marks one that is missing.
    #[inline]
    #[must_use]
    pub fn with_inputs(self, inputs: &'a [f64]) -> Self {
        Self { inputs, ..self }
    }

    /// Replaces the observations.
    #[inline]
    #[must_use]
    pub fn with_observations(self, observations: &'a [Option<f64>]) -> Self {
        Self {
            observations,
            ..self
        }
    }

    /// The row's number, from 0: `k` in a model file.
    #[inline]
    pub fn index(&self) -> usize {
        self.index
    }

    /// The row's time: `t` in a model file.
    #[inline]
    pub fn time(&self) -> f64 {
        self.time
    }

    /// The time since the row before, and 0 at the first row.
    #[inline]
    pub fn dt(&self) -> f64 {
        self.dt
    }

    /// The inputs, with NaN for one that is missing.
    #[inline]
    pub fn inputs(&self) -> &'a [f64] {
        self.inputs
    }

    /// The observations. For a path, this is its increment since the row before.
    #[inline]
    pub fn observations(&self) -> &'a [Option<f64>] {
        self.observations
    }

    /// Whether the row observes anything.
    #[inline]
    pub fn is_observed(&self) -> bool {
        self.observations.iter().any(Option::is_some)
    }
}

pub(crate) fn check(layout: &Layout, row: &Row<'_>, stage: Stage) -> Result<()> {
    check_size(
        "observations",
        layout.observations().len(),
        row.observations.len(),
    )?;
    check_size("inputs", layout.inputs().len(), row.inputs.len())?;
    if !(row.time.is_finite() && row.dt.is_finite()) {
        return Err(ErrorKind::NotFinite {
            quantity: "the time",
        }
        .into());
    }
    if row.dt < 0.0 {
        return Err(ErrorKind::TimeRunsBackwards {
            from: row.time - row.dt,
            to: row.time,
        }
        .into());
    }
    let observed = layout
        .entries_with_ids(Stage::Observation)
        .filter(|(_, entry)| entry.is_observed(row));
    for (id, entry) in layout.entries_with_ids(stage).chain(observed) {
        if let Some(&input) = entry
            .inputs()
            .iter()
            .find(|&&input| !row.inputs[input].is_finite())
        {
            let name = layout.inputs()[input].clone();
            return Err(layout.error_in(id, ErrorKind::MissingInput { name }));
        }
        if id.stage != Stage::Observation {
            continue;
        }
        for &target in entry.targets() {
            let Some(value) = row.observations[target] else {
                continue;
            };
            if let Some(expected) = unmet_expectation(entry.form(), value) {
                let name = layout.observations()[target].clone();
                return Err(layout.error_in(
                    id,
                    ErrorKind::BadObservation {
                        name,
                        value,
                        expected,
                    },
                ));
            }
        }
    }
    Ok(())
}

pub(crate) fn check_size(quantity: &'static str, expected: usize, found: usize) -> Result<()> {
    if expected == found {
        return Ok(());
    }
    Err(ErrorKind::SizeMismatch {
        quantity,
        expected,
        found,
    }
    .into())
}

fn unmet_expectation(form: Form, value: f64) -> Option<&'static str> {
    match form {
        _ if !value.is_finite() => Some("a finite number"),
        Form::Draw(Law::Bernoulli) if value != 0.0 && value != 1.0 => Some("0 or 1"),
        Form::Draw(law) if law.is_discrete() && (value < 0.0 || value.fract() != 0.0) => {
            Some("a count: a whole number, not negative")
        }
        _ => None,
    }
}
