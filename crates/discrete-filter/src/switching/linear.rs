//! The linear Gaussian laws that hold at one value of the regimes.

use std::sync::Arc;

use kalman_core::{Innovation, Reading, covariance, factor_semidefinite};
use state_space::{Form, Result, Row, Stage, States};

use crate::moves::Dynamics;

/// Some targets as `slopes`·x + `offsets` + N(0, `covariance`), for the linear states x.
pub(super) struct LinearLaw {
    pub(super) slopes: Vec<f64>,
    pub(super) offsets: Vec<f64>,
    pub(super) covariance: Vec<f64>,
}

/// Readings with independent noises.
pub(super) struct Readings {
    slopes: Vec<f64>,
    /// Each one's value less its offset, the size of the terms in that, and its variance.
    each: Vec<(f64, f64, f64)>,
}

/// What one reading did to a Gaussian.
#[derive(Clone)]
pub(super) struct Update {
    pub(super) slope: Vec<f64>,
    /// The reading's covariance with the state.
    pub(super) cross: Vec<f64>,
    pub(super) innovation: Innovation<f64>,
}

impl LinearLaw {
    /// The law of the linear states under a prepared initial or transition stage. `mean` tells their size.
    pub(super) fn of_states(
        dynamics: &mut Dynamics<'_>,
        stage: Stage,
        row: &Row<'_>,
        key: u64,
        mean: &[f64],
    ) -> Result<Self> {
        let targets = dynamics.space.linear.clone();
        Self::new(dynamics, (stage, &targets), row, key, mean)
    }

    /// The readings of a prepared row that see the linear states.
    pub(super) fn readings(
        dynamics: &mut Dynamics<'_>,
        row: &Row<'_>,
        key: u64,
        mean: &[f64],
    ) -> Result<Readings> {
        let entries = dynamics.model.layout().entries_with_ids(Stage::Observation);
        let targets = entries
            .filter(|(id, entry)| dynamics.space.is_linear(*id, entry))
            .flat_map(|(_, entry)| entry.targets());
        let (targets, values): (Vec<usize>, Vec<f64>) = targets
            .filter_map(|&target| Some((target, row.observations()[target]?)))
            .unzip();
        Ok(
            Self::new(dynamics, (Stage::Observation, &targets), row, key, mean)?
                .decorrelate(&values),
        )
    }

    fn new(
        dynamics: &mut Dynamics<'_>,
        (stage, targets): (Stage, &[usize]),
        row: &Row<'_>,
        key: u64,
        mean: &[f64],
    ) -> Result<Self> {
        let (model, size, linear) = (Arc::clone(&dynamics.model), targets.len(), mean.len());
        // A difference of an affine function is exact but for rounding, which a step as large as the states keeps small.
        let step = mean
            .iter()
            .fold(1.0, |step: f64, value| step.max(value.abs()))
            .log2()
            .ceil()
            .exp2();
        let mut states = dynamics.space.decode(&vec![key; linear + 1]);
        for (place, state) in dynamics.space.linear.iter().enumerate() {
            states[state * (linear + 1) + place + 1] = step;
        }
        let mut law = Self {
            slopes: vec![0.0; size * linear],
            offsets: vec![0.0; size],
            covariance: vec![0.0; size * size],
        };
        for (id, entry) in model.layout().entries_with_ids(stage) {
            let own = entry.targets();
            let places = own
                .iter()
                .enumerate()
                .filter_map(|(at, target)| Some((at, targets.iter().position(|it| it == target)?)));
            let places: Vec<(usize, usize)> = places.collect();
            if places.is_empty() {
                continue;
            }
            let arguments =
                dynamics
                    .evaluator
                    .arguments(&*model, id, row, States::new(&states, linear + 1));
            let values: Vec<f64> = (0..arguments.count())
                .map(|argument| arguments.get(argument).at(0))
                .collect();
            let noise = &values[own.len()..];
            let is_sound = match entry.form() {
                Form::JointNormal => {
                    factor_semidefinite(noise, &mut noise.to_vec(), &mut own.to_vec()).is_some()
                }
                _ => noise.iter().all(|&sd| sd >= 0.0),
            };
            if !(is_sound && values.iter().all(|value| value.is_finite())) {
                return Err(dynamics.explain(id, row, key, 1.0));
            }
            for &(at, place) in &places {
                law.offsets[place] = values[at];
                for (state, slope) in law.slopes[place * linear..][..linear]
                    .iter_mut()
                    .enumerate()
                {
                    *slope = (arguments.get(at).at(state + 1) - values[at]) / step;
                }
                for &(other, column) in &places {
                    law.covariance[place * size + column] = match entry.form() {
                        Form::JointNormal => noise[at * own.len() + other],
                        _ => noise.first().map_or(0.0, |sd| sd * sd),
                    };
                }
            }
        }
        Ok(law)
    }

    /// The targets' `values` as independent readings, by Gaussian elimination on the covariance.
    pub(super) fn decorrelate(self, values: &[f64]) -> Readings {
        let Self {
            mut slopes,
            offsets,
            mut covariance,
        } = self;
        let (size, linear) = (values.len(), slopes.len() / values.len().max(1));
        let mut each: Vec<_> = values
            .iter()
            .zip(offsets)
            .map(|(value, offset)| (value - offset, offset.abs(), 0.0))
            .collect();
        for pivot in 0..size {
            each[pivot].2 = covariance[pivot * (size + 1)].max(0.0);
            let (value, level, variance) = each[pivot];
            for later in (pivot + 1..size).filter(|_| variance > 0.0) {
                let ratio = covariance[later * size + pivot] / variance;
                each[later].0 -= ratio * value;
                each[later].1 += ratio.abs() * (level + value.abs());
                for (matrix, width) in [(&mut slopes, linear), (&mut covariance, size)] {
                    let (above, below) = matrix.split_at_mut(later * width);
                    kalman_core::exact::subtract_scaled(
                        &mut below[..width],
                        ratio,
                        &above[pivot * width..][..width],
                    );
                }
            }
        }
        Readings { slopes, each }
    }
}

impl Readings {
    pub(super) fn iter(&self, linear: usize) -> impl Iterator<Item = (&[f64], Reading<'_, f64>)> {
        let slopes = self.slopes.chunks(linear);
        slopes
            .zip(&self.each)
            .map(|(slope, &(value, size, variance))| {
                (slope, Reading::new(slope, value, variance).with_size(size))
            })
    }

    /// Conditions a Gaussian. Gives the log-likelihood, and the number of exact readings that it had foreseen.
    pub(super) fn observe(
        &self,
        (mean, covariance): (&mut [f64], &mut [f64]),
        cross: &mut [f64],
        mut updates: Option<&mut Vec<Update>>,
    ) -> Result<(f64, u32)> {
        let (mut log_likelihood, mut masses) = (0.0, 0);
        for (slope, reading) in self.iter(mean.len()) {
            let innovation = match covariance::observe(mean, covariance, reading, cross) {
                Ok(innovation) => innovation,
                Err(kalman_core::Error::ImpossibleObservation) => {
                    return Ok((f64::NEG_INFINITY, 0));
                }
                Err(error) => return Err(state_space::ErrorKind::from(error).into()),
            };
            log_likelihood += innovation.log_density();
            masses += u32::from(innovation.variance == 0.0);
            if let Some(updates) = updates.as_mut().filter(|_| innovation.variance > 0.0) {
                updates.push(Update {
                    slope: slope.into(),
                    cross: cross.into(),
                    innovation,
                });
            }
        }
        Ok((log_likelihood, masses))
    }
}
