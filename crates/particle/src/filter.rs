//! The filter: select parents, move and weigh their children, and summarise.

use std::sync::Arc;

use sde_sim::{Plan, Stepping, stream};
use state_space::{
    Belief, Error, ErrorKind, Estimate, Filter, Generator, Model, Result, Row, Stage, States,
};

use crate::belief::View;
use crate::guide::Guidance;
use crate::heavy_tails::{RayTracer, Rays};
use crate::mover::{Job, Mover};
use crate::resampling::{Selection, gather};
use crate::settings::{Purpose, Settings};
use crate::sums::normalise;
use crate::{Cloud, Proposal, Resampling};

/// The share of an auxiliary filter's parents that are chosen without looking ahead, which bounds the
/// harm of a poor prediction.
const BLIND: f64 = 0.1;

/// All that one row hands to the next.
#[derive(Clone, Debug)]
struct Population {
    cloud: Cloud,
    log_weights: Vec<f64>,
}

/// A particle filter, by default a bootstrap filter of 10,000 particles with seed 0.
///
/// An [`Estimate`]'s `error` is the Monte Carlo standard error of its mean. Setting an option restarts
/// the filter, and a bad option fails the next step.
#[derive(Clone)]
pub struct ParticleFilter<'m> {
    pub(crate) model: Arc<dyn Model + 'm>,
    pub(crate) settings: Settings,
    steps: u64,
    current: Population,
    /// Where a step works, so that a failure leaves `current` alone.
    next: Population,
    plan: Plan,
    mover: Mover,
    tracer: RayTracer,
    selection: Selection,
    has_resampled: bool,
    /// The parents' states after resampling, and the children's log-weights before the row.
    sources: Vec<f64>,
    prior: Vec<f64>,
    scratch: Vec<f64>,
}

impl<'m> ParticleFilter<'m> {
    /// A filter before its first row. It takes every model.
    pub fn new(model: impl Model + 'm) -> Self {
        let settings = Settings::default();
        let population = Population {
            cloud: Cloud::new(model.layout().states().len()),
            log_weights: Vec::new(),
        };
        Self {
            model: Arc::new(model),
            settings,
            steps: 0,
            current: population.clone(),
            next: population,
            plan: Plan::new(settings.stepping()),
            mover: Mover::default(),
            tracer: RayTracer::default(),
            selection: Selection::default(),
            has_resampled: false,
            sources: Vec::new(),
            prior: Vec::new(),
            scratch: Vec::new(),
        }
    }

    /// Sets the number of particles.
    #[must_use]
    pub fn with_particles(self, count: usize) -> Self {
        self.with(|settings| settings.count = count)
    }

    /// Sets the seed.
    #[must_use]
    pub fn with_seed(self, seed: u64) -> Self {
        self.with(|settings| settings.seed = seed)
    }

    /// Chooses a bootstrap, guided or auxiliary filter.
    #[must_use]
    pub fn with_proposal(self, proposal: Proposal) -> Self {
        self.with(|settings| settings.proposal = proposal)
    }

    /// Sets how parents are drawn.
    #[must_use]
    pub fn with_resampling(self, resampling: Resampling) -> Self {
        self.with(|settings| settings.resampling = resampling)
    }

    /// Resamples when the effective sample size is below this share of the particles: ½ by default.
    #[must_use]
    pub fn with_threshold(self, share: f64) -> Self {
        self.with(|settings| settings.threshold = share)
    }

    /// Sets how diffusions are crossed. By default the tolerance falls with the Monte Carlo error.
    #[must_use]
    pub fn with_stepping(self, stepping: Stepping) -> Self {
        self.with(|settings| settings.stepping = Some(stepping))
    }

    /// The particles after the last step, or `None` before the first.
    pub fn cloud(&self) -> Option<&Cloud> {
        (self.steps > 0).then_some(&self.current.cloud)
    }

    /// The parent of each particle, if the last step resampled.
    pub(crate) fn parents(&self) -> Option<&[u32]> {
        self.has_resampled.then(|| self.selection.parents())
    }

    fn with(mut self, change: impl FnOnce(&mut Settings)) -> Self {
        change(&mut self.settings);
        self.plan = Plan::new(self.settings.stepping());
        self.reset();
        self
    }

