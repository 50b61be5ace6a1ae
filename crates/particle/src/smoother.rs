//! Smoothing by drawing trajectories backwards through the filter's clouds.

use rand::RngExt;
use rand::seq::SliceRandom;
use sde_sim::{Plan, stream};
use state_space::{
    Belief, Estimate, Filter, Generator, Paths, Result, Row, SavedBelief, Series, Smoother, Stage,
    States, Warning,
};

use crate::backward::{Link, Trajectories};
use crate::belief::View;
use crate::heavy_tails::Rays;
use crate::laplace::Quadratic;
use crate::resampling::{Selection, gather};
use crate::settings::{Purpose, check_room};
use crate::twist::Twist;
use crate::{Cloud, ParticleFilter, Resampling};

/// Paths are warned of where they pass through fewer particles than this, and than half their own number.
const FEW_DISTINCT: f64 = 20.0;

/// What the forward pass leaves of a row.
#[derive(Clone, Debug)]
struct FilteredRow {
    cloud: Cloud,
    /// The particles' parents, if the row resampled.
    parents: Option<Vec<u32>>,
    /// The approximate log-likelihood of the later rows, if the weights hold it.
    future: Option<Quadratic>,
}

/// A particle filter that keeps every cloud, and smooths by backward sampling in linear time.
///
/// A transition with no density (a singular covariance, or a nonlinear diffusion) leaves only the
/// particles' own ancestry to follow. Early rows then rest on few ancestors, and their errors show it.
#[derive(Clone, Debug)]
pub struct ParticleSmoother<'m> {
    filter: ParticleFilter<'m>,
    rows: Series,
    history: Vec<FilteredRow>,
}

impl<'m> ParticleSmoother<'m> {
    /// A smoother with the model and the options of `filter`, before its first row.
    pub fn new(mut filter: ParticleFilter<'m>) -> Self {
        filter.reset();
        Self {
            filter,
            rows: Series::new(),
            history: Vec::new(),
        }
    }

    pub(crate) fn step_with(
        &mut self,
        row: &Row<'_>,
        twist: Option<Twist<'_>>,
    ) -> Result<&Estimate> {
        let held = self
            .history
            .last()
            .map_or(0, |last| last.cloud.states.len() / last.cloud.weights.len());
        let each =
            (self.history.len() + 1) * (held.max(self.filter.model.layout().states().len()) + 2);
        check_room(
            "the numbers held for smoothing",
            self.filter.settings.count,
            each,
        )
        .map_err(|error| error.at_row(row.index()))?;
        self.filter.step_with(row, twist)?;
        let cloud = &self.filter.current.cloud;
        self.history.push(FilteredRow {
            cloud: cloud.clone(),
            parents: self.filter.parents().map(<[u32]>::to_vec),
            future: twist.map(|twist| twist.segment.future.clone()),
        });
        self.rows.push(row);
        Ok(&cloud.estimate)
    }

    pub(crate) fn log_likelihood(&self) -> f64 {
        self.filter.current.cloud.health.log_likelihood
    }

    /// Gives every row a reason for doubt.
    pub(crate) fn doubt(&mut self, cause: Warning) {
        for FilteredRow { cloud, .. } in &mut self.history {
            cloud.health.doubt(cause.clone());
            cloud.report();
        }
    }

