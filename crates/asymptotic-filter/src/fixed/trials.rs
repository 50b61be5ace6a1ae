//! The paper's way to judge a filter and to choose its damping: squared error on simulated paths.

use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;
use state_space::{ErrorKind, Filter, Generator, Result, Row, Series, Stage};

use super::{FixedAsymptoticFilter, check_damping, damp};

/// Paths simulated from a filter's own model, which must have no inputs.
///
/// Each step is drawn from its exact law. A seed gives the same paths whatever the filter's options.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Trials {
    paths: usize,
    steps: usize,
    dt: f64,
    seed: u64,
}

/// The integral over time of the squared distance from a filter's mean to the state, path by path.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct SquaredErrors {
    /// The filter's order.
    pub order: usize,
    /// Its damping.
    pub damping: f64,
    /// The integral on each path.
    pub by_path: Vec<f64>,
}

impl SquaredErrors {
    /// The mean over the paths.
    pub fn mean(&self) -> f64 {
        self.by_path.iter().sum::<f64>() / self.by_path.len() as f64
    }

    /// The minimum, the median and the maximum over the paths.
    pub fn spread(&self) -> [f64; 3] {
        let mut sorted = self.by_path.clone();
        sorted.sort_by(f64::total_cmp);
        let at = |rank: usize| sorted.get(rank).copied().unwrap_or(f64::NAN);
        let last = sorted.len().saturating_sub(1);
        [at(0), 0.5 * (at(last / 2) + at(last.div_ceil(2))), at(last)]
    }
}

impl Trials {
    /// So many paths, each of a first row at time 0 and then `steps` rows `dt` apart, with seed 0.
    pub fn new(paths: usize, steps: usize, dt: f64) -> Result<Self> {
        let sizes = [
            ("the number of paths", paths as f64),
            ("the number of steps", steps as f64),
            ("the time step", dt),
        ];
        if let Some((option, value)) = sizes
            .into_iter()
            .find(|(_, value)| !(*value > 0.0 && value.is_finite()))
        {
            return Err(ErrorKind::BadOption {
                option,
                expected: "positive",
                value,
            }
            .into());
        }
        Ok(Self {
            paths,
            steps,
            dt,
            seed: 0,
        })
    }

    /// Sets the seed.
    #[must_use]
    pub fn with_seed(self, seed: u64) -> Self {
        Self { seed, ..self }
    }

    /// The true states and the rows of path number `path`, for trying other filters on it.
    pub fn path(
        &self,
        filter: &mut FixedAsymptoticFilter<'_>,
        path: usize,
    ) -> Result<(Vec<f64>, Series)> {
        let (mut states, mut series) = (Vec::new(), Series::new());
        self.simulate(filter, path, |_, row, state| {
            states.push(state);
            series.push(row);
            Ok(())
        })?;
        Ok((states, series))
    }

    /// The errors at every order up to the filter's and, within each order, at each of `dampings`.
    ///
    /// One pass over each path gives them all. The filter is left at the end of the last path.
    pub fn squared_errors(
        &self,
        filter: &mut FixedAsymptoticFilter<'_>,
        dampings: &[f64],
    ) -> Result<Vec<SquaredErrors>> {
        let mut errors = Vec::new();
        for order in 0..filter.last.1.terms.len() {
            for &damping in dampings {
                errors.push(SquaredErrors {
                    order,
                    damping: check_damping(damping)?,
                    by_path: Vec::new(),
                });
            }
        }
        for path in 0..self.paths {
            let mut sums = vec![0.0; errors.len()];
            filter.reset();
            self.simulate(filter, path, |filter, row, state| {
                filter.step(row)?;
                for (column, &damping) in dampings.iter().enumerate() {
                    let mut miss = -state;
                    for (order, term) in damp(filter.terms(), damping).enumerate() {
                        miss += term;
                        sums[order * dampings.len() + column] += miss * miss * row.dt();
                    }
                }
                Ok(())
            })?;
            errors
                .iter_mut()
                .zip(sums)
                .for_each(|(errors, sum)| errors.by_path.push(sum));
        }
        Ok(errors)
    }

    /// The damping with the least mean error at the filter's order, among 0.05, 0.1, …, 1 and infinity.
    pub fn best_damping(&self, filter: &mut FixedAsymptoticFilter<'_>) -> Result<f64> {
        let grid = (1..=20).map(|step| f64::from(step) / 20.0);
        let dampings: Vec<f64> = std::iter::once(f64::INFINITY).chain(grid).collect();
        let errors = self.squared_errors(filter, &dampings)?;
        let highest = errors[errors.len() - dampings.len()..].iter();
        Ok(highest
            .min_by(|a, b| a.mean().total_cmp(&b.mean()))
            .map_or(f64::INFINITY, |best| best.damping))
    }

    fn simulate<'m>(
        &self,
        filter: &mut FixedAsymptoticFilter<'m>,
        path: usize,
        mut visit: impl FnMut(&mut FixedAsymptoticFilter<'m>, &Row<'_>, f64) -> Result<()>,
    ) -> Result<()> {
        let model = filter.model.clone();
        if !model.layout().inputs().is_empty() {
            return Err(ErrorKind::Unsupported {
                requirement: "a model without inputs, to simulate it",
            }
            .into());
        }
        let first_seed: u64 = Generator::seed_from_u64(self.seed).random();
        let mut generator = Generator::seed_from_u64(first_seed.wrapping_add(path as u64));
        let mut state = 0.0;
        for index in 0..=self.steps {
            let (stage, dt) = if index == 0 {
                (Stage::Initial, 0.0)
            } else {
                (Stage::Transition, self.dt)
            };
            let row = Row::new(index, &[None]).with_time(index as f64 * self.dt, dt);
            let step = filter
                .reader
                .step(&*model, stage, &row)
                .map_err(|error| error.at_row(index))?;
            state = step.slope * state
                + step.offset
                + step.variance.sqrt() * generator.sample::<f64, _>(StandardNormal);
            let sensor = filter
                .reader
                .sensor(&*model, &row, state)
                .map_err(|error| error.at_row(index))?;
            let value =
                sensor.mean_at(state) + sensor.sd * generator.sample::<f64, _>(StandardNormal);
            let is_start_of_path = index == 0 && model.layout().entry(super::SENSOR).is_increment();
            visit(
                filter,
                &row.with_observations(&[(!is_start_of_path).then_some(value)]),
                state,
            )?;
        }
        Ok(())
    }
}
