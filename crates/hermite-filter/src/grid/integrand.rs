//! The unnormalised density of a belief: a prior, times a row's likelihood, times that of later rows.

use std::sync::Arc;

use state_space::{
    Distribution, EntryId, ErrorKind, Faults, Form, Law, Likelihood, Model, Result, Stage,
};

use super::field::{Field, Points};
use super::leap::{KeptRow, Leap};
use super::precision::Precision;
use super::prior::Prior;
use super::profile::Profiles;
use super::space::{Chart, Columns, Vector};
use super::threads;

/// The likelihood of the later rows, as a function of where a leap's map takes the state.
#[derive(Debug)]
pub(super) struct Message {
    pub chart: Chart,
    pub field: Field,
    pub precision: Precision,
}

/// One term of the likelihood of the later rows. Only a nonlinear diffusion has several.
#[derive(Clone, Debug)]
pub(super) struct Future {
    pub coefficient: f64,
    pub leap: Leap,
    pub message: Arc<Message>,
}

impl Future {
    /// The coordinates of the images of `states` in the message, and any noise of their own.
    fn reach(
        &self,
        model: &dyn Model,
        states: &[Vector],
    ) -> Result<(Vec<Vector>, Option<Profiles>)> {
        let Message {
            chart,
            field,
            precision,
        } = &*self.message;
        let profiles = Profiles::new(
            self.leap.laws(model, states),
            chart,
            &field.cells,
            precision,
        );
        let mut images = states.to_vec();
        self.leap.apply(model, &mut images)?;
        images
            .iter_mut()
            .for_each(|image| *image = chart.coordinates(image));
        Ok((images, profiles))
    }
}

#[derive(Clone, Debug)]
pub(super) struct Integrand {
    pub prior: Arc<Prior>,
    /// The row, if it observes anything.
    pub row: Option<KeptRow>,
    /// Empty for a filter. The last term is the most accurate.
    pub future: Vec<Future>,
}

/// Rough logarithms of an integrand at some points.
pub(super) struct Sketch {
    pub prior: Vec<f64>,
    /// That of the row alone, which is exact.
    pub likelihood: Vec<f64>,
    /// NaN where an entry is undefined.
    pub whole: Vec<f64>,
    /// As [`Prior::ripple`] gives it.
    pub ripple: f64,
    pub faults: Faults,
}

impl Integrand {
    pub(crate) fn new(prior: Arc<Prior>, row: Option<&KeptRow>, future: Vec<Future>) -> Self {
        Self {
            prior,
            row: row.filter(|row| row.get().is_observed()).cloned(),
            future,
        }
    }

    /// Whether the prior or a message was interpolated along some axis, with no noise to blur it.
    pub(crate) fn has_sinc(&self) -> bool {
        let messages = self.future.iter().map(|future| &future.message.field);
        let mut fields = messages.chain(self.prior.field());
        fields.any(|field| field.cells.has_sinc())
    }

    pub(crate) fn states(&self, points: &[Vector]) -> Vec<Vector> {
        points
            .iter()
            .map(|point| self.prior.chart.state(point))
            .collect()
    }

    fn add_log_likelihood(
        &self,
        model: &dyn Model,
        points: &[Vector],
        logs: &mut [f64],
    ) -> Result<Faults> {
        let mut faults = Faults::default();
        let Some(row) = &self.row else {
            return Ok(faults);
        };
        let results = threads::in_chunks(logs, 15, &|offset, logs| {
            let points = points[offset..][..logs.len()].iter();
            let columns = Columns::new(points.map(|point| self.prior.chart.state(point)));
            let (mut evaluator, mut likelihood) = (
                row.evaluator(model, Stage::Observation),
                Likelihood::default(),
            );
            let faults = likelihood.add(model, &mut evaluator, &row.get(), columns.states(), logs);
            (
                faults,
                likelihood
                    .point_masses()
                    .map_or(0, |masses| masses.iter().filter(|&&met| met > 0).count()),
            )
        });
        let mut met = 0;
        for (found, count) in results {
            faults.undefined = faults.undefined.or(found.undefined);
            faults.impossible = faults.impossible.or(found.impossible);
            met += count;
        }
        if met > 0 && met < points.len() && faults.impossible.is_some() {
            return Err(ErrorKind::Unsupported {
                requirement: NOISY_OBSERVATIONS,
            }
            .into());
        }
        Ok(faults)
    }