    /// Fills `next` with the population at `row`.
    fn advance(&mut self, row: &Row<'_>) -> Result<()> {
        let stage = if self.steps == 0 {
            Stage::Initial
        } else {
            Stage::Transition
        };
        self.settings.check(self.current.cloud.dimension())?;
        self.model.layout().check_row(row, stage)?;
        let rng = &mut stream(self.settings.seed, &[self.steps, Purpose::Select as u64]);
        self.next.cloud.weights.resize(self.settings.count, 0.0);
        self.select(stage, row, rng)?;

        let (model, next) = (&*self.model, &mut self.next);
        let (sources, prior) = match stage {
            Stage::Initial => (&[][..], &self.prior),
            _ if self.has_resampled => (&self.sources[..], &self.prior),
            _ => (&self.current.cloud.states[..], &self.current.log_weights),
        };
        self.plan
            .prepare(model, stage, row, States::new(sources, prior.len()), rng)?;
        let is_guided = self.settings.proposal != Proposal::Bootstrap && row.is_observed();
        let mut job = Job {
            model,
            plan: &self.plan,
            row,
            sources,
            prior,
            guidance: is_guided.then_some(Guidance::Full),
            seed: self.settings.seed,
            step: self.steps,
        };
        let mut culprit = None;
        let (log_total, effective_size) = loop {
            self.mover
                .run(&job, &mut next.cloud.states, &mut next.log_weights);
            self.mover.check_defined(model)?;
            if let Some(totals) = normalise(&mut next.log_weights, &mut next.cloud.weights) {
                break totals;
            }
            culprit = self.mover.impossible().or(culprit);
            // No free draw meets an exact observation, but one conditioned on it does.
            if job.guidance.replace(Guidance::Linear).is_some() {
                return Err(match culprit {
                    Some(entry) => model.layout().error_in(entry, ErrorKind::ZeroWeights),
                    None => Error::from(ErrorKind::ZeroWeights),
                });
            }
        };

        let (cloud, place) = (&mut next.cloud, (model, &self.plan, stage, row));
        cloud.effective_size = effective_size;
        cloud
            .estimate
            .set_log_likelihood(if row.is_observed() { log_total } else { 0.0 });
        cloud
            .is_depleted
            .clone_from(&self.current.cloud.is_depleted);
        let mut rays = std::mem::take(&mut cloud.rays);
        (self.tracer).trace(
            place,
            (sources, cloud),
            &self.current.cloud.rays,
            &mut rays,
            rng,
        );
        cloud.measure();
        let tail_index = |state| rays.tail_index(state, self.tracer.centre());
        cloud.judge(tail_index, &mut self.scratch)?;
        cloud.rays = rays;
        Ok(())
    }

    /// Resamples if the weights have grown uneven, and passes the genealogy on.
    fn select(&mut self, stage: Stage, row: &Row<'_>, rng: &mut Generator) -> Result<()> {
        let count = self.settings.count;
        let even = -(count as f64).ln();
        self.has_resampled = false;
        if stage == Stage::Initial {
            self.prior.clear();
            self.prior.resize(count, even);
            self.next.cloud.genealogy.clear();
            return Ok(());
        }
        let foreseen = match self.settings.proposal {
            Proposal::Auxiliary if row.is_observed() => self.look_ahead(row, rng)?,
            _ => None,
        };
        let (current, next) = (&self.current.cloud, &mut self.next.cloud);
        if foreseen.unwrap_or(current.effective_size) >= self.settings.threshold * count as f64 {
            next.genealogy.copy(&current.genealogy);
            return Ok(());
        }
        self.has_resampled = true;
        let chances = if foreseen.is_some() {
            &next.weights
        } else {
            &current.weights
        };
        self.selection.draw(self.settings.resampling, chances, rng);
        let parents = self.selection.parents();
        gather(&current.states, count, parents, &mut self.sources);
        self.prior.clear();
        if foreseen.is_some() {
            let correction =
                |parent: usize| self.current.log_weights[parent] - chances[parent].ln();
            self.prior.extend(
                parents
                    .iter()
                    .map(|&parent| even + correction(parent as usize)),
            );
        } else {
            self.prior.resize(count, even);
        }
        next.genealogy
            .descend(&current.genealogy, self.selection.ends());
        Ok(())
    }

    /// Writes to `next`'s weights each particle's chance of being a parent, given how well it predicts
    /// the row, and returns their effective sample size. `None` if none predicts it.
    fn look_ahead(&mut self, row: &Row<'_>, rng: &mut Generator) -> Result<Option<f64>> {
        let (model, current, next) = (&*self.model, &self.current, &mut self.next);
        self.plan
            .prepare(model, Stage::Transition, row, current.cloud.states(), rng)?;
        let job = Job {
            model,
            plan: &self.plan,
            row,
            sources: &current.cloud.states,
            prior: &current.log_weights,
            guidance: Some(Guidance::LookAhead),
            seed: self.settings.seed,
            step: self.steps,
        };
        self.mover
            .run(&job, &mut next.cloud.states, &mut next.log_weights);
        Ok(
            normalise(&mut next.log_weights, &mut next.cloud.weights).map(|(_, effective_size)| {
                for (chance, weight) in next.cloud.weights.iter_mut().zip(&current.cloud.weights) {
                    *chance += BLIND * (weight - *chance);
                }
                effective_size
            }),
        )
    }
}

impl Filter for ParticleFilter<'_> {
    fn step(&mut self, row: &Row<'_>) -> Result<&Estimate> {
        self.advance(row)
            .map_err(|error| error.at_row(row.index()))?;
        std::mem::swap(&mut self.current, &mut self.next);
        self.steps += 1;
        Ok(&self.current.cloud.estimate)
    }

    fn predict(&mut self, row: &Row<'_>) -> Result<Box<dyn Belief + '_>> {
        let unobserved = vec![None; row.observations().len()];
        let advanced = self.advance(&row.with_observations(&unobserved));
        advanced.map_err(|error| error.at_row(row.index()))?;
        Ok(Box::new(View::new(&self.next.cloud)))
    }

    fn belief(&self) -> Option<Box<dyn Belief + '_>> {
        Some(Box::new(View::new(self.cloud()?)))
    }

    fn reset(&mut self) {
        self.steps = 0;
        self.current.cloud.rays = Rays::default();
        self.current.cloud.is_depleted.fill(false);
    }
}
