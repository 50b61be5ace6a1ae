//! The data of one step.

use crate::law::meets;
use crate::{Bounds, ErrorKind, Form, Law, Layout, Result, Stage};

/// Whether a reading is the value itself, or only a limit on it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Censoring {
    /// It is the value.
    #[default]
    None,
    /// The value is at or below it.
    Below,
    /// The value is at or above it.
    Above,
}

/// One step's data: when it is, what was observed, and the inputs.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Row<'a> {
    index: usize,
    time: f64,
    dt: f64,
    inputs: &'a [f64],
    observations: &'a [Option<f64>],
    censoring: &'a [Censoring],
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
            censoring: &[],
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

    /// Says for each observation whether its reading is censored. An empty list means that none is.
    #[inline]
    #[must_use]
    pub fn with_censoring(self, censoring: &'a [Censoring]) -> Self {
        Self { censoring, ..self }
    }

    /// Whether an observation's reading is censored. A missing one is not.
    #[inline]
    pub fn censoring(&self, observation: usize) -> Censoring {
        match (
            self.censoring.get(observation),
            self.observations.get(observation),
        ) {
            (Some(&side), Some(Some(_))) => side,
            _ => Censoring::None,
        }
    }

    /// Whether any reading is censored.
    #[inline]
    pub fn is_censored(&self) -> bool {
        (0..self.censoring.len()).any(|observation| self.censoring(observation) != Censoring::None)
    }

    /// The low and high limits of a [censored](Law::censored) law that gives this reading its meaning.
    /// Both are infinite unless it is censored.
    pub fn limits(&self, observation: usize) -> [f64; 2] {
        let limit = |side, absent| match self.censoring(observation) == side {
            true => self.observations[observation].unwrap_or(absent),
            false => absent,
        };
        [
            limit(Censoring::Below, f64::NEG_INFINITY),
            limit(Censoring::Above, f64::INFINITY),
        ]
    }

    pub(crate) fn censoring_list(&self) -> &'a [Censoring] {
        self.censoring
    }

    /// Refuses a row that is earlier than the one before it, if there was one. A row alone shows that only
    /// by a negative [`dt`](Self::dt).
    #[inline]
    pub fn check_follows(&self, last_time: Option<f64>) -> Result<()> {
        match last_time {
            Some(from) if self.time < from => {
                let kind = ErrorKind::TimeRunsBackwards {
                    from,
                    to: self.time,
                };
                Err(crate::Error::from(kind).at_row(self.index))
            }
            _ => Ok(()),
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
            let is_misread =
                row.censoring(target) != Censoring::None && !entry.takes_censored_readings();
            let unmet = is_misread.then_some(
                "a plain number, not a limit, unless its law is written as `censored(law)`",
            );
            if let Some(expected) = unmet.or_else(|| unmet_expectation(entry.form(), value)) {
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
            let Bounds { low, high } = entry.reading_limits();
            if (value < low || value > high) && !meets(value, value.max(low).min(high)) {
                let name = layout.observations()[target].clone();
                return Err(layout.error_in(
                    id,
                    ErrorKind::BeyondLimit {
                        name,
                        value,
                        low,
                        high,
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
        Form::Draw(law @ Law::Compound(_))
            if law.categories().is_some_and(|count| value >= count as f64) =>
        {
            Some("the number of a category, counting from 0")
        }
        _ => None,
    }
}