    /// The fewest degrees of freedom among the row's heavy-tailed observations. Their densities have
    /// poles near the real line, and so are harder to integrate than their peaks suggest.
    pub(crate) fn least_freedom(&self, model: &dyn Model) -> Option<f64> {
        let (row, centre) = (self.row.as_ref()?, self.prior.chart.origin);
        let freedom = |(_, law): (f64, Distribution)| match law.law() {
            Law::StudentT => law.arguments()[0],
            _ => 1.0,
        };
        row.heavy_tailed(model, &centre)
            .into_iter()
            .map(freedom)
            .reduce(f64::min)
    }

    pub(crate) fn sketch(&self, model: &dyn Model, points: &[Vector]) -> Result<Sketch> {
        let mut prior = vec![0.0; points.len()];
        threads::in_chunks(&mut prior, 15, &|offset, logs| {
            self.prior.sketch(&points[offset..], logs);
        });
        let mut likelihood = vec![0.0; points.len()];
        let faults = self.add_log_likelihood(model, points, &mut likelihood)?;
        let mut whole: Vec<f64> = prior.iter().zip(&likelihood).map(|(a, b)| a + b).collect();
        if let Some(future) = self.future.last() {
            let alive: Vec<usize> = (0..points.len())
                .filter(|&i| whole[i].is_finite())
                .collect();
            let states: Vec<Vector> = alive
                .iter()
                .map(|&i| self.prior.chart.state(&points[i]))
                .collect();
            let (images, profiles) = future.reach(model, &states)?;
            let points = Points {
                coordinates: &images,
                profiles: profiles.as_ref(),
            };
            for (log, index) in future
                .message
                .field
                .sketch_from_afar(points)
                .into_iter()
                .zip(alive)
            {
                whole[index] += log;
            }
        }
        Ok(Sketch {
            prior,
            likelihood,
            whole,
            ripple: self.prior.ripple(),
            faults,
        })
    }

    /// The integrand at each point, and the prior's density there. `values` are the logarithms of the
    /// row's likelihood, less any constant.
    pub(crate) fn evaluate(
        &self,
        model: &dyn Model,
        points: &[Vector],
        mut values: Vec<f64>,
    ) -> Result<(Vec<f64>, Vec<f64>)> {
        let prior = self.prior.evaluate(points, &mut values);
        numerics::simd::exp(&mut values);
        values
            .iter_mut()
            .zip(&prior)
            .for_each(|(value, prior)| *value *= prior);
        if !self.future.is_empty() {
            let states = self.states(points);
            let (mut sums, mut terms) = (vec![0.0; points.len()], vec![0.0; points.len()]);
            for future in &self.future {
                let (images, profiles) = future.reach(model, &states)?;
                future.message.field.gather(
                    Points {
                        coordinates: &images,
                        profiles: profiles.as_ref(),
                    },
                    &mut terms,
                );
                sums.iter_mut()
                    .zip(&terms)
                    .for_each(|(sum, term)| *sum += future.coefficient * term);
            }
            values
                .iter_mut()
                .zip(sums)
                .for_each(|(value, sum)| *value *= sum);
        }
        values
            .iter_mut()
            .filter(|value| value.is_nan())
            .for_each(|value| *value = 0.0);
        Ok((values, prior))
    }

    /// Why the integrand is zero everywhere, given an entry that is impossible somewhere.
    pub(crate) fn explain_void(
        &self,
        model: &dyn Model,
        impossible: Option<EntryId>,
    ) -> state_space::Error {
        let (Some(id), Some(row), layout) = (impossible, &self.row, model.layout()) else {
            return ErrorKind::ImpossibleObservation.into();
        };
        let (mut evaluator, centre) = (
            row.evaluator(model, Stage::Observation),
            self.prior.chart.origin,
        );
        let arguments = evaluator.arguments(
            model,
            id,
            &row.get(),
            state_space::States::single(centre.as_slice()),
        );
        let is_exact = match layout.entry(id).form() {
            Form::Draw(law) if law.is_discrete() => false,
            Form::Draw(law) => {
                Law::at(law, arguments, 0).is_ok_and(|law| law.point_mass().is_some())
            }
            _ => true,
        };
        let kind = if is_exact && self.prior.chart.rank > 0 {
            ErrorKind::Unsupported {
                requirement: NOISY_OBSERVATIONS,
            }
        } else {
            ErrorKind::ImpossibleObservation
        };
        layout.error_in(id, kind)
    }
}

pub(super) const NOISY_OBSERVATIONS: &str = "noise in every observation of two or three states";
