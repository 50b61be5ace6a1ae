//! Bayes' rule, unnormalised: the prior, times the row's likelihood, times any backward likelihood.

use std::sync::Arc;

use state_space::{EntryId, ErrorKind, Faults, Form, Law, Likelihood, Model, Result, Stage};

use crate::grid::cells::density::{CellDensity, ChartPoints};
use crate::grid::cells::local_noise::LocalKernels;
use crate::grid::geometry::chart::Chart;
use crate::grid::geometry::vector::{Columns, Vector};
use crate::grid::model::row::SharedRow;
use crate::grid::model::scope::NOISY_OBSERVATIONS;
use crate::grid::model::step::TransitionStep;
use crate::grid::model::warped::WarpedModel;
use crate::grid::precision::Precision;
use crate::grid::threads;
use crate::grid::update::prior::GridPrior;

/// Roughly the nanoseconds that the rough logarithm at one point costs, with what is then done with it.
const ROUGH_COST: usize = 60;

/// The likelihood of the later rows, as a function of where a step's map takes the state.
#[derive(Debug)]
pub(crate) struct BackwardMessage {
    pub chart: Chart,
    pub cell_density: CellDensity,
    pub precision: Precision,
}

/// One term of the likelihood of the later rows. Only a nonlinear diffusion has several.
#[derive(Clone, Debug)]
pub(crate) struct BackwardTerm {
    pub coefficient: f64,
    pub step: TransitionStep,
    pub message: Arc<BackwardMessage>,
}

impl BackwardTerm {
    /// The coordinates of the images of `states` in the message, and any noise of their own.
    fn reach(
        &self,
        model: &WarpedModel<'_>,
        states: &[Vector],
    ) -> Result<(Vec<Vector>, Option<LocalKernels>)> {
        let BackwardMessage {
            chart,
            cell_density,
            precision,
        } = &*self.message;
        let local_kernels = LocalKernels::new(
            self.step.laws(model, states),
            chart,
            &cell_density.cells,
            precision,
        );
        let mut images = states.to_vec();
        self.step.apply(model, &mut images)?;
        images
            .iter_mut()
            .for_each(|image| *image = chart.coordinates(image));
        Ok((images, local_kernels))
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Integrand {
    pub prior: Arc<GridPrior>,
    /// The row, if it observes anything.
    pub row: Option<SharedRow>,
    /// Empty for a filter. The last term is the most accurate.
    pub future: Vec<BackwardTerm>,
}

/// Rough logarithms of an integrand at some points.
pub(crate) struct RoughLogs {
    pub prior: Vec<f64>,
    /// That of the row alone, which is exact.
    pub likelihood: Vec<f64>,
    /// NaN where an entry is undefined.
    pub whole: Vec<f64>,
    /// As [`GridPrior::ripple`] gives it.
    pub ripple: f64,
    pub faults: Faults,
}

impl Integrand {
    pub(crate) fn new(
        prior: Arc<GridPrior>,
        row: Option<&SharedRow>,
        future: Vec<BackwardTerm>,
    ) -> Self {
        Self {
            prior,
            row: row.filter(|row| row.get().is_observed()).cloned(),
            future,
        }
    }

    /// Whether the prior or a message was interpolated along some axis, with no noise to blur it.
    pub(crate) fn has_sinc(&self) -> bool {
        let messages = self
            .future
            .iter()
            .map(|future| &future.message.cell_density);
        let mut fields = messages.chain(self.prior.cell_density());
        fields.any(|cell_density| cell_density.cells.has_sinc())
    }

    pub(crate) fn states(&self, points: &[Vector]) -> Vec<Vector> {
        points
            .iter()
            .map(|point| self.prior.chart.state(point))
            .collect()
    }

    fn add_log_likelihood(
        &self,
        model: &WarpedModel<'_>,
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
    pub(crate) fn least_freedom(&self, model: &WarpedModel<'_>) -> Option<f64> {
        self.row
            .as_ref()?
            .least_tail_index(model, &self.prior.chart.origin)
    }

    pub(crate) fn rough_logs(
        &self,
        model: &WarpedModel<'_>,
        points: &[Vector],
    ) -> Result<RoughLogs> {
        model.work.charge(ROUGH_COST * points.len())?;
        let mut prior = vec![0.0; points.len()];
        threads::in_chunks(&mut prior, 15, &|offset, logs| {
            self.prior.rough_logs(&points[offset..], logs);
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
            let (images, local_kernels) = future.reach(model, &states)?;
            let points = ChartPoints {
                coordinates: &images,
                local_kernels: local_kernels.as_ref(),
            };
            for (log, index) in future
                .message
                .cell_density
                .rough_logs_extended(points)
                .into_iter()
                .zip(alive)
            {
                whole[index] += log;
            }
        }
        Ok(RoughLogs {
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
        model: &WarpedModel<'_>,
        points: &[Vector],
        mut values: Vec<f64>,
    ) -> Result<(Vec<f64>, Vec<f64>)> {
        model.work.charge(
            points.len()
                * (1 + self.future.len())
                * self
                    .prior
                    .cell_density()
                    .map_or(ROUGH_COST, |density| density.cells.cost()),
        )?;
        let prior = self.prior.evaluate(points, &mut values);
        numerics::simd::exp(&mut values);
        values
            .iter_mut()
            .zip(&prior)
            .for_each(|(value, prior)| *value *= prior);
        if !self.future.is_empty() {
            let sums = self.backward_likelihood(model, points)?;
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

    /// The likelihood of the later rows at each point, up to a constant factor.
    fn backward_likelihood(&self, model: &WarpedModel<'_>, points: &[Vector]) -> Result<Vec<f64>> {
        let states = self.states(points);
        let (mut sums, mut terms) = (vec![0.0; points.len()], vec![0.0; points.len()]);
        for future in &self.future {
            let (images, local_kernels) = future.reach(model, &states)?;
            future.message.cell_density.gather(
                ChartPoints {
                    coordinates: &images,
                    local_kernels: local_kernels.as_ref(),
                },
                &mut terms,
            );
            sums.iter_mut()
                .zip(&terms)
                .for_each(|(sum, term)| *sum += future.coefficient * term);
        }
        Ok(sums)
    }

    /// The logarithm of the likelihood of the row and of the later rows at each point, less a constant.
    pub(crate) fn log_likelihood(
        &self,
        model: &WarpedModel<'_>,
        points: &[Vector],
    ) -> Result<Vec<f64>> {
        let mut logs = vec![0.0; points.len()];
        if !self.future.is_empty() {
            logs = self.backward_likelihood(model, points)?;
            numerics::simd::ln(&mut logs);
        }
        self.add_log_likelihood(model, points, &mut logs)?;
        Ok(logs)
    }

    /// Why the integrand is zero everywhere, given an entry that is impossible somewhere.
    pub(crate) fn explain_zero_mass(
        &self,
        model: &WarpedModel<'_>,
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
            Form::Draw(law) if law.has_atoms() => false,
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