    /// Shows `visit` the trajectories that end at the particles `ends`, from the last row to the first.
    fn trace(
        &self,
        ends: Vec<u32>,
        seed: u64,
        mut visit: impl FnMut(usize, &Trajectories) -> Result<()>,
    ) -> Result<()> {
        let (model, last) = (&*self.filter.model, self.history.len() - 1);
        let mut plan = Plan::new(self.filter.settings.stepping());
        let mut trajectories = Trajectories::through(&self.history[last].cloud, ends);
        visit(last, &trajectories)?;
        for position in (0..last).rev() {
            let (earlier, later) = (&self.history[position], &self.history[position + 1]);
            let row = &self.rows.row(position + 1);
            let rng = &mut stream(seed, &[position as u64, Purpose::Backward as u64]);
            let parents = match &later.parents {
                Some(parents) => trajectories
                    .particles
                    .iter()
                    .map(|&child| parents[child as usize])
                    .collect(),
                None => trajectories.particles.clone(),
            };
            plan.prepare(model, Stage::Transition, row, States::new(&[], 0), rng)?;
            trajectories = match plan.law(model) {
                Some((law, _)) => {
                    let (future, columns) = (earlier.future.as_ref(), later.cloud.columns.as_ref());
                    Link {
                        law,
                        row,
                        earlier: &earlier.cloud,
                        future,
                        columns,
                    }
                    .step_back(&trajectories, parents, rng)
                }
                None => Trajectories::through(&earlier.cloud, parents),
            };
            visit(position, &trajectories)?;
        }
        Ok(())
    }
}

/// The cloud of the trajectories at a row whose filtered cloud is `filtered`.
fn smoothed_cloud(filtered: &Cloud, trajectories: &Trajectories) -> Cloud {
    let (particles, mut cloud) = (&trajectories.particles, filtered.clone());
    let mut visits = vec![0_u32; filtered.weights.len()];
    particles
        .iter()
        .for_each(|&particle| visits[particle as usize] += 1);
    let share = (particles.len() as f64).recip();
    cloud.weights = visits
        .iter()
        .map(|&visits| share * f64::from(visits))
        .collect();
    if trajectories.columns.is_some() {
        // Each has a Gaussian of its own. In order of particle, they are those particles' children.
        let mut order: Vec<u32> = (0..particles.len() as u32).collect();
        order.sort_by_key(|&at| particles[at as usize]);
        gather(
            &trajectories.states,
            particles.len(),
            &order,
            &mut cloud.states,
        );
        let ends = visits.iter().scan(0, |end, visits| {
            *end += visits;
            Some(*end)
        });
        cloud
            .genealogy
            .descend(&filtered.genealogy, &ends.collect::<Vec<_>>());
        (cloud.weights, cloud.columns) =
            (vec![share; particles.len()], trajectories.columns.clone());
    } else {
        cloud.columns = None;
    }
    cloud.effective_size = kalman_core::dense::dot(&cloud.weights, &cloud.weights).recip();
    cloud.measure();
    cloud
}

/// A row's family tree knows nothing of the noise of later rows, which reaches it along the trajectories. So its
/// error is at least the next row's times the regression of the state on its next value.
fn inherit_errors(cloud: &mut Cloud, later: &Cloud, states: [&[f64]; 2]) {
    let count = later.weights.len();
    for (state, error) in cloud.sampling.0.iter_mut().enumerate() {
        let (Some(error), Some(next)) = (error, later.sampling.0[state]) else {
            continue;
        };
        let [here, there] = states.map(|states| &states[state * count..][..count]);
        let (mean, next_mean) = (cloud.estimate.mean()[state], later.estimate.mean()[state]);
        let covariance = here
            .iter()
            .zip(there)
            .map(|(a, b)| (a - mean) * (b - next_mean))
            .sum::<f64>()
            / count as f64;
        let (sd, next_sd) = (cloud.estimate.sd(state), later.estimate.sd(state));
        if sd * next_sd > 0.0 {
            *error = error.max((covariance / next_sd).abs().min(sd) * next / next_sd);
        }
    }
}

/// The order from which a state's moments do not exist, as far as an estimate tells.
fn tail_index(estimate: &Estimate, state: usize) -> f64 {
    match estimate.sd(state) {
        _ if !estimate.has_mean(state) => 1.0,
        f64::INFINITY => 2.0,
        _ => f64::INFINITY,
    }
}

