//! Regimes beside linear states: a Kalman filter for each likely path of the regimes.
//!
//! The paths multiply at every row, so those that are alike and unlikely are merged into one Gaussian
//! of the same moments. This is the generalised pseudo-Bayesian filter, of which Kim's is the case of
//! one row of history, with the depth of history chosen path by path.

mod linear;
mod merge;
mod paths;
mod smoother;

use kalman_core::covariance;
use state_space::{ErrorKind, Result, Row, Stage, States};

use crate::mixture::{Mixture, keep_most_point_masses};
use crate::moves::Dynamics;
use linear::{LinearLaw, Update};

pub(crate) use merge::reduce;
pub(crate) use paths::{draw_paths, square_root};
pub(crate) use smoother::Backward;

/// The most numbers in the moments of one row's components, which take 256 MB.
const MAX_MOMENTS: usize = 1 << 25;

/// Every component of a belief continued by every move, and updated.
struct Branches {
    /// It is normalised, and has no impossible component.
    mixture: Mixture,
    /// The component that each continues.
    sources: Vec<usize>,
    /// What each one's readings did, if that was asked for.
    updates: Vec<Vec<Update>>,
    log_likelihood: f64,
}

/// The components of a mixture, with the positions that share a key together.
fn by_key(keys: &[u64]) -> impl Iterator<Item = (u64, std::ops::Range<usize>)> {
    keys.chunk_by(|a, b| a == b).scan(0, |end, alike| {
        *end += alike.len();
        Some((alike[0], *end - alike.len()..*end))
    })
}

/// Moves each component's linear states through a prepared stage.
fn predict(
    dynamics: &mut Dynamics<'_>,
    stage: Stage,
    row: &Row<'_>,
    sources: &Mixture,
) -> Result<Mixture> {
    let (mut prediction, linear) = (sources.clone(), dynamics.space.linear.len());
    let mut work = vec![0.0; linear * linear];
    for (key, components) in by_key(&sources.keys) {
        let law = LinearLaw::of_states(
            dynamics,
            stage,
            row,
            key,
            sources.gaussian(components.start, linear).0,
        )?;
        for component in components {
            let (mean, covariance) = prediction.gaussian_mut(component, linear);
            covariance::predict(
                mean,
                covariance,
                &law.slopes,
                &law.offsets,
                &law.covariance,
                &mut work,
            );
        }
    }
    Ok(prediction)
}

impl Branches {
    fn new(
        dynamics: &mut Dynamics<'_>,
        stage: Stage,
        row: &Row<'_>,
        sources: &Mixture,
        keeps_updates: bool,
    ) -> Result<Self> {
        let (moves, _) = dynamics.moves(stage, row, sources)?;
        let needed = moves.len() * (sources.moments.len() / sources.len());
        if needed > MAX_MOMENTS {
            let quantity = "the numbers in the Kalman filters of one row";
            return Err(ErrorKind::TooLarge {
                quantity,
                needed,
                limit: MAX_MOMENTS,
            }
            .into());
        }
        let origins: Vec<usize> = moves.iter().map(|it| it.source).collect();
        let mut mixture = predict(dynamics, stage, row, sources)?.select(&origins);
        mixture.keys = moves.iter().map(|it| it.key).collect();
        mixture
            .log_weights
            .iter_mut()
            .zip(&moves)
            .for_each(|(weight, it)| *weight += it.log_probability);
        let updates = vec![Vec::new(); if keeps_updates { moves.len() } else { 0 }];
        let mut all = Self {
            mixture,
            sources: origins,
            updates,
            log_likelihood: 0.0,
        };
        all.update(dynamics, row)?;
        Ok(all)
    }

    fn update(&mut self, dynamics: &mut Dynamics<'_>, row: &Row<'_>) -> Result<()> {
        dynamics
            .evaluator
            .prepare(&*dynamics.model, Stage::Observation, row);
        let (linear, keys) = (dynamics.space.linear.len(), self.mixture.keys.clone());
        let (mut masses, mut cross) = (vec![0; keys.len()], vec![0.0; linear]);
        for (key, components) in by_key(&keys) {
            let (log_likelihood, shared_masses) = discrete_likelihood(dynamics, row, key)?;
            let readings = LinearLaw::readings(
                dynamics,
                row,
                key,
                self.mixture.gaussian(components.start, linear).0,
            )?;
            for component in components {
                let gaussian = self.mixture.gaussian_mut(component, linear);
                let (term, met) =
                    readings.observe(gaussian, &mut cross, self.updates.get_mut(component))?;
                self.mixture.log_weights[component] += log_likelihood + term;
                masses[component] = shared_masses + met;
            }
        }
        keep_most_point_masses(&mut self.mixture.log_weights, &masses);
        let possible: Vec<usize> = (0..keys.len())
            .filter(|&at| self.mixture.log_weights[at].is_finite())
            .collect();
        if possible.is_empty() {
            return Err(dynamics.impossible(None));
        }
        if possible.len() < keys.len() {
            self.mixture = self.mixture.select(&possible);
            self.sources = possible.iter().map(|&at| self.sources[at]).collect();
            self.updates = possible
                .iter()
                .filter_map(|&at| self.updates.get(at).cloned())
                .collect();
        }
        self.log_likelihood = self.mixture.normalise();
        Ok(())
    }
}

/// The log-likelihood of the readings that see only the regimes, and the point masses that they met.
fn discrete_likelihood(dynamics: &mut Dynamics<'_>, row: &Row<'_>, key: u64) -> Result<(f64, u32)> {
    let (model, state) = (
        std::sync::Arc::clone(&dynamics.model),
        dynamics.space.decode(&[key]),
    );
    let (mut sum, mut masses) = ([0.0], 0);
    for (id, entry) in model.layout().entries_with_ids(Stage::Observation) {
        if !dynamics.space.is_linear(id, entry) {
            let Dynamics {
                likelihood,
                evaluator,
                ..
            } = dynamics;
            likelihood.add_entry(
                &*model,
                evaluator,
                id,
                row,
                States::single(&state),
                &mut sum,
            );
            masses += likelihood.point_masses().map_or(0, |masses| masses[0]);
            if sum[0].is_nan() {
                return Err(dynamics.explain(id, row, key, 1.0));
            }
        }
    }
    Ok((sum[0], masses))
}

/// The belief at a row in about so many `paths`, and the row's log-likelihood.
pub(crate) fn advance(
    dynamics: &mut Dynamics<'_>,
    stage: Stage,
    row: &Row<'_>,
    sources: &Mixture,
    paths: usize,
) -> Result<(Mixture, f64)> {
    let branches = Branches::new(dynamics, stage, row, sources, false)?;
    Ok((
        reduce(branches.mixture, dynamics.space.linear.len(), paths).0,
        branches.log_likelihood,
    ))
}