impl Filter for ParticleSmoother<'_> {
    fn step(&mut self, row: &Row<'_>) -> Result<&Estimate> {
        self.step_with(row, None)
    }

    fn predict(&mut self, row: &Row<'_>) -> Result<Box<dyn Belief + '_>> {
        self.filter.predict(row)
    }

    fn belief(&self) -> Option<Box<dyn Belief + '_>> {
        self.filter.belief()
    }

    fn reset(&mut self) {
        self.filter.reset();
        self.rows.truncate(0);
        self.history.clear();
    }

    fn save(&self) -> Result<SavedBelief> {
        self.filter.save()
    }

    /// Smoothing then covers the later rows only.
    fn resume(&mut self, saved: &SavedBelief) -> Result<()> {
        self.reset();
        self.filter.resume(saved)
    }
}

impl Smoother for ParticleSmoother<'_> {
    fn smooth(&mut self, visit: &mut dyn FnMut(usize, &dyn Belief) -> Result<()>) -> Result<()> {
        let Some(FilteredRow { cloud: last, .. }) = self.history.last() else {
            return Ok(());
        };
        let (seed, position) = (self.filter.settings.seed, self.history.len() as u64 - 1);
        let rng = &mut stream(seed, &[position, Purpose::Backward as u64]);
        let mut selection = Selection::default();
        selection.draw(
            Resampling::Systematic,
            &last.weights,
            last.weights.len(),
            rng,
        );
        let (mut later, mut later_states, mut scratch) = (last.clone(), Vec::new(), Vec::new());
        self.trace(
            selection.parents().to_vec(),
            seed,
            |position, trajectories| {
                let next_states = std::mem::replace(&mut later_states, trajectories.states.clone());
                if position + 1 == self.history.len() {
                    return visit(position, &View::new(last));
                }
                let filtered = &self.history[position].cloud;
                let mut cloud = smoothed_cloud(filtered, trajectories);
                // A heavy tail lasts only if nothing later cuts it off.
                let index = |state| {
                    tail_index(&filtered.estimate, state).max(tail_index(&later.estimate, state))
                };
                if (0..cloud.dimension()).all(|state| index(state).is_infinite()) {
                    cloud.rays = Rays::default();
                }
                (cloud.judge(index, &mut scratch))
                    .map_err(|error| error.at_row(self.rows.row(position).index()))?;
                // Every trajectory has just passed through the next row's particles.
                inherit_errors(&mut cloud, &later, [&trajectories.states, &next_states]);
                cloud.health.memory.clone_from(&filtered.health.memory);
                cloud.health.inherit(&later.health);
                cloud.report();
                visit(position, &View::new(&cloud))?;
                later = cloud;
                Ok(())
            },
        )
    }

    fn draw_paths(&mut self, count: usize, rng: &mut Generator) -> Result<Paths> {
        let n = self.filter.model.layout().states().len();
        check_room(
            "the numbers held for the paths",
            count,
            n * self.history.len().max(1),
        )?;
        let mut paths = Paths::new(self.history.len(), n, count);
        let Some(last) = self.history.last().filter(|_| count > 0) else {
            return Ok(paths);
        };
        let mut selection = Selection::default();
        selection.draw(Resampling::Multinomial, &last.cloud.weights, count, rng);
        let mut ends = selection.parents().to_vec();
        ends.shuffle(rng);
        self.trace(ends, rng.random(), |position, trajectories| {
            paths
                .at_mut(position)
                .copy_from_slice(&trajectories.states[..n * count]);
            let mut distinct = trajectories.particles.clone();
            distinct.sort_unstable();
            distinct.dedup();
            let (effective_size, filtered) = (distinct.len() as f64, &self.history[position].cloud);
            if let Some(warning) = filtered
                .estimate
                .warning()
                .filter(|_| filtered.is_in_doubt())
            {
                paths.set_warning(warning.clone());
            } else if effective_size < FEW_DISTINCT.min(0.5 * count as f64)
                && trajectories.columns.is_none()
                && (0..n).any(|state| filtered.estimate.sd(state) > 0.0)
            {
                paths.set_warning(Warning::Collapse { effective_size });
            }
            Ok(())
        })?;
        Ok(paths)
    }
}
